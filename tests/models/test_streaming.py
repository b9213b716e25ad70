import pickle

import h5py
import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.kernels import ProfileInterpolationKernel
from gpytorch_wave.operators import statistics
from tests.references import dense_log_likelihood, radial_kernel, random_inputs
from tests.scenes import BUMP, SPEED, fitted_bump, miss, record


def write_shards(folder, data, cuts):
    first, second, third = np.split(torch.cat([data.inputs, data.values[:, None]], 1).numpy(), cuts)
    np.save(folder / "a.npy", first)
    with h5py.File(folder / "b.h5", "w") as file:
        file["run/rows"], file["rate"] = second, 1.0
    np.save(folder / "c.npy", np.asfortranarray(third))
    return gw.SensorStream(folder)


def test_shards_give_the_dense_likelihood_gradient_and_posterior(tmp_path, monkeypatch):
    monkeypatch.setattr(statistics, "chunk_rows", lambda *_: 97)
    data = record([BUMP], 6)
    stream = pickle.loads(pickle.dumps(write_shards(tmp_path, data, [50, 301])))
    kernel = ProfileInterpolationKernel(radial_kernel("position", BUMP.center, SPEED))
    model = gw.models.StreamingWaveGP(kernel, noise=0.03, delay=0.01)
    shifted = data.inputs - data.inputs.new_tensor([0, 0, 0, 0.01])
    values = (
        model.log_marginal_likelihood(stream),
        dense_log_likelihood(kernel(shifted).to_dense(), model.likelihood.noise, data.values),
    )
    torch.testing.assert_close(*values)
    torch.testing.assert_close(
        *(torch.autograd.grad(value, list(model.parameters())) for value in values), rtol=1e-5, atol=1e-5
    )

    model.condition(gw.SensorStream(tmp_path / "a.npy")).condition(gw.SensorData(*stream[50:]))
    exact, test = (
        gw.models.ExactWaveGP(data.inputs, data.values, model.likelihood, kernel, delay=0.01),
        random_inputs(30),
    )
    torch.testing.assert_close(model(test).mean, exact.eval()(test).mean)
    torch.testing.assert_close(model(test).covariance_matrix, exact(test).covariance_matrix)
    torch.testing.assert_close(model.wave_posterior().predict(test), exact.wave_posterior().predict(test))


def test_fit_from_disk_equals_fit_in_memory(tmp_path):
    data, expected = fitted_bump()
    result = gw.fit(write_shards(tmp_path, data, [100, 500]), ["position"])
    assert result.speed == pytest.approx(expected.speed, rel=1e-5)
    assert result.speed_stderr == pytest.approx(expected.speed_stderr, rel=0.02)


def test_fit_searches_a_sample_and_finishes_on_all_rows():
    result = gw.fit(
        record([BUMP], torch.rand(120, 3, generator=torch.Generator().manual_seed(0)).double(), 500, 0.1), ["position"]
    )
    assert len(result.model.train_targets) == 60000 and result.noise == pytest.approx(0.1, rel=0.01)
    assert miss(result.sources[0], BUMP) < 3 * result.sources[0].center_stderr.norm() < 0.006


@pytest.mark.parametrize("on_disk", [False, True])
def test_an_epoch_of_minibatches_holds_each_row_once(on_disk, tmp_path):
    data = record([BUMP], 5)
    batches = list(gw.data.minibatches(write_shards(tmp_path, data, [9, 200]) if on_disk else data, 130))
    values = torch.cat([batch[1] for batch in batches])
    assert len(batches) == 3 and not torch.equal(values, data.values)
    assert torch.equal(values.sort().values, data.values.sort().values)


def test_bad_shards_name_the_file_and_the_cause(tmp_path):
    path, table = tmp_path / "rows.npy", np.ones((40, 5))
    table[17, 2] = np.nan
    np.save(path, table)
    with pytest.raises(ValueError, match="rows.npy: row 17 holds NaN"):
        gw.SensorStream(path)[10:30]
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="not a whole .npy"):
        gw.SensorStream(path)
    np.save(path, np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="not a whole .npy"):
        gw.SensorStream(path)
    np.save(path, table.T)
    with pytest.raises(ValueError, match=r"shape \(n, 5\)"):
        gw.SensorStream(path)
    with pytest.raises(ValueError, match="empty"):
        gw.SensorStream([])
