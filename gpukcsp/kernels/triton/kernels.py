"""The GPU kernels. They see planes as int32 [blocks, literals, 16], and form every large offset in 64 bits."""

import math

import triton
import triton.language as tl

from gpukcsp.kernels import streams
from gpukcsp.kernels.interface import BLOCK
from gpukcsp.kernels.pairing import PARENTS, SIDE

_COIN = tl.constexpr(streams.COIN)
_GAUSSIAN = tl.constexpr(streams.GAUSSIAN)
_CATEGORICAL = tl.constexpr(streams.CATEGORICAL)
_SLACK = tl.constexpr(streams.SLACK)
_SCRAMBLER = tl.constexpr(streams.SCRAMBLER)
BLOCK_WORDS = tl.constexpr(BLOCK // 32)
_PARENTS = tl.constexpr(PARENTS)
_SIDE = tl.constexpr(SIDE)
_TO_UNIT = tl.constexpr(2.0**-31)
_TO_ANGLE = tl.constexpr(math.pi * 2.0**-31)


@triton.jit
def _philox(seed: tl.tensor, sample: tl.tensor, index: tl.tensor, stream: tl.tensor) -> tuple[tl.tensor, ...]:
    """Four words for each pair of `sample` and `index`, which broadcast against each other."""
    zero = (sample * 0 + index * 0).to(tl.uint32)
    low, high = zero + sample.to(tl.uint32), zero + (sample >> 32).to(tl.uint32)
    return tl.philox(seed, low, high, zero + index.to(tl.uint32), (zero + stream).to(tl.uint32))


@triton.jit
def _box_muller(first: tl.tensor, second: tl.tensor) -> tuple[tl.tensor, ...]:
    uniform = ((first >> 1).to(tl.float32) + 0.5) * _TO_UNIT
    angle = second.to(tl.int32, bitcast=True).to(tl.float32) * _TO_ANGLE
    radius = tl.sqrt(tl.maximum(-2.0 * tl.log(uniform), 0.0))
    return radius * tl.cos(angle), radius * tl.sin(angle)


@triton.jit
def _interleaved(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tl.tensor:
    """[samples, q] four times, to [4q, samples] with rows a0, b0, c0, d0, a1, ..."""
    joined = tl.join(tl.join(a, c), tl.join(b, d))
    return tl.trans(tl.reshape(joined, (a.shape[0], 4 * a.shape[1])))


@triton.jit
def _children(numbers: tl.tensor) -> tl.tensor:
    """Combine [rows, parents] into [rows, samples], for one block."""
    rows: tl.constexpr = numbers.shape[0]
    first, second = tl.split(tl.permute(tl.reshape(numbers, (rows, 2, _SIDE)), (0, 2, 1)))
    first, second = first[:, :, None, None], second[:, None, None, :]
    adds = (tl.arange(0, 2) == 0)[None, None, :, None]
    return tl.reshape(first + tl.where(adds, second, 0 - second), (rows, _SIDE * _PARENTS))


@triton.jit
def _tickets(
    seed: tl.tensor, sample: tl.tensor, base: tl.tensor, VARIABLES: tl.constexpr, PAIRED: tl.constexpr
) -> tl.tensor:
    quad = base // 4 + tl.arange(0, VARIABLES // 4)
    t0, t1, t2, t3 = _philox(seed, sample[:, None], quad[None, :], _CATEGORICAL)
    tickets = _interleaved(t0, t1, t2, t3)
    if PAIRED:
        tickets = _children(tickets)
    return tickets


@triton.jit
def _gaussian_tile(
    seed: tl.tensor, sample: tl.tensor, tile: tl.tensor, DEPTH: tl.constexpr, BF16: tl.constexpr
) -> tl.tensor:
    quad = tile * (DEPTH // 4) + tl.arange(0, DEPTH // 4)
    w0, w1, w2, w3 = _philox(seed, sample[:, None], quad[None, :], _GAUSSIAN)
    a, b = _box_muller(w0, w1)
    c, d = _box_muller(w2, w3)
    gaussian = _interleaved(a, b, c, d)
    if BF16:  # to nearest even, in integers so that the interpreter agrees with the hardware
        bits = gaussian.to(tl.uint32, bitcast=True)
        gaussian = ((bits + 0x7FFF + ((bits >> 16) & 1)) >> 16 << 16).to(tl.float32, bitcast=True)
    return gaussian


@triton.jit
def _product(rows: tl.tensor, gaussian: tl.tensor, accumulator: tl.tensor, DOT: tl.constexpr) -> tl.tensor:
    if DOT == "bf16":
        return tl.dot(rows, gaussian.to(tl.bfloat16), accumulator)
    else:
        return tl.dot(rows, gaussian, accumulator, input_precision=DOT)


@triton.jit(do_not_specialize=["count"])
def toss_coins(seeds: tl.tensor, samples: tl.tensor, count: tl.tensor, coins: tl.tensor, SAMPLES: tl.constexpr) -> None:
    lane = tl.program_id(0).to(tl.int64) * SAMPLES + tl.arange(0, SAMPLES)
    sample = tl.load(samples + lane, lane < count, 0)
    word, _, _, _ = _philox(tl.load(seeds), sample, sample * 0, _COIN)
    tl.store(coins + lane, word.to(tl.int64), lane < count)


@triton.jit(do_not_specialize=["count", "variables", "literal_count", "rank_tiles"])
def draw_planes(
    seeds: tl.tensor,
    samples: tl.tensor,
    count: tl.tensor,
    first: tl.tensor,
    literal: tl.tensor,
    head: tl.tensor,
    tail: tl.tensor,
    threshold: tl.tensor,
    first_row: tl.tensor,
    vectors: tl.tensor,  # [rows, rank_tiles·DEPTH]
    slack: tl.tensor,
    spill: tl.tensor,  # [programs, rank_tiles − 1, DEPTH, SOURCES]: the part of g that does not stay on the chip
    planes: tl.tensor,
    variables: tl.tensor,
    literal_count: tl.tensor,
    rank_tiles: tl.tensor,
    PROJECTS: tl.constexpr,
    SIGNED: tl.constexpr,
    SLACK: tl.constexpr,
    CATEGORICAL: tl.constexpr,
    BF16: tl.constexpr,
    DOT: tl.constexpr,
    SPILLS: tl.constexpr,
    PAIRED: tl.constexpr,
    VARIABLES: tl.constexpr,
    SAMPLES: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """A program takes SAMPLES samples through its share of the variables, one position of VARIABLES at a time.

    If they are PAIRED, they are one block, and only their parents are projected.
    """
    SOURCES: tl.constexpr = _PARENTS if PAIRED else SAMPLES
    program = tl.program_id(0).to(tl.int64)
    seed = tl.load(seeds)
    lane = program * SOURCES + tl.arange(0, SOURCES)
    sample = tl.load(samples + lane, lane < count, 0)
    word = program * (SAMPLES // 32) + tl.arange(0, SAMPLES // 32)
    word_offset = word // BLOCK_WORDS * literal_count * BLOCK_WORDS + word % BLOCK_WORDS
    depth = tl.arange(0, DEPTH)
    if PROJECTS:
        gaussian = _gaussian_tile(seed, sample, 0, DEPTH, BF16)
    if SPILLS:
        own = (program * tl.num_programs(1) + tl.program_id(1)) * (rank_tiles - 1) - 1
        spilled = spill + own * (DEPTH * SOURCES) + depth[:, None] * SOURCES + tl.arange(0, SOURCES)[None, :]
        for tile in range(1, rank_tiles):
            tl.store(spilled + tile * (DEPTH * SOURCES), _gaussian_tile(seed, sample, tile, DEPTH, BF16))
        tl.debug_barrier()

    for base in range(tl.program_id(1) * VARIABLES, variables, tl.num_programs(1) * VARIABLES):
        u = base + tl.arange(0, VARIABLES)
        real = u < variables
        start, heads = tl.load(first + u, real, 0), tl.load(head + u, real, 0)
        size = (tl.load(first + u + 1, real, 0) - start).to(tl.int32)
        position = tl.zeros((VARIABLES, SAMPLES), tl.int32)
        if PROJECTS:
            row = tl.load(first_row + u, real, 0)
            best = tl.full((VARIABLES, SAMPLES), -3e38, tl.float32)
            if SLACK:
                next_noise = tl.zeros((VARIABLES, SOURCES), tl.float32)
            for p in range(tl.max(heads)):
                live = p < heads
                entries = vectors + (row + p)[:, None] * (rank_tiles * DEPTH) + depth[None, :]
                rival = tl.zeros((VARIABLES, SOURCES), tl.float32)
                if SLACK:
                    noise = next_noise
                    if p % 2 == 0:  # recomputing Philox for a quad's second pair is cheaper than two more live tiles
                        w0, w1, w2, w3 = _philox(seed, sample[None, :], u[:, None], _SLACK + p // 4)
                        noise, next_noise = _box_muller(tl.where(p % 4 == 0, w0, w2), tl.where(p % 4 == 0, w1, w3))
                    rival = noise * tl.load(slack + row + p, live, 0.0)[:, None]
                rival = _product(tl.load(entries, live[:, None], 0.0), gaussian, rival, DOT)
                if SPILLS:
                    for tile in range(1, rank_tiles):
                        rows = tl.load(entries + tile * DEPTH, live[:, None], 0.0)
                        rival = _product(rows, tl.load(spilled + tile * (DEPTH * SOURCES)), rival, DOT)
                if PAIRED:
                    rival = _children(rival)
                if not SIGNED:
                    rival = tl.abs(rival)
                leads = (rival > best) & live[:, None]
                best, position = tl.where(leads, rival, best), tl.where(leads, p, position)
        if CATEGORICAL:
            ticket = _tickets(seed, sample, base, VARIABLES, PAIRED)
            spread = ticket * tl.full((1, 1), _SCRAMBLER, tl.uint32)
            if not PROJECTS:
                position = tl.umulhi(spread, heads.to(tl.uint32)[:, None]).to(tl.int32)
            tails = tl.load(tail + u, real, 0)
            uniformly = tails[:, None] + tl.umulhi(spread, (size - tails).to(tl.uint32)[:, None]).to(tl.int32)
            position = tl.where(ticket < tl.load(threshold + u, real, 0).to(tl.uint32)[:, None], uniformly, position)
        bit = 1 << (tl.arange(0, SAMPLES) % 32)
        for p in range(tl.max(size)):
            bits = tl.sum(tl.reshape(tl.where(position == p, bit[None, :], 0), (VARIABLES, SAMPLES // 32, 32)), 2)
            target = tl.load(literal + start + p, p < size, 0).to(tl.int64) * BLOCK_WORDS
            tl.store(planes + target[:, None] + word_offset[None, :], bits, (p < size)[:, None])


@triton.jit(do_not_specialize=["count", "variables", "literal_count"])
def draw_weighted_planes(
    seeds: tl.tensor,
    samples: tl.tensor,
    count: tl.tensor,
    first: tl.tensor,
    limit: tl.tensor,
    planes: tl.tensor,
    variables: tl.tensor,
    literal_count: tl.tensor,
    PAIRED: tl.constexpr,
    VARIABLES: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    """The work is shared out as in draw_planes."""
    SOURCES: tl.constexpr = _PARENTS if PAIRED else SAMPLES
    program = tl.program_id(0).to(tl.int64)
    seed = tl.load(seeds)
    lane = program * SOURCES + tl.arange(0, SOURCES)
    sample = tl.load(samples + lane, lane < count, 0)
    word = program * (SAMPLES // 32) + tl.arange(0, SAMPLES // 32)
    word_offset = word // BLOCK_WORDS * literal_count * BLOCK_WORDS + word % BLOCK_WORDS
    bit = 1 << (tl.arange(0, SAMPLES) % 32)
    for base in range(tl.program_id(1) * VARIABLES, variables, tl.num_programs(1) * VARIABLES):
        u = base + tl.arange(0, VARIABLES)
        start = tl.load(first + u, u < variables, 0)
        size = (tl.load(first + u + 1, u < variables, 0) - start).to(tl.int32)
        ticket = _tickets(seed, sample, base, VARIABLES, PAIRED)
        taken = tl.zeros((VARIABLES, SAMPLES // 32), tl.int32)
        for p in range(tl.max(size)):
            own_limit = tl.load(limit + start + p, p < size, 0)[:, None]
            is_below = (ticket < own_limit.to(tl.uint32)) | (own_limit >> 32 != 0)
            below = tl.sum(tl.reshape(tl.where(is_below, bit[None, :], 0), (VARIABLES, SAMPLES // 32, 32)), 2)
            target = (start + p) * BLOCK_WORDS
            tl.store(planes + target[:, None] + word_offset[None, :], below & ~taken, (p < size)[:, None])
            taken = below


@triton.jit
def first_words(planes: tl.tensor, rows: tl.tensor, word: tl.tensor) -> tl.tensor:
    """Where these words of row 0 are."""
    return planes + word // BLOCK_WORDS * rows * BLOCK_WORDS + word % BLOCK_WORDS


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
