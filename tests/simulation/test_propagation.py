import pytest
import torch

from gpytorch_wave.simulation import RadialSource, bump, simulate

pytestmark = pytest.mark.filterwarnings("ignore:the initial")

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
