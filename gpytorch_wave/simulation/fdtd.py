"""The finite-difference simulator's front end."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import (
    ArrayLike,
    as_box,
    as_device,
    as_dimensions,
    as_float_tensor,
    as_points,
    require_finite,
    require_one_plane,
)
from .._choices import WALLS
from ..data import SensorData
from .forcing import as_point_sources, centers_of, nodal_forcing
from .grid import Grid, time_interpolation
from .initial import InitialCondition, sample, warn_if_unfit
from .memory import require_memory
from .propagation import FEWEST_CHECKPOINTS, Propagator
from .scheme import COURANT, Scheme, speeds_on
from .sources import PointSource
from .speed_map import SpeedMap
from .stencils import stencil_of
from .stepping import make_stepper
from .walls import wall_margin


class SimulatedData(SensorData):
    """What `simulate` returns: sensor data, trace by trace, with the snapshots that were asked for.

    Attributes:
        traces: The values as a matrix, sensors by times.
        snapshots: The noise-free field on the nodes, shape (k, nx, ny, nz), or (k, nx, ny) in 2D.
        snapshot_times: Shape (k,).
        axes: The nodes' x, y and, in 3D, z coordinates.
    """

    traces: Tensor
    snapshots: Tensor
    snapshot_times: Tensor
    axes: tuple[Tensor, ...]


def simulate(
    position: InitialCondition = None,
    velocity: InitialCondition = None,
    *,
    speed: float | Tensor | SpeedMap,
    sensors: ArrayLike,
    times: ArrayLike,
    box: ArrayLike = ((0, 0, 0), (1, 1, 1)),
    spacing: float | None = None,
    walls: str = "absorbing",
    snapshots: ArrayLike = (),
    noise: float = 0.0,
    seed: int = 0,
    courant: float = COURANT,
    dtype: torch.dtype | None = None,
    device: str | torch.device | None = None,
    compiled: bool | None = None,
    progress: bool | None = None,
    dimensions: int = 3,
    order: int = 2,
    sources: PointSource | Sequence[PointSource] = (),
) -> SimulatedData:
    """Solve the wave equation by finite differences, and record it at sensors.

    The result is differentiable in the initial conditions, the point sources, the speed or its map, and the times.

    Args:
        position: u0. A function from points (..., 3) to values (...), a list of such functions to add,
            or values on the nodes. Points come in batches, in the dtype of `sensors`.
        velocity: v0, in the same forms.
        speed: The wave speed: one number, or a `SpeedMap`.
        sensors: Positions within the box, shape (q, 3).
        times: Shape (N,), in any order. The wave starts at zero.
        box: (low corner, high corner).
        spacing: The largest distance between nodes; each axis shortens it to fit a whole number of
            cells. By default the longest side has 230, 104 or 86 cells, at order 2, 4 or 8.
        walls: `"absorbing"` (second-order Higdon), `"engquist-majda"` (first order) or `"rigid"`.
        snapshots: Times at which to keep the whole field.
        noise: The standard deviation of Gaussian noise added to the traces.
        seed: Seeds the noise.
        courant: Sets the time step, courant·spacing/speed, with the greatest speed of a map. Order 2 is
            stable below 1/√3, or 1/√2 in 2D, and most accurate just below it. Orders 4 and 8 take 0.45 and
            0.35 of that step.
        dtype: The precision of the grid. By default float32, or that of `speed` if it is a tensor or a map.
            The traces take the dtype of `sensors` and `times`.
        device: Where to run and leave the result. By default, where `sensors` is.
        compiled: Whether to use `torch.compile`. By default, once this process has lost on such runs
            what compiling costs.
        progress: Whether to show a bar. By default, on a terminal once the run has taken a second.
        dimensions: 3, or 2 for the wave equation in x and y. Sensors and points keep three columns, and the
            sensors must share one z. The z of the box and of a `RadialSource` is ignored.
        order: That of the differences in space: 2, 4 or 8. A higher order needs fewer nodes.
        sources: Points within the box that emit a signal.

    Returns:
        A `SimulatedData`: the traces as `SensorData`, with any snapshots and the grid's axes.

    Raises:
        ValueError: If the step is unstable, a sensor or a source is outside the box, a speed is not positive
            and finite, or the grid cannot fit in memory.
    """
    sensors = _as_sensors(sensors)
    device = as_device(device, sensors.device)
    like = torch.empty(0, dtype=_grid_dtype(dtype, speed), device=device)
    medium = speed if isinstance(speed, SpeedMap) else _as_speed(speed)
    stencil = stencil_of(order)
    sources = as_point_sources(sources)
    times = _as_times(times, "times")
    snapshots = _as_times(snapshots, "snapshots")
    if len(times) == 0:
        raise ValueError("times is empty")
    if walls not in WALLS:
        raise ValueError(f"walls must be one of {', '.join(WALLS)}; got {walls!r}")
    if not 0 <= noise < math.inf:
        raise ValueError(f"noise must be a standard deviation, finite and at least zero; got {noise}")
    generator = torch.Generator().manual_seed(int(seed))
    if as_dimensions(dimensions) == 2:
        require_one_plane(sensors, "the sensors")
    box = as_box(box, "box", allow_flat=dimensions == 2).detach().cpu()[:, :dimensions]
    spacing = float((box[1] - box[0]).max()) / stencil.cells if spacing is None else float(spacing)
    grid = Grid.covering(box, spacing, wall_margin(walls, stencil.reach), stencil)
    grid.require_inside(sensors[:, :dimensions])
    centers = centers_of(sources)
    grid.require_inside(centers.detach()[:, :dimensions], "source")
    # Two levels, both initial conditions, and a copy while one is assembled.
    fields = 5 + len(snapshots)
    if isinstance(medium, SpeedMap):
        is_learned = torch.is_grad_enabled() and medium.values.requires_grad
        fields += 18 + 2 * FEWEST_CHECKPOINTS if is_learned else 3
    size = " × ".join(map(str, grid.shape))
    field_bytes = math.prod(grid.padded_shape) * like.element_size()
    require_memory(fields * field_bytes, device, f"a run on {size} nodes")

    if device.type == "mps":  # It has no float64.
        sensors = sensors.float()
        times = times.float()
        snapshots = snapshots.float()
    sensors = sensors.to(device)
    axes = grid.axes(sensors)
    all_axes = (*axes, sensors[0, 2:])[:3]
    if isinstance(medium, SpeedMap):
        duration = float(torch.cat([times.detach().cpu(), snapshots.detach().cpu()]).max())
        scheme = Scheme.varying(grid, courant, speeds_on(medium, all_axes, like).view(grid.shape), duration)
        places = torch.cat([centers[:, :dimensions], sensors[:1, dimensions:].to(centers).expand(len(centers), -1)], 1)
        source_speeds = medium(places.to(sensors)).cpu().double()
    else:
        scheme = Scheme.uniform(grid, courant, medium)
        source_speeds = medium.expand(len(sources))
    time_step = scheme.time_step
    sample_steps, frame_steps = (part.cpu().double() / time_step for part in (times, snapshots))
    level_count = int(torch.cat([sample_steps, frame_steps]).detach().max().clamp(max=1e30)) + 3
    fields += 8 * len(snapshots) * frame_steps.requires_grad
    per_level = len(sensors) * like.element_size() + 16 * len(sources) * stencil.support**dimensions
    require_memory(
        fields * field_bytes + per_level * level_count + 160 * len(sensors) * len(times),
        device,
        f"a run of {level_count - 1:,} steps on {size} nodes",
    )

    start = {}
    for kind, condition in (("position", position), ("velocity", velocity)):
        if (values := sample(condition, kind, grid, all_axes, like)) is not None:
            start[kind] = values
    if not (start or sources):
        raise ValueError("there is no wave: give an initial position, an initial velocity or point sources")
    warn_if_unfit(start, grid, walls)
    rest = like.new_zeros(()).expand(grid.shape)
    kick = start.pop("velocity") * time_step.to(like) if "velocity" in start else rest

    level_times = (torch.arange(level_count, device="cpu") * (time_step if sources else 0)).to(sensors)
    source_nodes, forcing = nodal_forcing(sources, grid, walls, level_times, source_speeds * time_step)
    stepper = make_stepper(grid, scheme.travel, walls, like, scheme.relative, compiled, level_count)
    sensor_nodes, sensor_weights = grid.interpolation(sensors[:, :dimensions])
    frame_levels, frame_weights = time_interpolation(frame_steps)
    # The loop takes constant weights. Ones that need gradients are applied after it, to whole levels.
    blend_later = frame_weights.requires_grad
    frames_kept = (frame_levels, frame_weights)
    if blend_later:
        frames_kept = (frame_levels.view(-1, 1), torch.ones(frame_levels.numel(), 1))
    propagate = Propagator(
        stepper,
        level_count,
        sensor_nodes.to(device),
        sensor_weights.to(like),
        source_nodes.to(device),
        *frames_kept,
        progress,
    )
    (recorded,), (frames,) = propagate(start.get("position", rest)[None], kick[None], forcing.to(like)[None])
    if blend_later:
        frames = (frames.view(-1, 4, *grid.shape) * frame_weights.to(like).view(-1, 4, *(1,) * dimensions)).sum(dim=1)

    levels, weights = time_interpolation(sample_steps)
    traces = (recorded.T[:, levels.to(device)] * weights.to(like)).sum(dim=-1)
    traces = traces.to(torch.promote_types(sensors.dtype, times.dtype))
    if noise:
        draws = torch.randn(traces.shape, generator=generator, dtype=torch.float64, device="cpu")
        traces = traces + noise * draws.to(traces)
    data = SimulatedData.from_traces(sensors, times, traces)
    assert isinstance(data, SimulatedData)
    data.traces = data.values.view(traces.shape)
    data.snapshots = frames
    data.snapshot_times = snapshots.to(device)
    data.axes = axes
    return data


def _as_sensors(value: ArrayLike) -> Tensor:
    sensors = as_points(value, "sensors")
    if len(sensors) == 0:
        raise ValueError("sensors is empty")
    if sensors.requires_grad and torch.is_grad_enabled():
        raise ValueError("the simulation is not differentiable in the sensors' positions; detach them")
    return sensors.detach()


def _as_speed(value: float | Tensor) -> Tensor:
    speed = as_float_tensor(value, "speed")
    if speed.numel() != 1:
        raise ValueError(f"speed must be one number or a SpeedMap; got shape {tuple(speed.shape)}")
    if not 0 < speed < math.inf:
        raise ValueError(f"speed must be positive and finite; got {speed.item()}")
    return speed.reshape(()).cpu().double()


def _as_times(value: ArrayLike, name: str) -> Tensor:
    times = torch.atleast_1d(as_float_tensor(value, name))
    if times.dim() != 1:
        raise ValueError(f"{name} must be a list of times, shape (N,); got {tuple(times.shape)}")
    require_finite(times, name)
    if (times < 0).any():
        raise ValueError(f"the wave starts at time 0, but {name} holds {times.min().item():g}")
    return times


def _grid_dtype(dtype: torch.dtype | None, speed: float | Tensor | SpeedMap) -> torch.dtype:
    if dtype is None:
        speed = speed.values if isinstance(speed, SpeedMap) else speed
        return torch.float64 if isinstance(speed, Tensor) and speed.dtype == torch.float64 else torch.float32
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64; got {dtype}")
    return dtype
