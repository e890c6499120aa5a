"""The last stage: local search from the best roundings, with the provers beside it."""

from collections.abc import Sequence

from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.runtime.budget import Budget, Effort
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.search.polish import Aside, Listener, polish
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.stages.apart import Search, polish_apart
from gpukcsp.solving.stages.field import Field
from gpukcsp.solving.stages.frame import Frame
from gpukcsp.solving.stages.listing import fill_top, listing_share
from gpukcsp.solving.stages.proving import Provers


def polish_stage(
    roundings: Sequence[Int64s], frame: Frame, provers: Provers, options: SolveOptions, search: Search, budget: Budget
) -> bool:
    """Returns whether the clock ended the search."""
    incumbent, problem = frame.incumbent, frame.incumbent.problem
    untimed_seconds = costs.untimed_polish_seconds(len(problem.clauses.literals))
    ran_out = False
    if not search.done():
        incumbent.make_sure_of_an_answer()
        starts, share = [frame.narrowed(values) for values in roundings], 1 - listing_share(options, problem, budget)
        effort = Effort(budget.share(share), untimed_seconds)
        _search(frame, starts, provers, options.top == 1, effort, search)
        if options.top > 1 and budget.timed and incumbent.status == "unknown":  # a first answer matters most
            effort = Effort(budget.share(share), untimed_seconds)
            _search(frame, starts, provers, False, effort, search)
        if incumbent.infeasible and frame.landscape is not frame.whole:
            _lessen_violations(Frame(frame.whole, incumbent), Effort(effort.budget, untimed_seconds), search)
        ran_out = budget.timed and effort.budget.expired()
    if options.top > 1:
        fill_top(frame.whole, incumbent, options.top, search, budget)
    return ran_out


def _search(
    frame: Frame, starts: list[Int32s], provers: Provers, wants_one: bool, effort: Effort, search: Search
) -> None:
    means, seed, done, warn = search
    if wants_one:
        with surviving_lack_of_memory("polishing the parts", warn):
            polish_apart(frame, starts, provers, effort, search)
    field: Field | None = Field(frame, wants_one, provers)
    while field is not None:
        polish(field.landscape, field.starts(starts), effort, means, seed, field.listener(done, warn))
        field = field.narrower if effort.left() > 0 and not done() else None


def _lessen_violations(whole: Frame, effort: Effort, search: Search) -> None:
    """Presolve took the hard constraints for granted, and so may have cut off the least broken answers."""
    listener = Listener(
        search.done, whole.offer_found, lambda key: None, search.warn, lambda seconds: Aside(infeasible=True)
    )
    polish(whole.landscape, [whole.best_values()], effort, search.means, search.seed, listener)
