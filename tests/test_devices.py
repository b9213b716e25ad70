"""Device handling. The cases are in `tests/devices/cases.py`; each runs on an emulated device, and on any GPU."""

import contextlib
import multiprocessing
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpytorch_wave as gw
from gpytorch_wave.kernels import ProfileInterpolationKernel
from gpytorch_wave.models.exact import gaussian_likelihood
from gpytorch_wave.operators.features import FeatureMap
from gpytorch_wave.operators.splines import basis as spline_basis
from gpytorch_wave.operators.splines import gram as spline_gram
from gpytorch_wave.operators.statistics import statistics
from tests.devices import emulator, running
from tests.devices.cases import CASES
from tests.references import radial_kernel
from tests.scenes import BUMP, SPEED, ball, record, scattered


@pytest.fixture(scope="module")
def elsewhere():
    """Calls a function in a process of its own, since the emulator and BoTorch both change theirs for good."""
    pools = []

    def call(*arguments):
        pools[:] = pools or [ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))]
        try:
            return pools[0].submit(*arguments).result()
        except BrokenExecutor:  # a crash fails its own case, and no other
            pools.clear()
            raise

    yield call
    for pool in pools:
        pool.shutdown()


needs_emulator = pytest.mark.skipif(not emulator.IS_SUPPORTED, reason="this torch has no devices written in Python")


@needs_emulator
@pytest.mark.parametrize("name", CASES)
def test_on_the_emulated_device(name, elsewhere):
    elsewhere(running.compare_on_emulator, name)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_on_a_gpu(elsewhere):
    for name in CASES:
        elsewhere(running.compare, name, torch.device("cuda", 0), contextlib.nullcontext())


@needs_emulator
def test_the_benchmark_of_devices_runs_and_agrees(elsewhere):
    assert elsewhere(running.benchmark_on_emulator) == []


# Beside GPyTorch's check of a dense factorisation, these choose a size or a rule from their parameters.
MORE_READS = {"velocity in r": 2, "mirrored dense": 7, "refracted": 16, "fast refracted": 10}
MORE_READS |= {name: 2 for name in running.TRAINED if name.startswith(("quadrature", "modal")) or "in a plane" in name}


@needs_emulator
@pytest.mark.parametrize("name", running.TRAINED)
def test_a_step_seldom_reads_from_the_device(name, elsewhere):
    places = elsewhere(running.reads_in_a_step, name)
    assert len(places) == MORE_READS[name] if name in MORE_READS else len(places) <= 1, places


@needs_emulator
def test_the_emulator_keeps_cudas_rules(elsewhere):
    refused = [
        "here + host",
        "torch.cat([here, host])",
        "host[here.long()]",
        "here[:2].index_put_([torch.arange(2)], host[:2])",
        "host[0].add_(here[0])",
        "here.numpy()",
        "here.normal_(generator=torch.Generator())",
        "host.normal_(generator=torch.Generator(here.device))",
        "here.requires_grad_().register_hook(lambda gradient: gradient * host); here.sum().backward()",
    ]
    allowed = ["here * host[0]", "here[host.long()]", "host.copy_(here)", "here.cpu().numpy()", "here.unsqueeze_(0).mT"]
    assert [line for line in refused + allowed if elsewhere(running.emulator_refuses, line)] == refused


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


@pytest.mark.skipif(torch.__version__ < "2.7", reason="its Adam makes the step counter on the default device")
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
