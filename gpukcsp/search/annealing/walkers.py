"""The table of gains for single moves: its layout, and the two kinds of walker that keep it up to date."""

import numpy as np
import scipy.sparse

from gpukcsp.runtime.arrays import Array, grouped, reduce_rows
from gpukcsp.search.annealing import kernels as anneal_kernels
from gpukcsp.search.annealing.kernels import BEST_KEY, KEY
from gpukcsp.search.landscape import Board, Found, Index, Landscape, index_of


def missing_and_gains(index: Index, weights: Array, true: Array) -> tuple[Array, Array]:
    """For each clause its false literals, packed as the kernels keep them, and for each literal its gain."""
    false = ~true[index.literals]
    counts = reduce_rows(np.add, false.astype(np.int64), index.start, 0)
    missing = counts << 32 | reduce_rows(np.bitwise_xor, index.literals * false, index.start, 0)
    lengths = np.diff(index.start)
    entries = np.flatnonzero(np.repeat(counts, lengths) == false)
    gains = np.zeros(len(true), np.int64)
    np.add.at(gains, index.literals[entries], np.repeat(weights, lengths)[entries])
    return missing, gains


def truth_of(landscape: Landscape, values: Array) -> Array:
    true = np.zeros(len(landscape.variable_of), bool)
    true[landscape.first[:-1] + values] = True
    return true


def new_record(values: Array) -> tuple[Array, Array, Array]:
    """The best values, and the variables that changed since they were saved."""
    return values.copy(), np.zeros(len(values), np.uint32), np.zeros(len(values), bool)


class Moves:
    """Unit clauses as constants, pairs as adjacency lists, and longer clauses with counters."""

    def __init__(self, landscape: Landscape) -> None:
        self.landscape, problem = landscape, landscape.problem
        clauses, weights, count = problem.clauses, landscape.weights, problem.literal_count
        single, double = (np.flatnonzero(clauses.lengths == length) for length in (1, 2))
        self.unary = np.zeros(count, np.int64)
        np.add.at(self.unary, clauses.literals[clauses.start[single]], weights[single])
        ends = clauses.literals[clauses.start[double]], clauses.literals[clauses.start[double] + 1]
        pair_start, order = grouped(np.concatenate(ends), count)
        self.pairs = (
            pair_start,
            np.concatenate(ends[::-1])[order].astype(np.uint32),
            np.tile(weights[double], 2)[order],
        )
        self.pair_matrix = scipy.sparse.csr_array(self.pairs[::-1], (count, count))
        longer = np.flatnonzero(clauses.lengths > 2)
        self.index, self.long_weights = index_of(clauses.take(longer), count), weights[longer]
        self.set_up_ticks = 20_000 + 5 * len(self.index.literals) + len(order) + 10 * count
        self.couplings = None
        if not len(longer) and not problem.has_hard and (problem.sizes == 2).all():
            difference = scipy.sparse.kron(
                scipy.sparse.eye_array(len(problem.sizes), dtype=np.int64), [[-1], [1]], "csr"
            )
            couplings = (difference.T @ self.pair_matrix @ difference).tocsr()
            self.couplings = (couplings.indptr.astype(np.int64), couplings.indices.astype(np.uint32), couplings.data)

    def table(self, values: Array) -> tuple[Array, Array, int]:
        """The long clauses' counters, each literal's gain, and the key."""
        true = truth_of(self.landscape, values)
        missing, gains = missing_and_gains(self.index, self.long_weights, true)
        by_pairs = self.pair_matrix @ true.astype(np.int64)
        key = int(self.unary[true].sum()) + int(by_pairs[true].sum()) // 2 + int(self.long_weights[missing == 0].sum())
        return missing, gains + by_pairs + self.unary, key

    def changes(self, values: Array, gains: Array) -> Array:
        """What each single move would add to the key."""
        return gains - gains[self.landscape.first[:-1] + values][self.landscape.variable_of]


class Walker:
    def __init__(self, moves: Moves, board: Board, values: Array, draws: Array) -> None:
        self._moves, self._random, self._draws = moves, board.kernel_random(), draws
        self.values = values
        self._missing, self._gains, key = moves.table(values)
        self._marks = np.array([key, key, 0, 0])
        self._record = new_record(values)
        self.penalty = np.array([float(moves.landscape.ranking.violation_price)])
        self.drift = self.least_penalty = 0.0

    def walk(self, temperature: float, ticks: int) -> int:
        moves, landscape = self._moves, self._moves.landscape
        price_bits = landscape.ranking.violation_price.bit_length() - 1
        heat = (self._draws, temperature, price_bits, landscape.feasible_floor, self.drift, self.least_penalty)
        state = (self.values, self._gains, self._missing, self._marks, self.penalty)
        longer = (*moves.index, moves.long_weights)
        return anneal_kernels.anneal(
            landscape.first, moves.pairs, longer, state, self._record, heat, self._random, ticks
        )

    def changes(self) -> Array:
        return self._moves.changes(self.values, self._gains)

    @property
    def key(self) -> int:
        return int(self._marks[KEY])

    @property
    def best_key(self) -> int:
        return int(self._marks[BEST_KEY])

    def best(self) -> Found:
        return Found(self.best_key, self._record[0].copy())


class SpinWalker(Walker):
    def __init__(self, moves: Moves, board: Board, values: Array, draws: Array) -> None:
        super().__init__(moves, board, values, draws)
        self.field = self._gains[1::2] - self._gains[0::2]

    def walk(self, temperature: float, ticks: int) -> int:
        allowances = np.minimum(self._draws * temperature, 2.0**62).astype(np.int64) - (temperature == 0)
        state = (self.values, self.field, self._marks)
        spent = anneal_kernels.anneal_spins(
            self._moves.couplings, state, self._record[0], allowances, self._random, ticks
        )
        return spent + len(allowances)

    def changes(self) -> Array:
        return self._moves.changes(self.values, np.stack([0 * self.field, self.field], axis=1).ravel())
