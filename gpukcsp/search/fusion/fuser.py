"""Fusion for spins: anneal the blocks on which several parents agree.

Good assignments differ by connected patches, which single flips cannot turn. This is Houdayer and Martin's genetic
renormalisation.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from gpukcsp.layouts.spins import SpinGraph
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Int32s
from gpukcsp.scheduling.task import Found, Step, TaskState
from gpukcsp.search.fusion.coarsening import Coarsener
from gpukcsp.search.heat import Gaps
from gpukcsp.search.population.cooling import QUENCH_SWEEPS, Temperatures
from gpukcsp.search.population.model import SpinModel
from gpukcsp.search.population.noise import LANES
from gpukcsp.search.population.numba.backend import numba_sweeper
from gpukcsp.search.population.walkers import Sweeper

_FEWEST_PARENTS, MOST_PARENTS = 4, 16
_OPEN_SHARE = 0.33  # of the couplings; parents are added until they disagree on so many
_SWEEPS_PER_PARENT = 40
_STAGES = 12
_HEAT = 0.5  # of the mean gap
_EARLY_END = 2  # times the last temperature
_RUNNERS = 6  # the walkers of a run on blocks that are fused in their turn
_FEWEST_BLOCKS = 200  # with fewer, that gains nothing
_SAMPLED_COUPLINGS = 2048  # on which parents are compared


def fusing_ticks(couplings: int) -> int:
    """Model the work to make the blocks, and lay them out."""
    return 600_000 + 15 * couplings


class Parent(NamedTuple):
    found: Found
    cut: Bools  # for each sampled coupling, whether its ends differ


class Fuser:
    def __init__(self, graph: SpinGraph, gaps: Gaps, state: TaskState) -> None:
        self._state = state
        self._coarsener = Coarsener(graph)
        self._unreported_ticks = 0
        start, partners, _ = graph.links
        sampled = np.arange(0, len(partners), 1 + len(partners) // _SAMPLED_COUPLINGS)
        self._sampled_ends = np.stack([np.searchsorted(start, sampled, "right") - 1, partners[sampled]])
        self._hot, self._cold = _HEAT * gaps.mean, min(gaps.small / 6, 0.15 * gaps.mean)

    def step(self, found: Found | None = None) -> Step:
        ticks, self._unreported_ticks = self._unreported_ticks, 0
        return Step(ticks, found)

    def anneal(
        self, sweeper: Sweeper, sweeps: int, wanted: int, starts: Int32s | None = None, heat: float | None = None
    ) -> Generator[Step, None, Int32s]:
        """Anneal independent walkers, and return the best few, best first.

        starts: [count, variables]; without them the walkers begin at random.
        heat: scales the first temperature, in a run whose walkers are to be fused, and so need not get very cold.
        """
        scale, everyone = sweeper.model.scale, np.arange(min(LANES, sweeper.population_for(0)))
        is_fresh, starts = (
            starts is None,
            np.zeros((1, len(sweeper.model.sizes)), np.int32) if starts is None else starts,
        )
        walkers = sweeper.walkers(starts, everyone % len(starts))
        sweep_ticks, seed = sweeper.sweep_ticks(len(everyone)), int(self._state.random.integers(2**63))
        stages = min(sweeps, max(_STAGES, sweeps * sweep_ticks // costs.STEP_TICKS))
        cold = self._cold * (1 if heat is None else _EARLY_END)
        cooling = Temperatures((heat or 1) * self._hot * scale, cold * scale)
        temperatures = [
            cooling.first * (4 if is_fresh else 1),
            *(cooling.at(stage / max(stages - 1, 1)) for stage in range(stages)),
            0.0,
        ]
        counts = [QUENCH_SWEEPS, *[sweeps // stages] * stages, QUENCH_SWEEPS]
        per_step, done = max(1, 2 * costs.STEP_TICKS // (sweeps // stages * sweep_ticks)), 0
        for first in range(0, len(counts), per_step):
            own = counts[first : first + per_step]
            walkers.sweep_stages(temperatures[first : first + per_step], own, seed, done)
            done += sum(own)
            self._unreported_ticks += sum(own) * sweep_ticks + 2 * costs.CALL_TICKS
            if self._unreported_ticks >= costs.STEP_TICKS:
                yield self.step()
        return walkers.values(np.argsort(-walkers.totals().soft, kind="stable")[:wanted])

    def fuse(self, graph: SpinGraph, parents: list[Found], level: int) -> Generator[Step, None, Found]:
        """Return a child that is no worse than any parent. Higher levels of the tournament get more sweeps."""
        parents = sorted(parents, key=lambda it: -it.key)
        rows, sweeps = np.array([parent.values for parent in parents], np.int32), _SWEEPS_PER_PARENT * len(parents)
        return (yield from self._fused(graph, rows, parents[0].key, sweeps * 2**level, fuses_runners=True))

    def _fused(
        self, graph: SpinGraph, parents: Int32s, first_key: int, sweeps: int, fuses_runners: bool
    ) -> Generator[Step, None, Found]:
        coarsening = self._coarsener.coarsened(graph, parents, first_key)
        coarse = coarsening.graph
        self._unreported_ticks += fusing_ticks(len(graph.links.partners))
        fuses_runners = fuses_runners and len(coarse.bias) > _FEWEST_BLOCKS
        sweeper = numba_sweeper(SpinModel(coarse, for_cpu_only=True))
        runners = yield from self.anneal(sweeper, sweeps, _RUNNERS if fuses_runners else 1)
        flips = runners[0]
        if fuses_runners:
            sweeps = _SWEEPS_PER_PARENT * len(runners)
            flips = (yield from self._fused(coarse, runners, coarse.key(flips), sweeps, fuses_runners=False)).values
        return self._coarsener.child(coarsening, parents[0], flips)

    def are_enough(self, parents: list[Parent]) -> bool:
        if len(parents) < _FEWEST_PARENTS or len(parents) >= MOST_PARENTS:
            return len(parents) >= _FEWEST_PARENTS
        cuts = np.array([parent.cut for parent in parents])
        return np.count_nonzero((cuts != cuts[0]).any(axis=0)) >= _OPEN_SHARE * cuts.shape[1]

    def parent(self, found: Found) -> Parent:
        return Parent(found, np.not_equal(*found.values[self._sampled_ends]))
