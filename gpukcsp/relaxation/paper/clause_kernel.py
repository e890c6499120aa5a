"""The low-rank solver's clause step on the CPU, in either precision. Eight clauses go side by side, a lane each."""

from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.runtime.arrays import Bools, Floats, Int32s
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel
from gpukcsp.runtime.compiled.simd import Vector, fma, load, prefetch, root, select, store, transpose_eight, zeros_like

LANES = 8  # the rank is padded to a multiple
DEPTH = 32  # of the rank at a time
_LINE = 16  # entries of a cache line, at most
_AHEAD = 16  # rows


class Solved(NamedTuple):
    values: Floats  # [clauses]
    mixes: Floats  # [clauses, width]: y
    mixed: Floats  # [clauses, rank]: Uᵀy


class ClauseScratch(NamedTuple):
    """Tiles may reach past the edges, into padding."""

    turned: Floats  # [width + 4, DEPTH + 1, LANES]: the clauses' vectors; the odd size spreads them over the cache
    gram: Floats  # [width + 2, width + 5, LANES]
    side: Floats  # [width + 1, LANES]


@helper
def _fill_gram(vectors: Floats, rows: Int32s, first: int, turned: Floats, gram: Floats) -> None:
    """The lower triangle, in tiles of 2 by 4, for the clauses from `first`."""
    rank, width, last = vectors.shape[1], rows.shape[1], len(rows) - 1
    stride, gram_stride = (DEPTH + 1) * LANES, gram.shape[1] * LANES
    for begin in range(0, rank, DEPTH):
        depth = min(DEPTH, rank - begin)
        for j in range(width):
            starts = (
                int64(rows[uint64(first), j]) * rank,
                int64(rows[uint64(min(first + 1, last)), j]) * rank,
                int64(rows[uint64(min(first + 2, last)), j]) * rank,
                int64(rows[uint64(min(first + 3, last)), j]) * rank,
                int64(rows[uint64(min(first + 4, last)), j]) * rank,
                int64(rows[uint64(min(first + 5, last)), j]) * rank,
                int64(rows[uint64(min(first + 6, last)), j]) * rank,
                int64(rows[uint64(min(first + 7, last)), j]) * rank,
            )
            for at in range(0, depth, LANES):
                transpose_eight(vectors, starts, begin + at, turned, j * stride + at * LANES)
        for i in range(0, width, 2):
            for j in range(0, i + 2, 4):
                above = i * gram_stride + j * LANES
                below = above + gram_stride
                a = b = c = d = e = f = g = h = zeros_like(gram, LANES)
                if begin:
                    a, b = load(gram, above, LANES), load(gram, above + LANES, LANES)
                    c, d = load(gram, above + 2 * LANES, LANES), load(gram, above + 3 * LANES, LANES)
                    e, f = load(gram, below, LANES), load(gram, below + LANES, LANES)
                    g, h = load(gram, below + 2 * LANES, LANES), load(gram, below + 3 * LANES, LANES)
                for at in range(0, depth * LANES, LANES):
                    x, y = load(turned, i * stride + at, LANES), load(turned, (i + 1) * stride + at, LANES)
                    v0, v1 = load(turned, j * stride + at, LANES), load(turned, (j + 1) * stride + at, LANES)
                    v2, v3 = load(turned, (j + 2) * stride + at, LANES), load(turned, (j + 3) * stride + at, LANES)
                    a, b, c, d = fma(x, v0, a), fma(x, v1, b), fma(x, v2, c), fma(x, v3, d)
                    e, f, g, h = fma(y, v0, e), fma(y, v1, f), fma(y, v2, g), fma(y, v3, h)
                _store_four(gram, above, a, b, c, d)
                _store_four(gram, below, e, f, g, h)


@inlined
def _store_four(out: Floats, at: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(out, at, a)
    store(out, at + LANES, b)
    store(out, at + 2 * LANES, c)
    store(out, at + 3 * LANES, d)


@inlined
def _solve(gram: Floats, width: int, side: Floats, least_pivot: float) -> Vector:
    """Replace b in `side` by y, and return 1 / bᵀG⁻¹b. The factor's diagonal is kept inverted."""
    stride, zero = gram.shape[1] * LANES, zeros_like(gram, LANES)
    norm = zero
    for j in range(width):
        pivot, forward = load(gram, j * stride + j * LANES, LANES), load(side, j * LANES, LANES)
        floor = pivot * least_pivot
        for k in range(j):
            entry = load(gram, j * stride + k * LANES, LANES)
            pivot, forward = pivot - entry * entry, forward - entry * load(side, k * LANES, LANES)
        inverse = 1.0 / root(select(pivot > floor, pivot, floor))
        store(gram, j * stride + j * LANES, inverse)
        store(side, j * LANES, forward * inverse)
        norm = fma(forward * inverse, forward * inverse, norm)
        for i in range(j + 1, width, 2):  # an odd last row pairs with padding
            above, below = i * stride, (i + 1) * stride
            first = second = zero
            for k in range(0, j * LANES, LANES):
                entry = load(gram, j * stride + k, LANES)
                first = fma(entry, load(gram, above + k, LANES), first)
                second = fma(entry, load(gram, below + k, LANES), second)
            first, second = load(gram, above + j * LANES, LANES) - first, load(gram, below + j * LANES, LANES) - second
            store(gram, above + j * LANES, first * inverse)
            store(gram, below + j * LANES, second * inverse if i + 1 < width else zero)
    value = 1.0 / norm
    for j in range(width - 1, -1, -1):
        backward = load(side, j * LANES, LANES) * value
        for i in range(width - 1, j, -1):
            backward = backward - load(gram, i * stride + j * LANES, LANES) * load(side, i * LANES, LANES)
        store(side, j * LANES, backward * load(gram, j * stride + j * LANES, LANES))
    return value


@kernel
def solve_clauses(
    vectors: Floats,
    diagonal: Floats,
    rows: Int32s,
    wanted: Bools,
    least_pivot: float,
    scratch: ClauseScratch,
    results: Solved,
) -> None:
    turned, gram, side = scratch
    values, mixes, mixed = results
    (count, width), rank = rows.shape, vectors.shape[1]
    for first in range(0, count, LANES):
        _fill_gram(vectors, rows, first, turned, gram)
        for lane in range(LANES):
            own, own_wanted = rows[uint64(min(first + lane, count - 1))], wanted[uint64(min(first + lane, count - 1))]
            coming = rows[uint64(min(first + LANES + lane, count - 1))]
            for j in range(width):
                gram[j, j, lane] += diagonal[uint64(own[j])]
                side[j, lane] = own_wanted[j]
                prefetch(vectors, int64(coming[j]) * rank)
        store(side, width * LANES, _solve(gram, width, side, least_pivot))
        for lane in range(min(LANES, count - first)):
            c = uint64(first + lane)
            values[c] = side[width, lane]
            own, mix = rows[c], mixes[c]
            for j in range(width):
                mix[j] = side[j, lane]
            for at in range(0, rank, LANES):
                part = zeros_like(vectors, LANES)
                for j in range(width):
                    part = fma(load(vectors, int64(own[j]) * rank + at, LANES), mix[j], part)
                store(mixed, int64(c) * rank + at, part)


@kernel
def add_gradient(
    rows: Int32s, weights: Floats, solved: Solved, low: int, high: int, owned: Int32s, pull: Floats, diagonal: Floats
) -> None:
    """Add w·y·(Uᵀy)ᵀ and w·y² to the literals low..high − 1. A literal has one owner, so sums keep their order.

    `owned` is scratch, [rows.size + 1, 2].
    """
    rank, count = pull.shape[1], 0
    for c in range(len(rows)):
        for j in range(rows.shape[1]):  # without a branch, which could not be predicted
            owned[uint64(count), 0], owned[uint64(count), 1] = c, j
            count += int64(uint64(rows[c, j] - low) < uint64(high - low))
    for entry in range(count):
        coming = owned[uint64(min(entry + _AHEAD, count - 1))]
        for at in range(0, min(rank, 4 * _LINE), _LINE):
            prefetch(pull, int64(rows[uint64(coming[0]), uint64(coming[1])]) * rank + at)
        c, j = uint64(owned[entry, 0]), uint64(owned[entry, 1])
        row, factor = int64(rows[c, j]), weights[c] * solved.mixes[c, j]
        diagonal[uint64(row)] += factor * solved.mixes[c, j]
        for at in range(0, rank, LANES):
            part = fma(load(solved.mixed, int64(c) * rank + at, LANES), factor, load(pull, row * rank + at, LANES))
            store(pull, row * rank + at, part)
