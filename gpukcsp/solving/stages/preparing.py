"""Before the relaxation: the whole problem's keys, a first answer, the free bound, and presolve."""

import contextlib
from functools import partial

import numpy as np

from gpukcsp.bounds.free import free_bound_seconds, free_ceiling
from gpukcsp.errors import Warn
from gpukcsp.presolve.presolved import Presolved, presolve_step_seconds
from gpukcsp.presolve.steps import Infeasible
from gpukcsp.problem.model import Problem
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget, Effort, OutOfTime
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.scheduling.scheduler import Scheduler
from gpukcsp.scheduling.shares import Group
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.search.descent import descent_method
from gpukcsp.search.weighting.cover import Cover
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.run import Run
from gpukcsp.solving.subproblems import PresolvedProblem, WholeProblem

_PROMPT_BOUND_SECONDS = 0.3  # a free bound that takes no longer is computed even if the time limit has passed
_PROMPT_BOUND_SHARE = 0.15  # of the first pass, which it may take otherwise
_DESCENT_SHARE = 0.02  # of the first pass, before anything else starts; it goes on beside the rest
UNTIMED_PRESOLVE_SECONDS = 1.0
LEAST_PRESOLVE_GAIN = 0.02  # of the literals; with less, the problem is searched as it stands


def has_prompt_bound(problem: Problem, first_pass: Budget) -> bool:
    """Whether the free bound comes before all else. Otherwise it is one of the provers."""
    return free_bound_seconds(problem) <= max(_PROMPT_BOUND_SECONDS, _PROMPT_BOUND_SHARE * first_pass.remaining())


def whole_problem(problem: Problem, run: Run, sends_answers: bool, with_free_bound: bool) -> WholeProblem:
    def lay_out() -> WholeProblem:
        whole = WholeProblem(problem, run.incumbent, sends_answers)
        if with_free_bound:
            with surviving_lack_of_memory("cost shifting", run.warnings.append), run.timing("free_shift"):
                whole.lower_ceiling(free_ceiling(whole.landscape), "free_shift")
        whole.exchange()
        return whole

    try:
        return (Budget(stop=run.budget.stop) if with_free_bound else run.budget).guard(lay_out, run.poll)
    except MemoryError:
        run.incumbent.make_sure_of_an_answer()
        raise


def find_first_answer(scheduler: Scheduler, whole: WholeProblem, first_pass: Budget, seed: list[int]) -> None:
    """Start the descent, so that there is an answer before any layout is built."""
    group = Group(whole, 1.0, Effort(scheduler.budget, 0.0), seed)
    scheduler.add(group, [descent_method(whole.landscape)])
    head_start = first_pass.share(_DESCENT_SHARE)
    scheduler.run(lambda: head_start.expired() and whole.incumbent.best is not None)


def presolved_problem(scheduler: Scheduler, whole: Subproblem, incumbent: Incumbent, warn: Warn) -> Subproblem:
    """Return the presolved problem, or the whole if presolve gains little."""
    problem = whole.landscape.problem
    effort = Effort(scheduler.budget.share(costs.PRESOLVE_SHARE), UNTIMED_PRESOLVE_SECONDS)
    if incumbent.infeasible or presolve_step_seconds(problem.entry_count) > effort.left():
        return whole
    smaller = None
    try:
        with contextlib.suppress(OutOfTime), surviving_lack_of_memory("presolve", warn):
            smaller = scheduler.call(whole, "presolve", partial(_presolve, whole, effort))
    except Infeasible:
        incumbent.tighten(None, "presolve")
    if smaller is None:
        return whole
    if not smaller.landscape.problem.variable_count:
        smaller.offer_values(np.zeros(0, np.int32), "presolve")
    smaller.exchange()
    return whole if incumbent.infeasible else smaller


def _presolve(whole: Subproblem, effort: Effort) -> PresolvedProblem | None:
    landscape = whole.landscape
    presolved = Presolved(landscape.problem, landscape.ranking)
    presolved.shrink(effort, keeps_clauses=not landscape.problem.sums and Cover.of(landscape) is not None)
    problem = presolved.problem
    if problem.literal_count >= (1 - LEAST_PRESOLVE_GAIN) * landscape.problem.literal_count and len(
        problem.sums
    ) == len(landscape.problem.sums):
        return None
    if not problem.satisfiable_alone.all():
        raise Infeasible
    smaller = PresolvedProblem(whole, presolved)
    smaller.tighten(problem.trivial_gain_bound, "presolve")
    return smaller
