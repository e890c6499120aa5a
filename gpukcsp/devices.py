"""Choosing a device. One that is asked for by name and is absent is an error, never a fallback."""

import os

import torch

from gpukcsp.errors import InputError, shown


def devices_present() -> list[str]:
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return ["cpu", *gpus, *(["mps"] if torch.backends.mps.is_available() else [])]


def choose_device(name: str | torch.device, backend: str = "auto") -> torch.device:
    """The default, "auto", is a CUDA or ROCm GPU if there is one: under torchrun, this worker's own."""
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
