"""The two kinds of walker that anneal by single moves."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.numbers import INT64_SAFE
from gpukcsp.runtime.arrays import Float64s, Int32s, Int64s, UInt64s
from gpukcsp.search.annealing.kernels import Heat, Walk, anneal, anneal_spins
from gpukcsp.search.annealing.moves import Moves, SpinGraph, Spins
from gpukcsp.search.landscape import Found
from gpukcsp.search.trace import BEST_KEY, KEY, best_of, new_trace


class Dice(NamedTuple):
    random: UInt64s  # the kernel's state
    draws: Float64s  # exponential; for spins, more than there are variables


class Walker(ABC):
    def __init__(self, values: Int32s, key: int, dice: Dice) -> None:
        self._trace, self._dice = new_trace(values, key), dice

    @abstractmethod
    def walk(self, temperature: float, ticks: int) -> int:
        """Returns the ticks that it took. At temperature 0, only moves that gain are made."""

    @abstractmethod
    def changes(self) -> Int64s:
        """For each literal, what a move to it would add to the key."""

    @property
    def key(self) -> int:
        return int(self._trace.marks[KEY])

    @property
    def best_key(self) -> int:
        return int(self._trace.marks[BEST_KEY])

    def best(self) -> Found:
        return best_of(self._trace)


class GainWalker(Walker):
    """For any problem."""

    def __init__(self, moves: Moves, values: Int32s, dice: Dice) -> None:
        counters, key = moves.table(values)
        super().__init__(values, key, dice)
        self._moves, self._price = moves, moves.landscape.ranking.violation_price
        self._walk = Walk(self._trace, counters, np.array([float(self._price)]), np.zeros(1, np.int64))
        self._drift = self._least_penalty = 0.0

    def soften(self, penalty: float, least_penalty: float, drift: float) -> None:
        """Let hard constraints be broken for a penalty."""
        self._walk.penalty[0], self._least_penalty, self._drift = penalty, least_penalty, drift

    def harden(self) -> None:
        self._walk.penalty[0], self._drift = self._price, 0.0

    def walk(self, temperature: float, ticks: int) -> int:
        price_bits, floor = self._price.bit_length() - 1, self._moves.landscape.feasible_floor
        heat = Heat(self._dice.draws, temperature, price_bits, floor, self._drift, self._least_penalty)
        return anneal(self._moves.layout, self._walk, heat, self._dice.random, ticks)

    def changes(self) -> Int64s:
        return self._moves.changes(self._trace.values, self._walk.counters.at_stake)


class SpinWalker(Walker):
    """For Boolean variables in pairs, with no hard constraints."""

    def __init__(self, graph: SpinGraph, start: Spins, dice: Dice) -> None:
        super().__init__(start.values.copy(), start.key, dice)
        self._graph, self._field = graph, start.field.copy()

    def forget_best(self) -> None:
        self._trace.marks[BEST_KEY] = -INT64_SAFE

    def allowances(self, temperature: float) -> Int64s:
        """What each of many moves may lose."""
        return np.minimum(self._dice.draws * temperature, float(INT64_SAFE)).astype(np.int64)

    def sweep(self, allowances: Int64s, ticks: int) -> int:
        return anneal_spins(self._graph.links, self._trace, self._field, allowances, self._dice.random, ticks)

    def walk(self, temperature: float, ticks: int) -> int:
        allowances = self.allowances(temperature) if temperature else np.full(len(self._dice.draws), -1, np.int64)
        return self.sweep(allowances, ticks) + len(allowances)

    def spins(self) -> Spins:
        return Spins(self._trace.values.copy(), self._field.copy(), self.key)

    def changes(self) -> Int64s:
        values = self._trace.values
        return np.stack([-values * self._field, (1 - values) * self._field], axis=1).ravel()
