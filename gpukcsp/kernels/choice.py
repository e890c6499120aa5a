"""Choosing a backend. One that is asked for by name and is absent is an error, never a fallback."""

import importlib.util
import os

import torch

from gpukcsp.errors import InputError, Warn, first_line, import_extra, one_of
from gpukcsp.kernels.interface import Backend
from gpukcsp.kernels.selftest import CheckedBackend
from gpukcsp.kernels.torch.backend import TorchBackend

BACKENDS = ("auto", "torch", "numba", "triton")
PRECISIONS = ("auto", "fp32", "bf16")


def choose_backend(name: str, device: torch.device, precision: str, threads: int, warn: Warn) -> Backend:
    one_of("backend", name, BACKENDS)
    one_of("precision", precision, PRECISIONS)
    chosen_for_user = name == "auto"
    if chosen_for_user:
        name = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")

    def on_fault(fault: str) -> None:
        if not chosen_for_user:
            raise InputError(f"the triton backend cannot run on {device}: {fault}; use --backend torch")
        warn(f"using the slower torch backend on {device}: {fault}")

    if name == "triton" and device.type == "cuda" and importlib.util.find_spec("triton") is None:
        on_fault("Triton is not installed; it comes with the 'gpu' extra (pip install '.[gpu]')")
        name = "torch"
    # Only the fused GPU kernel gains from bfloat16.
    bf16 = precision == "bf16" or (precision == "auto" and name == "triton" and _has_fast_bf16(device))
    if name == "torch":
        return TorchBackend(device, bf16)
    if name == "numba":
        if device.type != "cpu":
            raise InputError(f"the numba backend runs on the CPU, not on {device}; use --backend auto")
        from gpukcsp.kernels.numba.backend import NumbaBackend

        return NumbaBackend(device, bf16, threads)
    if device.type != "cuda" and not (device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"):
        raise InputError(
            "the triton backend needs a GPU, a CUDA or ROCm build of torch, and Triton (pip install '.[gpu]'); "
            "set TRITON_INTERPRET=1 to check it, slowly, on the CPU"
        )
    try:
        backend = import_extra("gpukcsp.kernels.triton.backend", "gpu").TritonBackend(device, bf16)
    except Exception as error:  # a Triton that does not suit this torch may fail in any way
        on_fault(first_line(error))
        return TorchBackend(device, bf16)
    return CheckedBackend(backend, on_fault) if device.type == "cuda" else backend


def _has_fast_bf16(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)
