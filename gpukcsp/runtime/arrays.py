"""Arrays by their dtype, and helpers for ragged arrays, stored flat with the start of each row (CSR)."""

import sys
from typing import TypeVar, overload

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Int8s = NDArray[np.int8]
Int32s = NDArray[np.int32]
Int64s = NDArray[np.int64]
UInt32s = NDArray[np.uint32]
UInt64s = NDArray[np.uint64]
Integers = NDArray[np.integer]  # of any width
Float32s = NDArray[np.float32]
Float64s = NDArray[np.float64]
Floats = NDArray[np.floating]  # of any width
Strings = NDArray[np.str_]
Objects = NDArray[np.object_]
Entry = TypeVar("Entry", bound=np.generic)
_IDEMPOTENT = (np.minimum, np.maximum, np.logical_and, np.logical_or)


def from_tensor(given: object) -> object:
    """A torch tensor as an array, and anything else as it is. NumPy has no bfloat16, so floats are widened."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(given, torch.Tensor):
        return given
    tensor = given.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy()


@overload
def parts_needed(count: int, part: int) -> int: ...
@overload
def parts_needed(count: Integers, part: int | Integers) -> Int64s: ...
def parts_needed(count: int | Integers, part: int | Integers) -> int | Integers:
    """count / part, rounded up."""
    return (count + part - 1) // part


def rounded_up(count: int, multiple: int) -> int:
    return parts_needed(count, multiple) * multiple


def starts_of(lengths: Integers) -> Int64s:
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


def owners_of(lengths: Integers) -> Int32s:
    """The row of each entry."""
    return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)


def ranges(first: Int64s, lengths: Integers) -> Int64s:
    """first[i], first[i] + 1, ... for lengths[i] entries, for one i after another."""
    start = starts_of(lengths)
    return np.repeat(first - start[:-1], lengths) + np.arange(start[-1])


def positions_in(lengths: Integers) -> Int64s:
    """The place of each entry within its row."""
    return ranges(np.zeros(len(lengths), np.int64), lengths)


def grouped(keys: Integers, count: int) -> tuple[Int64s, Int64s]:
    """The start of each key's group, and the stable order that sorts `keys`, which lie in range(count)."""
    return starts_of(np.bincount(keys, minlength=count)), stable_order(keys)


def stable_order(keys: Integers) -> Int64s:
    """A stable argsort of non-negative integers."""
    shift, is_a_few_runs = len(keys).bit_length(), np.count_nonzero(keys[1:] < keys[:-1]) < 4
    if is_a_few_runs or int(keys.max(initial=0)).bit_length() + shift > 63:
        return np.argsort(keys, kind="stable")
    # Sorting values is vectorised in NumPy, and several times faster than a stable argsort.
    tagged = (keys.astype(np.int64) << shift) | np.arange(len(keys))
    tagged.sort()
    return tagged & ((1 << shift) - 1)


def groups_of(keys: Integers) -> list[tuple[int, Int64s]]:
    """Each distinct non-negative key, with the indices at which it stands."""
    if not len(keys):
        return []
    if (keys == keys[0]).all():  # the usual case needs no sorting
        return [(int(keys[0]), np.arange(len(keys)))]
    order = stable_order(keys)
    cuts = np.flatnonzero(np.diff(keys[order])) + 1
    return [(int(keys[part[0]]), part) for part in np.split(order, cuts)]


def reduce_rows(operation: np.ufunc, entries: NDArray[Entry], start: Integers, empty: int) -> NDArray[Entry]:
    """Reduce each row; a row with no entries gives `empty`."""
    filled = start[1:] > start[:-1]
    if len(filled) and filled.all():  # the usual case needs no masks, and rows of one entry no reduction
        if len(entries) == len(filled):
            return entries.copy()
        if operation in _IDEMPOTENT and len(entries) == start[-1] <= 2 * len(filled) and np.diff(start).max() == 2:
            reduced: NDArray[Entry] = operation(entries.take(start[:-1]), entries.take(start[1:] - 1))
            return reduced.astype(entries.dtype, copy=False)
        return operation.reduceat(entries, start[:-1]).astype(entries.dtype, copy=False)
    result = np.full(len(filled), empty, entries.dtype)
    if filled.any():
        result[filled] = operation.reduceat(entries, start[:-1][filled])
    return result


def first_occurrences(keys: Integers) -> Bools:
    """For each key, whether no earlier one equals it."""
    if np.diff(np.sort(keys)).all():  # the usual case needs no argsort
        return np.ones(len(keys), bool)
    is_first = np.zeros(len(keys), bool)
    is_first[np.unique(keys, return_index=True)[1]] = True
    return is_first


def winsorised(numbers: Float64s | Int64s) -> Float64s:
    """The largest tenth cut down to the next largest. There must be at least one number."""
    place = len(numbers) - 1 - len(numbers) // 10
    return np.minimum(numbers, np.partition(numbers, place)[place], dtype=np.float64)
