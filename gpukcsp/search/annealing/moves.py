"""What single moves gain, laid out for the annealing kernels."""

import numpy as np
import scipy.sparse

from gpukcsp.layouts.landscape import Landscape, index_of
from gpukcsp.layouts.spins import Links
from gpukcsp.runtime.arrays import Int32s, Int64s, grouped
from gpukcsp.search.annealing.kernels import Layout
from gpukcsp.search.counters import Counters, counters_of


def walker_set_up_ticks(long_literals: int, pair_literals: int, literals: int) -> int:
    return 20_000 + 5 * long_literals + pair_literals + 10 * literals


class Moves:
    """Unit clauses as constants, pairs as adjacency lists, and longer clauses with counters.

    members: the clauses that count; by default all.
    """

    def __init__(self, landscape: Landscape, members: Int64s | None = None) -> None:
        self.landscape, problem = landscape, landscape.problem
        clauses, weights, count = problem.clauses, landscape.weights, problem.literal_count
        if members is not None:
            clauses, weights = clauses.take(members), weights[members]
        single = np.flatnonzero(clauses.lengths == 1)
        self._unary = np.zeros(count, np.int64)
        np.add.at(self._unary, clauses.literals[clauses.start[single]], weights[single])

        double = np.flatnonzero(clauses.lengths == 2)
        one, other = clauses.literals[clauses.start[double]], clauses.literals[clauses.start[double] + 1]
        pair_start, order = grouped(np.concatenate([one, other]), count)
        partners = np.concatenate([other, one])[order].astype(np.uint32)
        pairs = Links(pair_start, partners, np.tile(weights[double], 2)[order])
        self._pair_matrix = scipy.sparse.csr_array((pairs.weights, pairs.partners, pairs.start), (count, count))

        longer = np.flatnonzero(clauses.lengths > 2)
        self._long_weights = weights[longer]
        self.layout = Layout(landscape.first, pairs, index_of(clauses.take(longer), count))
        self.set_up_ticks = walker_set_up_ticks(len(self.layout.longer.literals), len(order), count)

    def table(self, values: Int32s) -> tuple[Counters, int]:
        """Return counters that have each literal's whole gain at stake, and the key."""
        true = self.landscape.truth(values)
        weights, missing, by_longer = counters_of(self.layout.longer, self._long_weights, true)
        by_pairs = self._pair_matrix @ true.astype(np.int64)
        key = int(self._unary[true].sum()) + int(by_pairs[true].sum()) // 2 + int(weights[missing == 0].sum())
        return Counters(weights, missing, by_longer + by_pairs + self._unary), key

    def changes(self, values: Int32s, gains: Int64s) -> Int64s:
        """What each single move would add to the key."""
        return gains - gains[self.landscape.first[:-1] + values][self.landscape.variable_of]
