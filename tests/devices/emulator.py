"""A second torch device that computes on the CPU and keeps CUDA's rules of placement.

An operation that mixes devices raises, as do a generator of the other device and `.numpy()`. Nothing follows about
CUDA's numerics or speed. `install` cannot be undone, so it belongs in a process of its own.
"""

import traceback

import torch
from torch.utils import backend_registration
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

NAME = "emulated"
IS_SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

aten = torch.ops.aten
_HOST = torch.device("cpu")
_TRANSFERS = {aten.copy_.default, aten._has_compatible_shallow_copy_type.default}
_INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default}
_FILLS = {"fill", "masked_fill", "where", "index_fill"}
_NO_HOST_SCALARS = ("clamp", "addc", "lerp")  # pointwise, but stricter than the rest
_HostGenerator = torch.Generator
_device_generators = {}
_faults = []
_libraries = []  # a library's kernels go when it does


class DeviceTensor(torch.Tensor):
    """Claims to be on the emulated device, and keeps its values in the CPU tensor `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=torch.device(NAME, 0), **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    # torch does not dispatch what follows.

    @property
    def data(self):
        return DeviceTensor(self.host)

    @data.setter
    def data(self, value):
        torch.Tensor.data.__set__(self, value)
        self.host = value.host

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"a tensor on {self.device} cannot become a NumPy array: copy it to the CPU first")
        return self.host.numpy()

    def tolist(self):
        return self.host.tolist()

    def __repr__(self):
        return f"{self.host} on {self.device}"

    def __format__(self, specification):
        return format(self.host, specification)

    def __reduce_ex__(self, protocol):
        return self.host.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        if not self.is_leaf:
            raise RuntimeError("only a leaf of the autograd graph can be deep-copied")
        copy = DeviceTensor(self.host.clone()).requires_grad_(self.requires_grad)
        vars(copy).update({name: value for name, value in vars(self).items() if name != "host"})
        return copy


def _refuse(message):
    if torch._C._current_graph_task_id() == -1:
        raise RuntimeError(message)
    # An exception in a backward pass on this device would abort the process, so it waits for the block's end.
    _faults.append(f"in a backward pass, {message}:\n{''.join(traceback.format_stack())}")


def _check_placement(operation, args, on_host):
    """Raise unless CUDA takes these CPU tensors beside tensors of its own."""
    name = operation.overloadpacket.__name__.rstrip("_")
    if operation in _TRANSFERS:
        return
    if operation in _INDEXING:  # indices may stay on the host, and so may one number to be written
        is_allowed = isinstance(args[0], DeviceTensor) and all(
            isinstance(values, DeviceTensor) or values.dim() == 0 for values in args[2:3]
        )
        is_allowed |= not any(isinstance(i, DeviceTensor) for i in (args[0], *args[1])) and args[2].dim() == 0
    else:
        takes_scalars = name in _FILLS or (
            torch.Tag.pointwise in operation.tags and not name.startswith(_NO_HOST_SCALARS)
        )
        writes_to_host = operation._schema.is_mutable and args[0] is on_host[0]
        is_allowed = takes_scalars and not writes_to_host and all(tensor.dim() == 0 for tensor in on_host)
    if not is_allowed:
        _refuse(f"{operation} got tensors on two devices, {NAME} and cpu")


def _run(operation, args, kwargs):
    on_device, on_host = [], []

    def unwrap(value):
        if isinstance(value, DeviceTensor):
            on_device.append(value)
            return value.host
        if isinstance(value, torch.Tensor):
            on_host.append(value)
        return [unwrap(part) for part in value] if type(value) in (list, tuple) else value

    host_args, host_kwargs = unwrap(args), {name: unwrap(value) for name, value in kwargs.items()}
    target, generator = kwargs.get("device"), kwargs.get("generator")
    ends_on_device = bool(on_device) if target is None else target.type == NAME
    if generator is not None and (generator._cdata in _device_generators) != ends_on_device:
        _refuse(f"{operation} got a generator of another device")
    if on_device and on_host:
        _check_placement(operation, args, on_host)
    if target is not None and ends_on_device:
        host_kwargs["device"] = _HOST
    if operation is torch.ops.aten._conj.default:  # at this level, torch ignores the mark of a lazy conjugate
        operation = torch.ops.aten._conj_physical.default
    result = operation(*host_args, **host_kwargs)
    if not ends_on_device:
        return result
    written = {}
    if operation._schema.is_mutable:
        written = {id(tensor.host): tensor for tensor in on_device} | {id(tensor): tensor for tensor in on_host}

    def wrap(value):
        if isinstance(value, torch.Tensor):
            return _refreshed(written[id(value)]) if id(value) in written else DeviceTensor(value)
        return type(value)(map(wrap, value)) if type(value) in (list, tuple) else value

    return wrap(result)


def _refreshed(tensor):
    """`tensor`, with the shape that an in-place operation such as `squeeze_` has given its values."""
    host = getattr(tensor, "host", tensor)
    if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
        with no_dispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            tensor.set_(DeviceTensor(host).untyped_storage(), host.storage_offset(), host.shape, host.stride())
    return tensor


class Emulation(TorchDispatchMode):
    """Within this block, factories such as `torch.zeros` can make tensors on the device."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    def __exit__(self, *error):
        super().__exit__(*error)
        faults, _faults[:] = list(_faults), []
        if faults:
            raise RuntimeError(faults[0])


class _GeneratorType(type):
    def __instancecheck__(cls, value):
        return isinstance(value, _HostGenerator)

    def __call__(cls, device="cpu"):
        generator = _HostGenerator()
        if torch.device(device).type == NAME:
            _device_generators[generator._cdata] = generator
        return generator


def install():
    """Register the device with torch, and return it."""

    class Backend(backend_registration._DummyBackendModule):
        # The device draws from the CPU's generator, which torch saves and restores by itself.
        def get_rng_state(self, device=None):
            return torch.get_rng_state()

        def set_rng_state(self, state, device=None):
            pass

        def get_amp_supported_dtype(self):
            return [torch.float16]

    def empty(size, stride=None, dtype=None, **_):
        host = torch.empty(size, dtype=dtype, device=_HOST)
        return DeviceTensor(host if stride is None else host.new_empty_strided(size, stride))

    def copy(source, destination, non_blocking=False):
        getattr(destination, "host", destination).copy_(getattr(source, "host", source).detach())
        return destination

    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    # `torch.tensor` makes and fills its result beneath every dispatch mode.
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    for name, kernel in (("empty.memory_format", empty), ("empty_strided", empty), ("_copy_from", copy)):
        library.impl(name, kernel, "PrivateUse1")
    torch.autograd.set_multithreading_enabled(False)
    torch.Generator = _GeneratorType("Generator", (), {})
    return torch.device(NAME, 0)
