"""Tables of scores that come as dense arrays. Only the entries that differ from a table's commonest become clauses."""

import math
import numbers
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import InputError, plain_number, shown
from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.numbers import as_weights, joined_weights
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


def outcomes_of(scores: object, sign: int) -> Outcomes:
    """In the shape of the scores. `sign` turns a score into a gain."""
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
    flat = array.ravel()
    if flat.dtype.kind in "biu":
        forbidden, flat = np.zeros(len(flat), bool), flat.view(np.uint8) if flat.dtype == bool else flat
    else:
        if flat.dtype == object and any(isinstance(entry, list | tuple) for entry in flat):
            raise InputError("the scores must be an array, but their rows differ in length")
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
    """Those of one shape are laid out together, since a call of NumPy for each small table would be slow."""

    def __init__(self) -> None:
        self._own: dict[Shape, list[_Part]] = defaultdict(list)
        self._shared: list[_Part] = []

    def add(self, first_constraint: int, scopes: Int64s, outcomes: Outcomes) -> None:
        """outcomes: [tables, *shape], or [1, *shape] for all."""
        part = _Part(np.arange(first_constraint, first_constraint + len(scopes)), scopes, outcomes)
        (self._own[outcomes.gain.shape[1:]] if len(outcomes.gain) == len(scopes) else self._shared).append(part)

    def laid_out(self) -> Iterator[tuple[Tables, Outcomes]]:
        """Yield tables with their defaults."""
        for parts in self._own.values():
            constraints, scopes, outcomes = zip(*parts, strict=True)
            gains, forbidden = zip(*outcomes, strict=True)
            joined = Outcomes(joined_weights(gains), np.concatenate(forbidden))
            yield _listed(_Part(np.concatenate(constraints), np.concatenate(scopes), joined))
        yield from map(_listed, self._shared)


def _listed(part: _Part) -> tuple[Tables, Outcomes]:
    count, *shape = part.outcomes.gain.shape
    gain, forbidden = (entries.reshape(count, -1) for entries in part.outcomes)
    commonest = (np.arange(count), _commonest(Outcomes(gain, forbidden)))
    default = Outcomes(gain[commonest], forbidden[commonest])
    differs = (gain != default.gain[:, None]) | (forbidden != default.forbidden[:, None])
    copies = len(part.scopes) // count
    literals = int(np.count_nonzero(differs)) * copies * len(shape)
    require_memory(costs.BYTES_PER_BUILT_LITERAL * literals, f"building {len(part.scopes)} tables of scores")
    rows = np.stack(np.nonzero(differs.reshape(count, *shape)), axis=1, dtype=np.int32)[:, 1:]
    listed, default = (
        Outcomes(*(np.tile(it, copies) for it in both)) for both in ((gain[differs], forbidden[differs]), default)
    )
    table = owners_of(np.tile(differs.sum(axis=1), copies))
    return Tables(part.constraints, part.scopes, table, np.tile(rows, (copies, 1)), listed), default


def _commonest(outcomes: Outcomes) -> Int64s:
    """For each row of a matrix, the place of its commonest entry, and among several of the worst."""
    entries = np.where(outcomes.forbidden, -math.inf, outcomes.gain.astype(np.float64))
    in_order, place = np.sort(entries, axis=1), np.arange(entries.shape[1])
    begins_run = np.ones(entries.shape, bool)
    begins_run[:, 1:] = in_order[:, 1:] != in_order[:, :-1]
    longest_end = (place - np.maximum.accumulate(place * begins_run, axis=1)).argmax(axis=1)
    return (entries == np.take_along_axis(in_order, longest_end[:, None], axis=1)).argmax(axis=1)
