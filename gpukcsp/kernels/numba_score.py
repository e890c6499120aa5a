"""Scores for a block of samples at once, by carry-save adders over bit planes."""

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from gpukcsp.arrays import Array, grouped, ranges, stable_order, starts_of
from gpukcsp.compiled.jit import inlined, kernel
from gpukcsp.compiled.simd import from_bits, load, popcount, select, splat, store, total
from gpukcsp.kernels.interface import BLOCK

WORDS = BLOCK // 64
CHUNK = 128  # clauses whose planes, with their carries, stay in the first-level cache
_ZERO_SLOT = CHUNK


class Circuit(NamedTuple):
    """Clauses in chunks. For each chunk and each bit of the weights, the slots of the clauses that have that bit.

    A negative weight counts when its clause fails, and `offset` makes up for that.
    """

    order: Array
    start: Array
    literals: Array
    flip: Array  # −1 for a negative weight, else 0
    slot_start: Array  # [chunks·levels + 1]; every list has an even length
    slots: Array
    levels: int
    offset: int


def build_circuit(start: Array, literals: Array, weights: Array) -> Circuit:
    lengths = np.diff(start)
    order = stable_order(lengths)  # equal lengths together, for the branch predictor
    weights, lengths = weights[order], lengths[order]
    sizes = np.abs(weights)
    levels = int(sizes.sum()).bit_length()
    used = int(np.bitwise_or.reduce(sizes, initial=0))
    members = [np.flatnonzero(sizes >> bit & 1) if used >> bit & 1 else order[:0] for bit in range(levels + 1)]
    lists = np.concatenate([clauses // CHUNK * levels + bit for bit, clauses in enumerate(members)])
    list_count = -(-len(weights) // CHUNK) * levels
    odd = np.flatnonzero(np.bincount(lists, minlength=list_count) & 1)
    slots = np.concatenate(
        [*((clauses % CHUNK).astype(np.uint8) for clauses in members), np.full(len(odd), _ZERO_SLOT)]
    )
    slot_start, by_list = grouped(np.concatenate([lists, odd]), list_count)
    return Circuit(
        order,
        starts_of(lengths),
        literals[ranges(start[:-1][order], lengths)].astype(np.uint32),
        -(weights < 0).astype(np.int8),
        slot_start,
        slots[by_list].astype(np.uint8),
        levels,
        int(weights[weights < 0].sum()),
    )


@inlined
def _plane(planes: Any, rows: Any, at: int) -> Any:
    return load(planes, int64(rows[uint64(at)]) * WORDS, WORDS)  # an unsigned index skips the wrap-around test


@inlined
def _add_pair(digit: Any, x: Any, y: Any, carries: Any, out: int) -> Any:
    store(carries, out * WORDS, (digit & x) | (y & (digit | x)))
    return digit ^ x ^ y


@kernel
def score_planes(circuit: Any, planes: Any, count: int, scratch: Any, keys: Any, hits: Any) -> None:
    """planes: int64 [blocks, literals, WORDS]. keys has room for whole blocks. An empty `hits` is not counted."""
    order, start, literals, flip, slot_start, slots, levels, offset = circuit
    held, carries, digits, valid = scratch
    zero, counting = splat(int64(0), WORDS), len(hits) > 0
    for index in range(len(planes)):
        block = planes[index]
        for word in range(WORDS):
            left = count - index * BLOCK - word * 64
            valid[word] = -1 if left >= 64 else (1 << left) - 1 if left > 0 else 0
        for level in range(levels):
            store(digits, level * WORDS, zero)
        entry = 0
        for chunk in range(0, len(order), CHUNK):
            for c in range(chunk, min(chunk + CHUNK, len(order))):
                holds, end = load(valid, 0, WORDS), start[uint32(c + 1)]
                while entry + 1 < end:
                    holds = holds & _plane(block, literals, entry) & _plane(block, literals, entry + 1)
                    entry += 2
                if entry < end:
                    holds = holds & _plane(block, literals, entry)
                    entry += 1
                if counting:
                    hits[uint32(order[uint32(c)])] += total(popcount(holds))
                store(held, (c - chunk) * WORDS, holds ^ flip[uint32(c)])
            waiting, lists = 0, chunk // CHUNK * levels
            for level in range(levels):
                digit, out = load(digits, level * WORDS, WORDS), 0
                store(carries, waiting * WORDS, zero)
                for at in range(0, waiting, 2):
                    x, y = load(carries, at * WORDS, WORDS), load(carries, (at + 1) * WORDS, WORDS)
                    digit, out = _add_pair(digit, x, y, carries, out), out + 1
                for at in range(slot_start[lists + level], slot_start[lists + level + 1], 2):
                    x, y = _plane(held, slots, at), _plane(held, slots, at + 1)
                    digit, out = _add_pair(digit, x, y, carries, out), out + 1
                store(digits, level * WORDS, digit)
                waiting = out
        for word in range(WORDS):
            key = splat(int64(offset), 64)
            for level in range(levels):
                key = select(from_bits(digits[level, word]), key + (1 << level), key)
            store(keys, index * BLOCK + word * 64, key)
