"""The last stage: local search from the best roundings, with the provers beside it."""

from collections.abc import Callable, Sequence

import numpy as np

from gpukcsp.errors import Warn
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.budget import Budget, Effort
from gpukcsp.search.landscape import Landscape
from gpukcsp.search.neighbours import neighbours
from gpukcsp.search.polish import Means, polish
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.stages.field import Field
from gpukcsp.solving.stages.proving import Provers
from gpukcsp.solving.stages.scoring import batches_in_time


def polish_stage(
    roundings: Sequence[Int64s],
    landscape: Landscape,
    provers: Provers,
    options: SolveOptions,
    means: Means,
    seed: list[int],
    done: Callable[[], bool],
    budget: Budget,
    incumbent: Incumbent,
    warn: Warn,
) -> bool:
    """Returns whether the clock ended the search."""
    problem = incumbent.problem
    untimed_seconds = costs.untimed_polish_seconds(len(problem.clauses.literals))
    ran_out = False
    if not done():
        kept_back = 0 if options.top == 1 else costs.NEIGHBOURS_SHARE + options.top_share(problem, budget)
        effort = Effort(budget.share(1 - kept_back), untimed_seconds)
        incumbent.make_sure_of_an_answer()
        field: Field | None = Field(landscape, options.top == 1, provers, incumbent)
        while field is not None:
            polish(field.landscape, field.starts(roundings), effort, means, seed, field.listener(done, warn))
            field = field.narrower if effort.left() > 0 and not done() else None
        ran_out = budget.timed and effort.budget.expired()
    if options.top > 1:
        best = [values for _, values in incumbent.ranked(costs.NEIGHBOURED_ANSWERS)]
        effort = Effort(budget.share(costs.FINDING_NEIGHBOURS_SHARE), untimed_seconds)
        for rows in batches_in_time(neighbours(landscape, best, options.top, effort), problem, budget, warn):
            incumbent.take(rows, problem.scores(np.array(rows)))
    return ran_out
