"""The study's data, and its two experiments."""

import math
from pathlib import Path

import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel

from .. import kernels
from ..data import SensorData, read
from ..fitting import FitResult
from ..kernels.base import WaveSum
from ..metrics import relative_error
from ..models import ExactWaveGP, WavePosterior, WaveSamples
from ..models.exact import gaussian_likelihood
from ..simulation import latin_hypercube, paper_case, simulate
from .plan import FIXED_PRIORS, NORMS, SYMBOLS, Plan

_SENSORS = 30
_SENSOR_BOX = ((0.15, 0.15, 0.15), (0.85, 0.85, 0.85))


def simulated_layouts(name: str, plan: Plan, seed: int, device: torch.device, noisy: bool = True) -> list[SensorData]:
    """One simulation, heard by all layouts at once."""
    case = paper_case(name)
    layouts = [latin_hypercube(_SENSORS, _SENSOR_BOX, 1000 * seed + index) for index in range(plan.layouts)]
    data = simulate(
        [source for source in case.sources if source.kind == "position"],
        [source for source in case.sources if source.kind == "velocity"],
        speed=case.speed,
        sensors=torch.cat(layouts),
        times=case.times,
        spacing=1 / plan.cells,
        noise=case.noise * noisy,
        seed=seed,
        device=device,
    )
    parts = zip(data.inputs.cpu().chunk(plan.layouts), data.values.cpu().chunk(plan.layouts), strict=True)
    return [SensorData(inputs, values) for inputs, values in parts]


def published_layouts(name: str, folder: Path, limit: int) -> list[SensorData]:
    """The authors' tables of x, y, z, t, value, in the order of their numbers."""
    paths = sorted((folder / name).glob("*.csv"), key=lambda path: (len(path.name), path.name))
    if not paths:
        raise ValueError(f"{folder / name} holds no .csv file; expected one for each layout of the {name} case")
    layouts = [read(path) for path in paths[:limit]]
    for path, data in zip(paths, layouts, strict=False):
        if len(data.positions) != _SENSORS:
            raise ValueError(f"{path} has {len(data.positions)} sensors; the study needs {_SENSORS}")
    return layouts


def reconstruction_errors(name: str, posterior: WavePosterior, spacing: float) -> dict[str, float]:
    """The relative errors of u0 and v0, on a grid that holds the true and the estimated support."""
    mean = WaveSamples(posterior.maps, posterior.mean, posterior.delay)
    errors: dict[str, float] = {}
    for source, fitted in zip(paper_case(name).sources, posterior.maps, strict=True):
        center = fitted.geometry[0, :3].tolist()
        radius = float(fitted.geometry[0, 4])
        spans = [
            (min(a - source.radius, b - radius), max(a + source.radius, b + radius))
            for a, b in zip(source.center, center, strict=True)
        ]
        # A failed fit may be huge or far away; a coarser grid is enough to show that.
        step = max(spacing, max(high - low for low, high in spans) / 150)
        lines = [step * torch.arange(math.floor(low / step), high / step + 1).double() for low, high in spans]
        points = torch.cartesian_prod(*lines)
        estimate = getattr(mean, f"initial_{source.kind}")(points)[0]
        truth = source(points)
        errors |= {f"{SYMBOLS[source.kind]} {norm}": relative_error(estimate, truth, p) for norm, p in NORMS.items()}
    return errors


def estimation_errors(name: str, result: FitResult, spacing: float) -> dict[str, float]:
    """A blind fit's column of Table 1 or 2."""
    case = paper_case(name)
    column = {"speed error": abs(result.speed - case.speed), "noise variance": result.noise**2}
    for found, true in zip(result.sources, case.sources, strict=True):
        symbol = SYMBOLS[true.kind]
        column[f"{symbol} centre error"] = math.dist(found.center.tolist(), true.center)
        column[f"{symbol} radius"] = found.radius
    return column | reconstruction_errors(name, result.posterior, spacing)


def fixed_kernel(name: str, fast: bool = True) -> Kernel:
    """The paper's prior, with the true centres and speed."""
    case = paper_case(name)
    parts = []
    speed = kernels.WaveSpeed(case.speed, dtype=torch.float64)
    for source, (radius, lengthscale, variance) in zip(case.sources, FIXED_PRIORS[name], strict=True):
        base = ScaleKernel(MaternKernel(2.5)).double()
        base.base_kernel.lengthscale, base.outputscale = torch.tensor([lengthscale, variance], dtype=torch.float64)
        radial = kernels.RadialPositionKernel if source.kind == "position" else kernels.RadialVelocityKernel
        kernel = radial(base, source.center, speed, radius)
        parts.append(kernels.ProfileInterpolationKernel(kernel) if fast else kernel)
    return WaveSum(*parts)


def sensitivity_errors(name: str, data: SensorData, spacing: float, device: torch.device) -> dict[str, float]:
    """The errors with the hyperparameters fixed."""
    likelihood = gaussian_likelihood(data.values.new_tensor(paper_case(name).noise))
    model = ExactWaveGP(data.inputs, data.values, likelihood, fixed_kernel(name)).to(device)
    return reconstruction_errors(name, model.wave_posterior(), spacing)
