"""Choosing a device. One that is asked for by name and is absent is an error, never a fallback."""

import os

import torch

from gpukcsp.errors import InputError, Warn, first_line, shown
from gpukcsp.runtime.budget import clock

CPU = torch.device("cpu")


def devices_present() -> list[str]:
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return ["cpu", *gpus, *(["mps"] if torch.backends.mps.is_available() else [])]


def choose_device(name: str | torch.device, backend: str, warn: Warn) -> torch.device:
    """The default, "auto", is a CUDA or ROCm GPU if there is one that runs: under torchrun, this worker's own."""
    device = _named_device(name, backend)
    fault = None if device.type == "cpu" else device_fault(device)
    if fault is None:
        return device
    if not may_leave_gpu(name, backend):
        raise InputError(
            f"the device {device} cannot run ({fault}); check its driver and torch's build, or use --device cpu"
        )
    warn(f"using the CPU, since {device} cannot run: {fault}")
    return CPU


def may_leave_gpu(name: str | torch.device, backend: str) -> bool:
    return str(name) == "auto" and backend != "triton"


def device_fault(device: torch.device) -> str | None:
    """torch counts a GPU even if the driver is too old for it, or the build has no code for it.

    This also loads the device's linear algebra, which takes seconds that no stage should pay.
    """
    try:
        with clock.stopped():
            square = torch.eye(2, dtype=torch.float64 if device.type == "cuda" else torch.float32, device=device)
            batch = (square @ square).repeat(2, 1, 1)
            if device.type == "cuda":
                batch = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(batch).L, batch, upper=False)
            return None if float(batch.sum()) == 4 else "it gives wrong results"
    except Exception as error:  # drivers fail in too many ways to list
        return first_line(error)


def _named_device(name: str | torch.device, backend: str) -> torch.device:
    name, gpus = str(name), torch.cuda.device_count()
    if name == "auto":
        name = "cuda" if gpus and backend != "numba" else "cpu"
    if name == "cuda":
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % max(gpus, 1)}"
    if name in devices_present():
        return torch.device(name)
    if name == "mps":
        raise InputError("the device mps is absent: it needs a Mac with Apple silicon, and torch installed from PyPI")
    if name.startswith("cuda:") and not gpus:
        raise InputError(
            f"the device cuda is absent: torch {torch.__version__} sees no GPU. Install the GPU's driver and a CUDA or "
            "ROCm build of torch (https://pytorch.org/get-started/locally/), or use --device cpu"
        )
    raise InputError(f"there is no device {shown(name)}; choose from auto, {', '.join(devices_present())}")
