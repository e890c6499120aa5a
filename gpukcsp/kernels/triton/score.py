"""Scoring planes on a GPU, and counting each clause's hits."""

import triton
import triton.language as tl

from gpukcsp.kernels.triton.planes import BLOCK_WORDS, first_words


@triton.jit
def _conjunction(
    words: tl.tensor, inside: tl.tensor, start: tl.tensor, literals: tl.tensor, term: tl.tensor
) -> tl.tensor:
    """The plane of the clause that `term` points at; the padding −1 never holds."""
    clause = tl.load(term)
    holds = tl.where(inside & (clause >= 0), -1, 0)
    for entry in range(tl.load(start + clause, clause >= 0, 0), tl.load(start + clause + 1, clause >= 0, 0)):
        holds &= tl.load(words + tl.load(literals + entry).to(tl.int64) * BLOCK_WORDS, inside, 0)
    return holds


@triton.jit
def _add_three(a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tuple[tl.tensor, ...]:
    return a ^ b ^ c, (a & b) | (c & (a | b))


@triton.jit
def _add_four_terms(
    ones: tl.tensor,
    twos: tl.tensor,
    words: tl.tensor,
    inside: tl.tensor,
    start: tl.tensor,
    literals: tl.tensor,
    terms: tl.tensor,
) -> tuple[tl.tensor, ...]:
    a, b = _conjunction(words, inside, start, literals, terms), _conjunction(words, inside, start, literals, terms + 1)
    ones, first_carry = _add_three(ones, a, b)
    a = _conjunction(words, inside, start, literals, terms + 2)
    ones, second_carry = _add_three(ones, a, _conjunction(words, inside, start, literals, terms + 3))
    twos, carry = _add_three(twos, first_carry, second_carry)
    return ones, twos, carry


@triton.jit(do_not_specialize=["count", "literal_count", "word_tiles"])
def score_planes(
    planes: tl.tensor,
    count: tl.tensor,
    literal_count: tl.tensor,
    start: tl.tensor,
    literals: tl.tensor,
    terms: tl.tensor,
    segment_start: tl.tensor,
    segment_scale: tl.tensor,
    keys: tl.tensor,
    word_tiles: tl.tensor,
    WORDS: tl.constexpr,
) -> None:
    """A program counts, for WORDS·32 samples, the clauses of one segment, which all have the same weight."""
    segment = tl.program_id(0) // word_tiles
    word = (tl.program_id(0) % word_tiles).to(tl.int64) * WORDS + tl.arange(0, WORDS)
    inside = word * 32 < count
    words = first_words(planes, literal_count, word)
    shift = tl.arange(0, 8)[None, :]
    ones, twos, fours = tl.zeros((WORDS,), tl.int32), tl.zeros((WORDS,), tl.int32), tl.zeros((WORDS,), tl.int32)
    eights = tl.zeros((WORDS, 8), tl.int32)  # four byte-wide counters in each entry
    for at in range(tl.load(segment_start + segment), tl.load(segment_start + segment + 1), 8):
        ones, twos, first_carry = _add_four_terms(ones, twos, words, inside, start, literals, terms + at)
        ones, twos, second_carry = _add_four_terms(ones, twos, words, inside, start, literals, terms + at + 4)
        fours, carry = _add_three(fours, first_carry, second_carry)
        eights += (carry[:, None] >> shift) & 0x01010101
    scale = tl.load(segment_scale + segment)
    for byte in tl.static_range(4):
        bit = 8 * byte + shift
        low = ((ones[:, None] >> bit) & 1) + 2 * ((twos[:, None] >> bit) & 1) + 4 * ((fours[:, None] >> bit) & 1)
        held = low + 8 * ((eights >> (8 * byte)) & 0xFF)
        sample = word[:, None] * 32 + bit
        tl.atomic_add(keys + sample, held.to(tl.int64) * scale, sample < count, sem="relaxed")


@triton.jit(do_not_specialize=["count", "literal_count", "term_count", "word_tiles"])
def score_singly(
    planes: tl.tensor,
    count: tl.tensor,
    literal_count: tl.tensor,
    start: tl.tensor,
    literals: tl.tensor,
    terms: tl.tensor,
    weights: tl.tensor,  # of the terms
    term_count: tl.tensor,
    keys: tl.tensor,
    word_tiles: tl.tensor,
    TERMS: tl.constexpr,
    WORDS: tl.constexpr,
) -> None:
    """A program adds up, for WORDS·32 samples, TERMS clauses that share their weights with too few others to count."""
    first = (tl.program_id(0) // word_tiles).to(tl.int64) * TERMS
    word = (tl.program_id(0) % word_tiles).to(tl.int64) * WORDS + tl.arange(0, WORDS)
    inside = word * 32 < count
    words = first_words(planes, literal_count, word)
    bit = tl.arange(0, 32)[None, :]
    totals = tl.zeros((WORDS, 32), tl.int64)
    for at in range(first, tl.minimum(first + TERMS, term_count)):
        holds = _conjunction(words, inside, start, literals, terms + at)
        totals += tl.where((holds[:, None] >> bit) & 1 != 0, tl.load(weights + at), 0)
    sample = word[:, None] * 32 + bit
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
