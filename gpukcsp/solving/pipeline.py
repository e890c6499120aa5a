"""One solve, stage by stage. This is the only place in it where workers meet."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.model import Problem
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.budget import Budget, OutOfTime
from gpukcsp.runtime.limits import is_out_of_memory, surviving_lack_of_memory
from gpukcsp.runtime.workers import Team
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.job import Job
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.run import Run
from gpukcsp.solving.stages.apart import Search
from gpukcsp.solving.stages.frame import Frame, presolved_frame
from gpukcsp.solving.stages.polishing import polish_stage
from gpukcsp.solving.stages.proving import Provers, panel_for, take_free_bound
from gpukcsp.solving.stages.relaxing import relax_stage
from gpukcsp.solving.stages.rounding import Crew, Rounded, round_stage


def solve_in_stages(problem: Problem, options: SolveOptions, job: Job, run: Run) -> None:
    """Problem ─relax→ vectors ─round→ millions of samples ─polish→ answers, with the provers beside them.

    All of them report to the incumbent.
    """
    machine, team, seed, solver, relaxation = job
    incumbent, budget, warn = run.incumbent, team.in_step(run.budget), run.warnings.append
    starts: list[Int64s] = []
    if not team.anyone(options.top > 1 or incumbent.reason_to_stop() is None):
        return
    landscape = _landscape_with_free_bound(problem, run)
    frame = _frame_for(landscape, options, run)
    panel = panel_for(frame, options, seed, team.rank == 0, warn)

    with Provers(panel, run.budget, machine.threads) as provers:
        with run.stage("relax"):
            relax = partial(relax_stage, job.given, provers, options, solver, run.budget, frame, run.poll)
            relaxation = team.once(relax)
            run.relaxation = relaxation.summary()
            run.warnings += () if job.given else relaxation.warnings
            incumbent.tighten(*team.once(incumbent.proof))

        with run.stage("round"), team.together():
            crew, ranking = Crew(team.share_out, team.anyone, team.agreed), landscape.ranking

            def draw() -> Rounded:
                return round_stage(
                    relaxation, ranking, options, machine.backend, seed, crew, budget, incumbent, run.drawn, warn
                )

            starts, run.cut_short = budget.guard(partial(machine.on_a_sound_device, draw), run.poll)

        if options.polish:
            with run.stage("polish"), _racing(team, incumbent, budget) as done:
                search = Search(machine.means(options.engines), [seed, team.rank], done, warn)
                polish = partial(polish_stage, team.own_part(starts), frame, provers, options, search, budget)
                run.cut_short = budget.guard(polish, run.poll)


def _landscape_with_free_bound(problem: Problem, run: Run) -> Landscape:
    """However short the time limit is."""

    def lay_out() -> Landscape:
        landscape = Landscape(problem, rank(problem))
        with surviving_lack_of_memory("cost shifting", run.warnings.append):
            take_free_bound(landscape, run.incumbent)
        return landscape

    try:
        return Budget(stop=run.budget.stop).guard(lay_out, run.poll)
    except MemoryError:
        run.incumbent.make_sure_of_an_answer()
        raise


def _frame_for(whole: Landscape, options: SolveOptions, run: Run) -> Frame:
    if options.polish and options.top == 1:
        with contextlib.suppress(OutOfTime):
            return run.budget.guard(
                partial(presolved_frame, whole, run.incumbent, run.budget, run.warnings.append), run.poll
            )
    return Frame(whole, run.incumbent)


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
        for ranked, proof in team.gather((incumbent.ranked(), incumbent.proof())):
            incumbent.tighten(*proof)
            incumbent.take([values for _, values in ranked], [score for score, _ in ranked])

    try:
        yield done
    except Exception as error:
        if is_out_of_memory(error):
            pool_answers()
        raise
    pool_answers()
