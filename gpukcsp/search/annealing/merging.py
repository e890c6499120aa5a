"""For Boolean variables in pairs: merge annealed assignments by annealing the blocks on which they agree.

On lattice-like graphs, good assignments differ by large connected patches, which single flips cannot turn. Short runs
meet in a tournament, four at a time. This is Houdayer and Martin's genetic renormalisation.
"""

import itertools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s
from gpukcsp.search.annealing.engine import descend, temperatures
from gpukcsp.search.annealing.moves import Moves, SpinGraph, Spins
from gpukcsp.search.annealing.walkers import Dice, SpinWalker
from gpukcsp.search.landscape import Board, Engine, Found, Step

_PARENTS = 4
_RUN_SWEEPS, _BLOCK_SWEEPS = 400, 2000
_STAGES = 12
_GIANT = 0.3  # a block with this share of the couplings shows a graph that has no patches
_DRAWS = 2**12


class _Blocks(NamedTuple):
    """The problem of which blocks of the first parent to flip."""

    graph: SpinGraph
    unflipped: Spins
    block_of: Int32s  # per variable


def _blocks(graph: SpinGraph, parents: list[Spins]) -> _Blocks:
    first, (ends, others) = parents[0], graph.edges.coords
    pattern = sum((parent.values ^ first.values) << place for place, parent in enumerate(parents))
    alike = np.take(pattern, ends) == np.take(pattern, others)
    links = scipy.sparse.csr_array((alike[alike], (ends[alike], others[alike])), graph.couplings.shape)
    count, block = scipy.sparse.csgraph.connected_components(links, directed=False)
    sign = 1 - 2 * first.values.astype(np.int64)
    strengths, field = graph.edges.data * sign[ends] * sign[others], np.zeros(count, np.int64)
    np.add.at(field, block, sign * first.field)
    inside = alike & (ends < others)
    np.add.at(field, block[ends[inside]], strengths[inside])
    between = scipy.sparse.csr_array((strengths[~alike], (block[ends[~alike]], block[others[~alike]])), (count, count))
    return _Blocks(SpinGraph(between), Spins(np.zeros(count, np.int32), field, first.key), block)


class _Annealer:
    def __init__(self, board: Board, count: int) -> None:
        self._random, self._draws = board.kernel_random(), board.random.exponential(size=_DRAWS + count)

    def anneal(
        self, graph: SpinGraph, start: Spins, hot: float, cold: float, sweeps: int
    ) -> Generator[Step, None, Spins]:
        """The best assignment after the first sweep, even if the start was better."""
        walker = SpinWalker(graph, start, Dice(self._random, self._draws[: _DRAWS + len(start.values)]))
        walker.forget_best()
        stage_ticks, unreported = sweeps * graph.sweep_ticks // _STAGES + 1, 0
        for temperature in np.linspace(hot, cold, _STAGES):
            allowances, left = walker.allowances(temperature), stage_ticks
            while left > 0:
                spent = walker.sweep(allowances, min(left, costs.STEP_TICKS))
                left -= spent
                unreported += spent + costs.CALL_TICKS
                if unreported >= costs.STEP_TICKS:
                    yield Step(unreported)
                    unreported = 0
        yield Step(unreported + costs.TICKS_PER_MERGED_COUPLING * graph.couplings.nnz)
        best = walker.best()
        return graph.moved(start, best.values, best.key)

    def merge(self, graph: SpinGraph, parents: list[Spins], hot: float, cold: float) -> Generator[Step, None, Spins]:
        """A child that is no worse than any parent."""
        parents = sorted(parents, key=lambda it: -it.key)
        coarse, unflipped, block = _blocks(graph, parents)
        found = yield from self.anneal(coarse, unflipped, hot, cold, _BLOCK_SWEEPS if hot else _STAGES)
        if hot:  # the run won in some places and lost in others, and a cold merge keeps the wins
            found = yield from self.merge(coarse, [found, unflipped], 0.0, 0.0)
        return graph.moved(parents[0], parents[0].values ^ found.values[block], found.key)


def merging(moves: Moves, graph: SpinGraph, board: Board) -> Engine:
    """Ends early where it cannot pay: with little time, or on a graph without patches."""
    count = moves.landscape.problem.variable_count
    annealer = _Annealer(board, count)
    if board.ticks_left < 2 * _PARENTS**2 * _RUN_SWEEPS * graph.sweep_ticks:
        return
    walker = SpinWalker(graph, moves.spins(board.next_start()), Dice(board.kernel_random(), np.zeros(count + 1)))
    yield from descend(walker, graph.sweep_ticks)
    heat, cold = temperatures(moves.landscape, walker)
    cold, origin = min(cold, 0.1 * heat), walker.spins()
    waiting: list[list[Spins]] = [[] for _ in range(32)]
    for turn in itertools.count():
        for _ in range(_PARENTS):
            melted = yield from annealer.anneal(graph, origin, 4 * heat, heat, _STAGES)
            waiting[0].append((yield from annealer.anneal(graph, melted, 0.4 * heat, cold, _RUN_SWEEPS)))
        if turn == 0 and _has_giant(graph, waiting[0]):
            return
        for level, parents in enumerate(waiting):
            if len(parents) == _PARENTS:
                waiting[level + 1].append((yield from annealer.merge(graph, parents, 0.55 * heat, cold)))
                parents.clear()
        finalists = [spins for level in waiting[::-1] for spins in level[::-1]][:_PARENTS]
        record = graph.moved(origin, board.best.values, board.best.key)
        child = yield from annealer.merge(graph, [record, *finalists], 0.55 * heat, cold)
        yield Step(0, Found(child.key, child.values))


def _has_giant(graph: SpinGraph, parents: list[Spins]) -> bool:
    sizes = np.bincount(_blocks(graph, parents).block_of, np.diff(graph.couplings.indptr))
    return bool(sizes.max() >= _GIANT * sizes.sum())
