"""The search for the conflict of an infeasible problem: which solvers are asked, and in what order."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpukcsp.conflicts.messages import Question, Verdict
from gpukcsp.conflicts.rows import hard_rows
from gpukcsp.conflicts.shrinking import Decider, Shrinking
from gpukcsp.conflicts.suspects import Conflict, Suspects
from gpukcsp.problem.fixing import UNSET, Fixing
from gpukcsp.problem.model import Problem
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Effort, OutOfTime
from gpukcsp.runtime.children import ChildFailed, ChildWork, reports_of_child
from gpukcsp.runtime.sat import SatUnavailable, require_sat
from gpukcsp.solving.run import Run
from gpukcsp.solving.side_solves import SideSolver
from gpukcsp.solving.stages.forms import forms_by_size

_UNTIMED_SECONDS = 5.0
_MOST_ENUMERATED = 2**20  # assignments; a problem with fewer is done before a child process could start
_SIDE_SOLVE_SECONDS = 0.5  # times the patience
_TINY_SOLVE_SECONDS = 0.005
_PATIENCE_GROWTH = 4
_MOST_PATIENCE = 2**14  # the solvers' limits are 32-bit numbers


class _Solver(NamedTuple):
    start: Callable[[], contextlib.AbstractContextManager[Decider]]
    gives_cores: bool


class Explaining:
    """The solvers take turns, with growing patience. However that ends, `run.conflict` gets what they reached."""

    def __init__(self, run: Run, as_given: Problem, side_solver: SideSolver) -> None:
        self._run, self._problem, self._side_solver = run, run.incumbent.problem, side_solver
        self._effort = Effort(run.budget, _UNTIMED_SECONDS)
        self._suspects = Suspects(self._problem, as_given)
        self._shrinking = Shrinking(self._suspects, self._effort)

    def shrink_conflict(self) -> None:
        shrinking, solvers = self._shrinking, self._solvers()
        try:
            for turn in itertools.count():
                patience = min(_PATIENCE_GROWTH**turn, _MOST_PATIENCE)
                for solver in list(solvers):
                    if shrinking.is_minimal or self._effort.left() <= 0:
                        return
                    try:
                        with contextlib.suppress(OutOfTime), solver.start() as decide:
                            shrinking.run(decide, patience, solver.gives_cores)
                    except (SatUnavailable, ChildFailed) as error:
                        solvers.remove(solver)
                        context = "" if isinstance(error, SatUnavailable) else "the conflict may be larger, since "
                        self._run.warnings.append(f"{context}{error}")
        finally:
            self._run.conflict = Conflict(self._suspects.constraints(shrinking.kept), shrinking.is_minimal)

    def _solvers(self) -> list[_Solver]:
        """A side solve can decide anything, but it is the slowest, and tells nothing of the cause."""
        problem = self._problem
        side_solve = _Solver(lambda: contextlib.nullcontext(self._decide_by_side_solve), gives_cores=False)
        if problem.assignment_count(at_most=_MOST_ENUMERATED) < _MOST_ENUMERATED:
            return [side_solve]
        solvers = [_Solver(lambda: self._in_child("by_highs", problem), gives_cores=True), side_solve]
        tables = forms_by_size(problem).first
        if tables.has_hard_tables and not tables.sums.hard.any():
            solvers.insert(0, _Solver(lambda: self._in_child("by_sat", tables), gives_cores=True))
        return solvers

    @contextlib.contextmanager
    def _in_child(self, module: str, form: Problem) -> Iterator[Decider]:
        if module == "by_sat":
            require_sat()
        asked: list[Question] = []

        def is_wanted() -> bool:
            self._run.poll()
            return True

        def decide(question: Question) -> Verdict:
            self._run.poll()
            asked.append(question)
            return next(verdicts)

        work = ChildWork[Verdict](f"gpukcsp.conflicts.{module}", "serve", (hard_rows(form, self._suspects),))
        with contextlib.closing(reports_of_child(work, self._run.budget, is_wanted, asked.pop)) as verdicts:
            self._effort.spend(costs.CHILD_SECONDS + next(verdicts).seconds)
            yield decide

    def _decide_by_side_solve(self, question: Question) -> Verdict:
        self._run.poll()
        problem = self._suspects.problem_of(question.suspects)
        unused = np.zeros(problem.variable_count, np.int64)
        unused[problem.variable_of[np.concatenate([problem.clauses.literals, problem.sums.literals])]] = UNSET
        fixing, budget = Fixing(problem, unused), self._run.budget.within(_SIDE_SOLVE_SECONDS * question.patience)
        outcome = self._side_solver.decide(fixing.problem, budget)
        is_tiny = fixing.problem.assignment_count(at_most=_MOST_ENUMERATED) < _MOST_ENUMERATED
        seconds = _TINY_SOLVE_SECONDS if is_tiny else _SIDE_SOLVE_SECONDS
        if outcome.infeasible:
            return Verdict(seconds, core=question.suspects)
        return Verdict(seconds, values=fixing.widened(outcome.ranked(1)[0][1]))
