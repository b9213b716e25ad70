import math

import numpy as np
import pytest
import torch

from gpytorch_wave.simulation import RadialSource, bump, exact_solution, latin_hypercube, paper_case, simulate

SENSORS = latin_hypercube(20, ((0.15,) * 3, (0.85,) * 3))
TIMES = torch.linspace(0, 1.5, 41, dtype=torch.float64)


def gaussian(kind, center=(0.5, 0.5, 0.5), width=0.13):
    return RadialSource(kind, center, lambda r: torch.exp(-((r / width) ** 2)), 6 * width)


def run(source=None, **options):
    source = source or gaussian("position")
    defaults = {source.kind: source, "speed": 0.5, "sensors": SENSORS, "times": TIMES, "spacing": 1 / 32}
    return simulate(**(defaults | options))


def error(source, **options):
    data = run(source, **options)
    exact = exact_solution(source, data.inputs, options.get("speed", 0.5))
    return float((data.values - exact).norm() / exact.norm())


@pytest.mark.parametrize("kind", ["position", "velocity"])
def test_converges_at_second_order(kind):
    errors = [error(gaussian(kind), times=TIMES[:14], spacing=1 / cells) for cells in (30, 45, 90)]
    assert -np.diff(np.log(errors)) / np.log([1.5, 2]) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize("order", [4, 8])
@pytest.mark.filterwarnings("ignore:the initial")
def test_with_a_short_step_the_error_is_the_dispersion_of_the_stencil(order):
    options = {"speed": 1, "sensors": [[0, 0, 0]], "times": [0.25], "walls": "rigid", "dimensions": 2}
    wave = simulate(lambda x: torch.cos(6 * math.pi * x[:, 0]), spacing=1 / 12, order=order, courant=0.02, **options)
    # The series of arcsin² in sin(kh / 2), cut at the order. The exact wave passes through zero at that time.
    squared = sum(2 * 2**n / n**2 / math.comb(2 * n, n) for n in range(1, order // 2 + 1))
    assert float(wave.values) == pytest.approx(math.cos(0.25 * 12 * math.sqrt(squared)), rel=0.03)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("order", [4, 8])
@pytest.mark.parametrize("kind", ["position", "velocity"])
def test_a_higher_order_needs_fewer_nodes(kind, order):
    source = gaussian(kind, (0.6, 0.45, 0.5))
    assert error(source, spacing=1 / 32, order=order) < min(0.01, error(source, spacing=1 / 44))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("center", [(0.5, 0.5, 0.5), (0.65, 0.33, 0.4)])
@pytest.mark.parametrize("kind", ["position", "velocity"])
def test_default_walls_keep_the_error_under_one_percent(kind, center):
    source = gaussian(kind, center)
    default, first_order = (error(source, spacing=1 / 64, walls=w) for w in ("absorbing", "engquist-majda"))
    assert default < 0.01
    assert 2 * default < first_order < 0.1


@pytest.mark.filterwarnings("error::UserWarning")
def test_rigid_walls_hold_a_standing_wave_in_a_box_that_the_spacing_does_not_divide():
    sides = torch.tensor([1.0, 0.77, 0.61], dtype=torch.float64)

    def mode(points):
        return torch.cos(math.pi * points / sides).prod(dim=-1)

    sensors = torch.cat([SENSORS * sides, sides[None], 0 * sides[None]])
    data = simulate(mode, speed=1, sensors=sensors, times=TIMES, box=(0 * sides, sides), spacing=0.03, walls="rigid")
    exact = mode(sensors)[:, None] * torch.cos(math.pi * (1 / sides).norm() * TIMES)
    torch.testing.assert_close(data.traces, exact, atol=3e-3, rtol=0)


def test_a_constant_field_does_not_drift_between_rigid_walls():
    options = {"box": ((0, 0, 0), (1, 0.93, 0.87)), "spacing": 0.2, "walls": "rigid", "sensors": SENSORS[:1]}
    data = run(position=lambda points: torch.ones(len(points)), times=[600], **options)
    assert data.values.item() == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore:the initial")
@pytest.mark.parametrize("walls", ["absorbing", "engquist-majda"])
@pytest.mark.parametrize("order", [2, 4, 8])
def test_open_walls_drain_a_rough_field(walls, order):
    rough = torch.randn(13, 13, 13, generator=torch.Generator().manual_seed(0))
    assert (
        run(
            position=rough, spacing=1 / 12, walls=walls, snapshots=[150 if order == 2 else 50], order=order
        ).snapshots.std()
        < 0.01
    )


def test_a_source_cut_by_a_wall_is_warned_of_and_acts_as_if_it_were_zero_outside():
    source = gaussian("position", (0.1, 0.5, 0.5))
    with pytest.warns(UserWarning, match="55% of its peak on the walls"):
        cut = run(source)
    with pytest.warns(UserWarning, match="too fine"):
        roomy = run(position=lambda x: source(x) * (x[..., 0] > -0.01), box=((-0.5, 0, 0), (1, 1, 1)))
    assert (cut.values - roomy.values).norm() < 0.06 * roomy.values.norm()


def test_other_units_give_the_same_wave():
    length, speed, origin = 1e-3, 1500.0, 7.0
    duration = length * 0.5 / speed
    source = gaussian("velocity", (origin + length / 2,) * 3, 0.13 * length)
    box = ((origin,) * 3, (origin + length,) * 3)
    sensors, times = origin + length * SENSORS, duration * TIMES
    data = run(source, speed=speed, sensors=sensors, times=times, box=box, spacing=length / 32)
    torch.testing.assert_close(data.values / duration, run(gaussian("velocity")).values, atol=1e-6, rtol=0)


def test_snapshots_show_the_wave_at_their_own_times():
    source = gaussian("position", (0.55, 0.45, 0.5))
    data = run(source, times=[0.0], snapshots=[0.31, 0.0, 0.004], spacing=1 / 48)
    nodes = torch.cartesian_prod(*data.axes)
    for time, snapshot in zip(data.snapshot_times.tolist(), data.snapshots, strict=True):
        exact = exact_solution(source, torch.nn.functional.pad(nodes, (0, 1), value=time), 0.5)
        assert (snapshot.flatten() - exact).norm() < 0.01 * exact.norm()


def test_times_may_come_in_any_order():
    assert torch.equal(run(times=TIMES.flip(0)).traces, run().traces.flip(1))


def test_noise_is_seeded_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (run(noise=0.3, seed=seed).values for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert (first - run().values).std() == pytest.approx(0.3, rel=0.1)
    assert torch.equal(state, torch.get_rng_state())


def test_precisions_agree_and_traces_follow_the_inputs():
    single = run(sensors=SENSORS.float(), times=TIMES.float(), snapshots=[0])
    double = run(dtype=torch.float64, snapshots=[0])
    assert single.values.dtype == single.snapshots.dtype == torch.float32
    assert double.values.dtype == double.snapshots.dtype == torch.float64
    torch.testing.assert_close(single.values.double(), double.values, atol=1e-5, rtol=0)


def test_the_progress_bar_goes_to_standard_error_on_request(capsys):
    run()
    assert capsys.readouterr().err == ""
    run(progress=True)
    assert "simulating" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("source", "message"),
    [
        (gaussian("position", width=0.04), "nodes per wavelength"),
        (RadialSource("velocity", (0.51, 0.51, 0.51), bump(0.002), 0.002), "radius 0.002 is too fine"),
        (gaussian("position", (5, 5, 5)), "outside the box and has no effect"),
        (gaussian("position", (5, 5, 5)), "zero at every node"),
    ],
)
def test_a_source_that_the_grid_cannot_carry_is_warned_of(source, message):
    with pytest.warns(UserWarning, match=message):
        run(source)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"courant": 0.6}, r"0.0375 \(courant 0.6\) is unstable.*below 0.03608"),
        ({"courant": 0}, "courant must be positive"),
        ({"sensors": [[0.5, 0.5, 0.5], [0.5, 1.01, 0.5]]}, r"sensor 1, at \[0.5, 1.01, 0.5\]"),
        ({"sensors": torch.empty(0, 3)}, "sensors is empty"),
        ({"sensors": SENSORS.clone().requires_grad_()}, "not differentiable in the sensors"),
        ({"spacing": 1e-5}, "100001 × 100001 × 100001 nodes needs about .* GiB"),
        ({"times": [1e15]}, "steps on .* GiB"),
        ({"spacing": 0.5}, "too coarse"),
        ({"spacing": -1}, "spacing must be positive"),
        ({"times": [-0.1, 1]}, "times holds -0.1"),
        ({"times": []}, "times is empty"),
        ({"snapshots": [math.nan]}, "snapshots holds 1 NaN"),
        ({"speed": 0}, "speed must be positive"),
        ({"speed": [1, 2]}, "speed must be one number"),
        ({"order": 6}, "order must be 2, 4 or 8"),
        ({"order": 8, "courant": 1.4}, r"unstable.*\(courant 1.29"),
        ({"order": 8, "spacing": 1 / 8}, "at least 9 cells"),
        ({"noise": -1}, "noise"),
        ({"walls": "pml"}, "walls must be one of"),
        ({"dtype": torch.float16}, "dtype"),
        ({"device": "abacus"}, "not available"),
        ({"position": None}, "no wave"),
        ({"position": lambda points: points}, "one value for each point"),
        ({"position": lambda points: 1 / points[..., 0]}, "NaN or infinite"),
        ({"position": torch.zeros(3, 3, 3)}, r"\(33, 33, 33\) nodes"),
        ({"position": gaussian("velocity")}, "velocity source was passed as the initial position"),
    ],
)
def test_bad_input_is_refused_with_its_numbers(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.parametrize(("name", "walls"), [("ring", "engquist-majda"), ("mix", "absorbing")])
def test_explains_the_authors_data_down_to_their_noise(outside_data, name, walls):
    case = paper_case(name)
    files = sorted((outside_data / "paper" / name).glob("layout_*.csv"))
    rows = np.stack([np.loadtxt(file, delimiter=",") for file in files]).reshape(-1, 75, 5)
    options = {"speed": case.speed, "sensors": rows[:, 0, :3], "times": rows[0, :, 3], "walls": walls}
    data = simulate(case.initial_position, case.initial_velocity, compiled=False, **options)
    assert (rows[..., 4] - data.traces.numpy()).std() == pytest.approx(case.noise, rel=0.03)
