"""A device whose tensors live on the CPU, but refuse what a real one's refuse. It counts the host's waits for it."""

import contextlib
import threading
import types
from dataclasses import dataclass
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_READING_BACK = {"item", "tolist", "__float__", "__int__", "__index__", "__bool__", "nonzero", "unique", "equal"}
_INDEXING = {"__getitem__", "__setitem__", "index_put_"}
_UNINITIALISED = {"empty", "empty_like", "new_empty"}


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


@dataclass
class Traffic:
    waits: int = 0  # of the host, for all the work that it has queued
    bytes_to_host: int = 0
    bytes_to_device: int = 0


def _tensors_in(arguments):
    for argument in arguments:
        if isinstance(argument, Tensor):
            yield argument
        elif isinstance(argument, list | tuple):
            yield from _tensors_in(argument)


class _DeviceMode(TorchFunctionMode):
    def __init__(self, device, traffic):
        super().__init__()
        self._device, self._traffic = device, traffic

    def __torch_function__(self, function, _types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name in ("to", "cpu"):
            return self._moved(args[0], *(("cpu",) if name == "cpu" else args[1:]), **kwargs)
        if str(kwargs.get("device")).startswith(self._device.type) and name != "_parse_to":
            return self._on_device(function(*args, **kwargs | {"device": "cpu"}), name)
        tensors = list(_tensors_in((*args, *kwargs.values())))
        if not any(isinstance(it, OnDevice) for it in tensors):
            return function(*args, **kwargs)
        if name == "__get__":
            answers = {"device": self._device, "is_cuda": self._device.type == "cuda", "is_cpu": False}
            if function.__self__.__name__ in answers:
                return answers[function.__self__.__name__]
        self._refuse_what_the_device_cannot_do(name, tensors)
        if self._reads_back(name, tensors, kwargs):
            self._traffic.waits += 1
            self._traffic.bytes_to_host += tensors[0].nbytes if name == "tolist" else 8
        result = function(*args, **kwargs)
        return result if name == "copy_" else self._on_device(result, name)

    def _refuse_what_the_device_cannot_do(self, name, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError(f"can't convert {self._device} device type tensor to numpy")
        mixes_devices = any(not isinstance(it, OnDevice) and it.dim() for it in tensors)
        if mixes_devices and name != "copy_" and not (name in _INDEXING and isinstance(tensors[0], OnDevice)):
            raise RuntimeError(f"Expected all tensors to be on the same device, but found the CPU too, in {name}")
        if self._device.type == "mps" and name.startswith("scatter_reduce") and tensors[0].dtype == torch.int64:
            raise RuntimeError("MPS has scatter_reduce on int64 only from macOS 15")

    @staticmethod
    def _reads_back(name, tensors, kwargs):
        """Say whether the host needs the operation's result, or the size of it."""
        takes_a_mask = name == "__getitem__" and any(it.dtype == torch.bool for it in tensors[1:])
        repeats_unevenly = name == "repeat_interleave" and len(tensors) > 1 and "output_size" not in kwargs
        return name in _READING_BACK or takes_a_mask or repeats_unevenly

    def _on_device(self, result, name):
        if isinstance(result, list | tuple) and name != "tolist" and any(True for _ in _tensors_in(result)):
            return type(result)([self._on_device(it, name) for it in result])
        if not isinstance(result, Tensor):
            return result
        if self._device.type == "mps" and result.dtype == torch.float64:
            raise TypeError("MPS has no float64")
        if name in _UNINITIALISED:  # so that a missed store shows
            result.untyped_storage().fill_(0x7F)
        return result if isinstance(result, OnDevice) else result.as_subclass(OnDevice)

    def _moved(self, tensor, *args, copy=False, **kwargs):
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        was_there = isinstance(tensor, OnDevice)
        like_a_tensor_there = bool(args) and isinstance(args[0], OnDevice)
        goes_there = was_there if device is None else like_a_tensor_there or device.type == self._device.type
        if was_there and not goes_there:
            self._traffic.waits += 1
            self._traffic.bytes_to_host += tensor.nbytes
        elif goes_there and not was_there:
            self._traffic.waits += not non_blocking
            self._traffic.bytes_to_device += tensor.nbytes
        moved = tensor.to(dtype or tensor.dtype, copy=copy or was_there != goes_there)
        return self._on_device(moved, "to") if goes_there else moved


def _cuda_answers(traffic, capability, processors, free_bytes):
    def synchronize(device=None):
        traffic.waits += 1

    properties = types.SimpleNamespace(name="stand-in", multi_processor_count=processors)
    return {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "device": lambda device: contextlib.nullcontext(),
        "synchronize": synchronize,
        "get_device_capability": lambda device=None: capability,
        "get_device_properties": lambda device: properties,
        "mem_get_info": lambda device: (free_bytes, free_bytes),
        "memory_reserved": lambda device: 0,
        "memory_allocated": lambda device: 0,
    }


@contextlib.contextmanager
def stand_in_device(kind="cuda", capability=(8, 0), processors=1, free_bytes=2**30):
    """Let torch see one device of this kind, "cuda" or "mps", on this thread and on new ones. Yields its Traffic."""
    device, traffic = torch.device(kind, 0), Traffic()
    start = threading.Thread._bootstrap_inner

    def start_with_the_device(thread):
        with _DeviceMode(device, traffic):
            start(thread)

    if kind == "cuda":
        presence = mock.patch.multiple(torch.cuda, **_cuda_answers(traffic, capability, processors, free_bytes))
    else:
        presence = mock.patch.object(torch.backends.mps, "is_available", lambda: True)
    new_threads = mock.patch.object(threading.Thread, "_bootstrap_inner", start_with_the_device)
    with presence, new_threads, _DeviceMode(device, traffic):
        yield traffic
