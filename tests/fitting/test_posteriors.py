"""Every kind and mix has one posterior: predictions, draws, updates, derivatives, files and the model agree."""

import copy
from functools import cache

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from benchmarks.random_recordings import draw
from tests.rooms import hall

CASES = {
    "position, with silence before it": (["position"], []),
    "pulse": (["pulse"], []),
    "signal": (["signal"], []),
    "pulse and signal": (["pulse", "signal"], []),
    "pulse between walls": (["pulse"], ["walls"]),
    "signal between walls": (["signal"], ["walls"]),
    "field": (["field"], []),
    "pulse and field": (["pulse", "field"], []),
}
pytestmark = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name):
    """The result, and the traces of two further sensors."""
    kinds, features = CASES[name]
    if "field" in kinds:
        data = hall.record(hall.scattered(10, 2, (1.8, 1, 1), (2.1, 1.3, 1.3)), 100, 0.003)
        options = {"speed": hall.SPEED, "delay": None}
    else:
        drawn = draw(4, kinds, [*features, "known_speed"])
        data, options = drawn.data, drawn.facts | drawn.hints
    if kinds == ["position"]:
        positions, times, traces = data.grid
        step = times[1] - times[0]
        silence = traces[:, -1:].std() * torch.randn(len(positions), 40, generator=torch.Generator().manual_seed(0))
        data = gw.SensorData.from_traces(
            positions, step * torch.arange(-40, len(times)), torch.cat([silence, traces], 1)
        )
    count, times = len(data.positions), data.grid.times
    further = data.select([count - 2, count - 1]).window(float(times[0]), float(times[:400][-1]))
    if "signal" in kinds:  # at the ends they would hear what the others did not
        further = further.window(float(times[150]), None)
    return gw.fit(data.select(slice(count - 2)), kinds, **options), further


def test_the_model_predicts_alike_fresh_loaded_and_from_its_state(name, tmp_path):
    result, further = fitted(name)
    x, expected = further.inputs, result.predict(further.inputs)
    result.save(tmp_path / "fit.npz")
    loaded = gw.load(tmp_path / "fit.npz")
    assert all(map(torch.equal, loaded.predict(x), expected))
    blank = copy.deepcopy(loaded.model).train()
    blank.load_state_dict(loaded.model.state_dict())
    for model in (result.model, loaded.model, blank):
        with torch.no_grad():
            posterior = model(x)
        assert (posterior.mean - expected.mean).norm() < 1e-5 * expected.mean.norm()
        assert 0.3 * expected.stddev.norm() < posterior.stddev.norm() <= 1.001 * expected.stddev.norm()
        kernels = {type(part).__name__ for part in model.covar_module.modules() if "wave" in type(part).__module__}
        assert kernels <= {*gw.kernels.__all__, "WaveSum"}


def test_draws_have_the_models_spread(name):
    result, further = fitted(name)
    x, is_field = further.inputs[::4], "field" in name
    with torch.no_grad():
        draws, posterior = result.sample(24 if is_field else 200)(x), result.model(x)
    spread = float((draws - posterior.mean).square().mean().sqrt() / posterior.variance.mean().sqrt())
    assert spread == pytest.approx(1, abs=0.5 if is_field else 0.2)
    assert not torch.equal(result.sample(1, seed=1)(x), result.sample(1, seed=2)(x))


def test_an_update_draws_the_mean_to_the_new_rows_and_narrows_the_bands(name, tmp_path):
    result, further = fitted(name)
    first, second = further.select([0]), further.select([1])
    result.update(first).save(tmp_path / "fit.npz")
    in_turn, at_once = gw.load(tmp_path / "fit.npz").update(second), result.update(further)
    before, after = result.predict(further.inputs), at_once.predict(further.inputs)
    assert (after.mean - further.values).norm() < (before.mean - further.values).norm()
    assert after.stddev.norm() < before.stddev.norm()
    change = (after.mean - before.mean).norm()
    assert (in_turn.predict(further.inputs).mean - after.mean).norm() < 0.02 * change
    assert (at_once.model(further.inputs).mean - after.mean).norm() < 1e-4 * change


def test_derivatives_solve_the_wave_equation(name):
    result, further = fitted(name)
    x = further.inputs[::2].clone().requires_grad_()
    (slope,) = torch.autograd.grad(result.predict(x).mean.sum(), x, create_graph=True)
    xx, yy, zz, tt = (torch.autograd.grad(slope[:, k].sum(), x, retain_graph=True)[0][:, k] for k in range(4))
    tolerance = 0.1 if "field" in name else 1e-4
    assert (tt - result.speed**2 * (xx + yy + zz)).norm() < tolerance * tt.norm()
    step = 0.05 * float(further.grid.times[1] - further.grid.times[0])
    later, earlier = (result.predict(x.detach() + x.new_tensor([0, 0, 0, h])).mean for h in (step, -step))
    assert ((later - earlier) / (2 * step) - slope[:, 3]).norm() < 0.03 * slope[:, 3].norm()
    assert np.isfinite(torch.autograd.grad(result.predict(x).stddev.sum(), x)[0]).all()
