"""The first stage: vectors to round, and a bound."""

from collections.abc import Callable
from dataclasses import replace

from gpukcsp.problem.model import Problem
from gpukcsp.relaxation.choice import SolverOptions
from gpukcsp.relaxation.model import Relaxation
from gpukcsp.relaxation.relax import relax_within
from gpukcsp.rounding.schemes import SCHEMES_WITH_CLAUSE_GUARANTEES
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.options import SolveOptions


def relax_stage(
    problem: Problem,
    options: SolveOptions,
    solver: SolverOptions,
    budget: Budget,
    incumbent: Incumbent,
    poll: Callable[[], None],
) -> Relaxation:
    if options.polish:
        share, thoroughness = costs.RELAX_SHARE_BEFORE_POLISH, costs.THOROUGHNESS_BEFORE_POLISH
    else:
        share, thoroughness = costs.RELAX_SHARE_WITHOUT_POLISH, costs.THOROUGHNESS_WITHOUT_POLISH
    share *= 1 - options.top_share(problem, budget)
    solver = replace(
        solver,
        needs_clause_values=options.scheme in SCHEMES_WITH_CLAUSE_GUARANTEES,
        for_bound=options.polish and options.scheme == "auto" and options.sdp == "auto",
    )
    return relax_within(problem, solver, budget, thoroughness, share, incumbent.tighten, poll)
