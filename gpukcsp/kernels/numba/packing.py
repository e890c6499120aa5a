"""The greedy passes of a Packing, for a block of samples at once. Planes are seen as int64."""

from typing import NamedTuple

from numba import int64, uint64

from gpukcsp.kernels.interface import BLOCK
from gpukcsp.runtime.arrays import Int32s, Int64s, UInt32s
from gpukcsp.runtime.compiled.jit import inlined, kernel
from gpukcsp.runtime.compiled.simd import Vector, load, splat, store, to_bits

WORDS = BLOCK // 64
_UNTESTED_LITERALS = 4  # between tests of whether any sample still agrees, which are hard to predict


class PackingOrder(NamedTuple):
    """The fields of these names in a Packing."""

    first: Int64s
    start: Int64s
    literals: Int32s
    variables: Int32s
    coins: int


class PackingScratch(NamedTuple):
    free: Int64s  # [variables, WORDS]: the samples in which no clause has set each
    put_off: UInt32s  # the clauses that some sample may still take in its second pass


@inlined
def _is_empty(plane: Vector) -> bool:
    return to_bits(plane == 0) == (1 << WORDS) - 1


@inlined
def _agreeing(clause: int, order: PackingOrder, taken: Int64s, free: Int64s) -> Vector:
    """The samples in which each of the clause's variables is free, or has its value."""
    agrees, begin, end = splat(int64(-1), WORDS), order.start[uint64(clause)], order.start[uint64(clause + 1)]
    while begin < end and not _is_empty(agrees):
        for entry in range(uint64(begin), uint64(min(begin + _UNTESTED_LITERALS, end))):
            has_value = load(taken, int64(order.literals[entry]) * WORDS, WORDS)
            agrees = agrees & (has_value | load(free, int64(order.variables[entry]) * WORDS, WORDS))
        begin += _UNTESTED_LITERALS
    return agrees


@inlined
def _take(clause: int, samples: Vector, order: PackingOrder, taken: Int64s, free: Int64s) -> None:
    if _is_empty(samples):
        return
    for entry in range(uint64(order.start[uint64(clause)]), uint64(order.start[uint64(clause + 1)])):
        literal, variable = int64(order.literals[entry]) * WORDS, int64(order.variables[entry]) * WORDS
        store(taken, literal, load(taken, literal, WORDS) | samples)
        store(free, variable, load(free, variable, WORDS) & (samples ^ -1))


@inlined
def _putting_off(clause: int, order: PackingOrder, drawn: Int64s) -> Vector:
    """The number of the coins is a power of two."""
    return load(drawn, (order.first[-1] + 2 * (clause & (order.coins - 1)) + 1) * WORDS, WORDS)


@kernel
def pack_clauses(order: PackingOrder, drawn: Int64s, scratch: PackingScratch, planes: Int64s) -> None:
    """A clause that agrees with no sample in the first pass cannot in the second, so that one visits few."""
    first, (free, put_off) = order.first, scratch
    for index in range(len(planes)):
        taken, own_drawn, waiting = planes[index], drawn[index], 0
        for literal in range(len(taken)):
            store(taken, literal * WORDS, splat(int64(0), WORDS))
        for u in range(len(free)):
            store(free, u * WORDS, splat(int64(-1), WORDS))
        for clause in range(len(order.start) - 1):
            agrees = _agreeing(clause, order, taken, free)
            if not _is_empty(agrees):
                later = agrees & _putting_off(clause, order, own_drawn)
                _take(clause, agrees ^ later, order, taken, free)
                put_off[waiting] = clause
                waiting += not _is_empty(later)
        for at in range(waiting):
            clause = int64(put_off[at])
            takes = _agreeing(clause, order, taken, free) & _putting_off(clause, order, own_drawn)
            _take(clause, takes, order, taken, free)
        for u in range(len(free)):
            is_free = load(free, u * WORDS, WORDS)
            for at in range(first[u] * WORDS, first[u + 1] * WORDS, WORDS):
                store(taken, at, load(taken, at, WORDS) | (load(own_drawn, at, WORDS) & is_free))
