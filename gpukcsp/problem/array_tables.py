"""Tables of scores that come as dense arrays. Only the entries that differ from a table's commonest become clauses."""

import math
import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import InputError, plain_number, shown
from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.numbers import Weights, as_weights, joined_weights
from gpukcsp.problem.tables import Tables
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s, from_tensor, owners_of
from gpukcsp.runtime.limits import require_memory

Shape = tuple[int, ...]


def is_array(scores: object) -> bool:
    """Whether these are an array, a tensor or nested lists of numbers, and no pairs of a row and its score."""
    if not isinstance(scores, list | tuple | np.ndarray):
        return hasattr(scores, "to_dense")  # a tensor
    if isinstance(scores, np.ndarray) and (not scores.ndim or (scores.size and scores.dtype.kind in "biufc")):
        return True
    if not len(scores):
        return False
    first = last = scores[0]
    while _is_filled(first) and _is_filled(last):
        first, last = first[0], last[-1]
    return all(end is None or isinstance(plain_number(end), numbers.Real | Decimal) for end in (first, last))


def _is_filled(thing: object) -> bool:
    return isinstance(thing, list | tuple | np.ndarray) and getattr(thing, "ndim", 1) > 0 and len(thing) > 0


def as_array(scores: object) -> Weights:
    if np.ma.is_masked(scores):
        raise InputError("a masked array has entries without a score; fill them, with infinity to forbid them")
    try:
        given = from_tensor(scores.to_dense() if hasattr(scores, "to_dense") else scores)
        # NumPy would round the large integers of a list that also has floats.
        array = np.array(given, object) if isinstance(given, list | tuple) else np.asarray(given)
    except (TypeError, ValueError):
        array = np.array("")
    if array.dtype.kind not in "biufO" or hasattr(scores, "keys"):
        raise InputError(f"the scores must be an array of real numbers, not {shown(scores)}")
    if array.dtype == object and any(map(_is_filled, array.flat)):
        raise InputError("the scores must be an array, but their rows differ in length")
    return array


def _outcomes_of(array: Weights, sign: int) -> Outcomes:
    """In the shape of the array."""
    flat = array.ravel()
    if flat.dtype.kind in "biu":
        forbidden, flat = np.zeros(len(flat), bool), flat.view(np.uint8) if flat.dtype == bool else flat
    else:
        forbidden = flat == -sign * math.inf
        if flat.dtype == object:
            forbidden |= np.array([entry is None for entry in flat], bool)
        flat = np.where(forbidden, 0, flat)
    return Outcomes((sign * as_weights(flat)).reshape(array.shape), forbidden.reshape(array.shape))


class _Part(NamedTuple):
    constraints: Int64s
    scopes: Int64s  # [tables, arity]
    outcomes: Outcomes  # [tables, *shape], or [1, *shape] if they share one


class ArrayTables:
    """Single tables of one shape are laid out together, since many small calls of NumPy would be slow."""

    def __init__(self, sign: int) -> None:
        """sign: turns a score into a gain."""
        self._sign = sign
        self._single: dict[Shape, list[_Part]] = {}
        self._laid_out: list[tuple[Tables, Outcomes]] = []

    def add(self, first_constraint: int, scopes: Int64s, scores: Weights) -> None:
        """scores: [tables, *shape], or [1, *shape] for all."""
        constraints = np.arange(first_constraint, first_constraint + len(scopes))
        if len(scopes) == 1:
            part = _Part(constraints, scopes, _outcomes_of(scores, self._sign))
            self._single.setdefault(scores.shape[1:], []).append(part)
            return
        step = len(scopes) if len(scores) == 1 else 1 + costs.TABLE_BATCH_ENTRIES // math.prod(scores.shape[1:])
        batches = (slice(at, at + step) for at in range(0, len(scopes), step))
        parts = (_Part(constraints[it], scopes[it], _outcomes_of(scores[it], self._sign)) for it in batches)
        self._laid_out += list(map(_listed, parts))

    def laid_out(self, default: Outcomes) -> tuple[list[Tables], Outcomes]:
        """Return the tables, and the defaults of all constraints with theirs filled in."""
        laid_out = list(self._laid_out)
        for parts in self._single.values():
            constraints, scopes, outcomes = zip(*parts, strict=True)
            laid_out.append(_listed(_Part(np.concatenate(constraints), np.concatenate(scopes), _joined(outcomes))))
        source, filled = np.arange(len(default.gain)), len(default.gain)
        for tables, own in laid_out:
            source[tables.constraints] = filled + np.arange(len(own.gain))
            filled += len(own.gain)
        gain, forbidden = _joined([default, *(own for _, own in laid_out)])
        return [tables for tables, _ in laid_out], Outcomes(gain[source], forbidden[source])


def _joined(parts: Sequence[Outcomes]) -> Outcomes:
    return Outcomes(joined_weights([it.gain for it in parts]), np.concatenate([it.forbidden for it in parts]))


def _listed(part: _Part) -> tuple[Tables, Outcomes]:
    count, *shape = part.outcomes.gain.shape
    gain, forbidden = (entries.reshape(count, -1) for entries in part.outcomes)
    commonest = (np.arange(count), _commonest(Outcomes(gain, forbidden)))
    default = Outcomes(gain[commonest], forbidden[commonest])
    differs = (gain != default.gain[:, None]) | (forbidden != default.forbidden[:, None])
    copies = len(part.scopes) // count
    literals = int(np.count_nonzero(differs)) * copies * len(shape)
    require_memory(costs.BYTES_PER_BUILT_LITERAL * literals, f"building {len(part.scopes)} tables of scores")
    places = np.flatnonzero(differs)
    owners, *values = np.unravel_index(places, (count, *shape))
    rows = np.array(values, np.int32).reshape(len(shape), len(places)).T
    listed = Outcomes(np.tile(gain.take(places), copies), np.tile(forbidden.take(places), copies))
    default = Outcomes(np.tile(default.gain, copies), np.tile(default.forbidden, copies))
    table = owners_of(np.tile(np.bincount(owners, minlength=count), copies))
    return Tables(part.constraints, part.scopes, table, np.tile(rows, (copies, 1)), listed), default


def _commonest(outcomes: Outcomes) -> Int64s:
    """For each row of a matrix, the place of its commonest entry, and among several of the worst."""
    width = outcomes.gain.shape[1]
    guess = 1 % width  # off the diagonal
    agrees = np.logical_and(*(part == part[:, guess, None] for part in outcomes))
    if (2 * np.count_nonzero(agrees, axis=1) > width).all():  # an entry that fills over half needs no sorting
        return np.full(len(agrees), guess)
    entries = np.where(outcomes.forbidden, -math.inf, outcomes.gain.astype(np.float64))
    in_order, place = np.sort(entries, axis=1), np.arange(width)
    begins_run = np.ones(entries.shape, bool)
    begins_run[:, 1:] = in_order[:, 1:] != in_order[:, :-1]
    longest_end = (place - np.maximum.accumulate(place * begins_run, axis=1)).argmax(axis=1)
    return (entries == np.take_along_axis(in_order, longest_end[:, None], axis=1)).argmax(axis=1)
