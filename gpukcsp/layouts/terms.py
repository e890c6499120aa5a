"""A problem as what each literal gains, given the other variables' values. Nothing needs to be kept up to date."""

from typing import NamedTuple

import numpy as np

from gpukcsp.layouts.dense import Tabulator
from gpukcsp.problem.model import Problem
from gpukcsp.problem.ranking import Ranking
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Int32s, Int64s, Integers, UInt32s, grouped, ranges, starts_of
from gpukcsp.runtime.limits import require_memory

TABLE_PADDING = 16  # entries after the last table, so that a row can be read in whole vectors
_LONGEST_COPIED = 4  # of the rests that are laid out in the order in which they are read
MOST_TABLE_ENTRIES_PER_ROW = 12
BYTES_PER_TERM = 90


class Worth(NamedTuple):
    """Each entry adds `soft` units to the objective, and `hard` to the number of violations."""

    soft: Integers
    hard: Int32s


class Conjunctions(NamedTuple):
    """A term for each literal of each clause. It counts if the rest of its clause holds."""

    first_term: Int64s  # per literal; its terms of equal length and worth are adjacent
    rest_start: Int64s  # per term
    rest_length: Int32s
    leads: Bools  # per term: it is the one that stands for its clause in a total
    worth: Worth
    rests: UInt32s  # literals


class PairTables(NamedTuple):
    """Dense tables on pairs, once for each end. Value a gains entries[start + partner's value · own size + a]."""

    first_table: Int64s  # per variable
    partner: Int32s
    start: Int64s
    is_hard: Bools  # its entries count violations
    entries: Integers


class Terms(NamedTuple):
    first: Int64s  # each variable's first literal
    variable_of: UInt32s
    unary: Worth  # per literal
    conjunctions: Conjunctions
    tables: PairTables


def terms_of(problem: Problem, ranking: Ranking) -> Terms:
    clauses, worth = problem.clauses, Worth(ranking.soft, ranking.hard.astype(np.int32))
    require_memory(BYTES_PER_TERM * len(clauses.literals), "a table of each value's gains")
    single = np.flatnonzero(clauses.lengths == 1)
    unary = Worth(np.zeros(problem.literal_count, np.int64), np.zeros(problem.literal_count, np.int32))
    for totals, amounts in zip(unary, worth, strict=True):
        np.add.at(totals, clauses.literals[clauses.start[single]], amounts[single])
    tables, tabled = _tables(problem, worth)
    listed = (clauses.lengths > 1) & ((worth.soft != 0) | (worth.hard != 0))
    listed[tabled] = False
    conjunctions = _conjunctions(problem, worth, np.flatnonzero(listed))
    return Terms(problem.first_literal, problem.variable_of.astype(np.uint32), unary, conjunctions, tables)


def _conjunctions(problem: Problem, worth: Worth, chosen: Int64s) -> Conjunctions:
    chosen = chosen[np.lexsort((worth.soft[chosen], worth.hard[chosen], problem.clauses.lengths[chosen]))]
    clauses = problem.clauses.take(chosen)
    # With each clause written twice in a row, the rest of any of its literals follows that literal.
    rests = clauses.literals[ranges(np.repeat(clauses.start[:-1], 2), np.repeat(clauses.lengths, 2))]
    first_term, entries = grouped(clauses.literals, problem.literal_count)
    owner = clauses.owners()[entries]
    start, length = entries + clauses.start[owner] + 1, (clauses.lengths[owner] - 1).astype(np.int32)
    short = length <= _LONGEST_COPIED
    copies, rests = rests[ranges(start[short], length[short])], rests[:0] if short.all() else rests
    start[short] = len(rests) + starts_of(length[short])[:-1]
    own = Worth(worth.soft[chosen][owner], worth.hard[chosen][owner])
    leads = entries == clauses.start[owner]
    return Conjunctions(first_term, start, length, leads, own, np.concatenate([rests, copies]).astype(np.uint32))


class _Rows(NamedTuple):
    """Clauses on two variables."""

    clauses: Int64s
    scope: Int64s  # per clause: its row of `ends`
    ends: Int64s  # [scopes, 2], each rising


def _dense_rows(problem: Problem) -> _Rows:
    """Those of the pairs of variables that have enough of them."""
    clauses, count, sizes = problem.clauses, problem.variable_count, problem.sizes
    pairs = np.flatnonzero((clauses.lengths == 2) & (problem.largest_domain**2 >= costs.LEAST_TABLE_ROWS))
    one, other = clauses.literals[clauses.start[pairs]], clauses.literals[clauses.start[pairs] + 1]
    low, high = np.minimum(one, other), np.maximum(one, other)
    u, v = problem.variable_of[low], problem.variable_of[high]
    codes = u.astype(np.int64) * count + v
    runs = np.flatnonzero(np.diff(codes, prepend=-1))  # a constraint's rows are adjacent, which spares sorting them
    distinct, scope = np.unique(codes[runs], return_inverse=True)
    scope, ends = np.repeat(scope, np.diff(runs, append=len(codes))), np.stack(np.divmod(distinct, count), axis=1)
    rows = np.bincount(scope, minlength=len(ends))
    dense = (rows >= costs.LEAST_TABLE_ROWS) & (rows * MOST_TABLE_ENTRIES_PER_ROW >= sizes[ends].prod(axis=1))
    kept, number = np.flatnonzero(dense[scope]), np.cumsum(dense) - 1
    return _Rows(pairs[kept], number[scope[kept]], ends[dense])


def _tables(problem: Problem, worth: Worth) -> tuple[PairTables, Int64s]:
    """Return the tables, and the clauses that they stand for."""
    rows = _dense_rows(problem)
    count, amounts = len(rows.ends), [part[rows.clauses] for part in worth]
    # Tables are numbered by (kind, scope, end), and only those with something in them are kept.
    used = np.repeat(np.concatenate([np.bincount(rows.scope, part != 0, count) > 0 for part in amounts]), 2)
    kept, place = np.flatnonzero(used), np.cumsum(used) - 1
    owners, partners = np.tile(rows.ends.ravel(), 2)[kept], np.tile(rows.ends[:, ::-1].ravel(), 2)[kept]
    tabulator = Tabulator(problem, np.stack([partners, owners], axis=1))
    entries = np.zeros(tabulator.start[-1] + TABLE_PADDING, np.int64)
    for kind, part in enumerate(amounts):
        given = np.flatnonzero(part)
        for end in range(2):
            tables = place[2 * (kind * count + rows.scope[given]) + end]
            tabulator.add(entries, rows.clauses[given], tables, part[given])
    first_table, order = grouped(owners, problem.variable_count)
    is_hard = kept[order] >= 2 * count
    return PairTables(
        first_table, partners[order].astype(np.int32), tabulator.start[order], is_hard, entries
    ), rows.clauses
