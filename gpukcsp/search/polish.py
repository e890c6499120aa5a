"""Running the engines side by side on several threads, with most time for those that pay."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gpukcsp.errors import Warn
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s
from gpukcsp.runtime.budget import Effort
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.runtime.threads import Pool
from gpukcsp.scheduling.task import Found, Steps, TaskState
from gpukcsp.search import ENGINES
from gpukcsp.search.engines import Engines, priors_of
from gpukcsp.search.lane import Lane, until_the_device_fails
from gpukcsp.search.population.engine import population
from gpukcsp.search.population.model import Model
from gpukcsp.search.population.walkers import Sweeper

_MAINSTAYS = ("population", "annealing", "fusion")  # one of them joins however long its tables take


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


class Means(NamedTuple):
    """What the search runs on."""

    threads: int
    engines: tuple[str, ...] | None = None  # those that the user asked for
    on_device: Callable[[Model], Sweeper] | None = None  # lays a model out on the GPU, if there is one


class _Credit:
    """An engine's claim on the time grows with its share of the last few gains, and more while they are fresh."""

    def __init__(self, priors: dict[str, float]) -> None:
        self._priors, self._freshness = priors, 1.0
        self.of: dict[str, float] = {}

    def claims(self) -> dict[str, float]:
        return {name: self._priors[name] * (1 + (2 + 2 * self._freshness) * share) for name, share in self.of.items()}

    def note_round(self, winner: str | None) -> None:
        self._freshness = 0.9 * self._freshness if winner is None else 1.0
        if winner is not None:
            self.of = {name: 0.6 * share + 0.4 * (name == winner) for name, share in self.of.items()}


class _Crew:
    """The lanes, and the engines that have joined them. A GPU is one more lane, which runs only the population."""

    def __init__(
        self, landscape: Landscape, starts: list[Int32s], effort: Effort, means: Means, seed: list[int], warn: Warn
    ) -> None:
        self._landscape, self._effort, self._means, self._warn = landscape, effort, means, warn
        best, timed = Found(landscape.key(starts[0]), starts[0]), effort.budget.timed
        count = means.threads if timed else costs.UNTIMED_LANES
        self._threads = [
            Lane(TaskState(starts[at % len(starts) :: count], best, [*seed, at], effort.budget), timed, warn)
            for at in range(count)
        ]
        self._device = Lane(TaskState(starts, best, [*seed, count]), timed, warn)
        self.first_best, self._engines = best, Engines(landscape)
        priors = priors_of(landscape, effort.left())
        if means.engines is not None:
            priors = {name: priors.get(name, 0.5) for name in means.engines}
        self.engine_count, self._waiting = len(priors), list(priors)
        self.credit = _Credit({"population": 1.0} | priors)
        self._set_up_seconds = costs.engine_set_up_seconds(len(landscape.problem.clauses.literals))
        self._owes_population = False  # to the threads, if the device gives up
        if means.on_device is not None and "population" in (means.engines or ENGINES):
            self._owes_population = "population" in priors
            self._waiting = [name for name in self._waiting if name != "population"]
            self._start_device(means.on_device)

    def _start_device(self, on_device: Callable[[Model], Sweeper]) -> None:
        def run(model: Model) -> Steps:
            yield from population(self._landscape, on_device(model), self._device.board)

        with surviving_lack_of_memory("the population engine", self._warn):
            self._device.add("population", until_the_device_fails(run(self._engines.model), self._warn))
            self.credit.of["population"] = 0.0

    def lanes(self, busy_threads: int) -> list[Lane]:
        """Those with work. Engines join one by one, so that an easy problem is done before the rest are compiled."""
        if self._owes_population and self._device.idle:
            self._waiting, self._owes_population = ["population", *self._waiting], False
        threads = self._threads[: len(self._threads) - busy_threads]
        affordable = self._set_up_seconds < costs.ENGINE_SET_UP_SHARE * self._effort.left()
        if self._waiting and (affordable or not any(lane.runs(name) for lane in threads for name in _MAINSTAYS)):
            self._bring_in(self._waiting.pop(0))
        while self._waiting and all(lane.idle for lane in threads):
            self._bring_in(self._waiting.pop(0))
        return [lane for lane in (*threads, self._device) if not lane.idle]

    def _bring_in(self, name: str) -> None:
        self._effort.spend(self._set_up_seconds)
        with surviving_lack_of_memory(f"the {name} engine", self._warn):
            start_engine = self._engines.prepare(name)
            if start_engine is not None:
                self.credit.of[name] = 0.0
                for lane in self._threads:
                    lane.add(name, start_engine(lane.board))
            elif self._means.engines is not None:
                self._warn(f"the {name} engine does not suit this problem, and was left out")

    def close(self) -> None:
        for lane in (*self._threads, self._device):
            lane.close()

    def trade(self, best: Found) -> None:
        for lane in (*self._threads, self._device):
            lane.board.best = best
        offspring = list(self._device.board.offspring)
        self._device.board.offspring.clear()
        for at, lane in enumerate(self._threads[: len(offspring)]):
            lane.board.leave_offspring(offspring[at :: len(self._threads)])


def polish(
    landscape: Landscape, starts: list[Int32s], effort: Effort, means: Means, seed: list[int], listener: Listener
) -> None:
    """Search from `starts`, best first, until the effort is used up or the listener is done."""
    problem = landscape.problem
    if not len(problem.clauses) or problem.largest_domain == 1:
        listener.on_ceiling(landscape.key(starts[0]))
        return
    crew = _Crew(landscape, starts, effort, means, seed, listener.warn)
    best, ceiling, rounds, aside = crew.first_best, landscape.ideal_key, 0, Aside()
    with contextlib.closing(crew), Pool(means.threads + (means.on_device is not None)) as pool:
        while effort.left() > 0 and best.key < ceiling and not listener.done():
            if ceiling < landscape.feasible_floor and rounds > crew.engine_count:
                break  # proved infeasible, and each engine has had a go at the violations
            lanes = crew.lanes(aside.busy_threads)
            if not lanes:
                break
            rounds += 1
            seconds, winner = min(costs.lane_round_seconds(rounds), effort.left()), None
            run_lane = partial(Lane.run, effort=effort, seconds=seconds, claims=crew.credit.claims(), goal=ceiling)
            for news in pool.map(run_lane, lanes):
                for name, step in news:
                    if step.ceiling is not None:
                        ceiling = min(ceiling, step.ceiling)
                    if step.found is not None and step.found.key > best.key:
                        best, winner = step.found, name
            effort.spend(seconds)
            crew.credit.note_round(winner)
            if winner is not None:
                listener.on_found(best)
            listener.on_ceiling(ceiling)
            aside = listener.after_round(seconds)
            if aside.found is not None and aside.found.key > best.key:
                best = aside.found
            if aside.infeasible:
                ceiling = min(ceiling, landscape.feasible_floor - 1)
            crew.trade(best)
    listener.on_ceiling(ceiling)
