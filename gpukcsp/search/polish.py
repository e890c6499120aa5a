"""Running the engines side by side on several threads, with most time for those that pay."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gpukcsp.errors import Warn
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s
from gpukcsp.runtime.budget import Effort, clock
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.runtime.threads import Pool
from gpukcsp.search.engines import Engines, priors_of
from gpukcsp.search.landscape import Board, Engine, Found, Landscape, Step


class Aside(NamedTuple):
    """What the work that runs beside the search means for its next round."""

    busy_threads: int = 0
    found: Found | None = None
    infeasible: bool = False  # proved


class Listener(NamedTuple):
    done: Callable[[], bool]  # asked between rounds
    on_found: Callable[[Found], None]  # each new best assignment
    on_ceiling: Callable[[int], None]  # each proved limit on the key of a feasible one
    warn: Warn
    after_round: Callable[[float], Aside] = lambda seconds: Aside()


class _Lane:
    """One thread's engines. The one that is furthest behind its share of the time runs next."""

    def __init__(self, board: Board, timed: bool, warn: Warn) -> None:
        self.board, self._timed, self._warn = board, timed, warn
        self.engines: dict[str, Engine] = {}
        self._debt: dict[str, float] = {}
        self.ticks: dict[str, float] = {}
        self.seconds: dict[str, float] = {}

    def add(self, name: str, engine: Engine) -> None:
        self.engines[name], self._debt[name] = engine, min(self._debt.values(), default=0.0)
        self.ticks[name], self.seconds[name] = 1.0, costs.TICK_SECONDS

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
            took = clock.now() - began if self._timed else step.ticks * costs.TICK_SECONDS
            spent += took
            self._debt[name] += max(took, step.ticks * costs.TICK_SECONDS / 4) / share
            self.ticks[name] += step.ticks
            self.seconds[name] += took
            improves = step.found is not None and step.found.key > board.best.key
            if improves or step.ceiling is not None:
                news.append((name, step))
            if step.found is not None and improves:
                board.best = step.found
            if step.ceiling is not None:
                goal = min(goal, step.ceiling)
        return news


class _Credit:
    """How much each engine that has joined has gained of late, which adds to its claim on the time."""

    def __init__(self, priors: dict[str, float]) -> None:
        self._priors = priors
        self.of: dict[str, float] = {}

    def claims(self) -> dict[str, float]:
        return {name: self._priors[name] * (1 + 4 * credit) for name, credit in self.of.items()}

    def note_round(self, winner: str | None) -> None:
        for name in self.of:
            self.of[name] *= 0.98 if winner is None else 0.6
        if winner is not None:
            self.of[winner] += 0.4


def polish(
    landscape: Landscape, starts: list[Int32s], effort: Effort, threads: int, seed: list[int], listener: Listener
) -> None:
    """Search from `starts`, best first, until the effort is used up or the listener is done."""
    problem, timed = landscape.problem, effort.budget.timed
    best = Found(landscape.key(starts[0]), starts[0])
    if not len(problem.clauses) or problem.largest_domain == 1:
        listener.on_ceiling(best.key)
        return
    count = threads if timed else costs.UNTIMED_LANES
    boards = [Board(starts[at % len(starts) :: count], best, [*seed, at]) for at in range(count)]
    lanes = [_Lane(board, timed, listener.warn) for board in boards]
    engines, priors = Engines(landscape), priors_of(landscape)
    waiting, credit = list(priors), _Credit(priors)
    ceiling, rounds, aside = landscape.ideal_key, 0, Aside()
    set_up_seconds = costs.engine_set_up_seconds(len(problem.clauses.literals))

    def all_idle() -> bool:
        return all(lane.idle for lane in lanes[: count - aside.busy_threads])

    def bring_in(name: str) -> None:
        effort.spend(set_up_seconds)
        with surviving_lack_of_memory(f"the {name} engine", listener.warn):
            start_engine = engines.prepare(name)
            if start_engine is not None:
                credit.of[name] = 0.0
                for lane in lanes:
                    lane.add(name, start_engine(lane.board))

    with Pool(threads) as pool:
        while effort.left() > 0 and best.key < ceiling and not listener.done():
            if ceiling < landscape.feasible_floor and rounds > len(priors):
                break  # proved infeasible, and each engine has had a go at the violations
            # Engines join one by one, so that an easy problem is done before the others are even compiled.
            affordable = set_up_seconds < costs.ENGINE_SET_UP_SHARE * effort.left()
            if waiting and (affordable or all_idle() or "annealing" not in credit.of):
                bring_in(waiting.pop(0))
            if all_idle():
                if waiting:
                    continue
                break
            rounds += 1
            seconds, winner = min(costs.lane_round_seconds(rounds), effort.left()), None
            run_lane = partial(_Lane.run, effort=effort, seconds=seconds, claims=credit.claims(), goal=ceiling)
            for news in pool.map(run_lane, lanes[: count - aside.busy_threads]):
                for name, step in news:
                    if step.ceiling is not None:
                        ceiling = min(ceiling, step.ceiling)
                    if step.found is not None and step.found.key > best.key:
                        best, winner = step.found, name
            effort.spend(seconds)
            credit.note_round(winner)
            if winner is not None:
                listener.on_found(best)
            listener.on_ceiling(ceiling)
            aside = listener.after_round(seconds)
            if aside.found is not None and aside.found.key > best.key:
                best = aside.found
            if aside.infeasible:
                ceiling = min(ceiling, landscape.feasible_floor - 1)
            for board in boards:
                board.best = best
    listener.on_ceiling(ceiling)
