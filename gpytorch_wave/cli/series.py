"""`gpytorch-wave fit --series`: every frame and wavelength of a file, on the scale of the first."""

import argparse
import sys
from itertools import product
from pathlib import Path

import numpy as np
import torch
from tqdm.auto import tqdm

from ..data.request import NeedsIndex
from ..data.tiff import write_tiff
from ..fitting import FitResult
from ..scene.sources.volume import Volume, VolumeSource
from . import outputs, reading

Index = tuple[int, ...]


def takes_of(args: argparse.Namespace, kinds: list[str]) -> Index:
    """The lengths of the file's further axes."""
    if set(kinds) != {Volume.kind} or args.index is not None or args.stream:
        raise ValueError("--series images a whole file: it needs --sources volume, and takes no --index or --stream")
    try:
        reading.read_data(args)
    except NeedsIndex as error:
        return error.lengths
    raise ValueError(f"{args.file} holds one recording, so there is no series: leave --series out")


def at_index(args: argparse.Namespace, index: Index) -> argparse.Namespace:
    return argparse.Namespace(**vars(args) | {"index": index})


def write_series(first: FitResult, lengths: Index, args: argparse.Namespace, folder: Path) -> None:
    """Image the rest. If one of them fails, those before it are still written."""
    (source,) = first.sources
    assert isinstance(source, VolumeSource)
    lines, points = source._grid()
    shape = [len(line) for line in lines]
    # The last axis is that of the frames, and runs slowest in the stack.
    indices = [index[::-1] for index in product(*map(range, lengths[::-1]))]
    images: list[np.ndarray] = []
    said = set(first.warnings)
    try:
        for index in tqdm(indices, desc="imaging", disable=None):
            try:
                result = first.refit(reading.read_data(at_index(args, index))) if images else first
            except ValueError as error:
                raise ValueError(f"at --index {' '.join(map(str, index))}: {error}") from None
            images.append(torch.stack(result.initial_position(points)).float().view(2, *shape).cpu().numpy())
            for warning in (one for one in result.warnings if one not in said):
                print(f"warning: from index {' '.join(map(str, index))} on: {warning}", file=sys.stderr)
                said.add(warning)
    finally:
        channels = len(indices) // lengths[-1] if len(images) == len(indices) else 1
        _write(first, np.stack(images), channels, indices, [line.cpu().numpy() for line in lines], folder, args)


def _write(
    first: FitResult,
    images: np.ndarray,
    channels: int,
    indices: list[Index],
    lines: list[np.ndarray],
    folder: Path,
    args: argparse.Namespace,
) -> None:
    names = list(outputs.SERIES[:2])
    for name, values in zip(names, images.swapaxes(0, 1), strict=True):
        outputs.set_aside(folder / name)
        write_tiff(folder / name, values.reshape(-1, channels, *values.shape[1:]), lines, first._units.length)
    if not args.no_figures:
        from ..plotting._common import save  # Matplotlib is slow to import
        from ..plotting.volume import draw_series

        names.append(outputs.SERIES[2])
        outputs.set_aside(folder / names[-1])
        save(draw_series(first, images[:, 0], [", ".join(map(str, index)) for index in indices]), folder / names[-1])
    print(f"wrote {len(images)} of {len(indices)} images as {', '.join(names)} to {folder}", file=sys.stderr)
