"""Several events in one recording: their times, what they share, and the command's tables."""

import json

import numpy as np
import pytest
import soundfile
import torch

import gpytorch_wave as gw
from gpytorch_wave.cli import main
from gpytorch_wave.data import long_sound
from gpytorch_wave.events import listening
from gpytorch_wave.scene.traces import delayed
from tests.sounds import RATE, SPEED, Scene, fit_command, notes

COUNT = 6


class Events:
    """Clicks and short noises in turn, in free field, from places among nine microphones."""

    def __init__(self, seed, late=0.0, drift=0.0):
        scene = Scene(seed, samples=2400)
        self.rng, self.positions = scene.rng, scene.positions
        places = self.rng.uniform(0.3, (3.7, 2.7, 2.2), (100, 3))
        self.centers = places[np.linalg.norm(places[:, None] - self.positions, axis=-1).min(1) > 0.7][:COUNT]
        self.starts = 0.1 + 0.3 * np.arange(COUNT)
        self.times = np.arange(COUNT * 2400) / RATE
        gate = np.abs(np.arange(8192) / RATE - 0.13) < 0.03
        self.spectra = [
            np.fft.rfft(np.fft.irfft(scene.noise()) * gate) if k % 2 else scene.click(0.1) for k in range(COUNT)
        ]
        self.scene = scene
        self.traces = self.field(self.positions, late, drift) + 0.003 * self.rng.standard_normal((9, len(self.times)))

    def field(self, positions, late=0.0, drift=0.0):
        parts = []
        for center, start, spectrum in zip(self.centers, self.starts, self.spectra, strict=True):
            r = np.linalg.norm(positions - center, axis=1)
            parts.append(self.scene.emitted(spectrum, r / SPEED + late + drift * (start - 0.9)) / r[:, None])
        return np.hstack(parts)

    @property
    def data(self):
        return gw.SensorData.from_traces(self.positions, self.times, self.traces)

    def assert_are_found(self, sources, within):
        assert [source.kind for source in sources] == ["pulse", "signal"] * (COUNT // 2)
        gaps = np.array([source.center.tolist() for source in sources]) - self.centers
        assert (
            np.abs(gaps).max() < within
            and (np.abs(gaps) < 4 * np.array([one.center_stderr.tolist() for one in sources])).all()
        )
        spans = np.array([source.span for source in sources])
        np.testing.assert_allclose(spans[:, 0], self.starts, atol=0.005)
        np.testing.assert_allclose(spans[:, 1], self.starts + [0, 0.06] * (COUNT // 2), atol=0.005)


@pytest.fixture(scope="module")
def fitted():
    events = Events(0)
    return events, gw.fit(events.data, speed=SPEED)


def test_every_event_has_its_place_and_its_span(fitted):
    events, result = fitted
    events.assert_are_found(result.sources, 0.003)
    assert not result.warnings and result.sensor_delays is None and result.explained_variance > 0.98
    mean, stddev = result.source_path(2, [0.0, 5.0])
    assert torch.equal(mean[1], result.sources[2].center) and torch.equal(stddev[0], result.sources[2].center_stderr)


def test_the_field_of_the_events_and_the_silence_between_them(fitted, tmp_path):
    events, result = fitted
    elsewhere = np.array([[4.2, 3.1, 0.2]])
    rows = gw.SensorData.from_traces(elsewhere, events.times, events.field(elsewhere))
    result.save(tmp_path / "fit.npz")
    loaded = gw.load(tmp_path / "fit.npz")
    true = rows.values[:4800]
    mean, stddev = loaded.predict(rows.inputs[:4800])
    assert (mean - true).norm() < 0.08 * true.norm() and stddev[2000:2800].max() == 0
    assert ((mean - true).abs() < 3 * stddev)[true.abs() > 0.01].double().mean() > 0.9
    assert [one.span for one in loaded.sources] == [one.span for one in result.sources]
    x = rows.inputs[3400:3420]
    torch.testing.assert_close(loaded.model(x).mean, result.predict(x).mean)
    updated = result.update(gw.SensorData(rows.inputs[3200:3900], rows.values[3200:3900]), noise=1e-4)
    assert (updated.predict(x).mean - true[3400:3420]).norm() < 0.5 * (mean - true)[3400:3420].norm()


def test_the_events_share_the_speed_and_the_clocks():
    late, drift = np.random.default_rng(1).standard_normal((2, 9)) * [[0.7 / RATE], [0.5 / RATE]]
    events = Events(1, late, drift)
    result = gw.fit(events.data)
    events.assert_are_found(result.sources, 0.06)
    assert abs(result.speed - SPEED) < 4 * result.speed_stderr < 10 and notes(result, "drift apart")
    found = result.sensor_delays.numpy()
    assert np.std(found - late) < 0.4 * np.std(late)


def test_clocks_that_earlier_blocks_showed_are_put_right_in_later_ones(monkeypatch):
    late = np.random.default_rng(2).standard_normal(9) * 1.5 / RATE
    events = Events(2, late)
    monkeypatch.setattr(listening, "_BLOCK", 16)
    monkeypatch.setattr(listening, "_FEWEST_IN_A_BLOCK", 16)
    shifts = []
    monkeypatch.setattr(listening, "delayed", lambda values, lags: shifts.append(lags) or delayed(values, lags))
    twice = np.tile(events.traces, 2)
    result = gw.fit(gw.SensorData.from_traces(events.positions, np.arange(twice.shape[1]) / RATE, twice), speed=SPEED)
    np.testing.assert_allclose([one.center.tolist() for one in result.sources], [*events.centers] * 2, atol=0.1)
    assert np.std(np.sort(-shifts[-1].numpy() / RATE) - np.sort(late)) < 0.3 * np.std(late)  # in another order
    assert np.std(result.sensor_delays.numpy() - late) < 0.3 * np.std(late)


def test_a_click_beside_a_hiss():
    scene = Scene(3, samples=6000)
    result = gw.fit(scene.data(scene.record(0.15 * scene.noise(), 3 * scene.click(0.4))), speed=SPEED)
    click, hiss = sorted(result.sources, key=lambda source: source.span[1] - source.span[0])
    assert click.span[0] == pytest.approx(0.4, abs=0.01) and hiss.span[1] - hiss.span[0] > 0.7
    assert max(map(scene.miss, result.sources)) < 0.01 and max(map(scene.score, result.sources)) < 4


def test_a_sound_that_no_place_explains_is_mentioned(fitted):
    events, _ = fitted
    traces = np.hstack([events.traces[:, :4800], 0.003 * np.random.default_rng(1).standard_normal((9, 9600))])
    traces[:, 10000:10200] += 0.3 * np.random.default_rng(0).standard_normal((9, 200))
    result = gw.fit(gw.SensorData.from_traces(events.positions, events.times, traces), speed=SPEED)
    assert len(result.sources) == 2 and notes(result, "1 further sound(s) could not be placed; heard at 1.2")


def test_the_command_lists_the_same_events_from_memory_and_in_blocks(fitted, tmp_path, monkeypatch, capsys):
    events, _ = fitted
    soundfile.write(tmp_path / "mics.wav", events.traces.T / 4, int(RATE), "FLOAT")
    folder = tmp_path / "out"
    command = fit_command(tmp_path, events.positions, folder)

    def table():
        header, *rows = (folder / "events.csv").read_text().splitlines()
        assert header.startswith("source,start (s),stop (s),x (m),y (m),z (m),x_stderr (m)")
        return np.loadtxt(rows, delimiter=",")

    assert main([*command, "--no-figures"]) == 0 and capsys.readouterr().out.count("sounds from") == COUNT
    whole = table()
    np.testing.assert_allclose(whole[:, 3:6], events.centers, atol=0.003)

    monkeypatch.setattr(long_sound, "MAX_SAMPLES", 1000)
    monkeypatch.setattr(listening, "_BLOCK", 16)
    monkeypatch.setattr(listening, "_FEWEST_IN_A_BLOCK", 16)
    assert main([*command, "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["sources"]) == COUNT
    np.testing.assert_allclose(table()[:, :6], whole[:, :6], atol=0.005)
    assert (folder / "events.png").is_file() and (folder / "fit.1.npz").is_file() and not (folder / "fit.npz").exists()
    assert main([*command, "--sources", "signal"]) == 1 and "takes no named sources" in capsys.readouterr().err
