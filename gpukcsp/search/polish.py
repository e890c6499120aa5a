"""Running the engines side by side on several threads, with most time for those that pay."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpukcsp.problem.leaders import Leaders
from gpukcsp.runtime.arrays import Array
from gpukcsp.runtime.budget import Effort, clock
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.runtime.threads import Pool
from gpukcsp.search.annealing.engine import annealing
from gpukcsp.search.annealing.merging import merging, spin_moves
from gpukcsp.search.annealing.walkers import Moves
from gpukcsp.search.backtracking.engine import Network, backtracking
from gpukcsp.search.elimination.engine import Structure, elimination
from gpukcsp.search.landscape import TICK_SECONDS, Board, Engine, Found, Landscape, Step
from gpukcsp.search.weighting.engine import Nogoods, weighting

_UNTIMED_LANES = 2  # fixed, so that the result does not depend on the number of threads
_ROUND_SECONDS = 0.1
_SET_UP_TICKS = 100  # for each literal of each clause, for one engine's tables


class Kind(NamedTuple):
    prepare: Callable[[Landscape], Any]  # tables that all lanes share, or None if the engine does not suit
    run: Callable[[Any, Board], Engine]


KINDS = {
    "annealing": Kind(Moves, annealing),
    "elimination": Kind(Structure.of, elimination),
    "merging": Kind(spin_moves, merging),
    "weighting": Kind(Nogoods.of, weighting),
    "backtracking": Kind(Network.of, backtracking),
}


def _priors(landscape: Landscape) -> dict[str, float]:
    problem = landscape.problem
    if problem.clauses.longest > 3 and len(problem.clauses) > 20 * problem.constraint_count:
        return {"backtracking": 1, "annealing": 1, "weighting": 1, "elimination": 1}  # wide tables hide the slope
    if problem.has_hard:
        return {"annealing": 1, "elimination": 1, "weighting": 1, "backtracking": 0.5}
    if problem.clauses.longest <= 2 and problem.largest_domain == 2:
        return {"annealing": 1, "elimination": 0.03, "merging": 2}
    return {"annealing": 1, "elimination": 0.15, "weighting": 0.6, "backtracking": 0.15}


class _Lane:
    """One thread's engines. The one that is furthest behind its share of the time runs next."""

    def __init__(self, board: Board, timed: bool, warn: Callable[[str], None]) -> None:
        self.board, self._timed, self._warn = board, timed, warn
        self.engines: dict[str, Engine] = {}
        self._debt: dict[str, float] = {}
        self.ticks: dict[str, float] = {}
        self.seconds: dict[str, float] = {}

    def add(self, name: str, engine: Engine) -> None:
        self.engines[name], self._debt[name] = engine, min(self._debt.values(), default=0.0)
        self.ticks[name], self.seconds[name] = 1.0, TICK_SECONDS

    @property
    def idle(self) -> bool:
        return not self._debt

    def run(self, effort: Effort, seconds: float, claims: dict[str, float], goal: int) -> list[tuple[str, Step]]:
        """The steps that matched or beat this lane's best, or proved something."""
        news, spent, board = [], 0.0, self.board
        left = effort.left()
        while self._debt and spent < seconds and not effort.budget.expired() and board.best.key < goal:
            name = min(self._debt, key=self._debt.__getitem__)
            board.progress = 1 - (left - spent) / effort.seconds
            share = claims[name] / sum(claims[it] for it in self._debt)
            board.ticks_left = (left - spent) * share * self.ticks[name] / self.seconds[name]
            began = clock.now()
            step = None
            with surviving_lack_of_memory(f"the {name} engine", self._warn):
                step = next(self.engines[name], None)
            if step is None:  # or the engine has found that it does not suit
                del self._debt[name]
                continue
            took = clock.now() - began if self._timed else step.ticks * TICK_SECONDS
            spent += took
            self._debt[name] += max(took, step.ticks * TICK_SECONDS / 4) / share
            self.ticks[name] += step.ticks
            self.seconds[name] += took
            if step.ceiling is not None or (step.found is not None and step.found.key > board.best.key):
                news.append((name, step))
                goal = goal if step.ceiling is None else min(goal, step.ceiling)
                if step.found is not None and step.found.key > board.best.key:
                    board.best = step.found
        return news


def polish(
    landscape: Landscape,
    starts: list[Array],
    effort: Effort,
    threads: int,
    seed: list[int],
    done: Callable[[], bool],
    on_found: Callable[[Found], None],
    on_ceiling: Callable[[int], None],
    warn: Callable[[str], None],
) -> None:
    """Search from `starts`, best first, until the effort is used up or done() says so.

    on_found hears each new best assignment, and on_ceiling each proved limit on the key of a feasible one.
    """
    problem, timed = landscape.problem, effort.budget.timed
    starts = [start.astype(np.int32) for start in starts]
    best = Found(landscape.key(starts[0]), starts[0])
    if not len(problem.clauses) or problem.largest_domain == 1:
        return on_ceiling(best.key)
    count = threads if timed else _UNTIMED_LANES
    lanes = [_Lane(Board(starts[at % len(starts) :: count], best, [*seed, at]), timed, warn) for at in range(count)]
    priors = _priors(landscape)
    waiting, credit = list(priors), dict[str, float]()
    ceiling, rounds = landscape.losses[2], 0
    set_up_seconds = _SET_UP_TICKS * TICK_SECONDS * len(problem.clauses.literals)
    with Pool(threads) as pool:
        while effort.left() > 0 and best.key < ceiling and not done():
            if ceiling < landscape.feasible_floor and rounds > len(priors):
                break  # proved infeasible, and each engine has had a go at the violations
            # Engines join one by one, so that an easy problem is done before the others are even compiled.
            idle = all(lane.idle for lane in lanes)
            if waiting and (idle or "annealing" not in credit or set_up_seconds < 0.05 * effort.left()):
                name = waiting.pop(0)
                effort.spend(set_up_seconds)
                tables = None
                with surviving_lack_of_memory(f"the {name} engine", warn):
                    tables = KINDS[name].prepare(landscape)
                if tables is not None:
                    credit[name] = 0.0
                    for lane in lanes:
                        lane.add(name, KINDS[name].run(tables, lane.board))
            if all(lane.idle for lane in lanes):
                if not waiting:
                    break
                continue
            claims = {name: priors[name] * (1 + 4 * credit[name]) for name in credit}
            rounds += 1
            seconds = min(_ROUND_SECONDS, 0.005 * rounds, effort.left())
            before, leader = best, None
            for news in pool.map(lambda lane: lane.run(effort, seconds, claims, ceiling), lanes):  # noqa: B023
                for name, step in news:
                    ceiling = ceiling if step.ceiling is None else min(ceiling, step.ceiling)
                    if step.found is not None and step.found.key > best.key:
                        best, leader = step.found, name
            effort.spend(seconds)
            for name in credit:
                credit[name] = 0.6 * credit[name] + 0.4 * (name == leader) if leader else 0.98 * credit[name]
            for lane in lanes:
                lane.board.best = best
            if best is not before:
                on_found(best)
            on_ceiling(ceiling)
    on_ceiling(ceiling)


def neighbours(landscape: Landscape, assignments: list[Array], count: int, effort: Effort) -> list[Array]:
    """The best `count` assignments that single moves reach from these, never going below the last one kept."""
    moves, problem = Moves(landscape), landscape.problem
    kept = Leaders[int](count)
    waiting: list[tuple[int, int, Array]] = []  # a heap, best first
    arrivals = itertools.count()

    def add(key: int, values: Array) -> None:
        if kept.add(key, values):
            heapq.heappush(waiting, (-key, next(arrivals), values))

    for values in assignments:
        if effort.left() <= 0:
            return []
        add(landscape.key(values), values.astype(np.int32))
    while waiting and effort.left() > 0:
        loss, _, values = heapq.heappop(waiting)
        if values not in kept:
            break
        changes = moves.changes(values, moves.table(values)[1])
        changes[landscape.first[:-1] + values] = -(2**62)
        effort.spend(moves.set_up_ticks * TICK_SECONDS)
        for literal in np.argsort(-changes, kind="stable")[: min(count, len(changes) - len(values))].tolist():
            key = int(changes[literal]) - loss
            if not kept.would_take(key):
                break
            moved, variable = values.copy(), problem.variable_of[literal]
            moved[variable] = literal - landscape.first[variable]
            add(key, moved)
    return [values for _, values in kept.best_first()]
