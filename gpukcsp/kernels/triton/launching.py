"""Launching Triton kernels, in pieces that end before a display's watchdog would end them."""

import contextlib
import itertools
import os
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from triton.runtime import KernelInterface

from gpukcsp.kernels.interface import processors
from gpukcsp.runtime.arrays import Int64s, parts_needed

Constants = Mapping[str, int | str]  # of a kernel, at compile time
# A step is a load that must wait for the one before. At a microsecond each, which is slow even for a load from memory,
# a launch takes an eighth of the 2 s after which a GPU that drives a display is reset.
LAUNCH_STEPS = 250_000
RESIDENT_WARPS = 16  # that one processor runs at once, at 128 registers a thread


def vendor() -> str:
    """Return "cuda", "hip" or "interpreter"."""
    if os.environ.get("TRITON_INTERPRET") == "1":
        return "interpreter"
    return "hip" if torch.version.hip else "cuda"


def launch(
    kernel: KernelInterface, grid: tuple[int, ...], device: torch.device, *arguments: Tensor | int, **named: object
) -> None:
    if vendor() != "cuda":
        named.pop("maxnreg", None)  # only NVIDIA's assembler takes a limit on the registers
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[grid](*arguments, **named)


def steps_in_a_launch(warps: int, device: torch.device) -> int:
    """Warps that do not fit on the device wait for others to end, so each may take fewer steps."""
    return max(1, LAUNCH_STEPS // parts_needed(warps, RESIDENT_WARPS * processors(device)))


def short_ranges(steps_before: Int64s, most_steps: int) -> list[range]:
    """Cut items into ranges, given the steps before each and before the end. One that is too long stands alone."""
    cuts = [0]
    while cuts[-1] < len(steps_before) - 1:
        reach = int(np.searchsorted(steps_before, steps_before[cuts[-1]] + most_steps, "right")) - 1
        cuts.append(max(reach, cuts[-1] + 1))
    return [range(*ends) for ends in itertools.pairwise(cuts)]
