"""Measure the simulator's error against exact solutions, and against the paper's published data.

    python benchmarks/fdtd_accuracy.py [FOLDER]

FOLDER holds ring/layout_*.csv and mix/layout_*.csv, from github.com/iain-pl-henderson/wave-gpr.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from gpytorch_wave.simulation import RadialSource, bump, exact_solution, latin_hypercube, paper_case, simulate

# How much earlier the published time labels are than the waves that they label, in seconds.
LABEL_LEAD = {"position": 0.0025, "velocity": 0.005}


def run(sources, **options):
    starts = {kind: [each for each in sources if each.kind == kind] for kind in ("position", "velocity")}
    return simulate(**starts, speed=0.5, **options)


def against_exact(spacing):
    waves = {name: paper_case(name).sources for name in ("ring", "mix")}
    waves["corner"] = [RadialSource("position", (0.25, 0.25, 0.25), bump(0.22), 0.22)]
    inner, whole = (latin_hypercube(100, ((low,) * 3, (1 - low,) * 3)) for low in (0.15, 0.0))
    print("relative L2 error over 1.5 s, for 100 sensors in [0.15, 0.85]³ and 100 in the whole box")
    for name, sources in waves.items():
        for walls in ("absorbing", "engquist-majda"):
            sensors, times = torch.cat([inner, whole]), torch.arange(76) / 50
            data = run(sources, sensors=sensors, times=times, spacing=spacing, walls=walls)
            exact = exact_solution(sources, data.inputs, 0.5).view(2, -1)
            errors = (data.values.view(2, -1) - exact).norm(dim=1) / exact.norm(dim=1)
            print(f"{name:8}{walls:16}{errors[0]:8.2%}{errors[1]:8.2%}")


def against_published(folder, spacing):
    for name in ("ring", "mix"):
        case, files = paper_case(name), sorted((folder / name).glob("layout_*.csv"))
        rows = torch.from_numpy(np.stack([np.loadtxt(file, delimiter=",") for file in files])).view(-1, 75, 5)
        sensors, times, published = rows[:, 0, :3], rows[0, :, 3], rows[..., 4]
        print(f"{name}, {len(files)} layouts: residual sd as labelled, then read as the authors read theirs")
        nearest = (sensors / spacing).round() * spacing
        aligned = {}
        for walls in ("engquist-majda", "absorbing"):
            options = {"spacing": spacing, "walls": walls}
            labelled = run(case.sources, sensors=sensors, times=times, **options).traces
            aligned[walls] = sum(
                run([source], sensors=nearest, times=times + LABEL_LEAD[source.kind], **options).traces
                for source in case.sources
            )
            residuals = [float((published - traces).std()) for traces in (labelled, aligned[walls])]
            print(f"{walls:16}", *(f"{sd:.4f} ({sd / case.noise - 1:+.1%})" for sd in residuals))
        echo = aligned["engquist-majda"] - aligned["absorbing"]
        share = ((published - aligned["absorbing"]) * echo).sum() / echo.square().sum()
        print(f"share of the first-order walls' echo in the data: {share:.2f} ± {case.noise / echo.norm():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--cells", type=int, default=230)
    args = parser.parse_args()
    against_exact(1 / args.cells)
    if args.folder:
        against_published(args.folder, 1 / args.cells)
