"""Dense tables on scopes of variables, summed from clauses, for presolve, the engines and the provers."""

from typing import NamedTuple

import numpy as np

from gpukcsp.problem.model import Problem
from gpukcsp.runtime.arrays import Bools, Int32s, Int64s, Integers, starts_of
from gpukcsp.runtime.compiled.jit import kernel

ABSENT = -1  # in a scope that has fewer variables than the others


class TableClauses(NamedTuple):
    start: Int64s
    literals: Int32s
    variable_of: Int32s
    first_literal: Int64s


class TableAxes(NamedTuple):
    """Each array is [tables, arity], and the last axis is the fastest."""

    variables: Int64s
    sizes: Int64s
    strides: Int64s


class Tabulator:
    """One table for each scope, all in one flat array. Table t has the entries from start[t] to start[t + 1]."""

    def __init__(self, problem: Problem, scopes: Integers) -> None:
        """scopes: [tables, arity] variables."""
        variables = np.ascontiguousarray(scopes, np.int64)
        self.sizes = sizes = np.where(variables == ABSENT, 1, problem.sizes[variables]).astype(np.int64)
        self.start = starts_of(sizes.prod(axis=1))
        strides = np.cumprod(sizes[:, ::-1], axis=1)[:, ::-1] // sizes
        self._axes = TableAxes(variables, sizes, np.ascontiguousarray(strides))
        clauses = problem.clauses
        self._clauses = TableClauses(clauses.start, clauses.literals, problem.variable_of, problem.first_literal)

    def filled(self, tables: Integers, amounts: Integers | Bools) -> Int64s:
        """Return tables that hold, in every entry, the sum of the amounts that are given for them."""
        totals = np.zeros(len(self.sizes), np.int64)
        np.add.at(totals, tables, amounts.astype(np.int64))
        return np.repeat(totals, np.diff(self.start))

    def add(self, entries: Int64s, clauses: Integers, tables: Integers, amounts: Integers) -> None:
        """Add each clause's amount to the entries of its table in which it holds. It must test only that scope."""
        clauses, tables, amounts = (np.ascontiguousarray(part, np.int64) for part in (clauses, tables, amounts))
        untested = np.empty(self.sizes.shape[1], np.int64)
        _add_clauses(self._clauses, self._axes, self.start, clauses, tables, amounts, untested, entries)


@kernel
def _add_clauses(
    source: TableClauses,
    axes: TableAxes,
    start: Int64s,
    clauses: Int64s,
    tables: Int64s,
    amounts: Int64s,
    untested: Int64s,
    entries: Int64s,
) -> None:
    for at in range(len(clauses)):
        clause, table = clauses[at], tables[at]
        corner, untested_count, matches = start[table], 0, 1
        for axis in range(len(untested)):
            variable, value = axes.variables[table, axis], -1
            for entry in range(source.start[clause], source.start[clause + 1]):
                if source.variable_of[source.literals[entry]] == variable:
                    value = source.literals[entry] - source.first_literal[variable]
            if value >= 0:
                corner += value * axes.strides[table, axis]
            elif axes.sizes[table, axis] > 1:
                untested[untested_count] = axis
                untested_count += 1
                matches *= axes.sizes[table, axis]
        for match in range(matches):
            place, rest = corner, match
            for axis in untested[:untested_count]:
                place += rest % axes.sizes[table, axis] * axes.strides[table, axis]
                rest //= axes.sizes[table, axis]
            entries[place] += amounts[at]
