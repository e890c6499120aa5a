"""Choosing a backend. One that is asked for by name and is absent is an error, never a fallback."""

import importlib.util
import os
from collections.abc import Callable

import torch

from gpukcsp.errors import InputError, Warn, first_line, import_extra, one_of
from gpukcsp.kernels.interface import Backend
from gpukcsp.kernels.selftest import CheckedBackend
from gpukcsp.kernels.torch.backend import TorchBackend

BACKENDS = ("auto", "torch", "numba", "triton")
PRECISIONS = ("auto", "fp32", "bf16")


def choose_backend(name: str, device: torch.device, precision: str, threads: int, warn: Warn) -> Backend:
    one_of("precision", precision, PRECISIONS)
    name, on_fault = backend_for(
        name, device, lambda fault: warn(f"using the slower torch backend on {device}: {fault}")
    )
    # Only the fused GPU kernel gains from bfloat16.
    bf16 = precision == "bf16" or (precision == "auto" and name == "triton" and _has_fast_bf16(device))
    if name == "torch":
        return TorchBackend(device, bf16)
    if name == "numba":
        from gpukcsp.kernels.numba.backend import NumbaBackend

        return NumbaBackend(device, bf16, threads)
    try:
        backend = import_extra("gpukcsp.kernels.triton.backend", "gpu").TritonBackend(device, bf16)
    except Exception as error:  # a Triton that does not suit this torch may fail in any way
        on_fault(first_line(error))
        return TorchBackend(device, bf16)
    return CheckedBackend(backend, on_fault) if device.type == "cuda" else backend


def own_backend(device: torch.device) -> str:
    return {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")


def backend_for(wanted: str, device: torch.device, tell_fault: Warn) -> tuple[str, Callable[[str], None]]:
    """Return the backend's name, and what to call if Triton fails. That raises, unless `auto` may go on without it."""
    one_of("backend", wanted, BACKENDS)
    name = own_backend(device) if wanted == "auto" else wanted

    def on_fault(fault: str) -> None:
        if wanted != "auto":
            raise InputError(f"the triton backend cannot run on {device}: {fault}; use --backend torch")
        tell_fault(fault)

    if name == "triton" and device.type == "cuda" and importlib.util.find_spec("triton") is None:
        on_fault("Triton is not installed; it comes with the 'gpu' extra (pip install '.[gpu]')")
        name = "torch"
    if name == "numba" and device.type != "cpu":
        raise InputError(f"the numba backend runs on the CPU, not on {device}; use --backend auto")
    is_interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if name == "triton" and device.type != "cuda" and not is_interpreted:
        raise InputError(
            "the triton backend needs a GPU, a CUDA or ROCm build of torch, and Triton (pip install '.[gpu]'); "
            "set TRITON_INTERPRET=1 to check it, slowly, on the CPU"
        )
    return name, on_fault


def _has_fast_bf16(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)
