"""Rows on disk get the whole model, and a long fit resumes."""

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.fitting import prepare, sums, variational
from gpytorch_wave.fitting.checkpoint import Checkpoint
from gpytorch_wave.proposals.sample import search_sample
from gpytorch_wave.scene.recording import Recording
from gpytorch_wave.scene.sensor_index import SensorIndex
from gpytorch_wave.scene.sensor_sums import SensorSums
from tests.scenes import BUMP, SPEED, fitted_bump, miss, record
from tests.sounds import codes, notes, with_faults

CLEAN = record([BUMP], 12, samples=90)
GAINS = torch.linspace(0.6, 1.5, 12).double()
DATA = with_faults(gw.SensorData(CLEAN.inputs, CLEAN.values * GAINS[CLEAN.sensor_index]), late=0.008)
OPTIONS = {"sources": ["position"], "speed": SPEED, "gains": True}


def streamed(data, folder):
    table = torch.column_stack([data.inputs, data.values]).numpy()
    for name, rows in (("a", slice(400)), ("b", slice(400, None))):  # a trace spans both
        np.save(folder / name, table[rows])
    return gw.SensorStream(folder)


@pytest.fixture(scope="module")
def in_memory():
    return gw.fit(DATA, **OPTIONS)


def assert_agrees(result, expected, tolerance):
    (found,), (wanted,) = result.sources, expected.sources
    assert ((found.center - wanted.center).abs() < tolerance * wanted.center_stderr).all()
    torch.testing.assert_close(found.center_stderr, wanted.center_stderr, rtol=tolerance, atol=0)
    torch.testing.assert_close(result.sensors[1:], expected.sensors[1:], rtol=0, atol=0.1 * tolerance)
    torch.testing.assert_close(result.sensor_delays, expected.sensor_delays, rtol=0, atol=0.01 * tolerance)
    assert codes(result) == codes(expected) == ["inverted"] and notes(result, "hum at 14.3")
    assert result.sensors.names == expected.sensors.names


def test_a_stream_gives_what_memory_gives(in_memory, tmp_path, monkeypatch):
    monkeypatch.setattr(prepare, "MOST_SORTED", 0)
    result = gw.fit(streamed(DATA, tmp_path), **OPTIONS)
    assert_agrees(result, in_memory, 0.1)
    assert isinstance(result.model, gw.models.StreamingWaveGP)


@pytest.mark.parametrize("likelihood", ["gaussian", "student_t"])
def test_svgp_holds_the_sensors_too(in_memory, likelihood, monkeypatch):
    monkeypatch.setattr(variational, "_FEWEST_STEPS", 40)
    result = gw.fit(DATA, **OPTIONS, method="svgp", likelihood=likelihood)
    assert_agrees(result, in_memory, 0.5)
    mean, expected = (one.predict(CLEAN.inputs).mean for one in (result, in_memory))
    assert isinstance(result.model, gw.models.ProfileSVGP) and (mean - expected).norm() < 0.05 * expected.norm()


def test_an_exact_fit_resumes_without_searching_again(in_memory, tmp_path, monkeypatch):
    path, save, saves = tmp_path / "state.pt", Checkpoint.save, []

    def killed(*arguments):
        saves.append(save(*arguments))
        if len(saves) == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", killed)
        gw.fit(DATA, **OPTIONS, checkpoint=path)
    monkeypatch.delattr(sums, "find_start")
    assert_agrees(gw.fit(DATA, **OPTIONS, checkpoint=path), in_memory, 0.1)
    for data, changes, message in ((CLEAN, {}, "other rows"), (DATA, {"speed": 1.6}, "other speeds")):
        with pytest.raises(ValueError, match=message):
            gw.fit(data, **OPTIONS | changes, checkpoint=path)


def test_sensors_are_found_among_shuffled_rows_on_a_regular_grid(tmp_path):
    positions = torch.cartesian_prod(*[torch.arange(3.0).double()] * 3)[1:]
    data, order = gw.SensorData.from_traces(positions, torch.arange(20.0), torch.ones(26, 20)), torch.randperm(520)
    shuffled = gw.SensorData(data.inputs[order], data.values)
    sensors = SensorIndex.of(streamed(shuffled, tmp_path), torch.device("cpu"), False)
    assert torch.equal(sensors.of_rows(shuffled.inputs), shuffled.sensor_index) and (sensors.counts == 20).all()
    assert (
        SensorIndex.of(streamed(gw.SensorData(torch.rand(520, 4), data.values), tmp_path), torch.device("cpu"), False)
        is None
    )


def test_long_traces_give_the_sums_and_the_fit_of_their_rows():
    data, scene = record([BUMP], 8, samples=4000, noise=0.1), fitted_bump()[1]._scene
    recording = Recording(data, torch.device("cpu"))
    wave = recording.mean(scene)
    assert recording.runs(data.inputs, data.values[:, None], None, wave.maps) is not None
    fast, plain = (SensorSums.of(recording, scene, wave, known) for known in (None, wave(data.inputs)[0]))
    torch.testing.assert_close(fast[:4], plain[:4], rtol=1e-9, atol=0)
    torch.testing.assert_close(fast.lagged, plain.lagged, rtol=0, atol=0.01 * float(plain.misfit.mean()))
    result = gw.fit(data, ["position"])
    assert not result.warnings and miss(result.sources[0], BUMP) < 4 * result.sources[0].center_stderr.norm() < 0.015


def test_runs_of_spikes_do_not_reach_the_search_of_a_robust_fit():
    clean = record([BUMP], 10, samples=2000, noise=0.02)
    values = clean.values.clone().view(10, 2000)
    values[2, 700:703], values[5, 1400:1404], values[9, -2:] = 300.0, -200.0, 250.0
    recording = Recording(gw.SensorData(clean.inputs, values.flatten()), torch.device("cpu"))
    sample = search_sample(recording, np.random.default_rng(0), despike=True)
    assert len(sample) < len(clean) and sample.values.abs().max() < 1.05 * clean.values.abs().max()
