"""The steps of presolve in rounds, and the way back."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gpukcsp.presolve.elimination import eliminate
from gpukcsp.presolve.exactly_one import merge_exactly_one
from gpukcsp.presolve.steps import Infeasible, Rewrite, with_one_constant
from gpukcsp.presolve.substitution import substitute
from gpukcsp.presolve.sum_rows import drop_rows
from gpukcsp.presolve.values import drop_values
from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import INT64_SAFE
from gpukcsp.problem.ranking import Ranking
from gpukcsp.problem.scopes import scopes_of
from gpukcsp.runtime.arrays import Float64s, Int32s, Integers
from gpukcsp.runtime.budget import Effort

SIGNIFICANT_PRESOLVE_ROUND = 0.004  # of the literals; after a round that drops fewer, it ends


def presolve_step_seconds(literals: int) -> float:
    """Model one step, on a problem with this many literals in and out of clauses."""
    return 1e-3 + 6e-8 * literals


def in_units(whole: Problem, ranking: Ranking, factor: int = 1) -> Problem:
    """The problem whose gains, where nothing is violated, are so many times the whole's soft units."""
    units = np.where(whole.listed.forbidden, 0, ranking.soft)
    fits = int(np.abs(units).max(initial=0)) * factor < INT64_SAFE
    listed = Outcomes((units if fits else units.astype(object)) * factor, whole.listed.forbidden)
    default = Outcomes(np.zeros(whole.constraint_count, listed.gain.dtype), whole.default.forbidden)
    sums = replace(whole.sums, losses=ranking.sum_units.astype(object) * factor)
    problem = Problem(whole.sizes, whole.clauses, listed, default, sums=sums)
    vars(problem)["default_reachable"] = whole.default_reachable  # it is costly, and the same
    return problem


class Presolved:
    """`problem` keeps an optimum of the whole. Its gains, where nothing is violated, are the whole's soft units."""

    def __init__(self, whole: Problem, ranking: Ranking) -> None:
        self.problem = in_units(whole, ranking)
        self._whole, self._literals = whole, np.arange(whole.literal_count)
        self._ways_back: list[Callable[[Int32s], Int32s]] = []

    def shrink(self, effort: Effort, keeps_clauses: bool = False) -> None:
        """Raises Infeasible. `keeps_clauses` forbids the steps that write new tables."""
        while self.problem.variable_count:
            before, had_sums = self.problem.literal_count, bool(self.problem.sums)
            for step in self._round(effort, keeps_clauses):
                self.problem, self._literals = with_one_constant(step.problem), self._literals[step.literals]
                self._ways_back.append(step.widened)
                if self.problem.default.forbidden[-1]:
                    raise Infeasible
            lost_its_sums = had_sums and not self.problem.sums
            if self.problem.literal_count >= (1 - SIGNIFICANT_PRESOLVE_ROUND) * before and not lost_its_sums:
                return

    def _round(self, effort: Effort, keeps_clauses: bool) -> Iterator[Rewrite]:
        scopes = functools.lru_cache(1)(scopes_of)
        steps: list[Callable[[Problem], Rewrite | None]] = [drop_values]
        if self.problem.sums:  # the steps that write new tables know nothing of them
            steps += [drop_rows, merge_exactly_one]
        elif not keeps_clauses:
            steps += [lambda it: substitute(it, scopes(it)), lambda it: eliminate(it, scopes(it))]
        for rewrite in steps:
            problem = self.problem
            seconds = presolve_step_seconds(problem.entry_count + problem.literal_count)
            if seconds > effort.left() or not problem.variable_count:
                return
            effort.spend(seconds)
            if (step := rewrite(problem)) is not None:
                yield step

    def widened(self, values: Integers) -> Int32s:
        wide = values.astype(np.int32)
        for way_back in reversed(self._ways_back):
            wide = way_back(wide)
        return wide

    def narrowed(self, values: Integers) -> Int32s:
        """A value that was dropped gives way to its variable's first."""
        true = np.zeros(self._whole.literal_count, bool)
        true[self._whole.first_literal[:-1] + values] = True
        kept, narrow = np.flatnonzero(true[self._literals]), np.zeros(self.problem.variable_count, np.int32)
        variables = self.problem.variable_of[kept]
        narrow[variables] = kept - self.problem.first_literal[variables]
        return narrow

    def widened_beliefs(self, beliefs: Float64s) -> Float64s:
        """The variables that went are certain of the values that suit the likeliest of the others."""
        whole, first = self._whole, self.problem.first_literal[:-1]
        likeliest = np.lexsort((-beliefs, self.problem.variable_of))[first] - first
        wide = np.zeros(whole.literal_count)
        wide[whole.first_literal[:-1] + self.widened(likeliest)] = 1
        wide[self._literals] = beliefs
        # A Boolean variable that was merged with others has kept only one of its literals.
        kept = np.zeros(whole.literal_count, bool)
        kept[self._literals] = True
        is_merged = (np.bincount(whole.variable_of, kept) == 1)[whole.variable_of]
        denials = np.flatnonzero(is_merged & ~kept)
        rest = 1 - np.bincount(whole.variable_of, wide * kept)
        wide[denials] = (rest.clip(0) / np.maximum(whole.sizes - 1, 1))[whole.variable_of[denials]]
        return wide
