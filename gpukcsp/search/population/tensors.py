"""What the backends that keep their walkers in torch tensors share."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpukcsp.kernels.interface import free_memory
from gpukcsp.runtime.arrays import Int32s, Int64s, Integers
from gpukcsp.search.population.model import Model
from gpukcsp.search.population.noise import LANES
from gpukcsp.search.population.walkers import Sweeper, Walkers, whole_blocks

_USUAL_PROCESSORS = 16  # of a device that does not say


def device_sweep_ticks(steps: int) -> int:
    """On a GPU, whose blocks all run at once. Each step waits for the cache; this is not measured."""
    return 100 + 150 * steps


def device_blocks(processors: int, free_bytes: int, block_bytes: int, block_sweeps: float) -> int:
    """Enough to keep a GPU busy, and more in a long run, within a third of the memory. Copying doubles the need."""
    wanted = processors * (2 if block_sweeps < 20_000 else 4)
    blocks = max(1, min(wanted, free_bytes // (6 * block_bytes + 1)))
    return blocks if blocks < 16 else blocks // 16 * 16


class DeviceSweeper(Sweeper):
    block_bytes: int  # at the peak
    steps: int  # of a sweep, that must follow one another

    def __init__(self, model: Model, device: torch.device) -> None:
        super().__init__(model)
        self.device = device

    def tensor(self, array: NDArray[np.generic], dtype: type[np.generic]) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array).astype(dtype)).to(self.device)

    def population_for(self, ticks: float) -> int:
        device = self.device
        if device.type == "cpu":
            return super().population_for(ticks)
        is_cuda = device.type == "cuda"
        processors = torch.cuda.get_device_properties(device).multi_processor_count if is_cuda else _USUAL_PROCESSORS
        return LANES * device_blocks(processors, free_memory(device), self.block_bytes, ticks / self.sweep_ticks(LANES))

    def sweep_ticks(self, walkers: int) -> int:
        return device_sweep_ticks(self.steps)


class TensorWalkers(Walkers):
    """`state` is [blocks, variables, LANES]."""

    def __init__(self, sweeper: DeviceSweeper, starts: Integers, chosen: Int64s, dtype: type[np.integer]) -> None:
        super().__init__(sweeper.model, len(chosen))
        self._tensor = sweeper.tensor
        self.state = (
            self._tensor(starts, dtype)[self._tensor(whole_blocks(chosen), np.int64)].transpose(1, 2).contiguous()
        )

    def _place(self, walkers: Int64s) -> tuple[Tensor, slice, Tensor]:
        return self._tensor(walkers // LANES, np.int64), slice(None), self._tensor(walkers % LANES, np.int64)

    def values(self, chosen: Int64s) -> Int32s:
        return self.state[self._place(chosen)].cpu().numpy().astype(np.int32, order="C")

    def copy(self, sources: Int64s, targets: Int64s) -> None:
        self.state[self._place(targets)] = self.state[self._place(sources)]
