"""Choosing the backend of the sweeps. On a GPU, Triton's kernel must first agree with the CPU's on the very model."""

import math

import numpy as np
import torch

from gpukcsp.errors import Warn, first_line, import_extra
from gpukcsp.kernels.choice import backend_for
from gpukcsp.kernels.selftest import fault_in
from gpukcsp.runtime.limits import is_out_of_memory
from gpukcsp.search.population.model import Model
from gpukcsp.search.population.noise import LANES
from gpukcsp.search.population.numba.backend import numba_sweeper
from gpukcsp.search.population.reference import TorchSweeper
from gpukcsp.search.population.walkers import Sweeper


def choose_sweeper(model: Model, wanted: str, device: torch.device, threads: int, warn: Warn) -> Sweeper:
    """Only a caller who names it gets the torch backend, since on any device it is slower than the CPU's kernels."""
    if wanted == "torch":
        return TorchSweeper(model, device)
    return gpu_sweeper(model, wanted, device, warn) or numba_sweeper(model, threads)


def gpu_sweeper(
    model: Model, wanted: str, device: torch.device, warn: Warn, most_ticks: float = math.inf
) -> Sweeper | None:
    """Lay the model out for Triton, if that is wanted and can run. Sweeps over `most_ticks` are not even tested."""
    name, on_fault = backend_for(wanted, device, lambda fault: warn(f"annealing on the CPU, not on {device}: {fault}"))
    if name != "triton":
        return None
    try:
        sweeper = import_extra("gpukcsp.search.population.triton.backend", "gpu").TritonSweeper(model, device)
    except Exception as error:  # a Triton that does not suit this torch may fail in any way
        if is_out_of_memory(error):
            raise
        fault: str | None = first_line(error)
    else:
        if sweeper.sweep_ticks(LANES) > most_ticks:
            return None
        fault = fault_in(lambda: agree(sweeper, numba_sweeper(model))) if device.type == "cuda" else None
    if fault is None:
        return sweeper
    on_fault(fault)
    return None


def agree(*sweepers: Sweeper) -> bool:
    """Say whether the backends agree on two sweeps of a block."""
    model, everyone = sweepers[0].model, np.arange(LANES)
    start, outcomes = np.random.default_rng(0).integers(model.sizes)[None], set()
    for sweeper in sweepers:
        walkers = sweeper.walkers(start, np.zeros_like(everyone))
        walkers.sweep(model.largest_gain / 8, model.most_penalty / 8, 0, range(2))
        outcomes.add((walkers.values(everyone).tobytes(), *(part.tobytes() for part in walkers.totals())))
    return len(outcomes) == 1
