"""Scoring planes on a GPU, and counting each clause's hits."""

import triton
import triton.language as tl

from gpukcsp.kernels.triton.clause_groups import COUNT_DIGITS, GROUP
from gpukcsp.kernels.triton.planes import BLOCK_WORDS, first_words

_GROUP = tl.constexpr(GROUP)
_COUNT_DIGITS = tl.constexpr(COUNT_DIGITS)


@triton.jit
def _words_of_program(planes: tl.tensor, count: tl.tensor, rows: tl.tensor, word: tl.tensor) -> tl.tensor:
    """Where these words of row 0 are. Those past the last block read that block again, so that no load needs a mask."""
    block = tl.minimum(word // BLOCK_WORDS, (count - 1) // (32 * BLOCK_WORDS))
    return planes + block * rows * BLOCK_WORDS + word % BLOCK_WORDS


@triton.jit
def _plane(words: tl.tensor, literal: tl.tensor) -> tl.tensor:
    return tl.load(words + tl.load(literal).to(tl.int64) * BLOCK_WORDS)


@triton.jit
def _conjunctions(words: tl.tensor, start: tl.tensor, literals: tl.tensor, group: tl.tensor) -> tuple[tl.tensor, ...]:
    """The planes of a group's clauses."""
    a, b, c, d, e, f, g, h = (tl.full(words.shape, -1, tl.int32),) * _GROUP
    for entry in range(tl.load(start + group), tl.load(start + group + 1), _GROUP):
        row = literals + entry
        a, b = a & _plane(words, row), b & _plane(words, row + 1)
        c, d = c & _plane(words, row + 2), d & _plane(words, row + 3)
        e, f = e & _plane(words, row + 4), f & _plane(words, row + 5)
        g, h = g & _plane(words, row + 6), h & _plane(words, row + 7)
    return a, b, c, d, e, f, g, h


@triton.jit
def _add_three(a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tuple[tl.tensor, ...]:
    return a ^ b ^ c, (a & b) | (c & (a | b))


@triton.jit
def _add_four(
    ones: tl.tensor, twos: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor
) -> tuple[tl.tensor, ...]:
    ones, first_carry = _add_three(ones, a, b)
    ones, second_carry = _add_three(ones, c, d)
    twos, carry = _add_three(twos, first_carry, second_carry)
    return ones, twos, carry


@triton.jit(do_not_specialize=["count", "literal_count", "segments"])
def score_planes(
    planes: tl.tensor,
    count: tl.tensor,
    literal_count: tl.tensor,
    start: tl.tensor,
    literals: tl.tensor,
    first_group: tl.tensor,
    segment_weights: tl.tensor,
    segments: tl.tensor,
    keys: tl.tensor,
    WORDS: tl.constexpr,
) -> None:
    """A program counts, for WORDS·32 samples, the clauses of one segment, which all have the same weight.

    Programs that run at the same time read the same planes, which then stay in the cache.
    """
    segment = tl.program_id(0) % segments
    word = (tl.program_id(0) // segments).to(tl.int64) * WORDS + tl.arange(0, WORDS)
    words = _words_of_program(planes, count, literal_count, word)
    digits = [tl.zeros((WORDS,), tl.int32)] * _COUNT_DIGITS  # of each sample's count, in binary and lowest first
    for group in range(tl.load(first_group + segment), tl.load(first_group + segment + 1)):
        a, b, c, d, e, f, g, h = _conjunctions(words, start, literals, group)
        ones, twos, first_carry = _add_four(digits[0], digits[1], a, b, c, d)
        ones, twos, second_carry = _add_four(ones, twos, e, f, g, h)
        fours, carry = _add_three(digits[2], first_carry, second_carry)
        added = [ones, twos, fours]
        for place in tl.static_range(3, _COUNT_DIGITS):
            added, carry = added + [digits[place] ^ carry], digits[place] & carry
        digits = added
    weight = tl.load(segment_weights + segment)
    for first_bit in range(0, 32, 4):  # a few bits at a time, or the registers would not hold the keys
        bit = first_bit + tl.arange(0, 4)[None, :]
        held = tl.zeros((WORDS, 4), tl.int32)
        for place in tl.static_range(_COUNT_DIGITS):
            held += ((digits[place][:, None] >> bit) & 1) << place
        sample = word[:, None] * 32 + bit
        tl.atomic_add(keys + sample, held.to(tl.int64) * weight, sample < count, sem="relaxed")


@triton.jit(do_not_specialize=["count", "literal_count", "group_count"])
def score_singly(
    planes: tl.tensor,
    count: tl.tensor,
    literal_count: tl.tensor,
    start: tl.tensor,
    literals: tl.tensor,
    weights: tl.tensor,  # [groups, GROUP]
    group_count: tl.tensor,
    keys: tl.tensor,
    GROUPS: tl.constexpr,
    WORDS: tl.constexpr,
) -> None:
    """A program adds up, for WORDS·32 samples, GROUPS groups of clauses that have a weight each."""
    shares = tl.cdiv(group_count, GROUPS)
    first = tl.program_id(0) % shares * GROUPS
    word = (tl.program_id(0) // shares).to(tl.int64) * WORDS + tl.arange(0, WORDS)
    words = _words_of_program(planes, count, literal_count, word)
    bit = tl.arange(0, 32)[:, None]
    totals = tl.zeros((32, WORDS), tl.int64)
    for group in range(first, tl.minimum(first + GROUPS, group_count)):
        holds = _conjunctions(words, start, literals, group)
        for member in tl.static_range(_GROUP):
            totals += tl.where(holds[member][None, :] & (1 << bit) != 0, tl.load(weights + group * _GROUP + member), 0)
    sample = word[None, :] * 32 + bit
    tl.atomic_add(keys + sample, totals, sample < count, sem="relaxed")


@triton.jit(do_not_specialize=["count", "literal_count", "clause_count"])
def count_hits(
    planes: tl.tensor,
    count: tl.tensor,
    literal_count: tl.tensor,
    start: tl.tensor,
    literals: tl.tensor,
    clause_count: tl.tensor,
    hits: tl.tensor,
    CLAUSES: tl.constexpr,
    WORDS: tl.constexpr,
) -> None:
    """A program counts CLAUSES clauses over its share of the samples."""
    clause = tl.program_id(0).to(tl.int64) * CLAUSES + tl.arange(0, CLAUSES)
    real = clause < clause_count
    begin = tl.load(start + clause, real, 0)
    length = (tl.load(start + clause + 1, real, 0) - begin).to(tl.int32)
    totals = tl.zeros((CLAUSES, WORDS), tl.int32)
    for first_word in range(tl.program_id(1) * WORDS, tl.cdiv(count, 32), tl.num_programs(1) * WORDS):
        word = (first_word + tl.arange(0, WORDS)).to(tl.int64)
        left = tl.minimum(tl.maximum(count - word * 32, 0), 32)
        words = first_words(planes, literal_count, word)
        holds = tl.where(real[:, None], ((1 << left) - 1).to(tl.int32)[None, :], 0)
        for column in range(tl.max(length)):
            row = tl.load(literals + begin + column, column < length, 0).to(tl.int64) * BLOCK_WORDS
            holds &= tl.load(words[None, :] + row[:, None], (column < length)[:, None] & (left > 0)[None, :], -1)
        holds = (holds & 0x55555555) + ((holds >> 1) & 0x55555555)
        holds = (holds & 0x33333333) + ((holds >> 2) & 0x33333333)
        holds = (holds & 0x0F0F0F0F) + ((holds >> 4) & 0x0F0F0F0F)
        holds += holds >> 8
        totals += (holds + (holds >> 16)) & 0x3F
    tl.atomic_add(hits + clause, tl.sum(totals, 1).to(tl.int64), real, sem="relaxed")
