import weakref

import pytest
import torch

from gpytorch_wave.simulation import PointSource, RadialSource, SpeedMap, bump, propagation, simulate
from gpytorch_wave.simulation.checkpoints import in_reverse

pytestmark = pytest.mark.filterwarnings("ignore:the (initial|signal)")

SENSORS = [[0.1, 0.7, 0.4], [1.0, 0.0, 0.63]]
OPTIONS = {"sensors": SENSORS, "box": ((0, 0, 0), (1, 0.9, 0.7)), "spacing": 0.2}


def leaves():
    generator = torch.Generator().manual_seed(0)
    fields = torch.randn(2, 6, 6, 5, dtype=torch.float64, generator=generator)
    speed, times = torch.tensor(0.8).double(), torch.tensor([0.03, 0.9, 2.1]).double()
    return [leaf.clone().requires_grad_() for leaf in (*fields, speed, times)]


@pytest.mark.parametrize("walls", ["absorbing", "engquist-majda", "rigid"])
def test_first_and_second_derivatives_match_finite_differences(walls):
    def record(position, velocity, speed, times):
        data = simulate(position, velocity, speed=speed, times=times, snapshots=[0.05, 1.3], walls=walls, **OPTIONS)
        return data.values, data.snapshots

    assert torch.autograd.gradcheck(record, leaves(), fast_mode=True, atol=1e-7, rtol=1e-5)
    assert torch.autograd.gradgradcheck(record, leaves(), fast_mode=True)


@pytest.mark.parametrize("walls", ["absorbing", "engquist-majda", "rigid"])
@pytest.mark.parametrize(("order", "dimensions"), [(2, 3), (4, 2), (8, 2)])
def test_gradients_in_a_map_and_in_a_point_source_match_finite_differences(walls, order, dimensions, monkeypatch):
    monkeypatch.setattr(propagation, "_CHECKPOINT_BYTES", 0)
    generator = torch.Generator().manual_seed(0)
    speeds, position, velocity = 0.5 + torch.rand(3, *(11,) * dimensions, dtype=torch.float64, generator=generator)
    signal = torch.randn(9, dtype=torch.float64, generator=generator)
    options = {"sensors": [[0.1, 0.7, 0.4], [1, 0, 0.4]], "spacing": 0.1, "times": [0.03, 0.9, 1.3], "snapshots": [0.4]}

    def record(speeds, position, velocity, signal, center):
        medium = SpeedMap(speeds, ((0, 0, 0), (1, 1, 1)))
        source = PointSource(center, (torch.linspace(0, 1, 9), signal))
        more = {"walls": walls, "order": order, "dimensions": dimensions, "sources": source}
        data = simulate(position, velocity, speed=medium, **options, **more)
        return data.values, data.snapshots

    inputs = [speeds, position, velocity, signal, torch.tensor([0.04, 0.43, 0.61]).double()]
    assert torch.autograd.gradcheck(record, [one.clone().requires_grad_() for one in inputs], fast_mode=True, rtol=1e-5)


def test_second_derivatives_in_a_map_are_refused():
    speeds = torch.ones(2, 2, 2, requires_grad=True)
    data = simulate(leaves()[0], speed=SpeedMap(speeds, OPTIONS["box"]), times=[0.5], **OPTIONS)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        torch.autograd.grad(data.values.sum(), speeds, create_graph=True)


@pytest.mark.parametrize(("count", "slots", "runs"), [(1, 3, 0), (20, 1, 19), (286, 10, 3), (300, 8, 4), (50, 99, 1)])
def test_checkpoints_give_every_state_in_bounded_memory(count, slots, runs):
    alive = weakref.WeakSet()
    steps_taken = []

    def advanced(state, steps):
        steps_taken.append(steps)
        alive.add(later := state + steps)
        assert len(alive) <= slots
        return later

    assert list(map(int, in_reverse(torch.tensor(0), advanced, count, slots))) == list(range(count))[::-1]
    assert sum(steps_taken) <= runs * count


def test_snapshots_are_differentiable_at_a_fixed_speed():
    def record(position):
        return simulate(position, speed=0.8, times=[0], snapshots=[0.05, 1.3], dtype=torch.float64, **OPTIONS).snapshots

    assert torch.autograd.gradcheck(record, leaves()[:1], fast_mode=True)


def test_gradients_reach_the_parameters_of_a_function():
    def record(center):
        source = RadialSource("velocity", center, bump(0.4), 0.4)
        return simulate(velocity=source, speed=1, times=[0.5, 0.8], dtype=torch.float64, **OPTIONS).values

    assert torch.autograd.gradcheck(record, torch.tensor([0.5, 0.43, 0.31]).double().requires_grad_())


def test_the_backward_pass_keeps_no_field_for_each_step():
    def saved_numbers(duration):
        position, velocity, speed, _ = leaves()
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            simulate(position, velocity, speed=speed, times=[duration], **OPTIONS)
        return sum(sizes)

    assert saved_numbers(30) == saved_numbers(1) > 0
