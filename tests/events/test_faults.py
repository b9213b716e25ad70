"""Bands, wind, clipping, crosstalk and slips in the positions."""

import argparse

import numpy as np
import pytest
from scipy.optimize import brentq

import gpytorch_wave as gw
from benchmarks import acoustic_scenes
from gpytorch_wave.cli.advice import ADVICE, advice_for
from gpytorch_wave.data.file_units import Unit, Units
from tests.sounds import RATE, SPEED, Scene, codes, notes

WIND = np.array([6.0, -3.0, 0.0])


def test_a_band_leaves_out_a_louder_source():
    scene = Scene(0, samples=2000)
    quiet, loud = (scene.noise() * (np.abs(scene.frequencies - middle) < 300) for middle in (1900, 1000))
    result = gw.fit(scene.data(scene.record(quiet, 30 * loud, noise=0.001)), speed=SPEED, band=(1500, 2300))
    (source,) = result.sources
    assert np.linalg.norm(source.center.numpy() - scene.centers[0]) < 2e-3 and notes(result, "Only 1500 to 2300")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (900, 900)}, "is empty"),
        ({"band": (1.0, 2.0)}, "is empty in a recording"),
        ({"band": (100, 4100)}, "above the Nyquist rate of 4000"),
        ({"band": 300}, "two frequencies"),
        ({"band": (100, 900), "sources": ["position"]}, "band applies only"),
        ({"wind": (343, 0, 0)}, "slower than sound"),
        ({"wind": (1, 2)}, "three finite numbers"),
        ({"wind": "auto", "sources": ["position"]}, "arrival times of pulses and signals"),
        ({"wind": (1, 0, 0), "walls": [gw.Wall((0, 0, -1), (0, 0, 1))]}, "takes no walls"),
    ],
)
def test_what_cannot_be_names_its_cause(options, message):
    scene = Scene(0)
    with pytest.raises(ValueError, match=message):
        gw.fit(scene.data(scene.record(scene.noise())), speed=SPEED, **options)


def lateness_in_the_wind(positions, center):
    """A front is a sphere about a point that drifts with the wind."""
    rays = positions - center
    times = [brentq(lambda t, ray=ray: np.linalg.norm(ray - WIND * t) - SPEED * t, 0, 1, xtol=1e-15) for ray in rays]
    return times - np.linalg.norm(rays, axis=1) / SPEED


@pytest.mark.parametrize("sound", ["click", "noise"])
def test_a_wind_that_is_given_estimated_or_unknown(sound, tmp_path):
    scene = Scene(1, sensors=11, samples=900)
    spectrum = getattr(scene, sound)()
    traces = scene.record(spectrum, noise=0.001, late=lateness_in_the_wind(scene.positions, scene.centers[0]))
    still, given, estimated = (scene.fit(traces, "auto", wind=wind) for wind in (None, WIND, "auto"))
    assert scene.miss(given.sources[0]) < 5e-4 and scene.miss(estimated.sources[0]) < 3e-3
    assert max(scene.score(one.sources[0]) for one in (still, given, estimated)) < 4
    assert still.wind is None and given.wind == pytest.approx(WIND) and estimated.wind == pytest.approx(WIND, abs=0.3)
    given.save(tmp_path / "fit.npz")
    elsewhere = np.array([[6.0, -2.0, 1.0]])
    true = scene.field(spectrum, positions=elsewhere, late=lateness_in_the_wind(elsewhere, scene.centers[0]))[0]
    x = gw.SensorData.from_traces(elsewhere, scene.times, true[None]).inputs
    mean = gw.load(tmp_path / "fit.npz").predict(x).mean.numpy()
    assert np.linalg.norm((mean - true)[180:800]) < 0.05 * np.linalg.norm(true[180:800])


def test_a_click_in_a_room_that_is_clipped_by_26_decibels():
    room = acoustic_scenes.Room(4, rate=12000)
    scene = room.record([room.impulse()], 0.2, "pulse", echoes=True, noise=0.001)
    limit = 0.05 * np.median(np.abs(scene.traces).max(1))
    scene.traces = scene.traces.clip(-limit, limit)
    result = gw.fit(scene.data, speed=SPEED)
    (source,) = result.sources
    gaps = np.abs(source.center.numpy() - scene.centers[0])
    assert "clipped" in codes(result) and gaps.max() < 0.04 and (gaps < 4 * source.center_stderr.numpy()).all()


def test_coarse_rounding_is_no_clipping():
    scene = Scene(2)
    assert not scene.fit(np.round(30 * scene.record(scene.tone(102), noise=0.02)), ["signal"]).warnings


@pytest.mark.parametrize("loudness", [0, 0.5])
def test_crosstalk_is_named_and_is_no_source(loudness):
    scene = Scene(3, samples=2000)
    result = scene.fit(scene.record(loudness * scene.noise(), noise=0.02) + scene.emitted(scene.noise()), "auto")
    assert codes(result) == ["crosstalk"] and len(result.sources) == (loudness > 0)
    assert all(scene.miss(source) < 5e-3 for source in result.sources)


def test_a_repeated_position_is_named():
    scene = Scene(4, samples=1000)
    traces = scene.record(scene.noise())
    scene.positions[5] = scene.positions[2]
    result = scene.fit(traces, "auto")
    assert codes(result) == ["repeated_position"] and f"{scene.positions[2, 0]:.7g}" in result.warnings[0]
    assert scene.miss(result.sources[0]) < 2e-3


def test_two_exchanged_channels_of_a_small_ring_are_named():
    scene = Scene(5, samples=1500)
    angles = np.arange(6) * np.pi / 3
    scene.positions = (4, 4, 0.3) + 0.1 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    result = scene.fit(scene.record(scene.noise(), noise=0.002)[[0, 2, 1, 3, 4, 5]], "auto")
    assert any("Sensors 1, 2 seem swapped" in warning for warning in result.warnings) and "inverted" not in codes(
        result
    )


def test_notes_give_the_files_units():
    scene = Scene(6)
    data = scene.data(scene.record(scene.click(), late=scene.rng.uniform(0, 2 / RATE, 9)) + scene.hum())
    data.units = Units(Unit("mm", 1e-3, "m"), Unit("ms", 1e-3, "s"))
    result = gw.fit(data, speed=SPEED)
    assert notes(result, " Hz.") and notes(result, " s, or ") and notes(result, " m. The standard errors")


def test_advice_leaves_out_what_was_done():
    args = argparse.Namespace(speed="343", delay="auto", region=None, gains=True, sources="auto", likelihood="gaussian")
    assert advice_for("rival", args) == "To rule one out, try --region or more sensors."
    assert advice_for("misfit", args) == "Look at traces.png. Try other --sources or a shorter --window."
    assert "--speed" in advice_for("rival", None) and not any("[" in advice_for(code, args) for code in ADVICE)


def test_an_initial_position_in_a_wind():
    scene = Scene(1, sensors=11, samples=120)
    source = gw.simulation.RadialSource("position", scene.centers[0], gw.simulation.bump(0.3), 0.3)
    rows = scene.data(np.zeros((11, 120))).inputs
    still = rows.clone()
    still[:, 3] -= still.new_tensor(lateness_in_the_wind(scene.positions, scene.centers[0]).repeat(120))
    values = gw.simulation.exact_solution(source, still, SPEED).numpy()
    values += 0.02 * np.abs(values).max() * scene.rng.standard_normal(len(values))
    result = gw.fit(gw.SensorData(rows, values), ["position"], speed=SPEED, wind=WIND)
    assert scene.miss(result.sources[0]) < 2e-3 and scene.score(result.sources[0]) < 4 and not result.warnings
    np.testing.assert_allclose(result.model(rows[::7] + 1e-9).mean.detach(), result.predict(rows[::7]).mean, atol=1e-3)
