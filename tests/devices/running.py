"""Running a case on a device and on the CPU, and comparing the two."""

from functools import cache

import torch
from torch.utils._pytree import tree_leaves

from tests.devices import emulator
from tests.devices.cases import CASES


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
