"""For Boolean variables in pairs: merge annealed assignments by annealing the blocks on which they agree.

On lattice-like graphs, good assignments differ by large connected patches, which single flips cannot turn. Short runs
meet in a tournament, four at a time. This is Houdayer and Martin's genetic renormalisation.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.runtime.arrays import Array
from gpukcsp.search.annealing.engine import descend, temperatures
from gpukcsp.search.annealing.kernels import BEST_KEY, anneal_spins
from gpukcsp.search.annealing.walkers import Moves, SpinWalker
from gpukcsp.search.landscape import STEP_TICKS, Board, Engine, Found, Landscape, Step

_PARENTS = 4
_RUN_SWEEPS, _BLOCK_SWEEPS = 400, 2000
_STAGES = 12
_GIANT = 0.3  # a block with this share of the couplings shows a graph that has no patches
_TICKS_PER_COUPLING = 40  # of making blocks


class Spins(NamedTuple):
    """An assignment, with field[u] = gain(u = 1) − gain(u = 0), and its key."""

    values: Array
    field: Array
    key: int


class Graph:
    def __init__(self, couplings: scipy.sparse.csr_array) -> None:
        self.couplings, self.edges = couplings, couplings.tocoo()
        self.arrays = (couplings.indptr.astype(np.int64), couplings.indices.astype(np.uint32), couplings.data)
        self.sweep_ticks = 4 + couplings.shape[0] + couplings.nnz // 8

    def moved(self, spins: Spins, values: Array, key: int) -> Spins:
        return Spins(values, spins.field + self.couplings @ (values - spins.values).astype(np.int64), key)

    def blocks(self, parents: list[Spins]) -> tuple["Graph", Spins, Array]:
        """The problem of which blocks of the first parent to flip, with none flipped, and each variable's block."""
        first, (ends, others) = parents[0], self.edges.coords
        pattern = sum((parent.values ^ first.values) << place for place, parent in enumerate(parents))
        alike = np.take(pattern, ends) == np.take(pattern, others)
        links = scipy.sparse.csr_array((alike[alike], (ends[alike], others[alike])), self.couplings.shape)
        count, block = scipy.sparse.csgraph.connected_components(links, directed=False)
        sign = 1 - 2 * first.values.astype(np.int64)
        strengths, field = self.edges.data * sign[ends] * sign[others], np.zeros(count, np.int64)
        np.add.at(field, block, sign * first.field)
        inside = alike & (ends < others)
        np.add.at(field, block[ends[inside]], strengths[inside])
        between = scipy.sparse.csr_array(
            (strengths[~alike], (block[ends[~alike]], block[others[~alike]])), (count, count)
        )
        return Graph(between), Spins(np.zeros(count, np.int32), field, first.key), block


class _Annealer:
    def __init__(self, board: Board, count: int) -> None:
        self._random, self._draws = board.kernel_random(), board.random.exponential(size=2**12 + count)

    def anneal(self, graph: Graph, start: Spins, hot: float, cold: float, sweeps: int) -> Generator[Step, None, Spins]:
        """The best assignment after the first sweep, even if the start was better."""
        state = (start.values.copy(), start.field.copy(), np.array([start.key, -(2**62), 0, 0]))
        best, stage_ticks, unreported = start.values.copy(), sweeps * graph.sweep_ticks // _STAGES + 1, 0
        for temperature in np.linspace(hot, cold, _STAGES):
            allowances = np.minimum(self._draws[: 2**12 + len(best)] * temperature, 2.0**62).astype(np.int64)
            left = stage_ticks
            while left > 0:
                spent = anneal_spins(graph.arrays, state, best, allowances, self._random, min(left, STEP_TICKS))
                left, unreported = left - spent, unreported + spent + 10_000
                if unreported >= STEP_TICKS:
                    yield Step(unreported)
                    unreported = 0
        yield Step(unreported + _TICKS_PER_COUPLING * graph.couplings.nnz)
        return graph.moved(start, best, int(state[2][BEST_KEY]))

    def merge(self, graph: Graph, parents: list[Spins], hot: float, cold: float) -> Generator[Step, None, Spins]:
        """A child that is no worse than any parent."""
        parents = sorted(parents, key=lambda it: -it.key)
        coarse, unflipped, block = graph.blocks(parents)
        found = yield from self.anneal(coarse, unflipped, hot, cold, _BLOCK_SWEEPS if hot else _STAGES)
        if hot:  # the run won in some places and lost in others, and a cold merge keeps the wins
            found = yield from self.merge(coarse, [found, unflipped], 0.0, 0.0)
        return graph.moved(parents[0], parents[0].values ^ found.values[block], found.key)


def spin_moves(landscape: Landscape) -> Moves | None:
    moves = Moves(landscape)
    return None if moves.couplings is None else moves


def merging(moves: Moves, board: Board) -> Engine:
    """Ends early where it cannot pay: with little time, or on a graph without patches."""
    assert moves.couplings is not None
    count = moves.landscape.problem.variable_count
    graph, annealer = Graph(scipy.sparse.csr_array(moves.couplings[::-1], (count, count))), _Annealer(board, count)
    if board.ticks_left < 2 * _PARENTS**2 * _RUN_SWEEPS * graph.sweep_ticks:
        return
    walker = SpinWalker(moves, board, board.next_start(), np.zeros(count + 1))
    yield from descend(walker, graph.sweep_ticks)
    heat, cold = temperatures(moves, walker)
    cold, origin = min(cold, 0.1 * heat), Spins(walker.values, walker.field, walker.key)
    waiting: list[list[Spins]] = [[] for _ in range(32)]
    for turn in range(2**62):
        for _ in range(_PARENTS):
            melted = yield from annealer.anneal(graph, origin, 4 * heat, heat, _STAGES)
            waiting[0].append((yield from annealer.anneal(graph, melted, 0.4 * heat, cold, _RUN_SWEEPS)))
        if not turn and _has_giant(graph, waiting[0]):
            return
        for level, parents in enumerate(waiting):
            if len(parents) == _PARENTS:
                waiting[level + 1].append((yield from annealer.merge(graph, parents, 0.55 * heat, cold)))
                parents.clear()
        finalists = [spins for level in waiting[::-1] for spins in level[::-1]][:_PARENTS]
        record = graph.moved(origin, board.best.values, board.best.key)
        child = yield from annealer.merge(graph, [record, *finalists], 0.55 * heat, cold)
        yield Step(0, Found(child.key, child.values))


def _has_giant(graph: Graph, parents: list[Spins]) -> bool:
    sizes = np.bincount(graph.blocks(parents)[2], np.diff(graph.couplings.indptr))
    return bool(sizes.max() >= _GIANT * sizes.sum())
