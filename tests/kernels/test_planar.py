"""Two dimensions and impulse responses: kernels, the simulator and radial fits, against Hankel transforms."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from scipy.special import j0

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.cli import main
from gpytorch_wave.operators.bases.response import through_response
from gpytorch_wave.operators.feature_operator import FeatureOperator
from gpytorch_wave.operators.features import combine, dense_features
from gpytorch_wave.plotting import save_figures
from gpytorch_wave.results.doubts import codes
from gpytorch_wave.simulation import RadialSource, bump, exact_solution, latin_hypercube

SPEED, CENTER, RADIUS = 1.3, (0.45, 0.55, 0.0), 0.2
LAGS = torch.linspace(0, 0.24, 13).double()
TAPS = torch.sin(40 * LAGS) * torch.exp(-10 * LAGS)
TAPS = TAPS - TAPS.mean()


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def hankel_wave(kind, profile, reach, x, center=CENTER):
    """∫ û(k) J₀(kr) cos(ckt) k dk, or with sin(ckt) / ck for a velocity."""
    s, k = (np.arange(400) + 0.5) * reach / 400, (np.arange(2000) + 0.5) * 0.025 / reach
    spectrum = j0(k[:, None] * s) @ (s * np.asarray(profile(torch.tensor(s)))) * (s[1] - s[0]) * k * (k[1] - k[0])
    r, t = np.hypot(*(x[:, :2].numpy() - center[:2]).T)[:, None], x[:, 3:].numpy()
    in_time = np.cos(SPEED * k * t) if kind == "position" else np.sin(SPEED * k * t) / (SPEED * k)
    return torch.tensor((j0(k * r) * in_time) @ spectrum)


def rows(count=60):
    x = uniform(count, 4) - torch.tensor([0, 0, 0, 0.2])
    x[:6, :2], x[3:12, 3] = torch.tensor(CENTER[:2]), 0
    x[6:12, :2] = torch.tensor(CENTER[:2]) + 0.12 * uniform(6, 2)
    return x


def radial(cls, dimensions, **options):
    base = RBFKernel().double()
    base.lengthscale = torch.tensor(0.1).double()
    speed = kernels.WaveSpeed(SPEED, dtype=torch.float64)
    return cls(base, CENTER, speed, RADIUS, plateau=0.2, dimensions=dimensions, **options)


@pytest.mark.parametrize("cls", [kernels.RadialPositionKernel, kernels.RadialVelocityKernel, kernels.RadialPulseKernel])
@torch.no_grad()
def test_a_sample_in_2d_is_the_wave_of_the_same_initial_conditions(cls):
    options = {} if cls is kernels.RadialPulseKernel else {"coordinate": "r"}
    flat, solid = (kernels.ProfileInterpolationKernel(radial(cls, d, **options), 48).feature_maps() for d in (2, 3))
    weights, x = uniform(flat[0].rank, 1) - 0.5, rows()

    def start(rate):
        along = torch.tensor([1.0, 0, 0, 0])
        return lambda s: combine(solid, torch.tensor([*CENTER, 0]).double() + s[:, None] * along, weights, rate)[:, 0]

    expected = hankel_wave("position", start(False), RADIUS, x) + hankel_wave("velocity", start(True), RADIUS, x)
    assert (combine(flat, x, weights)[:, 0] - expected).abs().max() < 3e-3 * expected.abs().max()
    step = torch.tensor([0, 0, 0, 1e-5]).double()
    slope = (combine(flat, x + step, weights) - combine(flat, x - step, weights)) / 2e-5
    assert (combine(flat, x, weights, rate=True) - slope).abs().max() < 1e-2 * slope.abs().max()


@pytest.mark.parametrize("cls", [kernels.VolumePositionKernel, kernels.VolumeVelocityKernel])
@torch.no_grad()
def test_a_blob_in_2d(cls):
    speed, x = kernels.WaveSpeed(SPEED, dtype=torch.float64), rows()
    found = dense_features(cls.from_blobs([CENTER], 0.05, speed, dimensions=2).feature_maps(), x)[:, 0]
    expected = hankel_wave(cls._kind, lambda s: torch.exp(-((s / 0.05) ** 2) / 2), 0.35, x)
    assert (found - expected).abs().max() < 1e-3 * expected.abs().max()


def test_the_2d_kernel_has_a_wake_and_gradients():
    kernel, x = radial(kernels.RadialPositionKernel, 2), rows(16)[12:]
    late = torch.tensor([[0.5, 0.5, 7.0, 1.0], [9.0, 0.5, 0, 1.0]]).double()
    assert kernel(late, diag=True).sign().tolist() == [1, 0] and kernel.in_support(late).tolist() == [True, False]
    fast = kernels.ProfileInterpolationKernel(kernel, 8)
    assert torch.autograd.gradcheck(lambda x: fast(x).to_dense() * 1e3, x.requires_grad_())
    with pytest.raises(ValueError, match="needs a radius"):
        kernels.RadialPositionKernel(RBFKernel(), dimensions=2)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("count", [3, 13])
def test_the_response_kernel_is_the_double_sum_and_stays_fast(dimensions, count):
    inner, x = kernels.ProfileInterpolationKernel(radial(kernels.RadialPulseKernel, dimensions), 48), rows(20)
    kernel = kernels.ResponseKernel(inner, LAGS[:count], TAPS[:count])
    early = torch.cat([x - lag * torch.tensor([0, 0, 0, 1]) for lag in LAGS[:count]])
    expected = torch.einsum(
        "i,iajb,j->ab", TAPS[:count], inner(early).to_dense().view(count, 20, count, 20), TAPS[:count]
    )
    assert isinstance(kernel(x).evaluate_kernel(), FeatureOperator)
    assert (kernel(x).to_dense() - expected).norm() < 1e-3 * expected.norm()
    slopes = [
        torch.autograd.grad(one.sum(), inner.radial_kernel.raw_center)[0] for one in (kernel(x).to_dense(), expected)
    ]
    assert (slopes[0] - slopes[1]).norm() < 0.02 * slopes[1].norm()


@torch.no_grad()
def test_a_causal_wave_is_filtered_from_its_start():
    (waves,), x = kernels.ProfileInterpolationKernel(radial(kernels.RadialPulseKernel, 3), 48).feature_maps(), rows(300)
    waves, x = replace(waves, basis=replace(waves.basis, causal=True)), x * torch.tensor([1, 1, 0.1, 0.5])
    expected = sum(tap * dense_features([waves.delayed(lag)], x) for lag, tap in zip(LAGS, TAPS, strict=True))
    assert (dense_features([through_response(waves, (LAGS, TAPS))], x) - expected).norm() < 1e-3 * expected.norm()


@torch.no_grad()
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_response_that_is_far_longer_than_the_pulse(dimensions):
    (waves,) = kernels.ProfileInterpolationKernel(radial(kernels.RadialPulseKernel, dimensions), 48).feature_maps()
    lags, taps = torch.cat([LAGS + 9, 40 * LAGS]), TAPS.repeat(2)
    x = rows(200) * torch.tensor([1, 1, 1, 12])
    expected = sum(tap * dense_features([waves.delayed(lag)], x) for lag, tap in zip(lags, taps, strict=True))
    assert (dense_features([through_response(waves, (lags, taps))], x) - expected).norm() < 1e-3 * expected.norm()


def flat_layout(count=8, samples=40):
    sensors = latin_hypercube(count, ((0.1, 0.1, 2), (0.9, 0.9, 2)), seed=1)
    return sensors, torch.linspace(0, 0.7, samples).double()


@pytest.mark.parametrize("kind", ["position", "velocity"])
def test_the_simulator_in_2d(kind):
    (sensors, times), source = flat_layout(), RadialSource(kind, CENTER, bump(RADIUS), RADIUS)
    options = {"speed": SPEED, "sensors": sensors, "times": times, "dimensions": 2, "snapshots": [0.1]}
    data = gw.simulate(**{kind: source}, **options)
    expected = hankel_wave(kind, source.profile, RADIUS, data.inputs)
    assert (data.values - expected).norm() < 0.05 * expected.norm() and data.snapshots.shape == (1, 231, 231)
    with pytest.raises(ValueError, match="share one z"):
        gw.simulate(**{kind: source}, **options | {"sensors": uniform(4, 3)})


@pytest.mark.filterwarnings("ignore:the initial")
def test_the_simulator_in_2d_has_the_right_adjoint():
    sensors, times = flat_layout(2, 5)
    options = {"speed": SPEED, "sensors": sensors, "times": times, "spacing": 0.2, "dtype": torch.float64}
    start = uniform(6, 6).requires_grad_()
    assert torch.autograd.gradcheck(lambda u: gw.simulate(u, u, dimensions=2, **options).values, start, fast_mode=True)


def test_the_command_simulates_in_2d(tmp_path):
    flags = ["--source", "position:bump:0.5,0.5,0.5:0.2", "--speed", "1", "--spacing", "0.02", "--snapshots", "0"]
    main(["simulate", *flags, "--dimensions", "2", "--out", str(tmp_path / "a.csv")])
    assert not gw.read(tmp_path / "a.csv").positions[:, 2].any()
    assert np.load(tmp_path / "a.snapshots.npz")["field"][0, 25, 25] == pytest.approx(2)


def noisy(x, values):
    errors = torch.randn(len(x), dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    return gw.SensorData(x, values + 0.01 * values.abs().max() * errors)


def check(result, source, dimensions, tolerance):
    (found,), points = result.sources, torch.tensor(CENTER) + uniform(50, 3) * torch.tensor([0.15, 0.15, 0])
    miss = (found.center - torch.tensor(CENTER))[:dimensions].abs()
    assert (miss < 4 * found.center_stderr[:dimensions]).all() and miss.max() < 3e-3 and result.warnings == []
    assert abs(result.speed - SPEED) < 4 * result.speed_stderr < 0.02
    assert (result.initial_position(points).mean - source(points)).norm() < tolerance * source(points).norm()


def test_a_radial_fit_in_2d(tmp_path):
    (sensors, times), source = flat_layout(), RadialSource("position", CENTER, bump(RADIUS), RADIUS)
    x = gw.SensorData.from_traces(sensors, times, torch.zeros(8, 40)).inputs
    result = gw.fit(data := noisy(x, hankel_wave("position", source.profile, RADIUS, x)), ["position"], dimensions=2)
    check(result, source, 2, 0.03)
    result.save(tmp_path / "fit.npz")
    loaded = gw.load(tmp_path / "fit.npz")
    torch.testing.assert_close(loaded.model(x[::9]).mean, result.model(x[::9]).mean, atol=1e-4, rtol=0)
    assert len(save_figures(loaded, data, tmp_path)) >= 3


def test_a_radial_fit_through_a_probe_that_is_given_estimated_or_forgotten(tmp_path):
    source = RadialSource("position", CENTER, bump(RADIUS), RADIUS)
    sensors, times = latin_hypercube(12, ((0, 0, -0.5), (1, 1, 0.5))), torch.linspace(0, 1.5, 100).double()
    x = gw.SensorData.from_traces(sensors, times, torch.zeros(12, 100)).inputs
    early = [x - lag * torch.tensor([0, 0, 0, 1]) for lag in LAGS]
    waves = torch.stack([exact_solution(source, one, SPEED) * (one[:, 3] >= 0) for one in early])
    data = noisy(x, TAPS @ waves)
    result = gw.fit(data, ["position"], response=(LAGS, TAPS))
    check(result, source, 3, 0.1)
    result.save(tmp_path / "fit.npz")
    updated = gw.load(tmp_path / "fit.npz").update(data)
    check(updated, source, 3, 0.1)
    assert (updated.model(x).mean - data.values).std() < 1.1 * result.noise
    narrow = noisy(x, waves[::3].diff(n=4, dim=0)[0])
    assert "band_passed" in codes(gw.fit(narrow, ["position"], speed=SPEED, delay=0.12).warnings)
    is_far = (sensors - torch.tensor(CENTER)).norm(dim=1) > 0.48
    guessed = gw.fit(data.select(is_far.nonzero()[:, 0].tolist()), ["position"], response="auto", speed=SPEED)
    assert codes(guessed.warnings) == ["absorbed_response"]
    assert (guessed.sources[0].center - torch.tensor(CENTER)).norm() < 5e-3
