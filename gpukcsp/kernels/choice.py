"""Choosing a backend. One that is asked for by name and is absent is an error, never a fallback."""

import functools
import importlib.util
import os
from collections.abc import Callable

import numpy as np
import torch

from gpukcsp.errors import InputError, import_extra, one_of
from gpukcsp.kernels.interface import Backend, ClauseSet, Rule
from gpukcsp.kernels.planes import unpack
from gpukcsp.kernels.torch_backend import TorchBackend

BACKENDS = ("auto", "torch", "numba", "triton")
PRECISIONS = ("auto", "fp32", "bf16")


def choose_backend(
    name: str, device: torch.device, precision: str, threads: int, warn: Callable[[str], None]
) -> Backend:
    one_of("backend", name, BACKENDS)
    one_of("precision", precision, PRECISIONS)
    if name == "auto":
        name = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")
        if name == "triton" and (fault := triton_fault(device)):
            warn(f"using the slower torch backend on {device}: {fault}")
            name = "torch"
    # Only the fused GPU kernel gains from bfloat16.
    bf16 = precision == "bf16" or (precision == "auto" and name == "triton" and _has_fast_bf16(device))
    if name == "torch":
        return TorchBackend(device, bf16)
    if name == "numba":
        if device.type != "cpu":
            raise InputError(f"the numba backend runs on the CPU, not on {device}; use --backend auto")
        from gpukcsp.kernels.numba_backend import NumbaBackend

        return NumbaBackend(device, bf16, threads)
    if device.type != "cuda" and not (device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"):
        raise InputError(
            "the triton backend needs a GPU, a CUDA or ROCm build of torch, and Triton (pip install '.[gpu]'); "
            "set TRITON_INTERPRET=1 to check it, slowly, on the CPU"
        )
    backend = import_extra("gpukcsp.kernels.triton_backend", "gpu").TritonBackend(device, bf16)
    if device.type == "cuda" and (fault := triton_fault(device)):
        raise InputError(f"the triton backend cannot run on {device}: {fault}; use --backend torch")
    return backend


def _has_fast_bf16(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)


@functools.cache
def triton_fault(device: torch.device) -> str | None:
    """Why the Triton kernels cannot be trusted on this device, if they cannot. Tested once in a process."""
    if importlib.util.find_spec("triton") is None:
        return "Triton is not installed; it comes with the 'gpu' extra (pip install '.[gpu]')"
    try:
        from gpukcsp.kernels.triton_backend import TritonBackend

        agrees = all(agrees_with_reference(TritonBackend(device, bf16)) for bf16 in {False, _has_fast_bf16(device)})
    except Exception as error:  # drivers and compilers fail in too many ways to list
        return f"its self-test raised {type(error).__name__}: {str(error)[:200]}"
    return None if agrees else "its self-test disagreed with the reference"


def agrees_with_reference(backend: Backend) -> bool:
    """Draw, score and count a small case that takes every branch of the kernels, beside the torch backend."""
    random, count, seed = np.random.default_rng(0), 600, 2**63 + 5
    sizes = random.integers(2, 7, 70)
    head, literal_count = (sizes + 1) // 2, int(sizes.sum())
    vectors, slack = random.normal(size=(head.sum(), 70)), random.random(head.sum())
    rule = Rule(sizes, np.arange(literal_count), head, head, 1 - head / sizes, vectors, slack).to(backend.device)
    clauses = ClauseSet(np.arange(0, 21, 2), random.integers(literal_count, size=20), random.integers(-3, 4, 10))
    clauses.to(backend.device)
    samples = torch.arange(2**32 - 300, 2**32 - 300 + count, device=backend.device)
    reference = TorchBackend(backend.device, backend.bf16)

    planes = reference.draw(rule, seed, samples)
    differing = int((unpack(backend.draw(rule, seed, samples), count) != unpack(planes, count)).sum())
    hits = [torch.zeros(10, dtype=torch.int64, device=backend.device) for _ in range(2)]
    return (
        differing <= count * len(sizes) // 1000  # near-ties
        and torch.equal(backend.coins(seed, samples), reference.coins(seed, samples))
        and torch.equal(
            backend.score(clauses, planes, count, hits[0]), reference.score(clauses, planes, count, hits[1])
        )
        and torch.equal(*hits)
    )
