import math

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

import gpytorch_wave as gw
from gpytorch_wave.simulation import PointSource, exact_solution, latin_hypercube

BOX = ((0, 0, 0), (1, 1, 1))


def ricker(times):
    square = ((times - 0.3) / 0.08) ** 2
    return (1 - 2 * square) * torch.exp(-square)


@pytest.mark.parametrize("shape", [(4, 3, 5), (4, 3)])
def test_it_is_multilinear_inside_and_the_nearest_edge_outside(shape):
    rng = np.random.default_rng(0)
    values, points = rng.uniform(1, 2, shape), rng.uniform(-2, 4, (7, 30, 3))
    low, high = np.array([[-1, 0, 1], [2, 3, 2.5]])[:, : len(shape)]
    reference = RegularGridInterpolator([np.linspace(*axis) for axis in zip(low, high, shape, strict=True)], values)
    expected = reference(points[..., : len(shape)].clip(low, high))
    np.testing.assert_allclose(gw.SpeedMap(values, (low, high))(points), expected)


def test_an_axis_of_one_node_is_uniform():
    layers = gw.SpeedMap([[[1.0, 3.0]]], ((0, 0, 0), (0, 0, 1)))
    assert layers([[5, -7, 0.25], [0, 0, 9]]).tolist() == [1.5, 3]


def test_it_follows_the_parameters_that_it_is_computed_from():
    class Gradient(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = torch.nn.Parameter(torch.tensor(0.5))

        def forward(self):
            return 1 + self.slope * torch.tensor([[0.0, 0.0], [1.0, 1.0]])

    speed = gw.SpeedMap(Gradient(), BOX)
    frozen = speed.frozen()
    speed(torch.tensor([0.2, 0.5, 0.0])).backward()
    (slope,) = speed.parameters()
    assert slope.grad == pytest.approx(0.2)
    slope.data.fill_(-2)
    assert frozen([1, 0, 0]) == 1.5
    with pytest.raises(ValueError, match="from -1 to 1"):
        speed([1, 0, 0])


@pytest.mark.parametrize(
    ("values", "box", "message"),
    [
        ([[1, 0], [1, 1]], BOX, "positive and finite"),
        ([[1, math.nan], [1, 1]], BOX, "from nan"),
        ([[1, math.inf], [1, 1]], BOX, "to inf"),
        ([1, 2], BOX, r"shape \(nx, ny, nz\) or \(nx, ny\)"),
        (np.ones((2, 2, 2)), ((0, 0), (1, 1)), r"shape \(2, 3\)"),
        (np.ones((2, 2)), ((0, 1), (1, 1)), "box is empty"),
    ],
)
def test_a_bad_map_is_refused(values, box, message):
    with pytest.raises(ValueError, match=message):
        gw.SpeedMap(values, box)


@pytest.mark.parametrize("order", [2, 8])
def test_an_interface_reflects_and_transmits_as_fresnel_says(order):
    slow, fast, width = 1.0, 2.0, 0.08
    speed = gw.SpeedMap([[slow], [fast]], ((2.002, 0), (2.003, 0)))
    times = torch.linspace(0, 1.8, 200, dtype=torch.float64)
    options = {"box": ((0, 0, 0), (4, 0.05, 0)), "spacing": 0.005, "walls": "rigid", "dimensions": 2, "order": order}

    def pulse(x):
        return torch.exp(-(((x - 1) / width) ** 2))

    data = gw.simulate(
        lambda p: 2 * pulse(p[:, 0]), speed=speed, sensors=[[1.7, 0, 0], [2.6, 0, 0]], times=times, **options
    )
    reflection = (fast - slow) / (fast + slow)
    before = pulse(1.7 - times) + reflection * pulse(2 * 2.0025 - 1.7 - times)
    beyond = (1 + reflection) * pulse(2.0025 + (2.6 - 2.0025) * slow / fast - times)
    torch.testing.assert_close(data.traces, torch.stack([before, beyond]), atol=0.02, rtol=0)


def test_open_walls_absorb_at_the_speed_that_they_meet():
    speed = gw.SpeedMap([[1.0], [2.5]], ((0.4, 0), (0.6, 0)))
    sensors = latin_hypercube(12, ((0.2, 0.2, 0), (0.8, 0.8, 0)))
    options = {"sensors": sensors, "times": np.linspace(0, 1.4, 60), "spacing": 1 / 50, "dimensions": 2, "order": 4}
    small, roomy = (
        gw.simulate(sources=PointSource((0.3, 0.5, 0), ricker), speed=speed, box=box, **options).values
        for box in (BOX, ((-1, -2, 0), (3, 3, 0)))
    )
    assert (small - roomy).norm() < 0.04 * roomy.norm()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("speed", [1.2, gw.SpeedMap(torch.full((2, 2, 2), 1.2), BOX)], ids=["number", "map"])
def test_a_point_source_sends_its_signal_over_the_distance(speed):
    instants = torch.linspace(0, 0.7, 120)
    sources = [PointSource((0.41, 0.52, 0.47), ricker), PointSource((0.6, 0.5, 0.5), (instants, -2 * ricker(instants)))]
    sensors = [[0.2, 0.7, 0.5], [0.8, 0.3, 0.35], [0.5, 0.5, 0.8]]
    data = gw.simulate(
        sources=sources, speed=speed, sensors=sensors, times=np.linspace(0, 1, 50), spacing=1 / 40, order=8
    )
    distances = torch.cdist(torch.tensor(sensors), torch.tensor([source.center for source in sources]))[..., None]
    waves = ricker(torch.linspace(0, 1, 50) - distances / 1.2) / distances
    expected = (waves[:, 0] - 2 * waves[:, 1]).double()
    assert (data.traces - expected).norm() < 0.01 * expected.norm()
    assert (exact_solution(sources, data.inputs, 1.2) - expected.flatten()).norm() < 1e-3 * expected.norm()


def test_in_a_plane_a_point_source_is_a_line_and_a_rigid_wall_doubles_it():
    times = torch.linspace(0, 0.9, 40, dtype=torch.float64)
    options = {"box": ((0, -1, 0), (1, 1, 0)), "spacing": 0.02, "walls": "rigid", "dimensions": 2, "order": 4}
    data = gw.simulate(sources=PointSource((0, 0, 0), ricker), speed=1, sensors=[[0.3, 0, 0]], times=times, **options)
    heights = torch.linspace(-1, 1, 2001, dtype=torch.float64)
    distances = torch.hypot(heights, torch.tensor(0.3))
    line = torch.trapezoid(ricker(times[:, None] - distances) / distances, heights) / 2
    assert (data.values - 2 * line).norm() < 0.01 * (2 * line).norm()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: PointSource((2, 0, 0), ricker), "the first is source 0"),
        (lambda: PointSource((0, 0), ricker), "center must have shape"),
        (lambda: PointSource((0, 0, 0), 3.0), "a function of time, or a pair"),
        (lambda: PointSource((0, 0, 0), ([0, 1, 3], [0, 1, 0])), "equal steps"),
        (lambda: PointSource((0, 0, 0), lambda times: 1.0), "one value for each"),
        (lambda: PointSource((0, 0, 0), lambda times: 1 / times), "NaN or infinite"),
        (lambda: ricker, "takes PointSource"),
    ],
)
def test_a_bad_point_source_is_refused(source, message):
    with pytest.raises(ValueError, match=message):
        gw.simulate(sources=source(), speed=1, sensors=[[0.5] * 3], times=[1], spacing=0.1)


def test_a_signal_that_the_grid_cannot_carry_is_warned_of():
    with pytest.warns(UserWarning, match="signal of point source 0 is too fine"):
        gw.simulate(sources=PointSource((0.5,) * 3, ricker), speed=1, sensors=[[0.2] * 3], times=[1], spacing=0.05)
