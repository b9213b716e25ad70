"""Sources that move."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from scipy.io import wavfile

import gpytorch_wave as gw
from benchmarks.paths import heard_along, judge, mover
from gpytorch_wave.cli import main
from gpytorch_wave.operators.bases.moving import along
from tests.sounds import RATE, SPEED, Scene, fit_command


def curve(times):
    return np.column_stack([1 + 8 * times, 1.5 + np.sin(3 * times), 3.5 + 0 * times])


@pytest.fixture(scope="module")
def flight():
    scene = Scene(0, samples=5000)
    sound = np.fft.irfft(scene.noise())
    traces = heard_along(curve, sound, RATE, scene.positions, 5000) + 0.002 * scene.rng.standard_normal((9, 5000))
    return scene, sound, traces, gw.fit(scene.data(traces), speed=SPEED)


def test_a_flight_is_one_source_whose_path_is_within_its_band(flight):
    *_, result = flight
    (source,) = result.sources
    times = np.linspace(0.02, 0.6, 30)
    mean, stddev = (one.numpy() for one in result.source_path(0, times))
    assert np.abs(mean - curve(times)).max() < 0.01 and (np.abs(mean - curve(times)) < 4 * stddev).all()
    assert (
        not result.warnings and result.explained_variance > 0.95 and source.span == pytest.approx((0, 0.62), abs=0.03)
    )
    later, doubt = result.source_path(0, [1.0])
    assert np.linalg.norm(later.numpy() - curve(np.array([1.0]))) < 2 * doubt.min()


def test_its_field_elsewhere_has_the_doppler_shift(flight, tmp_path):
    scene, sound, _, result = flight
    elsewhere = np.array([[7.0, 2.0, 3.0]])
    rows = gw.SensorData.from_traces(elsewhere, scene.times, heard_along(curve, sound, RATE, elsewhere, 5000))
    result.save(tmp_path / "fit.npz")
    loaded = gw.load(tmp_path / "fit.npz")
    x, true = rows.inputs[1500:2500], rows.values[1500:2500]
    mean, stddev = loaded.predict(x)
    assert (mean - true).norm() < 0.15 * true.norm() and ((mean - true).abs() < 3 * stddev).double().mean() > 0.9
    assert torch.equal(loaded.source_path(0, [0.3]).mean, result.source_path(0, [0.3]).mean)
    assert float(
        loaded.model.covar_module(x - x.new_tensor([0, 0, 0, loaded.delay]), diag=True).mean()
    ) == pytest.approx(float(true.var()), rel=0.3)


def test_its_field_solves_the_wave_equation(flight):
    result = flight[-1]
    waves = gw.models.WaveSamples(result.posterior.maps, result.posterior.mean, 0.3)
    x = torch.column_stack(
        [4 * torch.rand(6, 3, generator=torch.Generator().manual_seed(0)), torch.full((6,), 0.3)]
    ).double()
    x[:, 3] = 0.3
    x.requires_grad_()
    (slope,) = torch.autograd.grad(waves(x).sum(), x, create_graph=True)
    xx, yy, zz, tt = (torch.autograd.grad(slope[:, k].sum(), x, retain_graph=True)[0][:, k] for k in range(4))
    assert (tt - SPEED**2 * (xx + yy + zz)).abs().max() < 1e-6 * tt.abs().max()
    torch.testing.assert_close(waves.initial_velocity(x[:, :3].detach())[0], slope[:, 3].detach())


def test_a_walking_talker_among_echoes():
    result, errors, stddev = judge(*mover(2, 2.0))
    assert len(result.sources) == 1 and np.median(np.abs(errors)) < 0.005 and np.mean(np.abs(errors) < 3 * stddev) > 0.9


def test_a_walkers_first_word_before_a_pause_is_on_the_path():
    scene, _ = mover(12004, 2.5)
    (source,) = gw.fit(scene.data, speed=SPEED).sources
    assert source.path is not None and source.span[0] < 0.05


def test_the_command_writes_and_draws_the_path(flight, tmp_path, capsys):
    scene, _, traces, _ = flight
    wavfile.write(tmp_path / "mics.wav", int(RATE), traces.T.astype(np.float32))
    main(fit_command(tmp_path, scene.positions, tmp_path))
    assert "moves, as in paths.csv" in capsys.readouterr().out and (tmp_path / "events.png").is_file()
    table = np.loadtxt(tmp_path / "paths.csv", delimiter=",", skiprows=1)[2:-2]
    np.testing.assert_allclose(table[:, 2:5], curve(table[:, 1]), atol=0.01)


def test_the_spline_of_a_path_reproduces_a_cubic():
    def cubic(u):
        return u**3 / 50 - u**2 / 4 + u

    places = torch.linspace(2, 7, 23, dtype=torch.float64)[:, None]
    value, slope, bend = along(cubic(torch.arange(10.0).double())[:, None], places)
    torch.testing.assert_close(
        (value, slope, bend), (cubic(places), 3 * places**2 / 50 - places / 2 + 1, 6 * places / 50 - 0.5)
    )


def test_the_kernel_of_a_steady_flight_is_that_of_the_closed_form():
    """Along x at Mach M, the retarded time solves a quadratic, and the distance is √((x − Mt)² + (1 − M²) y²)."""
    mach, times = 0.4, torch.linspace(-9, 3, 5, dtype=torch.float64)
    path = times, torch.nn.functional.pad(mach * times[:, None], (0, 2))
    kernel = gw.kernels.SignalKernel(RBFKernel().initialize(lengthscale=1.0), path=path).double()
    rows = 1 + torch.rand(7, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x, y, z, t = rows.T
    distance = ((x - mach * t).square() + (1 - mach**2) * (y.square() + z.square())).sqrt()
    emitted = (t - mach * x - distance) / (1 - mach**2)
    expected = torch.exp(-(emitted[:, None] - emitted).square() / 2) / (distance[:, None] * distance)
    torch.testing.assert_close(kernel(rows).to_dense(), expected, rtol=1e-5, atol=0)
    with pytest.raises(ValueError, match="equal steps"):
        gw.kernels.SignalKernel(RBFKernel(), path=(times**3, path[1]))
