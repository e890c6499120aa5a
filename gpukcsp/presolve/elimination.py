"""Eliminating variables that have at most two neighbours: a table on those says what the best value gains."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.layouts.dense import ABSENT
from gpukcsp.presolve.steps import LARGEST_PRESOLVE_TABLE, Rewrite, Tabulated, rewritten, tabulated
from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.model import Problem
from gpukcsp.problem.tables import UNTESTED, Tables, assemble
from gpukcsp.runtime.arrays import Int32s, Int64s, positions_in

_LOWEST = np.iinfo(np.int64).min  # stands for a forbidden entry
_SPARE_ROWS = 4  # by which a table may more than double the rows that it replaces
MOST_PRESOLVE_ENTRIES = 2**22  # of one round's tables


def _candidates(problem: Problem, scopes: scipy.sparse.csr_array) -> Int64s:
    """[candidates, 3]: a variable and its neighbours. No two candidates are neighbours."""
    count, is_long = problem.variable_count, np.diff(scopes.indptr) > 3
    own = np.flatnonzero(~(scopes.T @ is_long))
    near = (scopes.T.tocsr()[own] @ scopes).tocsr()
    thin = np.flatnonzero(np.diff(near.indptr) <= 3)
    own, near = own[thin], near[thin].tocoo()
    others = near.coords[1] != own[near.coords[0]]
    row, neighbour = near.coords[0][others], near.coords[1][others]
    triples = np.full((len(own), 3), ABSENT)
    triples[:, 0], triples[row, 1 + positions_in(np.bincount(row))] = own, neighbour
    triples[:, 1:].sort(axis=1)
    entries = np.where(triples == ABSENT, 1.0, problem.sizes[triples]).prod(axis=1)
    triples, entries = (
        triples[entries <= LARGEST_PRESOLVE_TABLE],
        entries[entries <= LARGEST_PRESOLVE_TABLE],
    )
    # Of two neighbours the one with fewer neighbours goes first. Shuffled ties shorten a chain by a third each time.
    priority = np.full(count + 1, np.inf)
    priority[triples[:, 0]] = (triples != ABSENT).sum(axis=1) + np.random.default_rng(count).permutation(
        len(triples)
    ) / (len(triples) + 1)
    first = priority[triples[:, 0]] < priority[triples[:, 1:]].min(axis=1)
    return triples[first][np.cumsum(entries[first]) <= MOST_PRESOLVE_ENTRIES]


class _Eliminated(NamedTuple):
    """Variables whose tables have one shape."""

    triples: Int64s
    best_values: Int64s  # [variables, one neighbour's values, the other's]
    gains: Int64s
    usual: Int64s  # each table's default


def _eliminated(triples: Int64s, sums: Tabulated, rows: Int64s) -> _Eliminated:
    """Eliminate these variables, except those whose tables would have many more rows than they had."""
    options = np.where(sums.forbidden, _LOWEST, sums.gains)
    gains = options.max(axis=1)
    flat = np.sort(gains.reshape(len(gains), -1), axis=1)
    usual = flat[:, flat.shape[1] // 2]  # the commonest entry, if one fills half the table
    pays = (flat != usual[:, None]).sum(axis=1) <= 2 * rows[triples[:, 0]] + _SPARE_ROWS
    return _Eliminated(triples[pays], options.argmax(axis=1)[pays], gains[pays], usual[pays])


def _outcomes(gains: Int64s) -> Outcomes:
    return Outcomes(np.where(gains == _LOWEST, 0, gains), gains == _LOWEST)


def _tables(group: _Eliminated, first_number: int) -> Tables:
    table, *values = np.nonzero(group.gains != group.usual[:, None, None])
    neighbours, outcomes = group.triples[:, 1:], _outcomes(group.gains[table, *values])
    rows = np.where(neighbours[table] == ABSENT, UNTESTED, np.stack(values, axis=1))
    scopes = np.where(neighbours == ABSENT, group.triples[:, :1], neighbours)
    return Tables(first_number + np.arange(len(neighbours)), scopes, table, rows, outcomes)


def eliminate(problem: Problem, scopes: scipy.sparse.csr_array) -> Rewrite | None:
    triples = _candidates(problem, scopes)
    if not len(triples):
        return None
    number = np.zeros(problem.variable_count, np.int64)
    number[triples[:, 0]] = 1 + np.arange(len(triples))
    owner = scopes @ number - 1  # a constraint is on one candidate at most
    constraints = np.flatnonzero(owner >= 0)
    rows = scopes.T @ np.diff(problem.first_clause)
    groups = [
        _eliminated(triples[sums.scopes], sums, rows)
        for sums in tabulated(problem, triples, constraints, owner[constraints])
    ]
    gone = np.zeros(problem.variable_count, bool)
    gone[np.concatenate([group.triples[:, 0] for group in groups])] = True
    if not gone.any():
        return None
    firsts = np.cumsum([0, *(len(group.usual) for group in groups[:-1])]).tolist()
    added = assemble(
        problem.sizes, _outcomes(np.concatenate([it.usual for it in groups])), map(_tables, groups, firsts)
    )
    choices = [(group.triples, group.best_values) for group in groups]

    def fill(values: Int32s) -> None:
        for own, best_values in choices:
            one, other = np.where(own[:, 1:] == ABSENT, 0, values[own[:, 1:]]).T
            values[own[:, 0]] = best_values[np.arange(len(own)), one, other]

    return rewritten(problem, gone, scopes @ gone, added, fill)
