"""Runs the study task by task. Each finished task is a file, so a rerun skips it."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from .._checks import as_device
from ..data import SensorData
from ..data.writers import atomic_path, write_npz
from ..fitting import fit
from ..plotting import save_figures
from ..plotting._common import save
from ..simulation import paper_case
from . import experiments, outputs
from .plan import CASES, Plan


def run_study(plan: Plan, folder: Path, source: Path | None, seed: int, device: str | None) -> str:
    """Write the tables and figures into `folder`, and return the tables as Markdown."""
    target = as_device(device, torch.device("cpu"))
    if seed < 0:
        raise ValueError(f"the seed must be at least 0; got {seed}")
    published = {name: experiments.published_layouts(name, source, plan.layouts) for name in CASES} if source else {}
    digest = hashlib.sha256(b"".join(one.values.numpy().tobytes() for own in published.values() for one in own))
    settings = json.loads(json.dumps({**asdict(plan), "seed": seed, "data": digest.hexdigest()}))
    tasks = folder / "tasks"
    tasks.mkdir(exist_ok=True)
    if _remembered(tasks / "settings.json", lambda: settings) != settings:
        raise ValueError(f"{folder} holds a study with other settings or data; choose another folder")

    sections: list[str] = []
    spread: dict[str, dict[int, Any]] = {name: {} for name in CASES}
    for name in CASES:
        layouts = published.get(name) or _simulated(tasks / f"{name}.npz", name, plan, seed, target)
        columns = {}
        for count in tqdm(plan.sensor_counts, desc=name, disable=None):
            subsets = [layout.select(slice(count)) for layout in layouts]
            figures = folder / name if count == plan.sensor_counts[-1] else None
            estimate = partial(_estimate, name, subsets[0], plan, seed, target, figures)
            columns[count] = _remembered(tasks / f"{name}-estimation-{count}.json", estimate)
            vary = partial(_vary_layout, name, subsets, plan, target)
            spread[name][count] = _remembered(tasks / f"{name}-sensitivity-{count}.json", vary)
        sections += [
            f"## {name}: blind estimation on layout 1 (the paper's figure in brackets)",
            outputs.estimation_table(name, columns),
            f"## {name}: median relative errors over {len(layouts)} layouts, hyperparameters fixed",
            outputs.sensitivity_table(spread[name]),
        ]
    save(outputs.box_plots(spread), folder / "sensitivity.png")
    save(outputs.point_source_figure(seed, min(plan.cells // 2, 81)), folder / "point_source.png")
    text = "\n\n".join(sections)
    _write_text(folder / "tables.md", text + "\n")
    return text


def _estimate(
    name: str, data: SensorData, plan: Plan, seed: int, device: torch.device, figures: Path | None
) -> dict[str, float]:
    case = paper_case(name)
    result = fit(data, [source.kind for source in case.sources], seed=seed, device=device, progress=False)
    if figures is not None:
        save_figures(result, data, figures, {"position": case.initial_position, "velocity": case.initial_velocity})
    return experiments.estimation_errors(name, result, plan.error_spacing)


def _vary_layout(name: str, layouts: list[SensorData], plan: Plan, device: torch.device) -> list[dict[str, float]]:
    return [experiments.sensitivity_errors(name, data, plan.error_spacing, device) for data in layouts]


def _simulated(path: Path, name: str, plan: Plan, seed: int, device: torch.device) -> list[SensorData]:
    if not path.exists():
        layouts = experiments.simulated_layouts(name, plan, seed, device)
        write_npz(path, {key: torch.stack([getattr(one, key) for one in layouts]) for key in ("inputs", "values")})
    with np.load(path, allow_pickle=False) as stored:
        return [SensorData(*pair) for pair in zip(stored["inputs"], stored["values"], strict=True)]


def _remembered(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        _write_text(path, json.dumps(compute()))
    return json.loads(path.read_text(encoding="utf-8"))


def _write_text(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
