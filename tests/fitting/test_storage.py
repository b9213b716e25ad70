import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from tests.references import random_inputs
from tests.scenes import BUMP, ball, fitted_bump, fitted_pair, record

FIXTURES = Path(__file__).parent / "fixtures"


def test_a_saved_fit_predicts_identically(tmp_path):
    _, result = fitted_pair()
    result.save(tmp_path / "fit.any")
    loaded, inputs = gw.load(tmp_path / "fit.any"), random_inputs(300)
    assert repr(loaded) == repr(result) and loaded.sensors.names == result.sensors.names
    for name, points in (("predict", inputs), ("initial_position", inputs[:, :3]), ("initial_velocity", inputs[:, :3])):
        assert all(map(torch.equal, getattr(loaded, name)(points), getattr(result, name)(points)))
    torch.testing.assert_close(loaded.model(inputs).variance, result.model(inputs).variance, rtol=1e-3, atol=1e-10)


def test_a_fit_without_sources_is_saved_too(tmp_path):
    gw.fit(record([], 6), "auto").save(tmp_path / "fit.npz")
    loaded = gw.load(tmp_path / "fit.npz")
    assert loaded.sources == [] and loaded.speed_stderr == float("inf")


@pytest.mark.parametrize("stem", ["fit_v1", "volume_v1"])
def test_format_version_1_still_opens(stem):
    """The fixture stands for users' files. Never write it anew; add one for each new version."""
    result, expected = gw.load(FIXTURES / f"{stem}.npz"), json.loads((FIXTURES / f"{stem}.json").read_text())
    assert result.speed == expected["speed"] and [source.kind for source in result.sources] == expected["kinds"]
    inputs = torch.tensor(expected["inputs"], dtype=torch.float64)
    for name, points in (("predict", inputs), ("initial_position", inputs[:, :3]), ("initial_velocity", inputs[:, :3])):
        np.testing.assert_allclose(torch.stack(getattr(result, name)(points)), expected[name], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(result.model(inputs).mean, expected["predict"][0], rtol=1e-9, atol=1e-12)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.npz"
    fitted_bump()[1].save(path)
    before = path.read_bytes()

    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        fitted_pair()[1].save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_wrong_files_are_refused(tmp_path):
    path = tmp_path / "fit.npz"
    fitted_bump()[1].save(path)
    whole = path.read_bytes()
    for content in (whole[: len(whole) // 2], b"x,y,z\n", b"", whole[:2000] + bytes(50) + whole[2050:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved fit, or is damaged"):
            gw.load(path)
    np.savez(path, header=np.array([{"a": 1}], dtype=object))
    with pytest.raises(ValueError, match="not a saved fit"):
        gw.load(path)
    np.savez(path, header=np.frombuffer(b'{"format": "gpytorch_wave.fit", "version": 99}', np.uint8))
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        gw.load(path)


def test_update_equals_a_model_of_all_rows():
    data, result = fitted_bump()
    more = record([BUMP], 5, seed=7)
    inputs, values = torch.cat([data.inputs, more.inputs]), torch.cat([data.values, more.values])
    whole = gw.models.ExactWaveGP(inputs, values, result.model.likelihood, result.model.covar_module)
    updated, test = result.update(more), torch.nn.functional.pad(ball(BUMP, 50), (0, 1))
    torch.testing.assert_close(updated.predict(test).mean, whole.eval()(test).mean, rtol=0, atol=1e-5)
    torch.testing.assert_close(updated.model(test).variance, whole(test).variance, rtol=1e-3, atol=1e-12)


def test_updates_keep_the_spread_of_a_prior_with_another_number_of_weights(tmp_path):
    data, result = fitted_bump()
    posterior, points = result.posterior, result.sources[0].center + 0.03 * torch.arange(5.0)[:, None]
    maps = result._scene.with_source(0, cells=2 * posterior.maps[0].basis.cells).maps(torch.device("cpu"))
    other = gw.models.WaveSamples(maps, torch.ones(maps[0].rank, 1).double())
    gap = other.initial_position(points)[0] - result.initial_position(points).mean
    result = replace(result, posterior=replace(posterior, alternatives=[other]))
    for _ in range(2):
        result.update(gw.SensorData(data.inputs, 1.5 * data.values)).save(tmp_path / "fit.npz")
        result = gw.load(tmp_path / "fit.npz")
        alone = replace(result.posterior, alternatives=[]).initial_position(points).stddev
        torch.testing.assert_close(result.initial_position(points).stddev, (alone**2 + gap**2 / 2).sqrt())
