"""A state holds all that predictions depend on, and a change of dtype leaves nothing behind."""

import io

import pytest
import torch
from torch.testing import assert_close

import gpytorch_wave as gw
from gpytorch_wave import kernels
from tests.kernels.catalogue import KERNELS
from tests.models.builders import DATA, MODELS, POINTS, build, informed, moments, pair
from tests.references import radial_kernel, random_inputs
from tests.scenes import BUMP, SPEED, record

EARLY, LATE = (gw.SensorData(DATA.inputs[rows], DATA.values[rows]) for rows in (slice(100), slice(100, None)))


def through_a_file(module):
    """The state as users keep it: a plain dictionary of tensors, which loads without running code."""
    file = io.BytesIO()
    torch.save({name: tensor.cpu() for name, tensor in module.state_dict().items()}, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("name", ["exact", "streaming", "profile svgp"])
@pytest.mark.parametrize(("saved", "present"), [(0.04, 0.0), (0.0, 0.04)])
def test_a_state_overrules_every_setting(name, saved, present):
    model = informed(build(name, delay=saved))
    other = informed(build(name, pair(1.2, grid_size=7, plateau=0.5, coordinate="r"), delay=present))
    assert not torch.allclose(moments(other)[0], moments(model)[0], atol=1e-2)
    other.load_state_dict(through_a_file(model))
    assert_close(moments(other), moments(model), rtol=0, atol=0)
    assert_close(
        other.wave_posterior().initial_position(POINTS[:, :3]), model.wave_posterior().initial_position(POINTS[:, :3])
    )


def test_inducing_points_load_whatever_their_number():
    model, other = informed(build("inducing svgp", count=9)), build("inducing svgp", data=LATE, count=5)
    other.load_state_dict(through_a_file(model))
    assert_close(moments(other.eval()), moments(model), rtol=0, atol=0)
    assert gw.train_adam(other, data=DATA, steps=2) == gw.train_adam(model, data=DATA, steps=2)


def test_a_kernels_state_holds_its_settings():
    def interpolated(grid_size):
        return kernels.ProfileInterpolationKernel(radial_kernel("position"), grid_size)

    x, quadrature = random_inputs(6), KERNELS["quadrature velocity"]
    for kernel, other in ((interpolated(None), interpolated(5)), (quadrature(order=7), quadrature())):
        other.load_state_dict(through_a_file(kernel))
        assert_close(other(x).to_dense(), kernel(x).to_dense(), rtol=0, atol=0)


def test_a_loaded_posterior_takes_new_rows_and_counts_its_own_once():
    state, expected = through_a_file(build("streaming").condition(EARLY)), moments(informed(build("streaming")))
    for shards in ([LATE], [EARLY, LATE]):
        model = build("streaming")
        model.load_state_dict(state)
        assert not model.training
        for shard in shards:
            model.condition(shard)
        assert_close(moments(model), expected)


def test_a_state_without_a_posterior_leaves_none_behind():
    model, prior = informed(build("streaming")), build("streaming", pair(1.2)).eval()
    model.load_state_dict(through_a_file(prior))
    assert_close(moments(model), moments(prior))


def test_a_posterior_loads_inside_another_module_and_never_in_part():
    model, other = (torch.nn.ModuleList([one]) for one in (informed(build("streaming")), build("streaming")))
    other.load_state_dict(state := through_a_file(model))
    assert_close(moments(other[0]), moments(model[0]))
    del state["0.posterior.mean"]
    with pytest.raises(RuntimeError, match="0.posterior.mean is missing"):
        other.load_state_dict(state)


def test_the_model_of_an_updated_fit_keeps_its_silence_before_the_start():
    data = record([BUMP], 8, samples=40, times=torch.linspace(-0.2, 0.7, 45).double())
    result = gw.fit(data, ["position"], speed=SPEED)
    model, other = result.update(data).model, result.update(EARLY).model
    other.load_state_dict(through_a_file(model))
    assert_close(moments(other, data.inputs), moments(model, data.inputs), rtol=0, atol=0)


def test_hyperparameters_pass_from_a_streaming_model_to_an_exact_one():
    streaming, exact = informed(build("streaming", pair(1.4), delay=0.02)), build("exact")
    exact.load_state_dict(streaming.state_dict())
    assert_close(moments(exact.eval()), moments(streaming))


def test_a_delay_may_be_a_parameter():
    model, other = (build("exact", delay=torch.nn.Parameter(torch.tensor(value))) for value in (0.02, 0.05))
    other.load_state_dict(model.state_dict())
    assert isinstance(other.delay, torch.nn.Parameter) and other.delay == model.delay


def test_a_checkpoint_with_another_delay_is_refused(tmp_path):
    gw.train_adam(build("exact"), steps=1, checkpoint=tmp_path / "state.pt")
    with pytest.raises(ValueError, match="other delay"):
        gw.train_adam(build("exact", delay=0.1), steps=2, checkpoint=tmp_path / "state.pt")


@pytest.mark.parametrize("name", [*MODELS, "dense"])
def test_a_model_that_has_predicted_changes_dtype(name):
    model = informed(build("exact", radial_kernel("position", BUMP.center, SPEED)) if name == "dense" else build(name))
    expected = moments(model)
    for dtype in (torch.float32, torch.float64):
        found = moments(model.to(dtype), POINTS.to(dtype))
        assert_close(found, tuple(part.to(dtype) for part in expected), rtol=1e-2, atol=1e-3)
