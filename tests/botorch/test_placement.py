import math
from dataclasses import replace

import pytest
import torch
from botorch.optim import optimize_acqf
from torch.nn.functional import pad
from torch.testing import assert_close

import gpytorch_wave as gw
from gpytorch_wave.botorch import place_sensors, qTraceVarianceReduction
from gpytorch_wave.botorch.linearization import Linearization
from gpytorch_wave.operators.features import dense_features
from gpytorch_wave.simulation import RadialSource, bump
from tests import scenes

TIMES = torch.linspace(0, 0.8, 70, dtype=torch.float64)
CUBE = ((0, 0, 0), (1, 1, 1))


def rows_of(positions):
    return gw.SensorData.from_traces(positions, TIMES, torch.zeros(len(positions), len(TIMES))).inputs


def design(result, x):
    """The field's derivatives in the weights, the log speed and the centres, by autograd."""
    posterior = result.posterior
    slopes = result._scene.jacobian(posterior.maps, posterior.mean, x)
    slopes[:, 0] = -slopes[:, 1] * (x[:, 3] - posterior.delay)  # with the waveform held fixed in space
    return torch.cat([dense_features(posterior.maps, x), slopes[:, :1], slopes[:, 2:]], dim=1)


def test_value_is_the_dense_formula_over_old_and_new_rows():
    data, result = scenes.fitted_bump()
    positions, rank = scenes.scattered(3, seed=5), len(result.posterior.mean)

    def covariance(x):
        rows = design(result, x) / result.noise
        return torch.linalg.inv(rows.T @ rows + pad(torch.ones(rank), (0, 4)).diag())

    before, after = covariance(data.inputs), covariance(torch.cat([data.inputs, rows_of(positions)]))
    axis = torch.linspace(-1, 1, 30, dtype=torch.float64) * result.sources[0].radius
    initial = design(result, pad(result.sources[0].center + torch.cartesian_prod(axis, axis, axis), (0, 1)))
    identity = torch.eye(rank + 4, dtype=torch.float64)
    for name, root in {"position": initial, "speed": identity[rank : rank + 1], "centers": identity[-3:]}.items():
        expected = math.log(((root @ before) * root).sum() / ((root @ after) * root).sum())
        found = qTraceVarianceReduction(result, TIMES, weights={name: 2.0})(positions[None])
        assert found.item() == pytest.approx(expected, rel=0.03)


def test_linearization_matches_the_fit_s_own_errors():
    _, result = scenes.fitted_pair()
    linear, x = Linearization(result), rows_of(scenes.scattered(3, seed=5))
    moved = result.posterior.alternatives[: linear.moves.shape[-1] - len(linear.mean)]
    expected = torch.cat([up(x) - down(x) for up, down in zip(moved[::2], moved[1::2], strict=True)]).T / 2
    found = linear.response(x)[:, len(linear.mean) :]
    assert ((math.sqrt(2) * found[:, ::2] - expected).norm(dim=0) < 0.03 * expected.norm(dim=0)).all()
    assert_close(linear.moves[:, :3].norm(dim=-1), torch.stack([source.center_stderr for source in result.sources]))
    assert result.speed * linear.moves[0, 3].norm().item() == pytest.approx(result.speed_stderr)

    source, posterior = result.sources[1], replace(result.posterior, alternatives=moved)
    axis = (torch.arange(24, dtype=torch.float64) - 11.5) * source.radius / 11
    variance = posterior.initial_velocity(source.center + torch.cartesian_prod(axis, axis, axis)).stddev.square()
    integral = variance.sum().item() * (source.radius / 11) ** 3
    assert linear.error_forms()["velocity"].trace().item() == pytest.approx(integral, rel=0.1)


def test_gradients_pending_sensors_and_optimize_acqf():
    acquisition = qTraceVarianceReduction(scenes.fitted_pair()[1], TIMES)
    positions = scenes.scattered(6, seed=3).view(3, 2, 3)
    assert torch.autograd.gradcheck(acquisition, positions[:1].clone().requires_grad_(), eps=1e-5, rtol=1e-2)
    together = acquisition(positions)
    acquisition.set_X_pending(positions[2, :1])
    assert_close(acquisition(positions[2:, 1:]), together[2:])
    acquisition.set_X_pending(None)
    torch.manual_seed(0)
    bounds = torch.tensor(CUBE, dtype=torch.float64)
    best, _ = optimize_acqf(acquisition, bounds, 2, 2, 32, options={"maxiter": 10}, sequential=True)
    assert acquisition(best[None]) > together.max()


def test_chosen_sensors_obey_the_rules_and_beat_space_filling_ones(tmp_path):
    data, result = scenes.fitted_pair()
    options = {"times": TIMES, "region": CUBE, "standoff": [0.3, 0.2], "spacing": 0.1, "occupied": data.positions}
    chosen = place_sensors(result, 3, **options)
    assert chosen.shape == (3, 3) and chosen.min() >= 0 and chosen.max() <= 1
    for source, distance in zip(result.sources, options["standoff"], strict=True):
        assert (chosen - source.center).norm(dim=1).min() >= distance
    assert torch.pdist(chosen).min() >= 0.1 and torch.cdist(chosen, data.positions).min() >= 0.1
    result.save(tmp_path / "fit")
    assert_close(place_sensors(gw.load(tmp_path / "fit"), 1, **options), chosen[:1])

    places = torch.rand(600, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    centers = torch.stack([source.center for source in result.sources])
    places = places[(torch.cdist(places, centers) > places.new_tensor(options["standoff"])).all(1)]
    acquisition = qTraceVarianceReduction(result, TIMES)
    assert acquisition(chosen[None]) > acquisition(places[:300].view(100, 3, 3)).max()


def test_a_flat_region_other_units_single_precision_and_a_known_speed():
    data = scenes.record([scenes.BUMP], 8)
    scale = data.inputs.new_tensor([1e-3, 1e-3, 1e-3, 1e-6])
    result = gw.fit(gw.SensorData((data.inputs * scale).float(), 1e-7 * data.values.float()), ["position"], speed=1500)
    chosen = place_sensors(result, 2, times=1e-6 * TIMES, region=((0, 0, 4e-4), (1e-3, 1e-3, 4e-4)), standoff=2.5e-4)
    assert chosen.dtype == torch.float32 and (chosen[:, 2] == 4e-4).all()
    distances = (chosen.double() - result.sources[0].center).norm(dim=1)
    assert distances.min() >= 2.5e-4 and distances.max() < 2.6e-4
    with pytest.raises(ValueError, match="leaves uncertain"):
        qTraceVarianceReduction(result, TIMES, weights={"speed": 1})


@pytest.mark.parametrize("kind", ["pulse", "point"])
def test_other_radial_kinds_with_an_unknown_start(kind):
    source = RadialSource("velocity", (0.6, 0.35, 0.5), bump(0.08, 200.0), 0.08)
    result = gw.fit(scenes.record([source], 8, delay=0.05), [kind], delay=None)
    chosen = place_sensors(result, 2, times=TIMES, region=CUBE, standoff=0.2)
    acquisition = qTraceVarianceReduction(result, TIMES)
    assert acquisition(chosen[None]) > acquisition(scenes.scattered(20, seed=1).view(10, 2, 3)).median() > 0


@pytest.mark.parametrize(
    "message, changes",
    [
        ("count", {"count": 0}),
        ("no room", {"standoff": 5}),
        ("no room for sensor 2", {"spacing": 5}),
        ("standoff", {"standoff": [0.1, 0.1]}),
        ("standoff", {"standoff": -1}),
        ("spacing", {"spacing": -1}),
        ("reaches no allowed place", {"times": TIMES + 100}),
        ("times", {"times": []}),
        ("noise", {"noise": 0}),
        ("weights", {"weights": {"centre": 1}}),
        ("region", {"region": CUBE[::-1]}),
    ],
)
def test_bad_arguments(message, changes):
    with pytest.raises(ValueError, match=message):
        place_sensors(scenes.fitted_bump()[1], **{"count": 2, "times": TIMES, "region": CUBE, **changes})


def test_results_that_cannot_guide_placement():
    result = scenes.fitted_bump()[1]
    with pytest.raises(ValueError, match="no source"):
        place_sensors(replace(result, sources=[]), 1, times=TIMES, region=CUBE)
    volume = replace(result, sources=[replace(result.sources[0], kind="volume")])
    with pytest.raises(ValueError, match="radial sources.*got volume"):
        place_sensors(volume, 1, times=TIMES, region=CUBE)
    with pytest.raises(ValueError, match="without walls"):
        place_sensors(replace(result, walls=gw.Wall.box(*CUBE)), 1, times=TIMES, region=CUBE)
