"""One solve, stage by stage. This is the only place in it where workers meet."""

import math

from gpukcsp.problem.model import Problem
from gpukcsp.relaxation.model import Relaxation
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.budget import Budget
from gpukcsp.runtime.limits import memory_budget
from gpukcsp.scheduling.scheduler import Scheduler
from gpukcsp.search.exhaustive.parts import least_seconds
from gpukcsp.solving.job import Job
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.passes import is_long, pass_seconds
from gpukcsp.solving.run import Run
from gpukcsp.solving.stages import preparing
from gpukcsp.solving.stages.enumerating import QUICK_ENUMERATION_SECONDS, Enumerating
from gpukcsp.solving.stages.forms import Forms, forms_of, start_second_form
from gpukcsp.solving.stages.listing import fill_top
from gpukcsp.solving.stages.polishing import Polishing
from gpukcsp.solving.stages.proving import Proving
from gpukcsp.solving.stages.relaxing import Relaxing
from gpukcsp.solving.stages.rounding import Rounding, rounding_set_up_seconds
from gpukcsp.solving.subproblems import WholeProblem
from gpukcsp.solving.trading import Trading

_LAYOUT_BYTES = 400  # for each literal of a clause: the layouts that tasks share, and the scratch that builds them
_MOST_SCHEMES = 6  # that rounding lays out
_EARLY_POLISH_SECONDS = 2.0  # for which polish waits for the roundings of a single long pass, and then runs without


def solve_in_stages(problem: Problem, options: SolveOptions, job: Job, run: Run, budget: Budget) -> None:
    """Problem ─relax→ vectors ─round→ millions of samples ─polish→ answers, with the provers beside them.

    All of them are tasks of one scheduler, and report to the incumbent. A long run makes several passes.
    """
    team = job.team
    if not team.anyone(options.top > 1 or run.incumbent.reason_to_stop() is None):
        return
    run.poll()
    budget = team.in_step(budget)
    if options.wants_only_the_answer and not team.anyone(not _enumerate_at_once(problem, options, job, run, budget)):
        return
    forms = forms_of(problem, options)
    literals = sum(form.entry_count for form in forms if form is not None)
    spare_memory = memory_budget() - costs.solve_bytes(literals, problem.literal_count) - _LAYOUT_BYTES * literals
    passes = team.once(lambda: pass_seconds(budget.remaining()) if options.is_open_ended else [math.inf])

    with Scheduler(budget, job.machine.threads, run.warnings.append, run.poll, spare_memory) as scheduler:
        scheduler.seconds = run.method_seconds
        stages = _Stages(scheduler, forms, options, job, run, first_pass=budget.within(passes[0]))
        for number, seconds in enumerate(passes):
            this_pass = budget.within(seconds)
            relaxation = stages.relax(this_pass, is_first=not number) if options.rounds else None
            roundings = stages.round(relaxation, this_pass) if options.rounds else []
            if options.polish:
                stages.polish(roundings, this_pass, is_last=seconds == math.inf)
            if seconds < math.inf and team.anyone(not run.cut_short or budget.expired()):
                break


def _enumerate_at_once(problem: Problem, options: SolveOptions, job: Job, run: Run, budget: Budget) -> bool:
    """Return whether the problem is so small that it is now solved, sooner than a relaxation could be set up."""
    seconds, incumbent = min(QUICK_ENUMERATION_SECONDS, budget.remaining() / 2), run.incumbent
    if least_seconds(problem.with_hidden) > seconds:
        return False
    with Scheduler(budget, job.machine.threads, run.warnings.append, run.poll) as scheduler:
        scheduler.seconds = run.method_seconds
        whole = WholeProblem(problem.with_hidden, incumbent, sends_answers=True)
        enumerating = Enumerating(scheduler, whole, options, job.machine, run.warnings.append)
        planned = enumerating.plan([whole], seconds)
        if planned is None or not planned.is_quick:
            return False
        with run.stage("polish"):
            enumerating.run(planned)
    return incumbent.top_is_exact


class _Stages:
    def __init__(
        self, scheduler: Scheduler, forms: Forms, options: SolveOptions, job: Job, run: Run, first_pass: Budget
    ) -> None:
        self._scheduler = scheduler
        self._options = options
        self._job = job
        self._run = run
        warn = run.warnings.append

        has_prompt_bound = preparing.has_prompt_bound(forms.first, first_pass.within(costs.DEFAULT_SECONDS))
        self._whole = whole = preparing.whole_problem(forms.first, run, options.polish, has_prompt_bound)
        if options.polish and first_pass.timed and options.engines is None and options.rounds:
            preparing.find_first_answer(
                scheduler, whole, first_pass.within(costs.DEFAULT_SECONDS), [job.seed, job.team.rank]
            )
        base = (
            preparing.presolved_problem(scheduler, whole, run.incumbent, warn)
            if options.polish and options.top == 1
            else whole
        )
        self._proving = Proving(scheduler, base, options, job)
        if not has_prompt_bound and job.team.rank == 0:
            self._proving.add_free_bound(whole)
        self._relaxing = Relaxing(scheduler, whole, self._proving, options, job)
        self._rounding = Rounding(scheduler, whole, options, job, run)
        self._polishing = Polishing(scheduler, whole, self._proving, options, job, warn)
        self._trading = Trading(job.team, run.incumbent, scheduler)
        self._second_form, self._second_proving = forms.second, list[Proving]()
        if options.polish and first_pass.timed and options.rounds:
            self._search_before_rounding(first_pass)

    def _search_before_rounding(self, first_pass: Budget) -> None:
        """Polish need not wait where the SDP leaves threads idle, or where the first roundings are far off."""
        if self._whole.landscape.problem.sums and self._options.is_open_ended:
            self._polishing.start_early(first_pass.within(costs.DEFAULT_SECONDS / 4), delay=0.0)
        elif is_long(first_pass):
            self._polishing.start_early(first_pass.within(2 * _EARLY_POLISH_SECONDS), delay=_EARLY_POLISH_SECONDS)
        elif self._options.is_open_ended and self._scheduler.width > 2 and self._relaxing.leaves_threads_free:
            self._polishing.start_early(first_pass, delay=0.0)

    def _start_second_form(self) -> None:
        problem, self._second_form = self._second_form, None
        if problem is not None and self._run.incumbent.reason_to_stop() is None:
            self._run.incumbent.make_sure_of_an_answer()
            arguments = (self._whole, self._proving.shared.subproblem, problem, self._options, self._job)
            if proving := start_second_form(self._scheduler, *arguments, self._run.warnings.append):
                self._second_proving.append(proving)

    def relax(self, this_pass: Budget, is_first: bool) -> Relaxation | None:
        """The first worker solves it, and the others go on with their tasks. None if there are no new vectors."""
        run, team, relaxation = self._run, self._job.team, None

        def solve() -> Relaxation | None:
            with self._trading.stage():
                return self._relaxing.first(this_pass) if is_first else self._relaxing.again(this_pass)

        with run.stage("relax"):
            if team.rank:
                with self._trading.stage():
                    self._trading.work_while_waiting()
            relaxation = team.once(solve)
            if relaxation is not None:
                run.relaxation = relaxation.summary()
                run.replace_warnings("relaxation", () if self._job.given else relaxation.warnings)
            if not self._options.polish:
                self._proving.start()
                if this_pass.timed:  # or their layouts and those of the schemes would take their memory at once
                    literals = self._whole.landscape.problem.entry_count
                    self._proving.postpone(_MOST_SCHEMES * rounding_set_up_seconds(literals))
                else:  # beside rounding, they would get a turn for each of its ever longer rounds
                    self._prove()
        return relaxation

    def round(self, relaxation: Relaxation | None, this_pass: Budget) -> list[Int64s]:
        roundings: list[Int64s] = []
        with self._run.stage("round"):
            with self._job.team.together():
                roundings = self._rounding.draw(relaxation, this_pass)
            if not self._options.polish and this_pass.timed:
                self._prove()
        return roundings

    def _prove(self) -> None:
        """Where there is no polish, run the provers until each has stalled once."""
        incumbent = self._run.incumbent

        def is_over() -> bool:
            have_stalled = all(it.have_all_stalled for it in (self._proving, *self._second_proving))
            return incumbent.infeasible or incumbent.reason_to_stop() is not None or have_stalled

        with self._trading.stage():
            self._start_second_form()
            self._scheduler.run(is_over)

    def polish(self, roundings: list[Int64s], this_pass: Budget, is_last: bool) -> None:
        run, team, top = self._run, self._job.team, self._options.top
        with run.stage("polish"), self._trading.stage():
            run.cut_short = False
            self._start_second_form()
            other_forms = [proving.shared.subproblem for proving in self._second_proving]
            run.cut_short = self._polishing.polish([*run.starts, *team.own_part(roundings)], this_pass, other_forms)
            if top > 1 and not run.incumbent.top_is_exact and (is_last or not run.cut_short):
                self._scheduler.remove_all()
                self._scheduler.call(self._whole, "listing", self._fill_top)

    def _fill_top(self) -> None:
        run, seed = self._run, [self._job.seed, self._job.team.rank]
        fill_top(
            self._whole.landscape, run.incumbent, self._options.top, seed, self._scheduler.budget, run.warnings.append
        )
