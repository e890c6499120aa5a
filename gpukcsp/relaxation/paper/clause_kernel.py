"""The low-rank solver's clause step on the CPU: Gram matrices along the rank, Cholesky across eight clauses."""

from typing import NamedTuple

from numba import float64, int64, uint64

from gpukcsp.runtime.arrays import Bools, Float64s, Int32s
from gpukcsp.runtime.compiled.jit import inlined, kernel
from gpukcsp.runtime.compiled.simd import Vector, fma, load, root, select, splat, store, total

LANES = 8  # the rank is padded to a multiple


class Solved(NamedTuple):
    values: Float64s  # [clauses]
    mixes: Float64s  # [clauses, width]: y
    mixed: Float64s  # [clauses, rank]: Uᵀy


@inlined
def _fill_gram(vectors: Float64s, rows: Int32s, gram: Float64s, lane: int) -> None:
    """The lower triangle, in tiles of 2 by 4. Tiles may reach past the edge, into padding."""
    rank, last = vectors.shape[1], len(rows) - 1
    for i in range(0, len(rows), 2):
        p, q = int64(rows[uint64(i)]) * rank, int64(rows[uint64(min(i + 1, last))]) * rank
        for j in range(0, i + 2, 4):
            r0, r1 = int64(rows[uint64(j)]) * rank, int64(rows[uint64(min(j + 1, last))]) * rank
            r2, r3 = int64(rows[uint64(min(j + 2, last))]) * rank, int64(rows[uint64(min(j + 3, last))]) * rank
            a = b = c = d = e = f = g = h = splat(float64(0), LANES)
            for at in range(0, rank, LANES):
                x, y = load(vectors, p + at, LANES), load(vectors, q + at, LANES)
                v0, v1 = load(vectors, r0 + at, LANES), load(vectors, r1 + at, LANES)
                v2, v3 = load(vectors, r2 + at, LANES), load(vectors, r3 + at, LANES)
                a, b, c, d = fma(x, v0, a), fma(x, v1, b), fma(x, v2, c), fma(x, v3, d)
                e, f, g, h = fma(y, v0, e), fma(y, v1, f), fma(y, v2, g), fma(y, v3, h)
            out = gram[uint64(i), uint64(j) :, uint64(lane)]
            out[0], out[1], out[2], out[3] = total(a), total(b), total(c), total(d)
            out = gram[uint64(i + 1), uint64(j) :, uint64(lane)]
            out[0], out[1], out[2], out[3] = total(e), total(f), total(g), total(h)


@inlined
def _solve(gram: Float64s, width: int, side: Float64s) -> Vector:
    """Replace b in `side` by y, and return 1 / bᵀG⁻¹b. The factor's diagonal is kept inverted."""
    stride = gram.shape[1] * LANES
    norm = splat(float64(0), LANES)
    for j in range(width):
        pivot, forward = load(gram, j * stride + j * LANES, LANES), load(side, j * LANES, LANES)
        floor = pivot * 1e-15
        for k in range(j):
            entry = load(gram, j * stride + k * LANES, LANES)
            pivot, forward = pivot - entry * entry, forward - entry * load(side, k * LANES, LANES)
        inverse = 1.0 / root(select(pivot > floor, pivot, floor))
        store(gram, j * stride + j * LANES, inverse)
        store(side, j * LANES, forward * inverse)
        norm = fma(forward * inverse, forward * inverse, norm)
        for i in range(j + 1, width, 2):  # an odd last row pairs with padding
            above, below = i * stride, (i + 1) * stride
            first, second = load(gram, above + j * LANES, LANES), load(gram, below + j * LANES, LANES)
            for k in range(0, j * LANES, LANES):
                entry = 0.0 - load(gram, j * stride + k, LANES)
                first, second = (
                    fma(entry, load(gram, above + k, LANES), first),
                    fma(entry, load(gram, below + k, LANES), second),
                )
            store(gram, above + j * LANES, first * inverse)
            store(gram, below + j * LANES, second * inverse if i + 1 < width else splat(float64(0), LANES))
    value = 1.0 / norm
    for j in range(width - 1, -1, -1):
        backward = load(side, j * LANES, LANES) * value
        for i in range(j + 1, width):
            backward = backward - load(gram, i * stride + j * LANES, LANES) * load(side, i * LANES, LANES)
        store(side, j * LANES, backward * load(gram, j * stride + j * LANES, LANES))
    return value


@kernel
def solve_clauses(
    vectors: Float64s, diagonal: Float64s, rows: Int32s, wanted: Bools, gram: Float64s, side: Float64s, results: Solved
) -> None:
    """`gram` and `side` are scratch."""
    values, mixes, mixed = results
    count, width = rows.shape
    rank = vectors.shape[1]
    for first in range(0, count, LANES):
        for lane in range(LANES):
            c = min(first + lane, count - 1)
            _fill_gram(vectors, rows[c], gram, lane)
            for j in range(width):
                gram[j, j, lane] += diagonal[uint64(rows[c, j])]
                side[j, lane] = wanted[c, j]
        store(side, width * LANES, _solve(gram, width, side))
        for lane in range(min(LANES, count - first)):
            c = first + lane
            values[c] = side[width, lane]
            for j in range(width):
                mixes[c, j] = side[j, lane]
            for at in range(0, rank, LANES):
                part = splat(float64(0), LANES)
                for j in range(width):
                    part = fma(load(vectors, int64(rows[c, j]) * rank + at, LANES), side[j, lane], part)
                store(mixed, c * rank + at, part)


@kernel
def add_gradient(
    rows: Int32s,
    weights: Float64s,
    mixes: Float64s,
    mixed: Float64s,
    low: int,
    high: int,
    pull: Float64s,
    diagonal: Float64s,
) -> None:
    """Add w·y·(Uᵀy)ᵀ and w·y² to the literals low..high − 1. A literal has one owner, so sums keep their order."""
    rank = pull.shape[1]
    for c in range(len(rows)):
        for j in range(rows.shape[1]):
            row = int64(rows[c, j])
            if low <= row < high:
                factor = weights[c] * mixes[c, j]
                diagonal[uint64(row)] += factor * mixes[c, j]
                for at in range(0, rank, LANES):
                    part = fma(load(mixed, c * rank + at, LANES), factor, load(pull, row * rank + at, LANES))
                    store(pull, row * rank + at, part)
