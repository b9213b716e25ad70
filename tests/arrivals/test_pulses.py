"""A short pulse, through sensors with the faults of real ones."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import gpytorch_wave as gw
from benchmarks import acoustic_scenes
from benchmarks.acoustics import judge
from tests.sounds import RATE, SPEED, Scene, codes, notes


def test_a_clean_pulse_has_no_warning_and_its_field_and_signal_hold():
    scene = Scene(1)
    result = scene.fit(scene.record(click := scene.click()), ["pulse"])
    assert not result.warnings and not result.rivals and result.sensor_delays is None
    assert scene.miss(result.sources[0]) < 1e-3 and scene.score(result.sources[0]) < 3.5
    assert result.noise == pytest.approx(0.005, rel=0.15) and result.explained_variance > 0.95
    elsewhere = np.array([[3.5, 0.2, 2.2]])
    rows = gw.SensorData.from_traces(elsewhere, scene.times, scene.field(click, positions=elsewhere))
    emitted = torch.tensor(scene.emitted(click)[0])
    for (mean, stddev), true in (
        (result.predict(rows.inputs), rows.values),
        (result.source_signal(0, scene.times), emitted),
    ):
        is_loud = true.abs() > 0.01 * true.abs().max()
        assert (mean - true).norm() < 0.05 * true.norm() and ((mean - true).abs() < 3 * stddev)[
            is_loud
        ].float().mean() > 0.9
    torch.testing.assert_close(
        result.model(rows.inputs[90:]).mean, result.predict(rows.inputs[90:]).mean, rtol=0, atol=2e-3
    )


@pytest.mark.parametrize("background", ["hum", "colour"])
def test_a_background_needs_no_preparation(background):
    scene = Scene(2)
    rumble = 0.03 * lfilter([1], [1, -0.97], scene.rng.standard_normal((9, scene.samples)))
    result = scene.fit(scene.record(scene.click()) + (scene.hum() if background == "hum" else rumble), ["pulse"])
    assert not result.warnings and scene.score(result.sources[0]) < 3.5
    assert scene.miss(result.sources[0]) < (1e-3 if background == "hum" else 5e-3)
    assert notes(result, "hum at 50") == (background == "hum")


def test_errors_of_clocks_and_positions_reach_the_standard_errors():
    scores = []
    for seed in range(12):
        scene = Scene(seed, sensors=10, samples=300)
        late, moved = scene.rng.uniform(0, 2 / RATE, 10), scene.positions + 0.01 * scene.rng.standard_normal((10, 3))
        result = scene.fit(scene.record(scene.click(), late=late, positions=moved), ["pulse"])
        assert not result.warnings and notes(result, "clocks or positions") and result.sensor_delays.std() > 0.2 / RATE
        scores += (
            (result.sources[0].center.numpy() - scene.centers[0]) / result.sources[0].center_stderr.numpy()
        ).tolist()
    assert np.abs(scores).max() < 4 and 0.3 < np.median(np.abs(scores)) < 1.1


@pytest.mark.parametrize("gains", [False, True])
def test_inverted_swapped_and_dead_channels_are_named(gains):
    scene = Scene(3, sensors=13)
    traces = scene.record(scene.click())
    order = np.linalg.norm(scene.positions[3:] - scene.centers[0], axis=1).argsort()[[0, -1]] + 3
    traces[order], traces[:2], traces[2] = (
        traces[order[::-1]],
        -traces[:2],
        0.005 * scene.rng.standard_normal(scene.samples),
    )
    result = scene.fit(traces, ["pulse"], gains=gains)
    said = {warning.code: warning for warning in result.warnings}
    assert set(said) == {"swapped", "inverted", "dead"} and scene.miss(result.sources[0]) < 1e-3
    assert (
        "{}, {} seem".format(*sorted(order)) in said["swapped"]
        and "0, 1 are" in said["inverted"]
        and " 2 " in said["dead"]
    )
    assert (result.sensors.gain[:2] < -0.9).all() and (result.sensors.explained_variance[order] > 0.8).all()


def test_a_click_in_one_channel_before_the_pulse_is_no_fault_of_its_clock():
    scene = Scene(0)
    traces = scene.record(scene.click(0.04))
    traces[3] += 0.5 * np.abs(traces[3]).max() * scene.emitted(scene.click(0.012))[0]
    result = scene.fit(traces, ["pulse"])
    assert not result.warnings and result.sensor_delays is None and scene.miss(result.sources[0]) < 0.003


def test_a_compact_array_gives_a_direction_and_leaves_the_range_open():
    scene = Scene(4)
    scene.positions = np.array([5.0, 3.0, 1.5]) + 0.04 * scene.rng.standard_normal((9, 3))
    result = scene.fit(scene.record(scene.click()), ["pulse"])
    (source,), ray = result.sources, scene.centers[0] - scene.positions.mean(0)
    turn = np.arccos(source.direction.numpy() @ ray / np.linalg.norm(ray))
    assert codes(result) == ["open_range"] and turn < 3 * source.direction_stderr < 0.03 and scene.score(source) < 3
    known = scene.fit(scene.record(scene.click()), ["pulse"], delay=0.011)
    assert scene.miss(known.sources[0]) < 0.15 and scene.score(known.sources[0]) < 3 and known.delay == 0.011


def test_both_places_that_four_microphones_allow_are_listed(tmp_path):
    def lags(source):
        distances = np.linalg.norm(scene.positions - source.center.numpy(), axis=1)
        return distances - distances.mean()

    twins = 0
    for seed in range(8):
        scene = Scene(seed, sensors=4)
        result = scene.fit(scene.record(scene.click()), ["pulse"], gains=True)
        answers = [one.sources[0] for one in (result, *result.rivals)]
        assert min(map(scene.score, answers)) < 4 and ("rival" in codes(result)) == bool(result.rivals)
        if result.rivals:
            twins += 1
            np.testing.assert_allclose(lags(answers[0]), lags(answers[1]), atol=0.01)
            result.save(tmp_path / "fit.npz")
            assert torch.equal(gw.load(tmp_path / "fit.npz").rivals[0].sources[0].center, answers[1].center)
    assert twins >= 2


def test_a_planar_array_lists_the_mirror_image():
    scene = Scene(5)
    scene.positions[:, 2] = 0
    result = scene.fit(traces := scene.record(scene.click()), ["pulse"])
    heights = sorted(float(one.sources[0].center[2]) for one in (result, *result.rivals))
    assert codes(result) == ["flat_array"] and heights == pytest.approx(
        [-scene.centers[0, 2], scene.centers[0, 2]], abs=0.01
    )
    settled = scene.fit(traces, ["pulse"], region=((0, 0, 0.1), (4, 3, 3)))
    assert not settled.rivals and not settled.warnings and scene.miss(settled.sources[0]) < 0.01


def test_the_defaults_find_the_kind_the_speed_and_an_unknown_start():
    scene = Scene(6)
    data = scene.data(scene.record(scene.click()) + scene.hum())
    result = gw.fit(data)
    assert (
        [source.kind for source in result.sources] == ["pulse"] and not result.warnings and notes(result, "start at 0")
    )
    assert (
        abs(result.speed - SPEED) < 4 * result.speed_stderr < 2 and abs(result.delay - 0.011) < 3 * result.delay_stderr
    )
    assert codes(gw.fit(data, ["pulse"], delay=0.003)) == ["wrong_delay"]


def test_units_origin_and_a_high_sample_rate_do_not_matter():
    scene = Scene(7)
    traces, origin = scene.record(scene.click()), np.array([4e8, 5e9, 1e5])
    fine = np.fft.irfft(np.fft.rfft(traces), 16 * scene.samples) * 1e-5
    data = gw.SensorData.from_traces(
        1e3 * scene.positions + origin, 7e6 + np.arange(fine.shape[1]) / 16 / RATE * 1e6, fine
    )
    result = gw.fit(data, ["pulse"], speed=SPEED / 1e3, delay=None)
    assert (
        np.linalg.norm(result.sources[0].center.numpy() - origin - 1e3 * scene.centers[0]) < 1 and not result.warnings
    )
    assert result.explained_variance > 0.95


@pytest.mark.parametrize("seed", [0, 1])
def test_a_room_by_another_simulator(seed):
    outcome = judge(acoustic_scenes.early_room(seed))
    assert outcome.error < min(2e-3, outcome.baseline_error) and np.abs(outcome.scores).max() < 4 and not outcome.codes
