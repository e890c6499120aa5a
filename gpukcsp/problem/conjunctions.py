"""Weighted conjunctions from the arrays, tensors or lists that a user brings."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gpukcsp.errors import InputError, plain_number
from gpukcsp.problem.numbers import Weights, as_weights
from gpukcsp.problem.tables import Constraints, assemble, single_rows, soft
from gpukcsp.runtime.arrays import Bools, Int64s, from_tensor, starts_of

Rows = ArrayLike | Sequence[Sequence[int]]  # a matrix, or rows of different lengths


def from_conjunctions(sizes: ArrayLike, variables: Rows, values: Rows, weights: object) -> tuple[Constraints, Weights]:
    """The constraints, and their weights."""
    domain_sizes = _integers("sizes", sizes)
    if domain_sizes.ndim != 1 or (domain_sizes < 1).any():
        raise InputError("sizes must be a flat array with a domain size of at least 1 for each variable")
    lengths, flat_variables = _ragged("variables", variables)
    value_lengths, flat_values = _ragged("values", values)
    if not np.array_equal(lengths, value_lengths):
        raise InputError("variables and values must have the same shape")
    gains, start = _weights(weights, len(lengths)), starts_of(lengths)

    def refuse(bad: Bools, cause: str) -> None:
        if bad.any():
            at = int(np.argmax(bad))
            clause = np.searchsorted(start, at, side="right") - 1
            raise InputError(f"clause {clause}: " + cause.format(variable=flat_variables[at], value=flat_values[at]))

    count = len(domain_sizes)
    refuse((flat_variables < 0) | (flat_variables >= count), f"variable {{variable}} is outside 0..{count - 1}")
    outside = (flat_values < 0) | (flat_values >= domain_sizes[flat_variables])
    refuse(outside, "the value {value} is outside the domain of variable {variable}")
    rows = single_rows(start, flat_variables, flat_values, soft(gains))
    return assemble(domain_sizes, soft(np.zeros(len(lengths), np.int64)), rows), gains


def _weights(given: object, count: int) -> Weights:
    if given is None:
        return np.ones(count, np.int64)
    if isinstance(given, list | tuple):  # NumPy would round large integers that stand beside floats
        weights = np.fromiter(map(plain_number, given), object)
    else:
        weights = np.asarray(from_tensor(given))
    if weights.shape != (count,):
        raise InputError(f"expected {count} weights, one for each clause, got the shape {weights.shape}")
    return as_weights(weights)


def _integers(what: str, given: object) -> Int64s:
    try:
        integers = np.asarray(from_tensor(given))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of integers") from error
    if integers.size and integers.dtype.kind not in "iub":
        raise InputError(f"{what} must hold 64-bit integers, not {integers.dtype}")
    return integers.astype(np.int64, copy=False)


def _ragged(what: str, rows: object) -> tuple[Int64s, Int64s]:
    """The length of each row, and all their entries."""
    if isinstance(rows, list | tuple) and all(hasattr(row, "__len__") for row in rows):
        lengths = np.array([len(row) for row in rows], np.int64)
        return lengths, _integers(what, [entry for row in rows for entry in row])
    matrix = _integers(what, rows)
    if matrix.ndim != 2:
        raise InputError(f"{what} must have the shape [clauses, length], not {list(matrix.shape)}")
    return np.full(len(matrix), matrix.shape[1]), matrix.ravel()
