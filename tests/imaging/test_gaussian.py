"""The Gaussian prior against the dense formula, the choice between the priors, and the scale of a flat image."""

import pytest
import torch

import gpytorch_wave as gw
from benchmarks.edge_phantoms import SPEED, phantom
from benchmarks.volume_baselines import relative_error
from gpytorch_wave.results.doubts import codes
from tests.imaging.scans import CASE, TRACES, TRUTH, control, error, image, recorded, values


def noise(seed):
    return torch.randn(TRACES.shape, dtype=TRACES.dtype, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("sensors", [slice(None, None, 2), slice(0, 9)], ids=["ring", "one side"])
def test_it_is_the_posterior_of_the_public_kernel(sensors):
    case = phantom("textured", 1, cells=24, count=32)
    data = recorded(case.data.grid.traces + 0.2 * case.data.values.std() * noise(3)).select(sensors)
    result = image(data, spacing=8e-5, noise="shared", response=([0], [1]))
    kernel = result.model.covar_module
    assert isinstance(kernel, gw.kernels.VolumePositionKernel) and result._learned.settings.colour is None
    start = torch.nn.functional.pad(CASE.points, (0, 1))
    with torch.no_grad():
        rows = kernel(data.inputs).to_dense() + result.noise**2 * torch.eye(len(data))
        cross = kernel(start, data.inputs).to_dense()
        gains = torch.linalg.solve(rows, cross.T).T
        deviations = (kernel(start, diag=True) - (gains * cross).sum(1)).sqrt()
    mean, stddev = result.predict(start)
    assert "not_gaussian" not in codes(result.warnings)
    assert relative_error(mean, gains @ data.values) < 0.04
    assert float(stddev.norm() / deviations.norm()) == pytest.approx(1, abs=0.12)
    exact = torch.distributions.MultivariateNormal(0 * data.values, rows).log_prob(data.values)
    assert result.log_likelihood == pytest.approx(float(exact), abs=0.12 * len(data))


def test_held_out_sensors_choose_edges_for_vessels_and_the_gaussian_for_a_texture():
    assert image(prior="auto").sources[0].prior == "edges"
    case = phantom("textured", 0, cells=32, count=48)
    assert image(case.data, region=case.region, prior="auto").sources[0].prior == "gaussian"


def test_its_bands_are_doubted_on_vessels():
    assert "not_gaussian" in codes(control().warnings)


def test_the_bands_cover_a_body_that_fills_the_region():
    case = phantom("textured", 0, cells=64, count=48)
    result = image(case.data, region=case.region, spacing=1e-4)
    mean, stddev = result.initial_position(case.points)
    gaps = mean - case.truth.flatten()
    assert gaps.norm() < 0.05 * case.truth.norm() and result._hum is None
    assert 0.85 < (gaps.abs() < 1.96 * stddev).double().mean() < 0.995


def test_a_flat_image_has_one_scale():
    noisy = recorded(TRACES + 0.08 * TRACES.max() * noise(0))
    results = [control(), image(noisy), image(spacing=1e-4), image(noisy, prior="edges", nonnegative=True)]
    is_near = torch.cdist(CASE.points, CASE.points[TRUTH > 0.01]).amin(1) < 2e-4
    totals = [float(values(result)[is_near].sum() / TRUTH.sum()) for result in results]
    assert totals == pytest.approx([1] * 4, abs=0.25) and "integrated across" in control().notes[-1]
    draws = control().sample(200).initial_position(CASE.points)
    assert relative_error(draws.mean(0), values(control())) < 0.05


def test_the_speed_and_the_gains_are_estimated():
    gains = (0.2 * noise(1)[:, 0]).exp()
    result = image(recorded(gains[:, None] * TRACES), speed=(1300, 1800), gains=True)
    assert abs(result.speed - SPEED) < 4 * result.speed_stderr < 0.02 * SPEED
    assert (result.sensors.gain / (gains / gains.median()) - 1).abs().median() < 0.06


def test_a_drift_is_noise_and_leaves_the_image_alone():
    drift = torch.cumsum(noise(2), 1)
    result = image(recorded(TRACES + 0.03 * TRACES.max() * (drift - drift.mean(1, keepdim=True))))
    assert result._learned.settings.colour[0] > 2.5 and error(result) < 1.6 * error(control())


def test_nonnegative_values():
    result = image(nonnegative=True)
    assert values(result).min() >= 0 > values(control()).min() and error(result) < error(control())
