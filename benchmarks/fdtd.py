"""Time the simulator against Devito and Deepwave, interleaved in one run.

    pip install -e ".[benchmarks]"
    OMP_NUM_THREADS=2 python -m benchmarks.fdtd [uniform | map | orders]

All contenders step the paper's ring case in float32 on the same nodes, and read 30 sensors.
"""

import argparse
import statistics
import time
from functools import partial

import devito
import torch
from torch.nn import functional

from gpytorch_wave.simulation import exact_solution, latin_hypercube, paper_case, simulate
from gpytorch_wave.simulation.grid import Grid
from gpytorch_wave.simulation.propagation import Propagator
from gpytorch_wave.simulation.scheme import COURANT
from gpytorch_wave.simulation.stencils import STENCILS
from gpytorch_wave.simulation.stepping import CompiledStepper, EagerStepper
from gpytorch_wave.simulation.walls import higdon_recurrence, wall_margin

UNIT_BOX = torch.tensor([[0.0] * 3, [1.0] * 3]).double()
CASE = paper_case("ring")
RATIOS = [
    ("compiled stepping", "Devito, same walls"),
    ("compiled stepping", "Devito, bare stencil"),
    ("compiled stepping", "Devito, bare, two buffers"),
    ("whole compiled call", "Devito, bare stencil"),
    ("eager stepping", "Deepwave"),
]


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def our_stepping(stepper_class, grid, start, sensors, steps, relative=None):
    travel = COURANT * grid.stencil.step_share * grid.spacings[0]
    stepper = stepper_class(grid, travel, "absorbing", start, relative)
    nodes, weights = grid.interpolation(sensors)
    no_frames = torch.empty(0, 4)
    propagate = Propagator(stepper, steps + 1, nodes, weights.float(), nodes[:0, 0], no_frames, no_frames)
    inputs = (start[None], torch.zeros_like(start)[None], torch.empty(1, steps + 1, 0))
    return lambda: timed(lambda: propagate(*inputs)[0][0])


def devito_stepping(grid, start, sensors, steps, walls, buffers=3):
    spacing, size = grid.spacings[0], grid.padded_shape[0]
    margin = grid.margin * spacing
    mesh = devito.Grid(shape=grid.padded_shape, origin=(-margin,) * 3, extent=(1 + 2 * margin,) * 3)
    u = devito.TimeFunction(name="u", grid=mesh, time_order=2, space_order=2, save=devito.Buffer(buffers))
    update = 2 * u - u.backward + (COURANT * spacing) ** 2 * u.laplace
    equations = [devito.Eq(u.forward, update, subdomain=mesh.interior)]
    receivers = devito.SparseTimeFunction(
        name="receivers", grid=mesh, npoint=len(sensors), nt=steps + 1, coordinates=sensors.numpy()
    )
    if walls:
        equations += devito_walls(
            u, size, higdon_recurrence("absorbing", torch.tensor(COURANT).double(), grid.cells[0]).numpy()
        )
        equations += receivers.interpolate(u)
    operator = devito.Operator(equations, subs=mesh.spacing_map, language="openmp")
    padded = functional.pad(start, (grid.margin,) * 6)
    before = level_before(padded)

    def run():
        u.data[:] = 0
        u.data[0], u.data[buffers - 1] = padded.numpy(), before.numpy()
        seconds, _ = timed(lambda: operator.apply(time_m=0, time_M=steps - 1))
        torch.set_flush_denormal(False)  # Devito leaves it on, which would help the other contenders.
        return seconds, torch.tensor(receivers.data)

    return run


def devito_walls(u, size, recurrence):
    def node(axis, steps_ago, index):
        place = list(u.grid.dimensions)
        place[axis] = index
        return u[(u.grid.stepping_dim + 1 - steps_ago, *place)]

    terms = [(i, j) for i in range(3) for j in range(3) if i or j]
    return [
        devito.Eq(node(axis, 0, ghost), -sum(recurrence[i, j] * node(axis, i, ghost + inward * j) for i, j in terms))
        for axis in range(3)
        for ghost, inward in ((0, 1), (size - 1, -1))
    ]


def level_before(field):
    neighbours = sum(field.roll(shift, axis) for axis in range(3) for shift in (-1, 1))
    return field + COURANT**2 / 2 * (neighbours - 6 * field)


def deepwave_stepping(grid, start, sensors, steps, layer=10):
    """Its absorbing layer lies within the same nodes, and its step is short enough not to be subdivided."""
    import deepwave

    spacing = grid.spacings[0]
    field = functional.pad(start, (grid.margin,) * 6)[None]
    speeds = torch.full([n - 2 * layer for n in grid.padded_shape], CASE.speed)
    places = ((sensors / spacing).round().long() + grid.margin - layer).clamp(0, len(speeds) - 1).unique(dim=0)
    options = {"accuracy": 2, "pml_width": layer, "pml_freq": 3.0, "receiver_locations": places[None]}
    options["origin"] = [0, 0, 0]
    step = 0.3 * spacing / CASE.speed
    return lambda: timed(
        lambda: deepwave.scalar(speeds, spacing, step, nt=steps, wavefield_0=field, wavefield_m1=field, **options)[-1]
    )


def devito_through_a_map(grid, start, sensors, steps, relative):
    """Devito's own acoustic example: a speed for each node, and a damping layer, which lies within the same nodes."""
    spacing = grid.spacings[0]
    margin = grid.margin * spacing
    mesh = devito.Grid(shape=grid.padded_shape, origin=(-margin,) * 3, extent=(1 + 2 * margin,) * 3)
    u = devito.TimeFunction(name="u", grid=mesh, time_order=2, space_order=8)
    squares, damping = (devito.Function(name=name, grid=mesh) for name in ("squares", "damping"))
    squares.data[:] = functional.pad(relative[None], (grid.margin,) * 6, "replicate")[0].numpy()
    damping.data[:] = functional.pad(torch.zeros_like(start), (grid.margin,) * 6, value=0.05).numpy()
    push = (COURANT * grid.stencil.step_share * spacing) ** 2 * squares * u.laplace
    update = (2 * u - (1 - damping) * u.backward + push) / (1 + damping)
    receivers = devito.SparseTimeFunction(
        name="receivers", grid=mesh, npoint=len(sensors), nt=steps + 1, coordinates=sensors.numpy()
    )
    equations = [devito.Eq(u.forward, update)]
    equations += receivers.interpolate(u)
    operator = devito.Operator(equations, subs=mesh.spacing_map, language="openmp")

    def run():
        u.data[:] = functional.pad(start, (grid.margin,) * 6).numpy()
        seconds, _ = timed(lambda: operator.apply(time_m=0, time_M=steps - 1))
        torch.set_flush_denormal(False)
        return seconds, torch.tensor(receivers.data)

    return run


def through_a_map(args):
    grid = Grid.covering(UNIT_BOX, 1 / args.cells, wall_margin("absorbing", 4), STENCILS[8])
    sensors = latin_hypercube(30, ((0.15,) * 3, (0.85,) * 3))
    nodes = torch.stack(torch.meshgrid(*grid.axes(sensors), indexing="ij"), -1)
    lens = 1 - 0.25 * torch.exp(-(nodes - 0.6).square().sum(-1) / 0.1)
    job = (grid, CASE.initial_position(nodes).float(), sensors, args.steps, lens.square().float())
    contenders = {"compiled": our_stepping(CompiledStepper, *job), "Devito": devito_through_a_map(*job)}
    contenders["eager"] = our_stepping(EagerStepper, *job)
    for run in contenders.values():
        run()
    report(args, contenders, [("compiled", "Devito"), ("eager", "Devito")])


def at_equal_accuracy(args):
    sensors = latin_hypercube(100, ((0.15,) * 3, (0.85,) * 3))
    options = {"speed": CASE.speed, "sensors": sensors, "times": torch.arange(76) / 50, "compiled": False}
    print(f"the ring case by the default grid of each order, eager, median of {args.repeats}")
    rounds = [
        {order: timed(partial(simulate, CASE.sources[0], order=order, **options)) for order in STENCILS}
        for _ in range(args.repeats)
    ]
    for order, (_, data) in rounds[0].items():
        exact = exact_solution(CASE.sources, data.inputs, CASE.speed)
        seconds = statistics.median(each[order][0] for each in rounds)
        share = statistics.median(each[order][0] / each[2][0] for each in rounds)
        error = (data.values - exact).norm() / exact.norm()
        print(f"order {order}: error {error:.2%}, {seconds:.2f} s, {share:.2f} of order 2's")


def report(args, contenders, pairs):
    rounds = [{name: run()[0] for name, run in contenders.items()} for _ in range(args.repeats)]
    print(f"{args.cells}³, {args.steps} steps, {torch.get_num_threads()} threads, median of {args.repeats}")
    for name in contenders:
        seconds = statistics.median(each[name] for each in rounds)
        print(f"{name:28}{seconds:7.2f} s{(args.cells + 1) ** 3 * args.steps / seconds / 1e6:7.0f} million updates/s")
    for name, rival in pairs:
        ratios = [each[rival] / each[name] for each in rounds]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"rate of {name} / {rival}: {statistics.median(ratios):.2f} ({spread})")


def in_a_uniform_medium(args):
    grid = Grid.covering(UNIT_BOX, 1 / args.cells, wall_margin("absorbing"))
    # On nodes, Devito's linear interpolation and our cubic one agree, so the traces can be compared.
    sensors = (latin_hypercube(30, ((0.15,) * 3, (0.85,) * 3)) * args.cells).round() / args.cells
    start = CASE.initial_position(torch.stack(torch.meshgrid(*grid.axes(sensors), indexing="ij"), -1)).float()
    times = torch.linspace(0, (args.steps - 1.5) * COURANT / args.cells / CASE.speed, 75)
    job = (grid, start, sensors, args.steps)

    def whole_call(compiled=True):
        options = {"speed": CASE.speed, "sensors": sensors, "times": times, "spacing": 1 / args.cells}
        return timed(lambda: simulate(CASE.sources[0], compiled=compiled, **options))

    first, eager, compiling = (whole_call(compiled)[0] for compiled in (None, False, True))
    print(f"first default call: {first:.1f} s; eager: {eager:.1f} s; first compiled call: {compiling:.1f} s")
    contenders = {
        "compiled stepping": our_stepping(CompiledStepper, *job),
        "Devito, same walls": devito_stepping(*job, walls=True),
        "whole compiled call": whole_call,
        "Devito, bare stencil": devito_stepping(*job, walls=False),
        "Devito, bare, two buffers": devito_stepping(*job, walls=False, buffers=2),
        "eager stepping": our_stepping(EagerStepper, *job),
        "Deepwave": deepwave_stepping(*job),
    }
    warm_up = {name: run()[1] for name, run in contenders.items()}
    ours = warm_up["compiled stepping"][:-1]
    for name in ("Devito, same walls", "eager stepping"):
        print(f"traces of {name} differ from ours by {(warm_up[name][:-1] - ours).norm() / ours.norm():.1e}")
    report(args, contenders, RATIOS)


def main():
    studies = {"uniform": in_a_uniform_medium, "map": through_a_map, "orders": at_equal_accuracy}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", choices=studies, default="uniform")
    parser.add_argument("--cells", type=int, default=230)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    devito.configuration["log-level"] = "WARNING"
    studies[args.study](args)


if __name__ == "__main__":
    main()
