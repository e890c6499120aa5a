"""The square matrices that users bring: arrays, lists, tensors, scipy's sparse ones and DataFrames."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.problem.numbers import Weights, as_weights
from gpukcsp.runtime.arrays import Int64s, from_tensor

Foreign = Any  # an object of a library that is no dependency, known by its attributes


class Entries(NamedTuple):
    """Those that are not zero."""

    names: Sequence[Hashable]
    ends: Int64s  # [entries, 2]
    weights: Weights


def entries_of(matrix: Foreign, what: str) -> Entries:
    names = None
    if hasattr(matrix, "columns") and hasattr(matrix, "reindex"):
        names = list(matrix.index)
        if len(set(names)) < len(names) or len(matrix.columns) != len(names) or set(matrix.columns) != set(names):
            raise InputError(f"the rows and the columns of {what} must have the same labels, each once")
        matrix = matrix.reindex(columns=matrix.index).to_numpy()
    if getattr(matrix, "layout", None) is not None and hasattr(matrix, "to_dense"):
        matrix = matrix.to_dense()
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo(copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    elif isinstance(matrix, list | tuple):  # NumPy would round large integers that stand beside floats
        matrix = np.array(matrix, object)
    else:
        matrix = np.asarray(from_tensor(matrix))
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{what} must be a square matrix, not of the shape {shown(list(matrix.shape))}")
    if isinstance(matrix, np.ndarray):
        ends, weights = np.argwhere(matrix != 0), matrix[matrix != 0]
    else:
        ends, weights = np.stack([matrix.row, matrix.col], axis=1), matrix.data
    weights = as_weights(weights.astype(np.int64) if weights.dtype == bool else weights)
    return Entries(range(matrix.shape[0]) if names is None else names, ends.astype(np.int64), weights)
