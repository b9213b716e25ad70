"""Running a case on a device and on the CPU, and comparing the two."""

from functools import cache

import gpytorch
import torch
from torch.utils._pytree import tree_leaves

import gpytorch_wave as gw
from benchmarks import devices
from tests.devices import emulator
from tests.devices.cases import CASES
from tests.devices.reads import CountedReads
from tests.kernels.catalogue import KERNELS, RECORDING_KERNELS, VOLUMES, perturbed, sensor_rows

TRAINED = KERNELS | RECORDING_KERNELS | VOLUMES
TRAINED["an open grid size"] = lambda: gw.kernels.ProfileInterpolationKernel(KERNELS["position"]())
TRAINED["splines in 2D"] = lambda: gw.kernels.ProfileInterpolationKernel(KERNELS["position"](dimensions=2), 24)


def compare(name, device, context):
    function, tolerance = CASES[name]
    torch.manual_seed(0)
    expected = tree_leaves(function(torch.device("cpu")))
    torch.manual_seed(0)
    with context:
        found = tree_leaves(function(device))
        assert {value.device for value in found if torch.is_tensor(value)} <= {device}
        found = [value.detach().cpu() if torch.is_tensor(value) else value for value in found]
    assert expected
    for actual, wanted in zip(found, expected, strict=True):
        size = float(torch.as_tensor(wanted).detach().double().abs().max())
        torch.testing.assert_close(actual, wanted, rtol=0, atol=tolerance * size + 1e-12)


@cache
def _emulated_device():
    torch.set_num_threads(1)
    return emulator.install()


def compare_on_emulator(name):
    compare(name, _emulated_device(), emulator.Emulation())


def emulator_refuses(statement):
    """Whether a statement about `here`, a vector on the emulated device, and `host`, one on the CPU, raises."""
    device = _emulated_device()
    try:
        with emulator.Emulation():
            exec(statement, {"torch": torch, "here": torch.ones(3, device=device), "host": torch.ones(3)})
    except (RuntimeError, TypeError):
        return True
    return False


def benchmark_on_emulator():
    """The jobs of the benchmark that fail, at a size that the emulator can bear. Whole fits have cases of their own."""
    device = _emulated_device()
    with emulator.Emulation():
        return devices.compare(device, 2e-4, sorted(set(devices.JOBS) - {"blind_fit", "image"}), is_warmed=False)


def reads_in_a_step(name):
    """Where the second step of training with this kernel reads from the device."""
    device = _emulated_device()
    with emulator.Emulation():
        x = sensor_rows().to(device)
        model = gw.models.ExactWaveGP(x, x[:, 3].sin(), covar_module=perturbed(TRAINED[name]()).to(device))
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        mll(model(x), model.train_targets).backward()
    with CountedReads() as reads:
        mll(model(x), model.train_targets).backward()
    return reads.places
