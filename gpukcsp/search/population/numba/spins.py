"""Sweeps over spins. A spin is a byte: 0, or −1 for the value 1, so that it can mask a weight."""

from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.layouts.spins import Links
from gpukcsp.runtime.arrays import Int8s, Int64s, Integers, UInt32s
from gpukcsp.runtime.compiled.jit import inlined, kernel
from gpukcsp.runtime.compiled.simd import Vector, load, resized_for, select, store, zeros_like
from gpukcsp.search.population.noise import LANES
from gpukcsp.search.population.numba.offsets import offset_of

ROW_VECTOR = 64  # dense rows are padded to a multiple of this


class SparseSpins(NamedTuple):
    """The weights and the bias have the narrowest type that holds every field. A sum may wrap on its way."""

    links: Links
    bias: Integers
    order: UInt32s


@inlined
def _field(u: int, spins: SparseSpins, state: Int8s) -> Vector:
    start, partners, weights = spins.links
    field = zeros_like(weights, LANES) + spins.bias[u]
    for at in range(start[u], start[u + uint64(1)]):
        field = field + (
            resized_for(load(state, int64(partners[uint64(at)]) * LANES, LANES), weights) & weights[uint64(at)]
        )
    return field


@kernel
def sweep_sparse(spins: SparseSpins, state: Int8s, tables: Integers, sweeps: Int64s, keys: UInt32s) -> None:
    """Sweep one block, whose state is [variables, LANES], so many times with each table of thresholds."""
    done = 0
    for stage in range(len(sweeps)):
        thresholds = tables[stage]
        for key in keys[done : done + sweeps[stage]]:
            for u in spins.order:
                own = load(state, int64(u) * LANES, LANES)
                sign = resized_for(own, thresholds)
                flips = (_field(uint64(u), spins, state) ^ sign) - sign > load(thresholds, offset_of(key, u), LANES)
                store(state, int64(u) * LANES, select(flips, own ^ -1, own))
        done += sweeps[stage]


@kernel
def total_sparse(spins: SparseSpins, state: Int8s, totals: Int64s) -> None:
    doubled = zeros_like(totals, LANES)
    for u in spins.order:
        both = resized_for(_field(uint64(u), spins, state), totals) + spins.bias[u]
        doubled = doubled + (both & resized_for(load(state, int64(u) * LANES, LANES), totals))
    store(totals, 0, doubled)


@inlined
def _add_row(matrix: Integers, u: int, fields: Integers, walker: int, sign: int) -> None:
    """Add a row of the matrix to a walker's fields, or with the sign −1 take it away."""
    width = matrix.shape[1]
    for at in range(0, width, ROW_VECTOR):
        row = resized_for(load(matrix, u * width + at, ROW_VECTOR), fields)
        before = load(fields, walker * width + at, ROW_VECTOR)
        store(fields, walker * width + at, before - row if sign else before + row)


@kernel
def fill_fields(matrix: Integers, state: Int8s, fields: Integers) -> None:
    """Add the couplings of the spins that are set to the fields, which must hold the bias."""
    for u in range(state.shape[1]):
        for walker in range(len(state)):
            if state[walker, u]:
                _add_row(matrix, u, fields, walker, 0)


@kernel
def sweep_dense(matrix: Integers, state: Int8s, fields: Integers, thresholds: Integers, keys: UInt32s) -> None:
    """Some walkers of one block, as [walkers, variables], with the thresholds from the first one's lane on.

    Few visits end in a flip, so each walker keeps its fields, and the lanes run along a row.
    """
    for key in keys:
        for u in range(state.shape[1]):
            offset = offset_of(key, u)
            for walker in range(len(state)):
                sign = state[walker, u]
                if (fields[walker, u] ^ sign) - sign > thresholds[uint64(offset + walker)]:
                    state[walker, u] = ~sign
                    _add_row(matrix, u, fields, walker, sign)
