"""Ranking and resampling a population that lives on the host."""

import math
from collections.abc import Callable

import numpy as np

from gpukcsp.runtime.arrays import Float64s, Int64s
from gpukcsp.runtime.compiled.jit import kernel
from gpukcsp.search.population.walkers import Leader, Standings, Totals


class HostStandings(Standings):
    def __init__(self, totals: Totals, copy: Callable[[Int64s, Int64s], None]) -> None:
        """copy: from some walkers to others."""
        self._totals, self._copy = totals, copy

    def leader(self) -> Leader:
        walker = self.ranked()[0]
        return Leader(int(walker), int(self._totals.soft[walker]), int(self._totals.hard[walker]))

    def ranked(self) -> Int64s:
        return self._totals.ranked()

    def feasible_share(self) -> float:
        return float(np.mean(self._totals.hard == 0))

    def resample(self, penalty: float, rise: float, draws: Float64s) -> None:
        walkers = len(self._totals.soft)
        weights, (sources, targets) = np.empty(walkers), np.empty((2, walkers), np.int64)
        if count := _resample(*self._totals, penalty, rise, draws, weights, sources, targets):
            self._copy(sources[:count], targets[:count])


@kernel
def _resample(
    soft: Int64s,
    hard: Int64s,
    penalty: float,
    rise: float,
    draws: Float64s,
    weights: Float64s,
    sources: Int64s,
    targets: Int64s,
) -> int:
    """Choose the copies, carry their totals over, and return their number."""
    size, copied, dropped = len(soft) // len(draws), 0, 0
    for island in range(len(draws)):
        walkers, highest, total, marks = range(island * size, (island + 1) * size), -math.inf, 0.0, 0
        for walker in walkers:
            highest = max(highest, soft[walker] - penalty * hard[walker])
        for walker in walkers:
            total += math.exp(rise * (soft[walker] - penalty * hard[walker] - highest))
            weights[walker] = total
        for walker in walkers:
            copies = int(weights[walker] / total * size + 0.999 * draws[island]) - marks
            marks += copies
            if not copies:
                targets[dropped] = walker
                dropped += 1
            for _ in range(copies - 1):
                sources[copied] = walker
                copied += 1
    for at in range(copied):
        soft[targets[at]], hard[targets[at]] = soft[sources[at]], hard[sources[at]]
    return copied
