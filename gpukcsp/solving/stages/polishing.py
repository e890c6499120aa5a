"""The last stage: local search from the best roundings, on the presolved problem or on its subproblems."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gpukcsp.bounds.pruning import promising_literals
from gpukcsp.errors import Warn
from gpukcsp.presolve.components import parts_of
from gpukcsp.presolve.presolved import presolve_step_seconds
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Integers
from gpukcsp.runtime.budget import Budget, Effort
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.scheduling.scheduler import Scheduler
from gpukcsp.scheduling.shares import Group
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.search.engines import Engines, engine_set_up_seconds
from gpukcsp.search.population.device import device_population
from gpukcsp.solving.job import Job
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.stages.enumerating import Enumerating
from gpukcsp.solving.stages.listing import listing_share
from gpukcsp.solving.stages.proving import Proving
from gpukcsp.solving.subproblems import Component, PrunedProblem, WholeProblem, components_of

_UNTIMED_THREADS = 2  # with no deadline, the engines do as much work as this many threads would in the modelled time
_LESSENING_SECONDS = 0.3  # for the fewest violations, once it is proved that there are some
_LESSENING_LAYOUTS = 30  # or as long as so many of an engine's layouts take
_ENUMERATION_SHARE = 0.5  # of a pass, or of a component's time, at most
_HEAD_START_SHARE = 0.4  # of an enumeration's time, in which the other methods may finish sooner
FIRST_ANSWERS_SHARE = 0.1  # of polish, in which every component gets a first answer
DOMINANT_PART = 0.8  # of the clauses; a part so large is left to the whole problem's search
PRUNED_SHARE = 0.6  # of the open literals; with no more left, polish starts again on those


def most_parts(seconds_left: float, literals: int) -> int:
    """Of a problem that falls apart. Each needs a search of its own, and a pass over the whole to lay it out."""
    if presolve_step_seconds(literals) > costs.PRESOLVE_SHARE * seconds_left / 4:
        return 1
    return min(200, int(seconds_left / (0.04 + 2e-7 * literals)))


class Polishing:
    """The engines keep their state from one pass to the next."""

    def __init__(
        self, scheduler: Scheduler, whole: WholeProblem, proving: Proving, options: SolveOptions, job: Job, warn: Warn
    ) -> None:
        self._scheduler = scheduler
        self._whole = whole
        self._incumbent = whole.incumbent
        self._proving = proving
        self._options = options
        self._job = job
        self._warn = warn
        self._enumerating = Enumerating(scheduler, whole, options, job.machine, warn)
        self._base = self._searched = proving.shared.subproblem  # the second may be pruned
        self._groups: list[Group] = []  # those on `_searched`
        self._effort: Effort | None = None
        self._searches = itertools.count()  # each has seeds of its own
        self._may_prune = options.top == 1
        self._pruned_with: tuple[object, object] = (None, None)
        self._untimed_seconds = costs.untimed_polish_seconds(whole.landscape.problem.entry_count)

    def is_done(self) -> bool:
        return self._incumbent.reason_to_stop() is not None or self._incumbent.infeasible

    def start_early(self, budget: Budget, delay: float) -> None:
        """Let the engines run after this many seconds, before there are roundings. They start afresh from those."""
        self._take_starts([])
        self._replace_search(self._base, Effort(budget, 0.0))
        for group in self._groups:
            self._scheduler.postpone(group, delay)

    def polish(self, roundings: Sequence[Integers], this_pass: Budget, other_forms: Sequence[Subproblem]) -> bool:
        """Search until the pass ends, and return whether the clock ended it."""
        if self._incumbent.reason_to_stop() is None:
            self._take_starts(roundings)
            self._proving.start()
        forms = [self._whole] if self._options.top > 1 else [self._whole, self._base, *other_forms]
        if not (self._incumbent.top_is_exact or self._incumbent.infeasible):
            self._enumerate(forms, Effort(this_pass, _UNTIMED_THREADS * self._untimed_seconds))
        if self._incumbent.reason_to_stop() is not None:
            return False
        if self._effort is None:
            self._stop_search()
        effort = self._effort = self._effort or self._new_effort()
        if not (self.is_done() or self._polish_components(effort, this_pass)):
            self._polish_connected(effort, this_pass)
        if self._options.top > 1 and effort.budget.timed and effort.left() <= 0 and self._incumbent.status == "unknown":
            self._stop_search()
            effort = self._new_effort()  # a first answer matters more than the list
            self._polish_connected(effort, this_pass)
        if self._incumbent.infeasible:
            if not self._options.only_decides:
                self._lessen_violations()
            return False
        return effort.budget.timed and (effort.budget.expired() or this_pass.expired())

    def _enumerate(self, forms: Sequence[Subproblem], effort: Effort) -> bool:
        """Score every assignment of one of these forms of a problem, if that fits. Returns whether it is settled."""
        planned = self._enumerating.plan(
            forms, _ENUMERATION_SHARE * effort.left() if effort.budget.timed else effort.left()
        )
        if planned is None:
            return False
        subproblem = planned.subproblem
        if not (planned.is_quick or self.is_done()):
            self._stop_search()
            with effort.portion(
                _HEAD_START_SHARE * planned.seconds / max(effort.left(), planned.seconds)
            ) as head_start:
                self._search_briefly(subproblem, head_start, self.is_done)
            if self._incumbent.infeasible or (subproblem.is_solved and self._options.top == 1):
                return True
        return self._enumerating.run(planned)

    def _new_effort(self) -> Effort:
        budget = self._scheduler.budget
        share = 1 - listing_share(self._options, self._incumbent.problem, budget)
        return Effort(budget.share(share), _UNTIMED_THREADS * self._untimed_seconds)

    def _take_starts(self, roundings: Sequence[Integers]) -> None:
        self._incumbent.make_sure_of_an_answer()
        known = [values for _, values in self._incumbent.ranked(costs.STARTS)]
        self._whole.starts = [values.astype(np.int32) for values in (*known, *roundings)] + self._whole.starts
        del self._whole.starts[8 * costs.STARTS :]
        for subproblem in dict.fromkeys((self._whole, self._base, self._searched)):
            subproblem.inherit_starts()

    def _start_search(self, subproblem: Subproblem, effort: Effort) -> list[Group]:
        """Return the groups: the engines, the device's population, and a smaller problem's own provers."""
        landscape, named, machine = subproblem.landscape, self._options.engines, self._job.machine
        subproblem.inherit_starts()
        if not landscape.problem.entry_count or landscape.problem.largest_domain == 1:
            subproblem.lower_ceiling(subproblem.best.key, "search")
            subproblem.exchange()
            return []
        engines, seed = Engines(landscape), [self._job.seed, self._job.team.rank, next(self._searches)]
        seconds = effort.left() / (1 if effort.budget.timed else _UNTIMED_THREADS)
        groups = [self._scheduler.add(Group(subproblem, 1.0, effort, seed), engines.methods(seconds, named))]
        if machine.has_fast_device and "population" in (named or ["population"]):
            method = device_population(landscape, lambda ticks: machine.sweeper(engines.model, ticks), self._warn)
            on_device = Group(subproblem, 1.0, Effort(effort.budget, seconds), [*seed, 1])
            groups.append(self._scheduler.add(on_device, [method]))
        if subproblem not in (self._base, self._whole):
            groups.append(self._proving.start_on(subproblem))
        return groups

    def _stop_search(self) -> None:
        while self._groups:
            self._scheduler.remove(self._groups.pop())

    def _replace_search(self, subproblem: Subproblem, effort: Effort) -> None:
        self._stop_search()
        self._searched, self._groups = subproblem, self._start_search(subproblem, effort)

    def _polish_connected(self, effort: Effort, this_pass: Budget) -> None:
        if not self._groups:
            self._replace_search(self._searched, effort)

        def is_over() -> bool:
            is_late = effort.budget.timed and (effort.budget.expired() or this_pass.expired())
            return is_late or self.is_done() or self._searched.is_solved

        pruned: list[PrunedProblem] = []
        while not is_over():
            self._scheduler.run(lambda: is_over() or self._prune_into(pruned))
            if not pruned:
                return
            self._replace_search(pruned.pop(), effort)

    def _prune_into(self, pruned: list[PrunedProblem]) -> bool:
        """Add the problem of the promising values, if it is much smaller than the one that is being searched."""
        shared, problem = self._proving.shared, self._base.landscape.problem
        if not self._may_prune or (
            self._pruned_with[0] is shared.best_shift and self._pruned_with[1] is self._base.best
        ):
            return False
        self._pruned_with = (shared.best_shift, self._base.best)
        with surviving_lack_of_memory("pruning", self._warn):
            self._may_prune = False  # for good, if memory runs out
            if (alive := promising_literals(shared)) is not None:
                left = np.bincount(problem.variable_of[alive])
                if left[left > 1].sum() <= PRUNED_SHARE * self._searched.landscape.problem.literal_count:
                    pruned.append(PrunedProblem(self._base, alive))
            self._may_prune = True
        return bool(pruned)

    @cached_property
    def _components(self) -> list[Component]:
        """Smallest first. There are none if the problem is connected or has sums, or if a list of answers is wanted."""
        base, problem = self._base, self._base.landscape.problem
        seconds = (
            min(self._scheduler.budget.remaining(), costs.DEFAULT_SECONDS)
            if self._scheduler.budget.timed
            else self._untimed_seconds
        )
        most = most_parts(seconds, len(problem.clauses.literals) + problem.literal_count)
        if most > 1 and self._options.top == 1 and not problem.sums:
            with surviving_lack_of_memory("polishing the components", self._warn):
                return self._scheduler.budget.guard(
                    lambda: components_of(base, parts_of(problem, base.landscape.scopes, most))
                )
        return []

    def _polish_components(self, effort: Effort, this_pass: Budget) -> bool:
        """Return whether they took the whole pass. One that is far the largest is left to the search of the whole."""
        components = self._components
        if not components:
            return False
        has_dominant = components[-1].size > DOMINANT_PART * sum(it.size for it in components)
        with effort.portion(min(1.0, this_pass.remaining() / max(effort.left(), 1e-9))) as own:
            with own.portion(FIRST_ANSWERS_SHARE) as brief:
                self._polish_each(components[:-1] if has_dominant else components, brief)
            if not has_dominant:
                self._polish_each(components, own)
        return not has_dominant and this_pass.timed and this_pass.expired()

    def _polish_each(self, components: list[Component], effort: Effort) -> None:
        """Each gets time by its size. What a proved one leaves goes to the larger ones after it."""
        for place, component in enumerate(components):
            if effort.left() <= 0 or self.is_done():
                return
            component.exchange()
            if not component.is_solved:
                unsolved = sum(it.size for it in components[place:] if not it.is_solved)
                with effort.portion(component.size / unsolved) as own:
                    if not self._enumerate([component], own):
                        self._search_briefly(component, own, self.is_done)

    def _search_briefly(self, subproblem: Subproblem, effort: Effort, is_done: Callable[[], bool]) -> None:
        groups = self._start_search(subproblem, effort)
        try:
            self._scheduler.run(lambda: is_done() or not groups or not groups[0].has_work)
        finally:
            for group in groups:
                self._scheduler.remove(group)

    def _lessen_violations(self) -> None:
        """Presolve took the hard constraints for granted, and so may have cut off the least broken answers."""
        self._scheduler.remove_all()
        layout_seconds = engine_set_up_seconds(self._whole.landscape.problem.entry_count)
        seconds = max(_LESSENING_SECONDS, _LESSENING_LAYOUTS * layout_seconds)
        effort = Effort(self._scheduler.budget.within(seconds), seconds)
        if self._whole not in self._enumerating.enumerated and not self._enumerate([self._whole], effort):
            self._search_briefly(self._whole, effort, lambda: False)
