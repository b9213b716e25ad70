"""How often a step of training makes the host wait for the device."""

import traceback
from unittest import mock

import torch

from tests.devices import emulator

_READS = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "_linalg_check_errors"}


class CountedReads(emulator.Emulation):
    """Lists where a value, or a shape that follows from values, is asked of the device."""

    def __init__(self):
        super().__init__()
        self.places = []
        tolist = emulator.DeviceTensor.tolist
        self.patch = mock.patch.object(emulator.DeviceTensor, "tolist", lambda own: self.note() or tolist(own))

    def __enter__(self):
        self.patch.start()
        return super().__enter__()

    def __exit__(self, *error):
        self.patch.stop()
        super().__exit__(*error)

    def note(self):
        frames = [frame for frame in traceback.extract_stack() if "gpytorch" in frame.filename]
        self.places.append(f"{frames[-1].filename.rpartition('/')[2]}:{frames[-1].lineno}")

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(operation, types, args, kwargs)
        name = operation.overloadpacket.__name__
        if any(isinstance(one, emulator.DeviceTensor) for one in args):
            is_masked = name.startswith("index") and isinstance(args[1], list | tuple) and _has_a_mask(args[1])
            is_moved = type(result) is torch.Tensor
            if name in _READS or "unique" in name or is_masked or is_moved:
                self.note()
        return result


def _has_a_mask(indices):
    return any(one is not None and one.dtype == torch.bool for one in indices)
