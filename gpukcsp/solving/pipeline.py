"""One solve, stage by stage. This is the only place in it where workers meet."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cache, partial

from gpukcsp.problem.model import Problem
from gpukcsp.problem.ranking import rank
from gpukcsp.relaxation.model import proven_gain_bound
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.budget import Budget
from gpukcsp.runtime.limits import is_out_of_memory
from gpukcsp.runtime.workers import Team
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.job import Job
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.run import Run
from gpukcsp.solving.stages.polishing import polish_stage
from gpukcsp.solving.stages.relaxing import relax_stage
from gpukcsp.solving.stages.rounding import Crew, Rounded, round_stage


def solve_in_stages(problem: Problem, options: SolveOptions, job: Job, run: Run) -> None:
    """Problem ─relax→ vectors ─round→ millions of samples ─polish→ answers, all of which report to the incumbent."""
    machine, team, seed, solver, relaxation = job
    incumbent, budget, warn = run.incumbent, team.in_step(run.budget), run.warnings.append
    ranking = cache(partial(rank, problem))  # made by the first stage that needs it, on its own thread and time
    starts: list[Int64s] = []
    if not team.anyone(options.top > 1 or incumbent.reason_to_stop() is None):
        return

    with run.stage("relax"):
        if relaxation is None:
            relaxation = team.once(lambda: relax_stage(problem, options, solver, run.budget, incumbent, run.poll))
            run.warnings += relaxation.warnings
        run.relaxation = relaxation.summary()
        incumbent.tighten(proven_gain_bound(relaxation, problem))

    with run.stage("round"), team.together():
        crew = Crew(team.split, team.anyone, team.agreed)

        def draw() -> Rounded:
            return round_stage(
                relaxation, ranking(), options, machine.backend, seed, crew, budget, incumbent, run.drawn, warn
            )

        starts, run.cut_short = budget.guard(partial(machine.on_a_sound_device, draw), run.poll)

    if options.polish:
        with run.stage("polish"), _racing(team, incumbent, budget) as done:
            own_starts, own_seed = team.own_part(starts), [seed, team.rank]

            def search() -> bool:
                return polish_stage(
                    own_starts, ranking(), options, machine.threads, own_seed, done, budget, incumbent, warn
                )

            run.cut_short = budget.guard(search, run.poll)


@contextlib.contextmanager
def _racing(team: Team, incumbent: Incumbent, budget: Budget) -> Iterator[Callable[[], bool]]:
    """Every worker searches on its own until the function that is yielded says to stop. Then all pool their answers."""

    def reached() -> bool:
        return incumbent.reason_to_stop() is not None

    def done() -> bool:
        return team.anyone_done(reached()) if budget.timed else reached()  # or the work would not be fixed

    def pool_answers() -> None:
        if team.alone:
            return
        if budget.timed:
            team.finish_voting(reached())
        for ranked, gain_bound in team.gather((incumbent.ranked(), incumbent.proven_gain_bound())):
            incumbent.tighten(gain_bound)
            incumbent.take([values for _, values in ranked], [score for score, _ in ranked])

    try:
        yield done
    except Exception as error:
        if is_out_of_memory(error):
            pool_answers()
        raise
    pool_answers()
