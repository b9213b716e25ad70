"""Device handling. Without a GPU this shows that no tensor is made on a default device, and no more."""

import contextlib

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpytorch_wave as gw
from gpytorch_wave.kernels import ProfileInterpolationKernel
from gpytorch_wave.models.exact import gaussian_likelihood
from gpytorch_wave.operators import spline_basis, spline_gram
from gpytorch_wave.operators.features import FeatureMap
from gpytorch_wave.operators.statistics import statistics
from tests.references import radial_kernel
from tests.scenes import BUMP, SPEED, ball, fitted_bump, record, scattered

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


class RejectMeta(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert not any(tensor.is_meta for tensor in tensors), f"{function} got a tensor made without a device"
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def no_default_device():
    with torch.device("meta"), RejectMeta():
        yield


def models(data):
    def kernel():
        return ProfileInterpolationKernel(radial_kernel("position", BUMP.center, SPEED))

    def likelihood():
        return gaussian_likelihood(torch.tensor(0.05, dtype=torch.float64))

    return [
        (gw.models.ExactWaveGP(data.inputs, data.values, covar_module=kernel()), None),
        (gw.models.StreamingWaveGP(kernel(), 0.05), data),
        (gw.models.ProfileSVGP(kernel(), likelihood()), data),
        (gw.models.InducingPointSVGP(kernel().radial_kernel, likelihood(), data.inputs, 20), data),
    ]


def test_the_guard_catches_a_stray_tensor():
    values = torch.ones(3)
    with pytest.raises(AssertionError, match="without a device"), no_default_device():
        values * torch.ones(())


def test_fit_and_prediction_follow_the_data():
    data, points = record([BUMP], scattered(8) * torch.tensor([1, 1, 0]), samples=40), ball(BUMP, 10)
    with no_default_device():
        result = gw.fit(data, ["position"], delay=None, gains=True)
        tensors = [*result.update(data).initial_velocity(points), result.sample(2)(data.inputs)]
    assert all(tensor.is_cpu and tensor.isfinite().all() for tensor in tensors)


def test_training_follows_the_model():
    data = record([BUMP], 5, samples=30)
    for model, rows in models(data):
        with no_default_device():
            losses = gw.train_adam(model, data=rows, steps=2)
            assert model(data.inputs[:5]).variance.is_cpu and losses[0] != losses[1]


def test_the_inner_loop_never_reads_from_the_device():
    """Fake tensors hold no values, so a host round trip or a mixed device raises, in the backward pass too."""
    try:
        with FakeTensorMode(allow_non_fake_inputs=True):
            x, y = torch.empty(500, 4, device="meta"), torch.empty(500, 1, device="meta")
            geometry = torch.empty(1, 6, dtype=torch.float64, device="meta", requires_grad=True)
            root = torch.empty(19, 9, dtype=torch.float64, device="meta", requires_grad=True)
            value = statistics([FeatureMap(spline_basis.SplineBasis(8), geometry, root)] * 2, x, y).log_likelihood()
            value.backward()
    finally:
        spline_basis._cubics_by_device.pop(torch.device("meta"), None)
        spline_gram._layout.cache_clear()
    assert value.dtype == torch.float64 and geometry.grad.is_meta and root.grad.is_meta


@needs_gpu
@pytest.mark.parametrize("method", ["exact", "svgp"])
def test_fit_on_a_gpu_agrees_with_the_cpu(method):
    data, expected = fitted_bump()
    result = gw.fit(data, ["position"], method=method, device="cuda")
    assert result.speed == pytest.approx(expected.speed, rel=1e-3)
    mean = result.initial_position(ball(BUMP).cuda()).mean
    assert mean.is_cuda and gw.metrics.relative_error(mean.cpu(), expected.initial_position(ball(BUMP)).mean) < 0.02


@needs_gpu
def test_training_on_a_gpu_agrees_with_the_cpu():
    data = record([BUMP], 5, samples=30)
    for (model, rows), (twin, _) in list(zip(models(data), models(data), strict=True))[:3]:
        expected = gw.train_adam(model, data=rows, steps=5)
        assert gw.train_adam(twin.cuda(), data=rows, steps=5) == pytest.approx(expected, rel=1e-6)


@needs_gpu
def test_simulation_on_a_gpu_agrees_with_the_cpu():
    options = {"speed": SPEED, "sensors": scattered(4), "times": torch.linspace(0, 0.4, 20), "spacing": 1 / 50}
    expected, actual = (gw.simulate(BUMP, device=device, **options).values for device in ("cpu", "cuda"))
    torch.testing.assert_close(actual.cpu(), expected, rtol=0, atol=1e-4)
