"""Sharp objects, probes and two dimensions, on small phantoms whose traces come from Kirchhoff's formula."""

import os
from dataclasses import replace

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from benchmarks import volume
from benchmarks.edge_phantoms import SPEED, phantom
from benchmarks.volume_baselines import best_scale, relative_error, traces_of
from gpytorch_wave.cli import main
from gpytorch_wave.cli.response import read_response
from gpytorch_wave.imaging.rows import Rows
from gpytorch_wave.imaging.spectrum import Spectrum
from gpytorch_wave.results.doubts import codes


def judged(case, **options):
    """The fit, its error, and whether its bands hold the truth at each point of the object."""
    result, truth = volume.image(case, **options), case.truth.flatten()
    mean, is_covered, norm = volume.quality(result, case.points, truth)
    assert norm < 4
    return result, relative_error(mean, truth), is_covered[truth > 0.01].double().mean()


def rival_error(case):
    image, truth = volume.total_variation(case).image.flatten().double(), case.truth.flatten()
    return relative_error(image * best_scale(image, truth), truth)


def test_edges_beat_total_variation_and_the_speed_is_found():
    case = phantom("vessels", 0, cells=36, count=16)
    result, error, covered = judged(case, speed=(1000, 2200))
    assert result.warnings == [] and error < rival_error(case) and covered > 0.9
    assert abs(result.speed - SPEED) < min(3 * result.speed_stderr, 0.003 * SPEED)
    speeds, scores = result.focus
    assert speeds[scores.argmax()] == pytest.approx(SPEED, rel=0.03)
    mean, stddev = result.initial_position(case.points)
    assert mean.min() >= 0 and stddev.min() > 1e-3 * mean.max() and not result.initial_velocity(case.points).mean.any()


def test_a_faint_disc_is_seen():
    case = phantom("faint", 0, cells=40, count=24)
    mean, is_covered, _ = volume.quality(volume.image(case), case.points, truth := case.truth.flatten())
    assert mean[(truth - 0.05).abs() < 1e-9].mean() > 0.025
    assert is_covered[(truth > 0.01) & (truth < 0.11)].double().mean() > 0.85


def test_noisy_vessels_at_few_sensors_get_edges_and_bands_that_cover():
    case = phantom("vessels", 3, cells=36, count=16)
    positions, times, traces = case.data.grid
    noise = torch.randn(traces.shape, dtype=traces.dtype, generator=torch.Generator().manual_seed(0))
    noisy = gw.SensorData.from_traces(positions, times, traces + 0.12 * traces.max() * noise)
    result, error, covered = judged(replace(case, data=noisy))
    assert result.sources[0].prior == "edges" and error < 0.4 and covered > 0.9


def test_a_mouse_keeps_its_texture(outside_data):
    mouse, response = volume.mouse_scan(outside_data / "measured")
    few = mouse.window(1.5e-5, 3.9e-5).without_offsets().select(slice(None, None, 4))
    result = gw.fit(few, ["volume"], speed=1468, region=[(-0.0125, -0.0125, 0), (0.0125, 0.0125, 0)], response=response)
    assert any("with texture" in note for note in result.notes)


def test_two_dimensions_give_absolute_values_without_a_region(tmp_path):
    case = phantom("two_dimensional", 0, cells=32, count=24)
    lift = torch.tensor([0, 0, 0.5, 0])
    volume.image(replace(case, data=gw.SensorData(case.data.inputs + lift, case.data.values)), region=None).save(
        tmp_path / "fit.npz"
    )
    result = gw.load(tmp_path / "fit.npz")
    assert relative_error(result.initial_position(case.points).mean, case.truth.flatten()) < 0.25
    assert (result.predict(case.data.inputs).mean - case.data.values).std() < 1.5 * result.noise


def test_a_probe_that_is_given_estimated_or_forgotten():
    case = phantom("band_pass", 0, cells=32, count=16)
    given, error, covered = judged(case)
    assert given.warnings == [] and error < 0.25 and covered > 0.85
    forgotten = volume.image(case, response=None, spacing=1e-4)
    assert "band_passed" in codes(forgotten.warnings) and "initial_velocity" not in codes(forgotten.warnings)
    guessed, error, _ = judged(case, response="auto")
    lags, taps = case.options["response"]
    found = np.interp(lags, *guessed.response, left=0, right=0)
    assert error < 0.35 and np.corrcoef(found, taps)[0, 1] > 0.9 and codes(guessed.warnings) == ["estimated_response"]


def test_bands_are_wide_where_a_linear_array_is_blind():
    case = phantom("linear_array", 1, cells=32)
    result, error, covered = judged(replace(case, data=case.data.select(slice(32, 96, 2))))
    assert error > 0.2 and covered > 0.85 and "initial_velocity" not in codes(result.warnings)


@pytest.mark.skipif("GPYTORCH_WAVE_DATA" not in os.environ, reason="needs the outside data")
def test_three_points_from_k_wave():
    assert volume.three_points(os.environ["GPYTORCH_WAVE_DATA"], spacing=3e-4) < 0.2


def test_the_command_takes_a_response_and_two_dimensions(tmp_path):
    case, lags = phantom("two_dimensional", 1, cells=16, count=12), np.array([0, 5e-8, 1e-7])
    np.save(tmp_path / "rows.npy", torch.column_stack([case.data.inputs, -2 * case.data.values]).numpy())
    np.savetxt(
        tmp_path / "probe.csv", np.column_stack([lags, [-2, 0, 0]]), delimiter=",", header="lag,tap", comments=""
    )
    flags = [
        "--sources",
        "volume",
        "--speed",
        "1500",
        "--dimensions",
        "2",
        "--nonnegative",
        "--no-figures",
        "--spacing",
        "1e-4",
    ]
    main(["fit", str(tmp_path / "rows.npy"), *flags, "--response", str(tmp_path / "probe.csv"), "--out", str(tmp_path)])
    mean = gw.load(tmp_path / "fit.npz").initial_position(case.points).mean
    assert mean.min() >= 0 and float(mean.sum()) == pytest.approx(float(case.truth.sum()), rel=0.2)
    with pytest.raises(ValueError, match="two columns"):
        read_response(tmp_path / "rows.npy")


def is_probe_suspected(case, data):
    return Spectrum.of(Rows(data)).lacks_low_frequencies(case.options.get("dimensions", 3))


def band_passed(data):
    lags, (times, traces) = np.arange(-7, 8), traces_of(data)
    taps = np.exp(-((lags / 3.7) ** 2)) * np.cos(0.57 * lags)
    filtered = np.array([np.convolve(trace, taps - taps.mean(), "same") for trace in traces.numpy()])
    return gw.SensorData.from_traces(data.positions, times, filtered)


@pytest.mark.parametrize("kind", ["vessels", "faint", "filled", "linear_array", "two_dimensional"])
def test_no_probe_is_suspected_where_there_is_none(kind):
    case = phantom(kind, 2, cells=40)
    assert not is_probe_suspected(case, case.data) and not is_probe_suspected(case, case.data.without_offsets())


@pytest.mark.parametrize("kind", ["vessels", "linear_array", "two_dimensional"])
def test_a_probe_shows_in_the_spectrum_of_a_thin_object(kind):
    case = phantom(kind, 2, cells=40)
    assert is_probe_suspected(case, band_passed(case.data))


def test_a_probe_shows_in_the_residual_of_a_wide_object():
    case = phantom("faint", 2, cells=40)
    result = volume.image(replace(case, data=band_passed(case.data)), spacing=1e-4)
    assert "correlated_residuals" in codes(result.warnings)
