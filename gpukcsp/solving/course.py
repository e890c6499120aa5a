"""The whole course of a solve: the pipeline, what `initial` adds around it, and the search for a conflict."""

from collections.abc import Callable

from gpukcsp.conflicts.suspects import Conflict
from gpukcsp.problem.fixing import UNSET
from gpukcsp.problem.model import Problem
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.runtime.budget import clock
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.runtime.sat import encoding_seconds
from gpukcsp.solving import staying_close
from gpukcsp.solving.explaining import Explaining
from gpukcsp.solving.job import Job
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.pipeline import solve_in_stages
from gpukcsp.solving.run import Run
from gpukcsp.solving.side_solves import SideSolver

_LEAST_PATIENCE_SECONDS = 5.0  # after an early proof, fewer changes are sought this long, or as long as the proof took


class Course:
    """Among workers, the first does the side solves for all."""

    def __init__(self, as_given: Problem, problem: Problem, options: SolveOptions, job: Job, run: Run) -> None:
        """problem: `as_given`, perhaps with some variables fixed."""
        self._as_given = as_given
        self._problem = problem
        self._options = options
        self._job = job
        self._run = run
        self._solver = SideSolver(options, job, run)

    def follow(self) -> None:
        run, began, budget = self._run, clock.now(), self._run.budget
        initial = run.incumbent.initial if self._options.polish else None
        if initial is not None:
            self._offer_from_first_worker("completion", lambda: self._completed(initial))
            kept_back = staying_close.fewest_changes_seconds(run.incumbent.problem, budget)
            budget = budget.within(budget.remaining() - kept_back)
        solve_in_stages(self._problem, self._options, self._job, run, budget)
        if initial is not None:
            seconds = max(_LEAST_PATIENCE_SECONDS, clock.now() - began)
            self._offer_from_first_worker("fewest_changes", lambda: self._nearest(initial, seconds))
        if self._job.team.once(lambda: run.incumbent.status == "infeasible"):
            run.conflict = self._job.team.once(self._conflict)

    def _conflict(self) -> Conflict | None:
        run, problem = self._run, self._run.incumbent.problem
        run.announce("conflict")
        if (~problem.satisfiable_alone).any() or encoding_seconds(problem.entry_count) >= run.budget.remaining():
            return None
        with run.timing("conflict"), surviving_lack_of_memory("the method conflict", run.warnings.append):
            Explaining(run, self._as_given.with_hidden, self._solver).shrink_conflict()
        return run.conflict

    def _offer_from_first_worker(self, method: str, find: Callable[[], Int32s | None]) -> None:
        def attempt() -> Int32s | None:
            with surviving_lack_of_memory(f"the method {method}", self._run.warnings.append):
                return find()
            return None

        if (values := self._job.team.once(attempt)) is not None:
            self._run.starts.insert(0, values)
            self._run.incumbent.offer(values, method)

    def _completed(self, initial: Int64s) -> Int32s | None:
        run, problem = self._run, self._run.incumbent.problem
        if (initial[: len(initial) - problem.hides_last] != UNSET).all():
            return None
        with run.timing("completion"):
            return staying_close.completed(problem, initial, self._solver, run.budget)

    def _nearest(self, initial: Int64s, seconds: float) -> Int32s | None:
        run, incumbent = self._run, self._run.incumbent
        if incumbent.infeasible or not incumbent.changes_in(incumbent.ranked(1)[0][1]):
            return None
        with run.timing("fewest_changes"):
            if (values := staying_close.relabelled(incumbent.problem, initial, incumbent.ranked(1)[0][1])) is not None:
                incumbent.offer(values, "fewest_changes")
            best = incumbent.ranked(1)[0][1]
            if run.budget.expired() or not incumbent.changes_in(best):
                return best
            is_in_a_hurry = incumbent.reason_to_stop() in ("target", "gap")
            budget = run.budget.within(costs.ALWAYS_AFFORDABLE_SECONDS if is_in_a_hurry else seconds)
            return staying_close.with_fewest_changes(
                incumbent.problem, initial, [best, *run.starts], self._solver, budget
            )
