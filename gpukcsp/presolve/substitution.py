"""Replacing a variable whose value follows from another's, by the hard constraints on that pair."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.presolve.steps import LARGEST_PRESOLVE_TABLE, Rewrite, clauses_of, rewritten, tabulated
from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.model import Problem
from gpukcsp.problem.tables import Tables, assemble
from gpukcsp.runtime.arrays import (
    Bools,
    Int32s,
    Int64s,
    grouped,
    groups_of,
    owners_of,
    positions_in,
    ranges,
    reduce_rows,
    starts_of,
)

_SPARE_ROWS = 64  # by which a substitution may more than double the rows on a variable


class _Function(NamedTuple):
    master: int
    follower: int
    values: Int64s  # the follower's, for each of the master's; any where none is allowed


def _functions(problem: Problem, scopes: scipy.sparse.csr_array) -> Iterator[_Function]:
    on_pairs, count = np.flatnonzero(np.diff(scopes.indptr) == 2), problem.variable_count
    ends = scopes.indices[scopes.indptr[on_pairs, None] + np.arange(2)].astype(np.int64)
    cells = problem.sizes[ends].prod(axis=1)
    # Rows that test only one of the two are undercounted, which can only miss a function.
    listed = reduce_rows(np.add, problem.listed.forbidden.astype(np.int64), problem.first_clause, 0)[on_pairs]
    ruled_out = listed + problem.default.forbidden[on_pairs] * (cells - np.diff(problem.first_clause)[on_pairs])
    hard = (ruled_out > 0) & (cells <= LARGEST_PRESOLVE_TABLE)
    codes, scope = np.unique(ends[hard] @ [count, 1], return_inverse=True)
    pairs = np.stack(np.divmod(codes, count), axis=1)
    sizes = problem.sizes[pairs]
    tight = np.bincount(scope, ruled_out[hard], len(pairs)) >= sizes.prod(axis=1) - sizes.max(axis=1)
    pairs, number = pairs[tight], np.cumsum(tight) - 1
    for members, _, forbidden in tabulated(problem, pairs, on_pairs[hard][tight[scope]], number[scope[tight[scope]]]):
        for allowed, own in ((~forbidden, pairs[members]), (~forbidden.transpose(0, 2, 1), pairs[members, ::-1])):
            chosen = (allowed.sum(axis=2) <= 1).all(axis=1)
            for (master, follower), values in zip(own[chosen].tolist(), allowed[chosen].argmax(axis=2), strict=True):
                yield _Function(master, follower, values)


def _chosen(problem: Problem, scopes: scipy.sparse.csr_array) -> list[_Function]:
    """No follower is a master, or stands in a constraint whose rows test different variables."""
    functions = list(_functions(problem, scopes))
    if not functions:
        return []
    clauses, arity = problem.clauses, np.diff(scopes.indptr)
    ragged = reduce_rows(np.minimum, clauses.lengths, problem.first_clause, 0) != arity
    is_taken, in_long = scopes.T @ ragged, scopes.T @ (arity > 2)
    rows = np.bincount(problem.variable_of[clauses.literals], minlength=problem.variable_count)
    is_follower, chosen = np.zeros(problem.variable_count, bool), []
    for function in functions:
        master, follower, values = function
        if is_taken[follower] or is_follower[master]:
            continue
        copies = int(np.bincount(values).max())
        if copies == 1 or (not in_long[follower] and (copies - 2) * rows[follower] <= _SPARE_ROWS):
            is_taken[master] = is_taken[follower] = is_follower[follower] = True
            chosen.append(function)
    return chosen


class _Replacements:
    """For each literal, those that stand for it: itself, or the values of its master that lead to it."""

    def __init__(self, problem: Problem, functions: list[_Function]) -> None:
        first = problem.first_literal
        self.masters, self.followers = np.array([function[:2] for function in functions]).T
        self.is_follower: Bools = np.bincount(self.followers, minlength=problem.variable_count) > 0
        self.variable = np.arange(problem.variable_count)
        self.variable[self.followers] = self.masters
        self._values, self._start = (
            np.concatenate([it.values for it in functions]),
            starts_of(problem.sizes[self.masters]),
        )
        kept = np.flatnonzero(~self.is_follower[problem.variable_of])
        old = np.concatenate([kept, np.repeat(first[self.followers], np.diff(self._start)) + self._values])
        new = np.concatenate([kept - first[problem.variable_of[kept]], positions_in(np.diff(self._start))])
        self.first_new, order = grouped(old, problem.literal_count)
        self.new_values = new[order]

    def fill(self, values: Int32s) -> None:
        values[self.followers] = self._values[self._start[:-1] + values[self.masters]]


def _tables(problem: Problem, constraints: Int64s, numbers: Int64s, arity: int, replacements: _Replacements) -> Tables:
    chosen = clauses_of(problem, constraints)
    rows = problem.clauses.literals[problem.clauses.start[chosen, None] + np.arange(arity)].astype(np.int64)
    rows.sort(axis=1)
    counts = np.diff(problem.first_clause)[constraints]
    scopes = replacements.variable[problem.variable_of[rows[starts_of(counts)[:-1]]]]
    origin = np.arange(len(rows))
    for column in range(arity):
        begin = replacements.first_new[rows[:, column]]
        copies = replacements.first_new[rows[:, column] + 1] - begin
        if (copies != 1).any():
            rows, origin = np.repeat(rows, copies, axis=0), np.repeat(origin, copies)
        rows[:, column] = replacements.new_values[ranges(begin, copies)]
    outcomes = Outcomes(*(part[chosen[origin]] for part in problem.listed))
    return Tables(numbers, scopes, owners_of(counts)[origin], rows, outcomes)


def substitute(problem: Problem, scopes: scipy.sparse.csr_array) -> Rewrite | None:
    functions = _chosen(problem, scopes) if problem.has_hard else []
    if not functions:
        return None
    replacements = _Replacements(problem, functions)
    replaced = scopes @ replacements.is_follower
    constraints = np.flatnonzero(replaced)
    batches = (
        _tables(problem, constraints[members], members, arity, replacements)
        for arity, members in groups_of(np.diff(scopes.indptr)[constraints])
    )
    added = assemble(problem.sizes, Outcomes(*(part[constraints] for part in problem.default)), batches)
    return rewritten(problem, replacements.is_follower, replaced, added, replacements.fill)
