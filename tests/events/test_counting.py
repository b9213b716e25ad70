"""The default call counts the sources of a room, and gives each direction its own errors."""

import math

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpytorch_wave as gw
from benchmarks import acoustic_scenes, measured_sounds
from benchmarks.counting import judge, worst_score
from benchmarks.crowds import crowd
from gpytorch_wave.events.short_time import ShortTime
from tests.sounds import SPEED, codes

SCENES = {
    "a talker": 10,
    "two talkers": 28,
    "a click that flutters": 51,
    "three talkers at a compact array": 31,
    "a steady noise under a voice at a compact array": 6013,
    "two steady noises at four close microphones": 6029,
    "two steady noises under a talker at a compact array": 8039,
    "a voice that only its correlations show, beside a click": 8044,
    "the sensors' own noise beside a click at a compact array": 7003,
    "a faint steady noise beside a talker and a click": 6030,
    "a steady noise that flutters": 6028,
    "a voice whose echoes fill its pauses": 6042,
}


@pytest.mark.parametrize(
    "seed",
    SCENES.values(),
    ids=SCENES,
)
def test_every_source_and_no_echo(seed):
    scene = crowd(seed)
    assert judge(scene) == (len(scene.centers), 0)


def test_the_echoes_of_talkers_that_were_not_found_are_no_sources():
    assert judge(crowd(8046))[1] == 0


def test_half_a_second_of_a_voice_in_a_room_is_one_source():
    assert judge(acoustic_scenes.speech(11075)) == (1, 0)


@pytest.mark.parametrize("seed", [8008, 8014])
def test_a_far_noise_at_a_compact_array_is_one_source_throughout(seed):
    scene = acoustic_scenes.noise_on_compact(seed)
    (source,) = gw.fit(scene.data, speed=SPEED).sources
    assert worst_score(source, scene) < 4 and source.span[1] - source.span[0] > 0.45


@pytest.fixture(scope="module")
def two_talkers():
    scene = crowd(21)  # a level square of 4.6 cm
    return scene, gw.fit(scene.data, speed=SPEED)


def test_the_mirror_of_a_level_array_leaves_the_azimuth_alone(two_talkers):
    scene, result = two_talkers
    assert len(result.sources) == 2 and "flat_array" in codes(result)
    for source in result.sources:
        assert worst_score(source, scene) < 3 and source.azimuth_stderr < math.radians(4) < source.elevation_stderr / 2
        x, y, z = source.direction.tolist()
        assert (source.azimuth, source.elevation) == pytest.approx((math.atan2(y, x), math.asin(z)))


def test_the_map_of_directions_has_a_peak_at_each_talker(two_talkers):
    scene, result = two_talkers
    profile = gw.plotting.plot_directions(result, scene.data).axes[0].collections[0].get_array().max(1)
    azimuths = np.radians(np.linspace(-180, 180, len(profile)))
    for source in result.sources:
        turns = np.abs(np.angle(np.exp(1j * (azimuths - source.azimuth))))
        assert profile[turns < 0.1].max() > 1.3 * profile[(turns > 0.5) & (turns < 0.6)].min() > 0


def test_a_named_count_keeps_the_strongest_and_says_so(two_talkers):
    scene, result = two_talkers
    named = gw.fit(scene.data, ["signal"], speed=SPEED)
    assert named.sources[0].azimuth == pytest.approx(result.sources[0].azimuth, abs=0.01)
    assert any("1 further event" in note for note in named.notes)


def test_an_inverted_channel_of_a_compact_array_is_named_and_does_no_harm(two_talkers):
    scene, result = two_talkers
    data = gw.SensorData.from_traces(scene.positions, scene.data.grid.times, scene.traces * [[1], [1], [-1], [1]])
    flipped = gw.fit(data, speed=SPEED)
    assert [one.azimuth for one in flipped.sources] == pytest.approx([one.azimuth for one in result.sources], abs=0.01)
    assert any("Sensor(s) 2 are inverted" in warning for warning in flipped.warnings)


def test_the_scores_are_the_gradient_of_the_evidence(two_talkers):
    scene, _ = two_talkers
    places = scene.positions * scene.rate / SPEED
    model = ShortTime(scene.data.grid.traces, 512, cdist(places, places))
    lags = np.linalg.norm(places - scene.centers[0] * scene.rate / SPEED, axis=1)[None] + [0.1, 0, -0.15, 0]
    moves = 0.01 * np.eye(4)
    differences = [(model.evidence(lags + move) - model.evidence(lags - move)).sum() / 0.02 for move in moves]
    scores = model.scores(lags, slice(None))
    np.testing.assert_allclose(scores.by_frame.sum(0), differences, atol=0.01 * np.abs(differences).max())


@pytest.mark.parametrize(("name", "count"), [("talkers_one", 1), ("talkers_three", 3)])
def test_measured_talkers(name, count, outside_data):
    result, misses = measured_sounds.talkers(outside_data / "measured", name)
    assert len(result.sources) == count and max(misses) < 10 and not measured_sounds.blamed(result)


def test_a_measured_clap_is_one_pulse(outside_data):
    scene, file = measured_sounds.load(outside_data / "measured", "claps", take=1)
    result = gw.fit(scene.data, speed=SPEED)
    (source,) = result.sources
    assert math.dist(source.center, file["stated_center"]) < 0.6 and not measured_sounds.blamed(result)


def test_a_measured_bird_that_was_band_passed(outside_data):
    scene, file = measured_sounds.load(outside_data / "measured", "bird", (2000, 6500))
    result = gw.fit(scene.data, speed=340.3)
    (source,) = result.sources
    assert math.dist(source.center, file["reference_center"]) < 1.5 and not measured_sounds.blamed(result)
