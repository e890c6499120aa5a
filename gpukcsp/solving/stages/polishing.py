"""The last stage: local search from the best roundings.

A prover that is to run beside it needs only the incumbent: `tighten` may be called from any thread, and `done` then
ends the search as soon as the bound meets the answer.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gpukcsp.errors import Warn
from gpukcsp.problem.ranking import Ranking
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.budget import Budget, Effort
from gpukcsp.search.landscape import Found, Landscape
from gpukcsp.search.neighbours import neighbours
from gpukcsp.search.polish import Listener, polish
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.stages.scoring import batches_in_time, score_by_key


def polish_stage(
    roundings: Sequence[Int64s],
    ranking: Ranking,
    options: SolveOptions,
    threads: int,
    seed: list[int],
    done: Callable[[], bool],
    budget: Budget,
    incumbent: Incumbent,
    warn: Warn,
) -> bool:
    """Returns whether the clock ended the search."""
    problem = incumbent.problem
    landscape = Landscape(problem, ranking)
    untimed_seconds = costs.untimed_polish_seconds(len(problem.clauses.literals))

    def on_found(found: Found) -> None:
        incumbent.offer(found.values, score_by_key(problem, ranking, found.values, found.key))

    def on_ceiling(key: int) -> None:
        incumbent.tighten(ranking.gain_bound(key))

    ran_out = False
    if not done():
        kept_back = 0 if options.top == 1 else costs.NEIGHBOURS_SHARE + options.top_share(problem, budget)
        effort = Effort(budget.share(1 - kept_back), untimed_seconds)
        incumbent.make_sure_of_an_answer()
        known = [values for _, values in incumbent.ranked(costs.STARTS)]
        known += [values.astype(np.int32) for values in roundings]
        starts = {values.tobytes(): values for values in known}
        polish(landscape, list(starts.values()), effort, threads, seed, Listener(done, on_found, on_ceiling, warn))
        ran_out = budget.timed and effort.budget.expired()
    if options.top > 1:
        best = [values for _, values in incumbent.ranked(costs.NEIGHBOURED_ANSWERS)]
        effort = Effort(budget.share(costs.FINDING_NEIGHBOURS_SHARE), untimed_seconds)
        for rows in batches_in_time(neighbours(landscape, best, options.top, effort), problem, budget, warn):
            incumbent.take(rows, problem.scores(np.array(rows)))
    return ran_out
