"""Sources that sound throughout."""

import json
import math

import numpy as np
import pytest
import torch
from scipy.io import wavfile

import gpytorch_wave as gw
from benchmarks import acoustic_scenes
from benchmarks.acoustics import judge
from gpytorch_wave.arrivals.errors import spread
from gpytorch_wave.arrivals.location import locate
from gpytorch_wave.arrivals.paths import Paths
from gpytorch_wave.arrivals.picks import Picks
from gpytorch_wave.cli import main
from gpytorch_wave.scene.domain import Domain
from gpytorch_wave.scene.request import Request
from tests.sounds import RATE, SPEED, Scene, codes, notes


@pytest.fixture(scope="module")
def two_noises():
    scene = Scene(0, samples=2000)
    spectra = scene.noise(), 0.7 * scene.noise()
    traces = scene.record(*spectra)
    return scene, spectra, traces, scene.fit(traces, ["signal"] * 2)


def assert_holds(estimate, true, error):
    gaps = (estimate.mean.numpy() - true)[150:-150]
    scores = gaps / estimate.stddev.numpy()[150:-150]
    assert gaps.std() < error * true.std() and 0.5 < scores.std() < 1.4


def test_two_noises_are_placed_and_separated(two_noises):
    scene, spectra, _, result = two_noises
    assert not result.warnings and result.explained_variance > 0.99 and result.noise == pytest.approx(0.005, rel=0.25)
    for index, source in enumerate(result.sources):
        assert scene.miss(source) < 2e-3 and scene.score(source) < 4
        true = scene.emitted(spectra[np.linalg.norm(scene.centers - source.center.numpy(), axis=1).argmin()])[0]
        assert_holds(result.source_signal(index, scene.times), true, 0.08)


@pytest.mark.parametrize(("sensors", "seed"), [(3, 0), (6, 1), (6, 2)])
def test_long_traces_of_unrelated_noise_hold_no_source(sensors, seed):
    scene = Scene(seed, sensors, samples=8000)
    assert codes(scene.fit(scene.rng.standard_normal((sensors, 8000)), ["signal"])) == ["faint_source"]


@pytest.mark.parametrize("seed", range(3))
def test_taking_one_source_out_leaves_no_second(seed):
    scene = Scene(seed, sensors=5, samples=8000)
    scene.band = np.exp(-((scene.frequencies / 3000) ** 2))
    traces = scene.record(scene.noise())
    assert len(scene.fit(traces, "auto").sources) == 1
    assert "faint_source" in codes(scene.fit(traces, ["signal"] * 2))


def test_the_field_elsewhere_its_samples_and_its_model(two_noises):
    scene, spectra, _, result = two_noises
    elsewhere = np.array([[0.2, 2.8, 2.0]])
    rows = gw.SensorData.from_traces(elsewhere, scene.times, scene.field(*spectra, positions=elsewhere))
    assert_holds(result.predict(rows.inputs), rows.values.numpy(), 0.08)
    x = rows.inputs[900:920]
    draws, model = result.sample(400)(x), result.model(x)
    torch.testing.assert_close(model.mean, result.predict(x).mean)
    torch.testing.assert_close(draws.T.cov(), model.covariance_matrix, rtol=0, atol=0.35 * float(model.variance.mean()))
    prior = result.model.covar_module(x, diag=True).detach().mean()
    assert float(prior) == pytest.approx(float(rows.values.var()), rel=0.2)
    # Long after the recording, nothing is known but how loud the sources are.
    mean, stddev = result.predict(x + x.new_tensor([0, 0, 0, 5]))
    assert not mean.any() and float(stddev[0]) == pytest.approx(float(rows.values.std()), rel=0.15)


def test_the_field_solves_the_wave_equation(two_noises):
    result = two_noises[-1]
    x = (torch.rand(6, 4, dtype=torch.float64) * torch.tensor([4, 3, 2, 0.2])).requires_grad_()
    (slope,) = torch.autograd.grad(result.predict(x).mean.sum(), x, create_graph=True)
    xx, yy, zz, tt = (torch.autograd.grad(slope[:, k].sum(), x, retain_graph=True)[0][:, k] for k in range(4))
    assert (tt - SPEED**2 * (xx + yy + zz)).abs().max() < 1e-6 * tt.abs().max()
    waves = gw.models.WaveSamples(result.posterior.maps, result.posterior.mean, 0.1)
    now = torch.column_stack([x[:, :3], torch.full((6,), 0.1, dtype=torch.float64)]).detach().requires_grad_()
    torch.testing.assert_close(waves.initial_velocity(x[:, :3])[0], torch.autograd.grad(waves(now).sum(), now)[0][:, 3])


def test_a_saved_fit_is_the_same(two_noises, tmp_path):
    scene, _, _, result = two_noises
    result.save(tmp_path / "fit.npz")
    loaded = gw.load(tmp_path / "fit.npz")
    torch.testing.assert_close(
        loaded.source_signal(1, scene.times), result.source_signal(1, scene.times), rtol=0, atol=0
    )
    assert torch.equal(loaded.sources[1].direction, result.sources[1].direction)
    with pytest.raises(ValueError, match="one of the 2 source"):
        loaded.source_signal(2, scene.times)


def test_the_command_counts_the_sources_and_writes_what_they_emitted(two_noises, tmp_path, capsys):
    scene, spectra, traces, _ = two_noises
    wavfile.write(tmp_path / "mics.wav", int(RATE), traces.T.astype(np.float32))
    np.savetxt(tmp_path / "mics.csv", scene.positions, delimiter=",", header="x,y,z", comments="")
    folder = tmp_path / "out"
    command = ["fit", str(tmp_path / "mics.wav"), "--positions", str(tmp_path / "mics.csv"), "--out", str(folder)]
    main([*command, "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert [source["kind"] for source in printed["sources"]] == ["signal"] * 2 and abs(printed["speed"] - SPEED) < 0.5
    files = {"fit.npz", "events.csv", "source0.wav", "source1.wav", "traces.png", "signals.png", "location.png"}
    assert {path.name for path in folder.iterdir()} == files
    rate, samples = wavfile.read(folder / "source0.wav")
    likeness = [np.abs(np.correlate(samples, one := scene.emitted(s)[0], "full")).max() / (one @ one) for s in spectra]
    assert rate == RATE and 0.75 < max(likeness) < 1.1
    # The fit's own sounds go with it, and a user's file of the same name is kept.
    wavfile.write(folder / "source0.wav", rate, -samples)
    main([*command, "--sources", "signal", "--speed", "343", "--no-figures"])
    assert {path.name for path in folder.iterdir()} == {"fit.npz", "events.csv", "source0.wav", "source0.1.wav"}


def test_hum_wrong_clocks_and_an_inverted_channel():
    scene = Scene(1, sensors=11, samples=1500)
    traces = scene.record(spectrum := scene.noise(), late=scene.rng.uniform(0, 1.5 / RATE, 11)) + scene.hum()
    traces[4] *= -1
    result = scene.fit(traces, ["signal"])
    assert codes(result) == ["inverted"] and " 4 " in result.warnings[0] and notes(result, "hum at 50")
    assert scene.score(result.sources[0]) < 3.5 and scene.miss(result.sources[0]) < 0.05
    assert result.explained_variance > 0.98
    loudness = float(result.source_signal(0, scene.times).mean[150:-150].std())
    assert loudness == pytest.approx(scene.emitted(spectrum).std(), rel=0.1)


@pytest.mark.parametrize("line", [1111, 102])  # the second is at 100 Hz, as the mains can be
def test_a_tone(line):
    scene = Scene(2, samples=1200)
    result = scene.fit(scene.record(scene.tone(line)), ["signal"])
    assert not result.warnings and scene.miss(result.sources[0]) < 5e-3 and scene.score(result.sources[0]) < 4


@pytest.mark.parametrize("other", ["tone", "noise"])
def test_a_tone_beside_another_source(other):
    scene = Scene(1, samples=1500)
    result = scene.fit(scene.record(0.3 * scene.tone(), scene.tone(777) if other == "tone" else scene.noise()), "auto")
    assert len(result.sources) == 2 and max(map(scene.score, result.sources)) < 4 and result.explained_variance > 0.97
    assert max(map(scene.miss, result.sources)) < 0.05


@pytest.mark.parametrize("kinds", ["auto", ["signal"] * 2])
def test_a_loud_tone_does_not_hide_a_noise(kinds):
    scene = Scene(1, samples=1500)
    result = scene.fit(scene.record(scene.tone(), 0.5 * scene.noise()), kinds)
    assert len(result.sources) == 2 and not result.warnings and result.explained_variance > 0.99
    assert max(map(scene.miss, result.sources)) < 0.01 and max(map(scene.score, result.sources)) < 4


@pytest.mark.parametrize("seed, drift, vibrato", [(0, 0, 0.3), (2, 8, 0)])
def test_a_tone_that_wavers_is_one_source(seed, drift, vibrato):
    room, t = acoustic_scenes.Room(seed, rate=12000), np.arange(6000) / 12000
    emitted = np.sin(2 * np.pi * (900 + drift * t) * t + vibrato * np.sin(40 * t))
    result = gw.fit(room.record([emitted], 0.15, "signal", skip=0.25, noise=0.01).data, speed=SPEED, delay=None)
    assert len(result.sources) == 1 and not result.warnings


def test_a_few_shared_errors_never_narrow_the_others():
    scene = Scene(0)
    bounds = np.array([[-9, -9, -9, 4, -np.inf, -np.inf], [9, 9, 9, 4, np.inf, np.inf]])
    domain = Domain.of(scene.data(scene.record(scene.noise())), Request())
    paths = Paths(scene.positions / 5 - 0.3, bounds, domain)
    times, errors = paths.times(np.array([0.1, 0, 0, 4, 0, 0]))[:, None], np.full(9, 0.01)
    picks = Picks(times + 0.01 * scene.rng.standard_normal((9, 1)), 0 * times, 1 + 0 * times, errors, errors, 6.0)
    found = locate(paths, picks, False, scene.rng)
    plain, pulled = (spread(found, found.best, pulls).root for pulls in (None, 1e-6 * scene.rng.random((9, 2))))
    np.testing.assert_allclose(np.linalg.norm(pulled, axis=1), np.linalg.norm(plain, axis=1), rtol=1e-6)


def test_a_short_sound_in_a_long_recording():
    scene = Scene(2, sensors=6, samples=3000)
    traces = 0.02 * scene.rng.standard_normal((6, 400_000))
    traces[:, 250_000:253_000] += scene.field(scene.noise()) * np.hanning(3000)
    result = gw.fit(gw.SensorData.from_traces(scene.positions, np.arange(400_000) / RATE, traces), speed=SPEED)
    assert [one.kind for one in result.sources] == ["signal"] and scene.miss(result.sources[0]) < 0.02
    assert scene.score(result.sources[0]) < 4


def test_too_low_a_sample_rate_is_said():
    scene = Scene(1, samples=1500)
    data = gw.SensorData.from_traces(scene.positions, scene.times[::3], scene.record(scene.click())[:, ::3])
    assert "unresolved" in codes(gw.fit(data, ["pulse"], speed=SPEED, delay=None))


def test_a_tone_whose_phases_fit_no_place_is_called_ambiguous():
    scene = Scene(3)
    result = scene.fit(scene.record(scene.tone(), late=scene.rng.uniform(0, 0.01, 9)), ["signal"], gains=True)
    assert "ambiguous_tone" in codes(result) and result.sources[0].center_stderr.isinf().all()


def test_the_grating_lobes_of_a_tone_are_rivals():
    scene = Scene(4)
    scene.positions = np.array([19.0, 9.0, 24.0]) + 0.4 * np.mgrid[:3, :3, :1].reshape(3, -1).T
    result = scene.fit(scene.record(scene.tone(), noise=0.015), ["signal"], gains=True)
    assert len(result.rivals) > 2 and min(scene.score(one.sources[0]) for one in (result, *result.rivals)) < 4


def test_silence_and_a_source_too_many_are_said():
    scene = Scene(5)
    quiet = scene.fit(scene.record(0 * scene.noise()), ["signal"], speed=None)
    assert (
        codes(quiet) == ["faint_source"]
        and math.isinf(quiet.speed_stderr)
        and not quiet.predict([1, 1, 1, 0.01]).mean.any()
    )
    one = scene.fit(scene.record(scene.noise()), ["signal"] * 2)
    assert (
        codes(one) == ["faint_source"]
        and scene.miss(one.sources[0]) < 1e-3
        and one.sources[1].center_stderr.isinf().all()
    )


def test_a_steady_sound_that_is_called_a_pulse_and_has_gaps():
    scene = Scene(6)
    data = scene.data(scene.record(scene.noise()))
    kept = torch.arange(len(data)) % 101 != 50
    result = gw.fit(gw.SensorData(data.inputs[kept], data.values[kept]), ["pulse"], speed=SPEED, delay=None)
    assert codes(result) == ["not_a_pulse"] and scene.miss(result.sources[0]) < 2e-3 and notes(result, "53 missing")


def test_what_cannot_be_fitted_names_its_cause():
    scene = Scene(7)
    data = scene.data(scene.record(scene.noise()))
    uneven = gw.SensorData.from_traces(scene.positions, scene.times**1.1, data.values.view(9, -1))
    for rows, kinds, options, message in (
        (uneven, ["signal"], {}, "one even time grid"),
        (data.window(0, 0.01), ["signal"], {}, "too short for a spectrum"),
        (data.select([0, 1]), ["signal"], {}, "three sensors or more"),
        (data, ["signal"], {"response": "auto"}, "give the response"),
        (data, ["signal"], {"method": "svgp"}, "a frequency at a time"),
    ):
        with pytest.raises(ValueError, match=message):
            gw.fit(rows, kinds, **options)


@pytest.mark.parametrize("kind", ["noise_in_room", "speech", "chirp_outdoors"])
def test_scenes_by_another_simulator(kind):
    outcome = judge(acoustic_scenes.KINDS[kind](3))
    assert outcome.error < 0.02 and np.abs(outcome.scores).max() < 4 and not outcome.codes


def test_a_rooms_diffuse_field_does_not_draw_a_source_into_a_compact_array():
    scene = acoustic_scenes.noise_on_compact(7015)
    (source,) = gw.fit(scene.data, ["signal"], speed=SPEED, delay=None).sources
    ray = scene.centers[0] - scene.positions.mean(0)
    assert np.arccos(source.direction.numpy() @ ray / np.linalg.norm(ray)) < 3 * source.direction_stderr < 1
    assert (np.abs(source.center.numpy() - scene.centers[0]) < 4 * source.center_stderr.numpy()).all()
