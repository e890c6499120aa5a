"""From tables in bulk to a problem's constraints. Every reader and the builder come through here."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.clauses import Clauses, Outcomes
from gpukcsp.problem.numbers import Weights, as_weights, exact_sum, joined_weights
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import (
    Bools,
    Int32s,
    Int64s,
    Integers,
    groups_of,
    owners_of,
    stable_order,
    starts_of,
)
from gpukcsp.runtime.limits import MAX_LITERALS, TooLarge, require_domains, require_memory

UNTESTED = -1  # in a row: any value of that variable


class Tables(NamedTuple):
    """Constraints of one arity. Rows with UNTESTED entries must be the leaves of a decision tree, in scope order."""

    constraints: Int64s  # [tables]
    scopes: Int64s  # [tables, arity]
    table: Integers  # [rows]: the table of each row
    rows: Integers  # [rows, arity] value indices; of equal rows, the last counts
    outcomes: Outcomes  # [rows]


def soft(gain: Weights) -> Outcomes:
    return Outcomes(gain, np.zeros(len(gain), bool))


def every_row(sizes: tuple[int, ...]) -> Int32s:
    """The rows of a dense table, with the last variable as the fastest."""
    rest, rows = np.arange(math.prod(sizes)), np.zeros((math.prod(sizes), len(sizes)), np.int32)
    for column in reversed(range(len(sizes))):
        rest, rows[:, column] = np.divmod(rest, sizes[column])
    return rows


class Constraints(NamedTuple):
    """The first fields of a Problem."""

    sizes: Int64s
    clauses: Clauses
    listed: Outcomes
    default: Outcomes


class _Rows(NamedTuple):
    """Rows of tables as conjunctions, which may still be empty, or no different from their default."""

    constraint: Int32s
    lengths: Int32s
    literals: Int32s
    gain: Weights
    forbidden: Bools


def assemble(sizes: Integers, default: Outcomes, batches: Iterable[Tables]) -> Constraints:
    """Constraints that take their `default` outcome except on the rows of the given tables."""
    domain_sizes = sizes.astype(np.int64)
    require_domains(len(sizes), int(exact_sum(domain_sizes)))
    first_literal = starts_of(domain_sizes)
    rows = _joined([_rows_of(batch, first_literal) for batch in batches])
    constraint, count = rows.constraint, len(rows.constraint)
    if max(count, len(default.gain)) > MAX_LITERALS:
        raise TooLarge(f"there are more than {MAX_LITERALS} clauses")

    # One type for all gains, on which those of forbidden cases have no say.
    forbidden = np.concatenate([rows.forbidden, default.forbidden])
    gain = as_weights(np.where(forbidden, 0, joined_weights([rows.gain, default.gain])))
    default = Outcomes(gain[count:].copy(), forbidden[count:].copy())
    gain, forbidden = gain[:count], forbidden[:count]
    always = rows.lengths == 0
    default.gain[constraint[always]] = gain[always]
    default.forbidden[constraint[always]] = forbidden[always]

    kept = np.flatnonzero((gain != default.gain[constraint]) | (forbidden != default.forbidden[constraint]))
    clauses = Clauses(starts_of(rows.lengths), rows.literals, constraint)
    del rows
    if len(kept) < count or (np.diff(constraint) < 0).any():
        kept = kept[stable_order(constraint[kept])]
        clauses = clauses.take(kept)
    return Constraints(domain_sizes, clauses, Outcomes(gain[kept], forbidden[kept]), default)


def _joined(parts: list[_Rows]) -> _Rows:
    nothing = np.zeros(0, np.int32)
    parts = parts or [_Rows(nothing, nothing, nothing, np.zeros(0, np.int64), np.zeros(0, bool))]
    return _Rows(
        np.concatenate([part.constraint for part in parts]),
        np.concatenate([part.lengths for part in parts]),
        np.concatenate([part.literals for part in parts]),
        joined_weights([part.gain for part in parts]),
        np.concatenate([part.forbidden for part in parts]),
    )


def _rows_of(batch: Tables, first_literal: Int64s) -> _Rows:
    rows, consistent = _merge_repeated_variables(batch)
    kept = np.flatnonzero(consistent)
    if (np.diff(batch.table) <= 0).any():
        kept = kept[_sorted_distinct(batch.table[kept], rows[kept])]
    rows, table = rows.take(kept, axis=0), batch.table[kept]
    tested = rows != UNTESTED
    literals = first_literal.astype(np.int32).take(batch.scopes).take(table, axis=0)
    literals += rows
    if tested.all():
        lengths, literals = np.full(len(rows), rows.shape[1], np.int32), literals.ravel()
    else:
        lengths, literals = tested.sum(axis=1, dtype=np.int32), literals[tested]
    gain, forbidden = batch.outcomes
    return _Rows(batch.constraints[table].astype(np.int32), lengths, literals, gain[kept], forbidden[kept])


def _merge_repeated_variables(batch: Tables) -> tuple[Int32s, Bools]:
    """Test a variable that stands twice in a scope only once; also say which rows agree with themselves."""
    rows, consistent = batch.rows.astype(np.int32), np.ones(len(batch.rows), bool)
    arity, repeats = batch.scopes.shape[1], np.zeros(len(batch.scopes), bool)
    if arity > 4:
        repeats = (np.diff(np.sort(batch.scopes, axis=1), axis=1) == 0).any(axis=1)
    else:  # NumPy is slow along a short axis
        for one, other in itertools.combinations(batch.scopes.T, 2):
            repeats |= one == other
    affected = np.flatnonzero(repeats[batch.table])
    if len(affected):
        scopes = batch.scopes[batch.table[affected]]
        order = np.argsort(scopes, axis=1, kind="stable")
        again = np.diff(np.take_along_axis(scopes, order, 1), axis=1, prepend=-1) == 0
        values = np.take_along_axis(rows[affected], order, 1)
        consistent[affected] = ~(again & (np.diff(values, axis=1, prepend=0) != 0)).any(axis=1)
        rows[affected[:, None], order] = np.where(again, UNTESTED, values)
    return rows, consistent


def _sorted_distinct(table: Integers, rows: Int32s) -> Int64s:
    """The order that sorts by table and then by row, keeping the last of equal rows."""
    if not len(table):
        return np.zeros(0, np.int64)
    key = table.astype(np.int64)
    for column in rows.T:
        radix = int(column.max()) + 2
        if int(key.max()) * radix >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * radix + (column + 1)
    if (key[1:] > key[:-1]).all():  # the usual case needs no sorting
        return np.arange(len(key))
    order = stable_order(key)
    return order[np.diff(key[order], append=-1) != 0]


def batches_by_arity(arities: Int64s, row_counts: Int64s | None = None) -> Iterator[tuple[int, Int64s]]:
    """Tables of one arity, so few at a time that the arrays which work on them stay in the cache."""
    for arity, members in groups_of(arities):
        rows = np.arange(len(members)) if row_counts is None else np.cumsum(row_counts[members] + 1)
        cuts = np.flatnonzero(np.diff(rows * (arity + 1) // costs.TABLE_BATCH_ENTRIES)) + 1
        del rows
        for batch in np.split(members, cuts):
            yield arity, batch


def single_rows(start: Int64s, variables: Int64s, values: Integers | Bools, outcomes: Outcomes) -> Iterator[Tables]:
    """Constraints 0, 1, ... that each have one row, from ragged arrays."""
    for arity, members in batches_by_arity(np.diff(start)):
        entries = start[members, None] + np.arange(arity)
        own = Outcomes(outcomes.gain[members], outcomes.forbidden[members])
        yield Tables(members, variables[entries], np.arange(len(members)), values[entries], own)


def equal_values(edges: Int64s, colors: int, gain: Weights) -> Tables:
    """Return, for each edge, the rows on which its ends agree."""
    count = len(edges)
    require_memory(
        2 * costs.BYTES_PER_BUILT_LITERAL * count * colors, f"a graph of {count} edges with {colors} colours"
    )
    table = owners_of(np.full(count, colors))
    rows = np.tile(np.arange(colors, dtype=np.int32), count)[:, None].repeat(2, axis=1)
    return Tables(np.arange(count), edges, table, rows, soft(gain[table]))
