"""Dense tables on rising variables, the last of which is the fastest axis, and their arithmetic."""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.runtime.compiled.jit import kernel
from gpukcsp.search.elimination.kernels import extend

Scope = tuple[int, ...]
_INNER_ENTRIES = 512  # their offsets stay in the cache


def bucket_seconds(calls: int, entries: int) -> float:
    return 2e-5 * calls + 1.5e-9 * entries


class CostTable(NamedTuple):
    scope: Scope
    costs: Int64s  # flat


class Offsets(NamedTuple):
    """Scratch: where in a narrow table the entries of a wide one lie, for its fast and its slow axes."""

    inner: Int32s
    outer: Int32s


@kernel
def _combine(wide: Int64s, narrow: Int64s, axes: Int64s, minimise: bool, offsets: Offsets) -> None:
    """Add `narrow` to `wide`, or lower it to the minima of `wide`. An axis has a size, and 1 if it is in both."""
    inner, outer = offsets
    inner[0] = outer[0] = 0
    inners = outers = stride = 1
    for axis in range(len(axes) - 1, -1, -1):
        size, shared = axes[axis, 0], axes[axis, 1]
        if inners < _INNER_ENTRIES:
            inners = extend(inner, inners, size, stride * shared)
        else:
            outers = extend(outer, outers, size, stride * shared)
        stride *= size if shared else 1
    for block in range(outers):
        begin, base = uint64(block * inners), uint64(outer[block])
        if minimise:
            for at in range(uint64(inners)):
                place = base + uint64(inner[at])
                narrow[place] = min(narrow[place], wide[begin + at])
        else:
            for at in range(uint64(inners)):
                wide[begin + at] += narrow[base + uint64(inner[at])]


class Arithmetic:
    def __init__(self, sizes: list[int], largest_table: int) -> None:
        self.sizes = sizes
        inner, outer = min(largest_table, _INNER_ENTRIES * max(sizes)), largest_table // _INNER_ENTRIES + 1
        self._offsets = Offsets(np.empty(inner, np.int32), np.empty(outer, np.int32))
        self.calls = self.entries = 0  # the work so far

    def size_of(self, scope: Scope | set[int]) -> int:
        return math.prod([self.sizes[variable] for variable in scope])

    def filled(self, scope: Scope, cost: int) -> CostTable:
        return CostTable(scope, np.full(self.size_of(scope), cost, np.int64))

    def add(self, wide: CostTable, narrow: CostTable) -> None:
        self._apply(wide, narrow, minimise=False)

    def minimum(self, wide: CostTable, scope: Scope) -> CostTable:
        """Over the variables that are not in this part of its scope."""
        narrow = self.filled(scope, 2**62)
        self._apply(wide, narrow, minimise=True)
        return narrow

    def _apply(self, wide: CostTable, narrow: CostTable, minimise: bool) -> None:
        axes = np.array([(self.sizes[variable], variable in narrow.scope) for variable in wide.scope], np.int64)
        _combine(wide.costs, narrow.costs, axes, minimise, self._offsets)
        self.calls += 1
        self.entries += len(wide.costs)
