"""The maps of manifold.py on the CPU, in float32, for the variables whose literals start at `first`."""

import math

from numba import float32, uint64

from gpukcsp.runtime.arrays import Float32s, Int64s
from gpukcsp.runtime.compiled.jit import inlined, kernel
from gpukcsp.runtime.compiled.simd import fma, load, store, total, zeros_like

_LANES = 8
_TINY = 1e-30


@inlined
def _dot(first: Float32s, second: Float32s) -> float:
    """Return the inner product of two rows' vectors, without their private parts."""
    rank, products = len(first) - 1, zeros_like(first, _LANES)
    for at in range(0, rank - _LANES + 1, _LANES):
        products = fma(load(first, at, _LANES), load(second, at, _LANES), products)
    result = total(products)
    for at in range(rank - rank % _LANES, rank):
        result += first[uint64(at)] * second[uint64(at)]
    return result


@inlined
def _subtract(row: Float32s, factor: float, other: Float32s) -> None:
    rank = len(row) - 1
    for at in range(0, rank - _LANES + 1, _LANES):
        store(row, at, fma(load(other, at, _LANES), -factor, load(row, at, _LANES)))
    for at in range(rank - rank % _LANES, rank):
        row[uint64(at)] -= factor * other[uint64(at)]


@kernel
def make_feasible(first: Int64s, point: Float32s, squares: Float32s) -> None:
    """Make a point feasible, in place. `squares` is scratch, as long as the largest domain."""
    for u in range(len(first) - 1):
        block, size, whole = point[first[u] : first[u + 1]], first[u + 1] - first[u], float32(0)
        for i in range(size):
            squares[i] = _dot(block[i], block[i])
        for _ in range(size):
            longest = 0
            for i in range(size):
                longest = i if squares[i] > squares[longest] else longest
            done = block[uint64(longest)]
            square, squares[longest] = _dot(done, done), -1
            whole += square + done[-1] * done[-1]
            for i in range(size):
                if squares[i] >= 0:
                    _subtract(block[i], _dot(block[i], done) / (square + _TINY), done)
        factor = float32(1 / math.sqrt(whole))
        for i in range(size):
            for at in range(point.shape[1]):
                block[i, at] *= factor


@kernel
def make_tangent(first: Int64s, point: Float32s, direction: Float32s, products: Float32s) -> None:
    """Make a direction tangent, in place. `products` is scratch, [largest domain + 1, largest domain]."""
    squares = products[len(products) - 1]
    for u in range(len(first) - 1):
        block, moves = point[first[u] : first[u + 1]], direction[first[u] : first[u + 1]]
        size, along = len(block), float32(0)
        for i in range(size):
            for j in range(size):
                products[i, j] = _dot(moves[i], block[j])
            squares[i] = _dot(block[i], block[i])
            along += products[i, i] + moves[i, -1] * block[i, -1]
        for i in range(size):
            for j in range(size):
                across = (products[i, j] + products[j, i]) / (squares[i] + squares[j] + float32(_TINY))
                _subtract(moves[i], along if i == j else across, block[j])
            moves[i, -1] -= along * block[i, -1]
