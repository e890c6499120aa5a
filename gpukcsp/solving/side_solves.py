"""Solves of derived problems, which serve the main one and are never reported as such."""

import contextlib
import contextvars
import math
from collections.abc import Sequence
from dataclasses import replace

from gpukcsp.problem.model import Problem
from gpukcsp.runtime.arrays import Integers
from gpukcsp.runtime.budget import Budget, OutOfTime, clock
from gpukcsp.runtime.workers import Team
from gpukcsp.solving.incumbent import Incumbent, log
from gpukcsp.solving.job import Job
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.pipeline import solve_in_stages
from gpukcsp.solving.run import Run

_is_aside = contextvars.ContextVar("is_aside", default=False)
log.addFilter(lambda _: not _is_aside.get())  # a side solve's scores would mean nothing to the user


class SideSolver:
    """It presolves, polishes and proves, on this worker alone. It neither relaxes nor rounds."""

    def __init__(self, options: SolveOptions, job: Job, run: Run) -> None:
        defaults = replace(
            options, samples=None, scheme="auto", sdp="auto", rank=None, relaxation=None, sampling="auto"
        )
        self._options = replace(defaults, distributed=False, polish=True, top=1, rounds=False)
        self._job = job._replace(team=Team(distributed=False, budget=run.budget), given=None)
        self._run = run

    def solve(self, problem: Problem, budget: Budget, starts: Sequence[Integers] = ()) -> Incumbent:
        """The budget must share the main run's stop flag. An answer is in hand whatever happens."""
        return contextvars.copy_context().run(self._solve, problem, self._options, budget, starts)

    def decide(self, problem: Problem, budget: Budget) -> Incumbent:
        """Stop as soon as it is known whether the hard constraints can hold."""
        options = replace(self._options, engines=None, only_decides=True)
        return contextvars.copy_context().run(self._solve, problem, options, budget, ())

    def _solve(self, problem: Problem, options: SolveOptions, budget: Budget, starts: Sequence[Integers]) -> Incumbent:
        _is_aside.set(True)
        incumbent = Incumbent(
            problem, keep=1, target=-problem.signed(math.inf) if options.only_decides else None, began=clock.now()
        )
        for values in starts:
            incumbent.offer(values, "initial")
        run = Run(incumbent, options, budget, clock.now(), callback=lambda _: self._run.poll())
        run.starts = list(starts)
        with contextlib.suppress(OutOfTime):
            solve_in_stages(problem, options, self._job, run, budget)
        self._run.warnings += run.warnings
        incumbent.make_sure_of_an_answer()
        return incumbent
