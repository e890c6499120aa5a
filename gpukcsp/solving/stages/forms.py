"""A problem with short sums has two forms. Most methods need the tables, and a few gain much from the sums."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import Warn
from gpukcsp.presolve.tabulation import with_tables_for_sums
from gpukcsp.problem.model import Problem
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Effort
from gpukcsp.runtime.limits import memory_budget
from gpukcsp.scheduling.scheduler import Scheduler
from gpukcsp.scheduling.shares import Group
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.search.engines import Engines
from gpukcsp.solving.job import Job
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.stages.preparing import presolved_problem
from gpukcsp.solving.stages.proving import Proving
from gpukcsp.solving.subproblems import OtherForm, WholeProblem

_MOST_TABLE_LITERALS = 10**6
_BYTES_PER_TABLE_LITERAL = 2000  # the second form must leave most of the memory to the first
_SMALL_TABLE_LITERALS = 5000
_SMALL_GROWTH = 4  # of the sums' entries
_CLAIM = 0.5  # of all the second form's methods, beside the first's
_DELAY = 0.05  # in which a small problem is done without it


class Forms(NamedTuple):
    first: Problem  # it is relaxed and rounded
    second: Problem | None


def forms_of(given: Problem, options: SolveOptions) -> Forms:
    problem = given.with_hidden
    if problem.sums and options.rounds_as_a_rounder:
        first = given.for_solving
        return Forms(first, None if first.sums else problem)
    return forms_by_size(problem, needs_sums="exchanges" in (options.engines or ()))


def forms_by_size(problem: Problem, needs_sums: bool = False) -> Forms:
    """The tables come first where they are hardly larger than the sums, and stand alone if each is one clause."""
    if not problem.sums:
        return Forms(problem, None)
    small = _SMALL_TABLE_LITERALS + _SMALL_GROWTH * len(problem.sums.literals)
    tables = with_tables_for_sums(
        problem, max(small, min(_MOST_TABLE_LITERALS, memory_budget() // _BYTES_PER_TABLE_LITERAL))
    )
    if tables is not None and tables.entry_count - len(problem.clauses.literals) <= small:
        are_clauses = np.diff(tables.first_clause)[problem.sums.constraint].max() <= 1
        return Forms(tables, None if are_clauses and not needs_sums else problem)
    return Forms(problem, tables)


def start_second_form(
    scheduler: Scheduler,
    whole: WholeProblem,
    base: Subproblem,
    problem: Problem,
    options: SolveOptions,
    job: Job,
    warn: Warn,
) -> Proving | None:
    """Give it its own engines and provers, and return the latter. `base` is the first form, presolved."""
    is_merged = base.landscape.problem.variable_count < problem.variable_count / 2
    if not problem.sums and is_merged and options.engines is None:  # its tables would be on a far worse model
        return None
    form = scheduler.call(whole, "presolve", lambda: OtherForm(whole, problem))
    form.inherit_starts()
    own = presolved_problem(scheduler, form, whole.incumbent, warn) if options.polish and options.top == 1 else form
    own.inherit_starts()
    proving = Proving(scheduler, own, options, job, _CLAIM)
    proving.start()
    proving.postpone(_DELAY)
    if options.polish and own.landscape.problem.entry_count and own.landscape.problem.largest_domain > 1:
        effort = Effort(scheduler.budget, costs.untimed_polish_seconds(problem.entry_count))
        methods = Engines(own.landscape).methods(effort.left(), options.engines)
        suited = [replace(it, is_named=False) for it in methods if own.landscape.features <= it.supports]
        scheduler.postpone(scheduler.add(Group(own, _CLAIM, effort, [job.seed, job.team.rank, 2**31]), suited), _DELAY)
    return proving
