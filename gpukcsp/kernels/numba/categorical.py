"""Uniform and categorical draws. Planes are seen as [blocks, literals, 8] words of 64 samples."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from gpukcsp.kernels.interface import BLOCK
from gpukcsp.kernels.numba.streams import LANES, WORD, children, multiply_high, philox
from gpukcsp.kernels.pairing import PARENTS
from gpukcsp.kernels.streams import CATEGORICAL, SCRAMBLER, WORD_MASK
from gpukcsp.runtime.arrays import Int32s, Int64s, UInt32s, UInt64s
from gpukcsp.runtime.compiled.jit import helper, kernel
from gpukcsp.runtime.compiled.simd import load, select, store, to_bits


class UniformRule(NamedTuple):
    """The fields of these names in a Rule."""

    first: Int64s
    literal: Int32s
    head: Int32s
    tail: Int32s
    threshold: Int64s


class RandomWords(NamedTuple):
    seed: np.uint64
    samples: UInt64s  # or parents, padded to a multiple of 64
    paired: bool
    words: UInt32s  # [4, LANES], scratch
    inherited: UInt32s  # [4, 64], scratch
    tickets: UInt32s  # [4, BLOCK]: of four variables, for the samples of one block


@helper
def _draw_tickets(random_words: RandomWords, block: int, quad: int) -> int:
    """Returns how many words of the block have samples."""
    seed, samples, paired, words, inherited, tickets = random_words
    start = block * (PARENTS if paired else BLOCK)
    count = PARENTS if paired else min(BLOCK, len(samples) - start)
    drawn = inherited if paired else tickets
    for at in range(0, count, LANES):
        philox(seed, samples, start + at, quad, CATEGORICAL, words)
        for row in range(4):
            store(drawn[row], at, load(words, row * LANES, LANES))
    if not paired:
        return count // WORD
    for row in range(4):
        for word in range(BLOCK // WORD):
            store(tickets, row * BLOCK + word * WORD, children(inherited, row * WORD, word))
    return BLOCK // WORD


@kernel
def draw_uniform(categorical: UniformRule, projects: bool, random_words: RandomWords, planes: Int64s) -> None:
    """Overrule the projections, if there were any, in the samples where a variable is drawn uniformly."""
    first, literal, head, tail, threshold = categorical
    for index in range(len(planes)):
        block, words = planes[index], 0
        for u in range(len(head)):
            if u & 3 == 0:
                words = _draw_tickets(random_words, index, u >> 2)
            base, count, size = first[u], head[u], first[u + 1] - first[u]
            for word in range(words):
                ticket = load(random_words.tickets, (u & 3) * BLOCK + word * WORD, WORD)
                in_tail, spread = ticket < threshold[u], ticket * SCRAMBLER
                position = multiply_high(spread, size - tail[u]) + tail[u]
                if not projects:
                    position = select(in_tail, position, multiply_high(spread, count))
                uniformly = to_bits(in_tail) if projects else -1
                for p in range(size):
                    plane = block[uint32(literal[uint64(base + p)])]
                    won = plane[uint64(word)] & ~uniformly if projects and p < count else 0
                    plane[uint64(word)] = won | (to_bits(position == p) & uniformly)


@kernel
def draw_categorical(first: Int64s, limit: Int64s, random_words: RandomWords, planes: Int64s) -> None:
    for index in range(len(planes)):
        block, words = planes[index], 0
        for u in range(len(first) - 1):
            if u & 3 == 0:
                words = _draw_tickets(random_words, index, u >> 2)
            for word in range(words):
                ticket, taken = load(random_words.tickets, (u & 3) * BLOCK + word * WORD, WORD), int64(0)
                for literal in range(uint64(first[u]), uint64(first[u + 1])):
                    below = to_bits(ticket < limit[literal]) if limit[literal] <= WORD_MASK else -1
                    block[literal, uint64(word)] = below & ~taken
                    taken = below
