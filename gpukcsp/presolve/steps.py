"""What the steps of presolve share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.clauses import Clauses, Outcomes
from gpukcsp.problem.model import Problem
from gpukcsp.problem.tables import Constraints
from gpukcsp.runtime.arrays import Bools, Int32s, Int64s, groups_of, ranges, reduce_rows, starts_of

ABSENT = -1  # in a scope that has fewer variables than the others


class Rewrite(NamedTuple):
    """Each assignment of `problem` without violations has the gain of its widened form, which has none either."""

    problem: Problem
    literals: Int64s  # what each of its literals was before
    widened: Callable[[Int32s], Int32s]


class Differences(NamedTuple):
    """What each clause adds to its constraint's default. A forbidden one adds no gain."""

    soft: Int64s
    hard: Int64s


def differences_of(problem: Problem) -> Differences:
    constraint, (gain, forbidden) = problem.clauses.constraint, problem.listed
    soft = np.where(forbidden, 0, gain - problem.default.gain[constraint]).astype(np.int64)
    return Differences(soft, forbidden.astype(np.int64) - problem.default.forbidden[constraint])


def clauses_of(problem: Problem, constraints: Int64s) -> Int64s:
    return ranges(problem.first_clause[constraints], np.diff(problem.first_clause)[constraints])


def part_of(problem: Problem, variables: Bools, constraints: Int64s) -> Problem:
    """These constraints must test no other variables."""
    chosen, counts = clauses_of(problem, constraints), np.diff(problem.first_clause)[constraints]
    clauses, number = problem.clauses.take(chosen), np.cumsum(variables[problem.variable_of], dtype=np.int32) - 1
    return Problem(
        problem.sizes[variables],
        Clauses(clauses.start, number[clauses.literals], np.repeat(np.arange(len(counts), dtype=np.int32), counts)),
        Outcomes(*(part[chosen] for part in problem.listed)),
        Outcomes(*(part[constraints] for part in problem.default)),
    )


def rewritten(
    problem: Problem, gone: Bools, replaced: Bools, added: Constraints, fill: Callable[[Int32s], None]
) -> Rewrite:
    """Without some variables, and with new constraints for those that were on them. `fill` sets the missing values."""
    renumbered = Clauses(
        added.clauses.start, added.clauses.literals, added.clauses.constraint + problem.constraint_count
    )
    listed, default = (
        Outcomes(*(np.concatenate(pair) for pair in zip(old, new, strict=True)))
        for old, new in ((problem.listed, added.listed), (problem.default, added.default))
    )
    both = Problem(problem.sizes, problem.clauses.followed_by(renumbered), listed, default)
    stays = np.concatenate([np.flatnonzero(~replaced), np.arange(problem.constraint_count, both.constraint_count)])

    def widened(values: Int32s) -> Int32s:
        wide = np.zeros(len(gone), np.int32)
        wide[~gone] = values
        fill(wide)
        return wide

    return Rewrite(part_of(both, ~gone, stays), np.flatnonzero(~gone[problem.variable_of]), widened)


def with_one_constant(problem: Problem) -> Problem:
    """The constraints that test nothing become one."""
    varies, (gain, forbidden) = np.diff(problem.first_clause) > 0, problem.default
    fails = forbidden[~varies].any()
    default = Outcomes(
        np.append(gain[varies], 0 if fails else gain[~varies].sum()), np.append(forbidden[varies], fails)
    )
    clauses, number = problem.clauses, np.cumsum(varies, dtype=np.int32) - 1
    return Problem(
        problem.sizes, Clauses(clauses.start, clauses.literals, number[clauses.constraint]), problem.listed, default
    )


class Tabulated(NamedTuple):
    """Sums of constraints, for scopes of one shape."""

    scopes: Int64s  # their numbers
    gains: Int64s  # [scopes, *sizes]; meaningless where forbidden
    forbidden: Bools


def tabulated(problem: Problem, scopes: Int64s, constraints: Int64s, scope_of: Int64s) -> Iterator[Tabulated]:
    """scopes: [scopes, arity] variables. Each of these constraints tests only those of the scope given for it."""
    # Each axis has one more place, for the clauses that do not test its variable.
    sizes = np.where(scopes == ABSENT, 1, problem.sizes[scopes])
    strides = np.cumprod((sizes + 1)[:, ::-1], axis=1)[:, ::-1] // (sizes + 1)
    start = starts_of((sizes + 1).prod(axis=1))
    chosen = clauses_of(problem, constraints)
    clauses, scope = problem.clauses.take(chosen), np.repeat(scope_of, np.diff(problem.first_clause)[constraints])
    own_scope, variable = np.repeat(scope, clauses.lengths), problem.variable_of[clauses.literals]
    axis = (scopes[own_scope] == variable[:, None]).argmax(axis=1)
    back = (problem.first_literal[variable + 1] - clauses.literals) * strides[own_scope, axis]
    places = start[scope + 1] - 1 - reduce_rows(np.add, back, clauses.start, 0)
    sums = np.zeros((2, start[-1]), np.int64)
    for total, listed, default in zip(sums, differences_of(problem), problem.default, strict=True):
        np.add.at(total, places, listed[chosen])
        np.add.at(total, start[scope_of + 1] - 1, default[constraints].astype(np.int64))
    for _, members in groups_of(np.unique(sizes, axis=0, return_inverse=True)[1].ravel()):
        shape = sizes[members[0]] + 1
        tables = sums[:, start[members, None] + np.arange(shape.prod())].reshape(2, -1, *shape)
        for place in range(2, tables.ndim):
            tested, untested = np.split(tables, [-1], place)
            tables = tested + untested
        yield Tabulated(members, tables[0], tables[1] > 0)
