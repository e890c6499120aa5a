"""A method is an engine, a prover, a relaxation or rounding. A task is a running method: a generator of short steps."""

import math
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpukcsp.layouts.landscape import Feature
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s, UInt64s
from gpukcsp.runtime.budget import Budget

_LAST_MOMENT = 0.96  # of the whole search


class Found(NamedTuple):
    key: int
    values: Int32s  # [variables]


class Step(NamedTuple):
    """What one short call of a task did."""

    ticks: int  # work, in units of about costs.TICK_SECONDS
    found: Found | None = None
    ceiling: int | None = None  # proved: no assignment without violations has a higher key
    stalled: bool = False  # the task no longer gains, and is to be delayed; it must then go on with more work


Steps = Generator[Step, None, None]


def ticks_in(seconds: float) -> int:
    return round(seconds / costs.TICK_SECONDS)


class Declined(Exception):
    """A task has found that its method does not suit the problem, or the time that is left. The message says why."""


class TaskState:
    """What a task knows. The scheduler brings it up to date before each turn, and no other task shares it."""

    def __init__(self, starts: list[Int32s], best: Found, seed: list[int], budget: Budget | None = None) -> None:
        self.random = np.random.default_rng(seed)
        self.budget = budget or Budget()
        self.starts = starts
        self.best = best
        self.recent = best.values  # the latest assignment that a run of any engine ended on
        self.offspring: deque[Int32s] = deque()  # local optima of other tasks, for a method that takes them
        self.own_offspring: list[Int32s] = []  # this turn's, best first
        self.progress = 0.0  # of the whole search, from 0 to 1
        self.seconds_left = math.inf  # for all the methods of this task's group
        self.ticks_left = 0.0  # for this task
        self.step_ticks = float(costs.STEP_TICKS)  # what this task gets through in the usual time of a step
        self.after_turn: Callable[[], None] = lambda: None  # here a task may change what it shares with others
        self.starts_taken = 0

    def next_start(self) -> Int32s:
        self.starts_taken += 1
        return self.starts[(self.starts_taken - 1) % len(self.starts)].copy()

    def leave_offspring(self, best_first: list[Int32s]) -> None:
        self.own_offspring[:0] = best_first

    def is_last_run(self, planned_ticks: float) -> bool:
        """A run that could not be followed by a longer one takes all the time that is left."""
        return 4 * planned_ticks > self.ticks_left and self.progress < 0.7

    def share_done_since(self, began: float) -> float:
        """Say how far a run that began at this progress must be, for the other engines to see its result in time."""
        return (self.progress - began) / (_LAST_MOMENT - began) if began < _LAST_MOMENT - 0.01 else 0.0

    def kernel_random(self) -> UInt64s:
        return self.random.bit_generator.random_raw(1)


@dataclass(frozen=True, kw_only=True)
class Method:
    """What the scheduler must know to run a method.

    start: makes a task. The first one runs alone for a turn, so it can build layouts that later ones share.
    supports: the method declines a problem that has any other feature.
    claim: its share of its group's time, relative to the claims of the others.
    memory: the bytes that each task may need.
    most_tasks: how many tasks it can put to use, each with a seed of its own.
    threads: how many one task keeps busy; 0 on a device.
    first_delay: the thread-seconds for which it waits, if there is other work.
    follows: it waits until the method of this name has stalled or ended.
    is_wanted: it is passed over while this returns False.
    seeks_answers: its claim grows while it improves the answer.
    is_required: the solve waits for it, so it runs however late it is, and its errors are raised.
    is_named: the user asked for it, and is warned if it declines.
    """

    name: str
    start: Callable[[TaskState], Steps]
    supports: frozenset[Feature]
    claim: float = 1.0
    memory: float = 0.0
    most_tasks: float = 1
    threads: int = 1
    first_delay: float = 0.0
    follows: str | None = None
    is_wanted: Callable[[], bool] = lambda: True
    seeks_answers: bool = False
    is_required: bool = False
    is_named: bool = False
    takes_offspring: bool = False
    uses_child: bool = False
