"""A walker that anneals by single moves."""

import numpy as np

from gpukcsp.runtime.arrays import Float64s, Int32s, UInt64s
from gpukcsp.scheduling.task import Found
from gpukcsp.search.annealing.kernels import Heat, Walk, anneal
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.search.heat import Gaps, gaps_at
from gpukcsp.search.trace import BEST_KEY, KEY, best_of, new_trace


class Walker:
    def __init__(self, moves: Moves, values: Int32s, random: UInt64s, draws: Float64s) -> None:
        """draws: of the noise, which the temperature scales."""
        counters, key = moves.table(values)
        self._trace, self._random, self._draws = new_trace(values, key), random, draws
        self._moves, self._price = moves, moves.landscape.ranking.violation_price
        self._walk = Walk(self._trace, counters, np.array([float(self._price)]), np.zeros(1, np.int64))
        self._drift = self._least_penalty = 0.0

    @property
    def key(self) -> int:
        return int(self._trace.marks[KEY])

    @property
    def best_key(self) -> int:
        return int(self._trace.marks[BEST_KEY])

    def best(self) -> Found:
        return best_of(self._trace)

    def soften(self, penalty: float, least_penalty: float, drift: float) -> None:
        """Let hard constraints be broken for a penalty."""
        self._walk.penalty[0], self._least_penalty, self._drift = penalty, least_penalty, drift

    def harden(self) -> None:
        self._walk.penalty[0], self._drift = self._price, 0.0

    def walk(self, temperature: float, ticks: int) -> int:
        """Returns the ticks that it took. At temperature 0, only moves that gain are made."""
        return anneal(self._moves.layout, self._walk, self._heat(temperature), self._random, ticks)

    def _heat(self, temperature: float) -> Heat:
        price_bits, floor = self._price.bit_length() - 1, self._moves.landscape.feasible_floor
        return Heat(self._draws, temperature, price_bits, floor, self._drift, self._least_penalty)

    def gaps(self) -> Gaps:
        landscape, values = self._moves.landscape, self._trace.values
        violations, units = landscape.ranking.split(self._moves.changes(values, self._walk.counters.at_stake))
        return gaps_at(values, landscape.first, units, violations)
