"""What each backend provides. For the same calls, all give the same results."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpukcsp.runtime.arrays import Int32s, Int64s, Integers, parts_needed, rounded_up
from gpukcsp.search.population.model import Model
from gpukcsp.search.population.noise import LANES, Launch, sweep_keys


def population_blocks(block_sweeps: float, variables: int) -> int:
    """A power of two, for a run that has time to sweep one block this often."""
    return 2 ** int(math.log2(min(64, max(1, block_sweeps / (2000 + 25 * variables)))))


class Totals(NamedTuple):
    """The score of each walker."""

    soft: Int64s  # in the model's units
    hard: Int64s  # violations


class Walkers(ABC):
    """A population. A backend may fill up its last block with walkers that nobody sees."""

    def __init__(self, model: Model, count: int) -> None:
        self.model, self.count, self.blocks = model, count, parts_needed(count, LANES)

    def sweep(self, temperature: float, penalty: float, seed: int, sweeps: range) -> None:
        """Visit every variable once for each of these sweep numbers, in one launch."""
        model = self.model
        keys = sweep_keys(seed, self.blocks, sweeps)
        self._launch(Launch(model.noise(temperature), keys, int(min(penalty, model.most_penalty))))

    def sweep_stages(self, temperatures: Sequence[float], sweeps: Sequence[int], seed: int, first_sweep: int) -> None:
        """Make so many sweeps at each temperature in turn, for a model with no hard constraints."""
        for temperature, count in zip(temperatures, sweeps, strict=True):
            self.sweep(temperature, 0, seed, range(first_sweep, first_sweep + count))
            first_sweep += count

    def totals(self) -> Totals:
        soft = self._totals(1, 0)[: self.count]
        hard = self._totals(0, 1)[: self.count] if self.model.most_penalty else np.zeros_like(soft)
        return Totals(soft, hard + self.model.base_violations)

    @abstractmethod
    def _launch(self, launch: Launch) -> None: ...

    @abstractmethod
    def _totals(self, per_unit: int, per_violation: int) -> Int64s: ...

    @abstractmethod
    def values(self, chosen: Int64s) -> Int32s:
        """[chosen, variables]."""

    @abstractmethod
    def copy(self, sources: Int64s, targets: Int64s) -> None:
        """No walker is both."""


class Sweeper(ABC):
    """A model, laid out for one backend. Any number of populations can share it."""

    name: str

    def __init__(self, model: Model) -> None:
        self.model = model

    def population_for(self, ticks: float) -> int:
        """The walkers of a run this long: more than a block only once each has all the sweeps that it can use."""
        return LANES * population_blocks(ticks / self.model.sweep_ticks, len(self.model.sizes))

    def sweep_ticks(self, walkers: int) -> int:
        return self.model.sweep_ticks * parts_needed(walkers, LANES)

    def keeping_threads(self) -> contextlib.AbstractContextManager[object]:
        """Within this block, the calling thread's launches use the same threads, which are slow to start."""
        return contextlib.nullcontext()

    @abstractmethod
    def walkers(self, starts: Integers, chosen: Int64s) -> Walkers:
        """Walker i begins at starts[chosen[i]], which is an assignment."""


def whole_blocks(chosen: Int64s) -> Int64s:
    """Return these numbers as [blocks, LANES], repeated from the start to fill the last block."""
    return chosen[np.arange(rounded_up(len(chosen), LANES)) % len(chosen)].reshape(-1, LANES)
