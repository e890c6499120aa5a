"""What an engine is given, and what it reports."""

from collections import deque
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s, UInt64s
from gpukcsp.runtime.budget import Budget

_LAST_MOMENT = 0.96  # of the whole search


class Found(NamedTuple):
    key: int
    values: Int32s  # [variables]


class Step(NamedTuple):
    """What one short call of an engine did."""

    ticks: int  # work, in units of about costs.TICK_SECONDS
    found: Found | None = None
    ceiling: int | None = None  # proved: no assignment without violations has a higher key


Steps = Generator[Step, None, None]


class TaskState:
    """What one lane's engines know: where to start, the best so far, and how much of the run is over."""

    def __init__(self, starts: list[Int32s], best: Found, seed: list[int], budget: Budget | None = None) -> None:
        self.random, self.budget = np.random.default_rng(seed), budget or Budget()
        self.starts, self.best = starts, best
        self.recent = best.values  # the latest assignment that a run ended on
        self.offspring: deque[Int32s] = deque(maxlen=2 * costs.starts_to_keep(len(best.values)))  # for fusion to take
        self.progress = 0.0
        self.ticks_left = 0.0  # for the engine that is running
        self.step_ticks = float(costs.STEP_TICKS)  # what that engine gets through in a turn
        self._taken = 0

    def next_start(self) -> Int32s:
        self._taken += 1
        return self.starts[(self._taken - 1) % len(self.starts)].copy()

    def leave_offspring(self, assignments: list[Int32s]) -> None:
        """Best first."""
        self.recent = assignments[0]
        self.offspring.extendleft(reversed(assignments))

    def is_last_run(self, planned_ticks: float) -> bool:
        """A run that could not be followed by a longer one takes all the time that is left."""
        return 4 * planned_ticks > self.ticks_left and self.progress < 0.7

    def share_done_since(self, began: float) -> float:
        """Of a run that began at this progress and must end in time for the other engines to see its result."""
        return (self.progress - began) / (_LAST_MOMENT - began) if began < _LAST_MOMENT - 0.01 else 0.0

    def kernel_random(self) -> UInt64s:
        return self.random.integers(1, 2**63, 1, np.uint64)
