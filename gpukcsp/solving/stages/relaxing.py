"""The first stage: a short round of cost shifting for beliefs, and then vectors to round. Each proves a bound."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gpukcsp.bounds.beliefs import beliefs_of
from gpukcsp.bounds.state import ProverState
from gpukcsp.relaxation.choice import SolverOptions, useful_seconds
from gpukcsp.relaxation.model import Relaxation, no_relaxation, proven_gain_bound, with_beliefs
from gpukcsp.relaxation.relax import relax_within
from gpukcsp.rounding.schemes import SCHEMES_WITH_CLAUSE_GUARANTEES
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float64s
from gpukcsp.runtime.budget import Budget, OutOfTime, clock
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.stages.frame import Frame
from gpukcsp.solving.stages.proving import Provers


def relax_stage(
    given: Relaxation | None,
    provers: Provers,
    options: SolveOptions,
    solver: SolverOptions,
    budget: Budget,
    frame: Frame,
    poll: Callable[[], None],
) -> Relaxation:
    incumbent, problem = frame.incumbent, frame.incumbent.problem
    relaxation = given or no_relaxation(problem)
    if given is None and options.sdp != "none":
        share = costs.RELAX_SHARE_BEFORE_POLISH if options.polish else costs.RELAX_SHARE_WITHOUT_POLISH
        deadline = budget.share(share * (1 - options.top_share(problem, budget))).deadline
        beliefs = _first_round(provers, options, budget, poll)
        if _any_vectors_will_do(options) and beliefs is not None and _shifting_suits_better(provers.panel.desk):
            deadline = min(deadline, clock.now() + costs.ALWAYS_AFFORDABLE_SECONDS)
            wanted = useful_seconds(problem, solver.solver_for(problem)) <= costs.ALWAYS_AFFORDABLE_SECONDS
        else:
            wanted = True
        if options.polish and (problem.has_hard or problem.clauses.longest <= 2):
            provers.begin_early()  # the SDP then has little to give, or no use for a second thread
        if wanted:
            relaxation = _vectors(options, solver, budget, deadline, incumbent, poll)
        relaxation = with_beliefs(relaxation, None if beliefs is None else frame.widened_beliefs(beliefs))
    incumbent.tighten(proven_gain_bound(relaxation, problem), "sdp")
    if not options.polish:
        provers.work_alone(poll)
    return relaxation


def _thoroughness(options: SolveOptions) -> float:
    return costs.THOROUGHNESS_BEFORE_POLISH if options.polish else costs.THOROUGHNESS_WITHOUT_POLISH


def _any_vectors_will_do(options: SolveOptions) -> bool:
    return options.sdp == "auto" and options.rank is None and options.scheme in ("auto", "marginal")


def _first_round(provers: Provers, options: SolveOptions, budget: Budget, poll: Callable[[], None]) -> Float64s | None:
    def shift() -> Float64s | None:
        seconds = costs.first_round_seconds(budget.remaining(), _thoroughness(options))
        provers.panel.shift_briefly(budget, seconds, provers.allowed_seconds)
        return beliefs_of(provers.panel.desk)

    with contextlib.suppress(OutOfTime):
        return budget.guard(shift, poll)
    return None


def _shifting_suits_better(desk: ProverState) -> bool:
    """It has nearly closed the gap, or the tables are on pairs of large domains, where the SDP is far looser."""
    problem = desk.landscape.problem
    at_stake = min(desk.best_loss, desk.cases.worst_loss - desk.best_loss)
    nearly_closed = desk.best_loss - desk.proven_loss <= costs.NEEDLESS_SDP_GAP * at_stake
    large_domains = problem.literal_count > costs.NEEDLESS_SDP_DOMAIN * problem.variable_count
    return nearly_closed or (problem.clauses.longest <= 2 and large_domains)


def _vectors(
    options: SolveOptions,
    solver: SolverOptions,
    budget: Budget,
    deadline: float,
    incumbent: Incumbent,
    poll: Callable[[], None],
) -> Relaxation:
    solver = replace(solver, needs_clause_values=options.scheme in SCHEMES_WITH_CLAUSE_GUARANTEES)
    share = max(0.0, deadline - clock.now()) / max(budget.remaining(), 1e-9) if budget.timed else 1.0
    solve = partial(
        relax_within,
        incumbent.problem,
        thoroughness=_thoroughness(options),
        share=share,
        report=partial(incumbent.tighten, by="sdp"),
    )
    if not (options.polish and _any_vectors_will_do(options)):
        return solve(solver, budget, poll=poll)

    # Here the SDP serves only to end the run sooner, so it gives up when it cannot, or when the run is done.
    solver, own = replace(solver, bound_to_beat=incumbent.gain_bound), replace(budget, stop=threading.Event())

    def is_done() -> bool:
        return budget.timed and options.top == 1 and incumbent.reason_to_stop() is not None

    def watch() -> None:
        poll()
        if budget.stop.is_set() or is_done():
            own.stop.set()

    if budget.stop.is_set():
        own.stop.set()
    relaxation = solve(solver, own, poll=watch)
    return replace(relaxation, warnings=()) if is_done() else relaxation
