"""From tables in bulk to a Problem. Every reader and the builder come through here."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpukcsp.errors import InputError, plain_number
from gpukcsp.problem.clauses import Clauses
from gpukcsp.problem.model import Outcomes, Problem
from gpukcsp.problem.numbers import as_weights, exact_sum, joined_weights
from gpukcsp.runtime.arrays import Array, from_tensor, groups_of, owners_of, stable_order, starts_of
from gpukcsp.runtime.limits import MAX_LITERALS, TooLarge, require_domains, require_memory

UNTESTED = -1  # in a row: any value of that variable
BYTES_PER_LITERAL = 60  # at the peak of assembling


class Tables(NamedTuple):
    """Constraints of one arity. Rows with UNTESTED entries must be the leaves of a decision tree, in scope order."""

    constraints: Array  # [tables]
    scopes: Array  # [tables, arity]
    table: Array  # [rows]: the table of each row
    rows: Array  # [rows, arity] value indices; of equal rows, the last counts
    outcomes: Outcomes  # [rows]


def soft(gain: Array) -> Outcomes:
    return Outcomes(gain, np.zeros(len(gain), bool))


def assemble(sizes: Array, default: Outcomes, batches: Iterable[Tables], **details: Any) -> Problem:
    """The problem whose constraints take their `default` outcome except on the rows of the given tables."""
    require_domains(len(sizes), int(exact_sum(sizes.astype(np.int64))))
    sizes = sizes.astype(np.int64)
    first_literal = starts_of(sizes)
    nothing = np.zeros(0, np.int32)
    parts = [(nothing, nothing, nothing, default.gain[:0], default.forbidden[:0])]
    parts += [_clauses_of(batch, first_literal) for batch in batches]
    constraint, lengths, literals, forbidden = (np.concatenate([part[at] for part in parts]) for at in (0, 1, 2, 4))
    gain = joined_weights([*(part[3] for part in parts), default.gain])
    del parts
    if max(len(constraint), len(default.gain)) > MAX_LITERALS:
        raise TooLarge(f"there are more than {MAX_LITERALS} clauses")

    forbidden = np.concatenate([forbidden, default.forbidden])
    gain = as_weights(np.where(forbidden, 0, gain))
    count = len(constraint)
    default = Outcomes(gain[count:].copy(), forbidden[count:].copy())
    gain, forbidden = gain[:count], forbidden[:count]
    always = lengths == 0
    default.gain[constraint[always]], default.forbidden[constraint[always]] = gain[always], forbidden[always]

    kept = np.flatnonzero((gain != default.gain[constraint]) | (forbidden != default.forbidden[constraint]))
    clauses = Clauses(starts_of(lengths), literals, constraint)
    if len(kept) < count or (np.diff(constraint) < 0).any():
        kept = kept[stable_order(constraint[kept])]
        clauses = clauses.take(kept)
    return Problem(sizes, clauses, Outcomes(gain[kept], forbidden[kept]), default, **details)


def _clauses_of(batch: Tables, first_literal: Array) -> tuple[Array, Array, Array, Array, Array]:
    rows, consistent = _merge_repeated_variables(batch)
    kept = np.flatnonzero(consistent)
    if (np.diff(batch.table) <= 0).any():
        kept = kept[_sorted_distinct(batch.table[kept], rows[kept])]
    rows, table = rows.take(kept, axis=0), batch.table[kept]
    tested = rows != UNTESTED
    literals = first_literal.astype(np.int32).take(batch.scopes).take(table, axis=0)
    literals += rows
    gain, forbidden = batch.outcomes
    constraint = batch.constraints[table].astype(np.int32)
    if tested.all():
        return constraint, np.full(len(rows), rows.shape[1], np.int32), literals.ravel(), gain[kept], forbidden[kept]
    return constraint, tested.sum(axis=1, dtype=np.int32), literals[tested], gain[kept], forbidden[kept]


def _merge_repeated_variables(batch: Tables) -> tuple[Array, Array]:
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


def _sorted_distinct(table: Array, rows: Array) -> Array:
    """The order that sorts by table and then by row, keeping the last of equal rows."""
    if not len(table):
        return np.zeros(0, np.int64)
    key = table.astype(np.int64)
    for column in rows.T:
        radix = int(column.max()) + 2
        if int(key.max()) * radix >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * radix + (column + 1)
    order = stable_order(key)
    return order[np.diff(key[order], append=-1) != 0]


def single_rows(start: Array, variables: Array, values: Array, outcomes: Outcomes) -> Iterator[Tables]:
    """Constraints 0, 1, ... that each have one row, from ragged arrays."""
    for arity, members in groups_of(np.diff(start)):
        entries = start[members, None] + np.arange(arity)
        own = Outcomes(outcomes.gain[members], outcomes.forbidden[members])
        yield Tables(members, variables[entries], np.arange(len(members)), values[entries], own)


def equal_values(edges: Array, colors: int, gain: Array) -> Tables:
    """For each edge, the rows on which its ends agree."""
    count = len(edges)
    require_memory(2 * BYTES_PER_LITERAL * count * colors, f"a graph of {count} edges with {colors} colours")
    table = owners_of(np.full(count, colors))
    rows = np.tile(np.arange(colors, dtype=np.int32), count)[:, None].repeat(2, axis=1)
    return Tables(np.arange(count), edges, table, rows, soft(gain[table]))


def from_conjunctions(sizes: Any, variables: Any, values: Any, weights: Any) -> Problem:
    sizes = _integers("sizes", sizes)
    if sizes.ndim != 1 or (sizes < 1).any():
        raise InputError("sizes must be a flat array with a domain size of at least 1 for each variable")
    (lengths, variables), (value_lengths, values) = _ragged("variables", variables), _ragged("values", values)
    if not np.array_equal(lengths, value_lengths):
        raise InputError("variables and values must have the same shape")
    weights = np.ones(len(lengths), np.int64) if weights is None else from_tensor(weights)
    if isinstance(weights, list | tuple):
        weights = np.fromiter(map(plain_number, weights), object)
    if np.shape(weights) != lengths.shape:
        raise InputError(f"expected {len(lengths)} weights, one for each clause, got the shape {np.shape(weights)}")
    start = starts_of(lengths)

    def refuse(bad: Array, cause: str) -> None:
        if bad.any():
            at = int(np.argmax(bad))
            clause = np.searchsorted(start, at, side="right") - 1
            raise InputError(f"clause {clause}: " + cause.format(variable=variables[at], value=values[at]))

    refuse((variables < 0) | (variables >= len(sizes)), f"variable {{variable}} is outside 0..{len(sizes) - 1}")
    refuse(
        (values < 0) | (values >= sizes[variables]), "the value {value} is outside the domain of variable {variable}"
    )
    weights = as_weights(weights)
    rows = single_rows(start, variables, values, soft(weights))
    return assemble(sizes, soft(np.zeros(len(lengths), np.int64)), rows, stakes=weights)


def _integers(what: str, array: Any) -> Array:
    try:
        integers = np.asarray(from_tensor(array))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of integers") from error
    if integers.size and integers.dtype.kind not in "iub":
        raise InputError(f"{what} must hold 64-bit integers, not {integers.dtype}")
    return integers.astype(np.int64, copy=False)


def _ragged(what: str, rows: Any) -> tuple[Array, Array]:
    if isinstance(rows, list | tuple) and all(hasattr(row, "__len__") for row in rows):
        return np.array([len(row) for row in rows], np.int64), _integers(what, [entry for row in rows for entry in row])
    matrix = _integers(what, rows)
    if matrix.ndim != 2:
        raise InputError(f"{what} must have the shape [clauses, length], not {list(matrix.shape)}")
    return np.full(len(matrix), matrix.shape[1]), matrix.ravel()
