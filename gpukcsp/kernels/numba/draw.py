"""Draw, project, pick and pack. Projections never leave the registers.

Planes are seen as [blocks, literals, BLOCK / LANES] words of LANES bits, or as int64 for whole blocks.
len(samples) is a multiple of LANES.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, int64, uint32, uint64

from gpukcsp.kernels.interface import BLOCK
from gpukcsp.kernels.numba.streams import LANES, box_muller, multiply_high, philox
from gpukcsp.kernels.streams import COIN, GAUSSIAN, LOTTERY, SCRAMBLER, SLACK, WORD_MASK
from gpukcsp.runtime.arrays import Bools, Float32s, Int32s, Int64s, Integers, UInt32s, UInt64s
from gpukcsp.runtime.compiled.jit import helper, inlined, kernel
from gpukcsp.runtime.compiled.simd import Vector, fma, load, magnitude, reinterpret, select, splat, store, to_bits

TILE_ROWS = 6
WORDS = BLOCK // LANES
_INT64S = BLOCK // 64
_PANEL_ENTRIES = 2**15  # of the vectors: they stay in the second-level cache for all the words of a block


class Lots(NamedTuple):
    """The fields of these names in a Rule."""

    first: Int64s
    literal: Int32s
    head: Int32s
    tail: Int32s
    threshold: Int64s


class Private(NamedTuple):
    """For each row, what its private normal depends on."""

    variable: Int32s
    position: Int32s
    slack: Float32s  # empty if there is none


class Tiles(NamedTuple):
    """A rule's rows, TILE_ROWS at a time."""

    vectors: Float32s  # [tiles, rank, TILE_ROWS]
    target: UInt32s  # [tiles, TILE_ROWS]: each row's literal
    opens: Bools  # [tiles, TILE_ROWS]: whether it is the first of its variable
    private: Private
    signed: bool
    floor: np.float32  # what a signed first row must beat
    bf16: bool


class NoiseScratch(NamedTuple):
    words: UInt32s  # [4, LANES]
    pair: Float32s  # [2, LANES]
    noise: Float32s  # [TILE_ROWS, LANES]


class ProjectScratch(NamedTuple):
    gaussians: Float32s  # [WORDS, rank, LANES]
    leaders: Float32s  # [WORDS, LANES]
    for_noise: NoiseScratch


@kernel
def toss_coins(seed: np.uint64, samples: UInt64s, words: UInt32s, coins: UInt32s) -> None:
    for at in range(0, len(samples), LANES):
        philox(seed, samples, at, 0, COIN, words)
        store(coins, at, load(words, 0, LANES))


@helper
def _draw_gaussian(seed: np.uint64, samples: UInt64s, at: int, bf16: bool, words: UInt32s, gaussian: Float32s) -> None:
    for j in range(0, len(gaussian), 2):
        if j & 3 == 0:
            philox(seed, samples, at, j >> 2, GAUSSIAN, words)
        box_muller(words, j & 3, gaussian, j)
    if not bf16:
        return
    for j in range(len(gaussian)):  # round to nearest, and ties to even
        bits = reinterpret(load(gaussian, j * LANES, LANES), uint32)
        store(gaussian, j * LANES, reinterpret((bits + 0x7FFF + ((bits >> 16) & 1)) & 0xFFFF0000, float32))


@helper
def _draw_noise(
    seed: np.uint64, samples: UInt64s, at: int, private: Private, first_row: int, fresh: bool, scratch: NoiseScratch
) -> None:
    """A tile's slack·ξ. Unless `fresh`, the words and the pair of normals are left from the tile before."""
    variable, position, slack = private
    words, pair, noise = scratch
    for row in range(first_row, first_row + TILE_ROWS):
        p = int64(position[row])
        if p & 3 == 0 or fresh:
            philox(seed, samples, at, int64(variable[row]), SLACK + (p >> 2), words)
        if p & 1 == 0 or fresh:
            box_muller(words, p & 2, pair, 0)
        store(noise, (row - first_row) * LANES, load(pair, (p & 1) * LANES, LANES) * slack[row])
        fresh = False


@inlined
def _contest(
    rival: Vector, best: Vector, opens: bool, signed: bool, floor: np.float32, plane: Integers, word: int
) -> Vector:
    """Note in which samples this row takes the lead of its variable, and return the leading projection."""
    if not signed:
        rival = magnitude(rival)
        if opens:
            return rival
    elif opens:
        best = splat(floor, LANES)
    plane[word] = to_bits(rival > best)
    return select(best > rival, best, rival)


@kernel
def project(layout: Tiles, seed: np.uint64, samples: UInt64s, scratch: ProjectScratch, planes: Integers) -> None:
    """Six rows of the product at a time. Each literal's plane gets the samples in which it took the lead."""
    tiles, target, opens, private, signed, floor, bf16 = layout
    gaussians, leaders, noise_scratch = scratch
    noise, has_slack = noise_scratch.noise, len(private.slack) > 0
    panel = 1 + _PANEL_ENTRIES // (TILE_ROWS * tiles.shape[1] + 1)
    for first in range(0, len(samples), BLOCK):
        block, words = planes[first // BLOCK], min(WORDS, (len(samples) - first) // LANES)
        for word in range(words):
            _draw_gaussian(seed, samples, first + word * LANES, bf16, noise_scratch.words, gaussians[word])
        for begin in range(0, len(tiles), panel):
            for word in range(words):
                gaussian, best, w = gaussians[word], load(leaders, word * LANES, LANES), uint64(word)
                for index in range(begin, min(begin + panel, len(tiles))):
                    tile, row = tiles[uint64(index)], index * TILE_ROWS
                    a = b = c = d = e = f = splat(float32(0), LANES)
                    if has_slack:
                        store(leaders, word * LANES, best)
                        _draw_noise(seed, samples, first + word * LANES, private, row, index == begin, noise_scratch)
                        a, b, c = load(noise, 0, LANES), load(noise, LANES, LANES), load(noise, 2 * LANES, LANES)
                        d, e = load(noise, 3 * LANES, LANES), load(noise, 4 * LANES, LANES)
                        f, best = load(noise, 5 * LANES, LANES), load(leaders, word * LANES, LANES)
                    for j in range(tile.shape[0]):
                        g = load(gaussian, j * LANES, LANES)
                        a, b, c = fma(g, tile[j, 0], a), fma(g, tile[j, 1], b), fma(g, tile[j, 2], c)
                        d, e, f = fma(g, tile[j, 3], d), fma(g, tile[j, 4], e), fma(g, tile[j, 5], f)
                    own, opening = target[uint64(index)], opens[uint64(index)]
                    best = _contest(a, best, opening[0], signed, floor, block[own[0]], w)
                    best = _contest(b, best, opening[1], signed, floor, block[own[1]], w)
                    best = _contest(c, best, opening[2], signed, floor, block[own[2]], w)
                    best = _contest(d, best, opening[3], signed, floor, block[own[3]], w)
                    best = _contest(e, best, opening[4], signed, floor, block[own[4]], w)
                    best = _contest(f, best, opening[5], signed, floor, block[own[5]], w)
                store(leaders, word * LANES, best)


@kernel
def keep_last_leaders(lots: Lots, last_is_origin: bool, planes: Int64s) -> None:
    """The last position to take the lead keeps it. The one that led from the start has what is left."""
    for index in range(len(planes)):
        block = planes[index]
        for u in range(len(lots.head)):
            low, high = lots.first[u], lots.first[u] + lots.head[u] - 1
            if last_is_origin:
                origin, high = high, high - 1
            else:
                origin, low = low, low + 1
            taken = splat(int64(0), _INT64S)
            for p in range(high, low - 1, -1):
                at = int64(lots.literal[uint64(p)]) * _INT64S
                led = load(block, at, _INT64S)
                store(block, at, led & (taken ^ -1))
                taken = taken | led
            store(block, int64(lots.literal[origin]) * _INT64S, taken ^ -1)


@kernel
def draw_lots(lots: Lots, projects: bool, seed: np.uint64, samples: UInt64s, words: UInt32s, planes: Integers) -> None:
    """Overrule the projections, if there were any, in the samples where a variable goes by lot."""
    first, literal, head, tail, threshold = lots
    for start in range(0, len(samples), BLOCK):
        block = planes[start // BLOCK]
        for quad in range(0, len(head), 4):
            for word in range(min(WORDS, (len(samples) - start) // LANES)):
                philox(seed, samples, start + word * LANES, quad >> 2, LOTTERY, words)
                for u in range(quad, min(quad + 4, len(head))):
                    base, count, size = first[u], head[u], first[u + 1] - first[u]
                    ticket = load(words, (u & 3) * LANES, LANES)
                    in_tail, spread = ticket < threshold[u], ticket * SCRAMBLER
                    position = multiply_high(spread, size - tail[u]) + tail[u]
                    if not projects:
                        position = select(in_tail, position, multiply_high(spread, count))
                    by_lot = to_bits(in_tail) if projects else -1
                    for p in range(size):
                        plane = block[uint32(literal[uint64(base + p)])]
                        won = plane[uint64(word)] & ~by_lot if projects and p < count else 0
                        plane[uint64(word)] = won | (to_bits(position == p) & by_lot)


@kernel
def draw_weighted_lots(
    first: Int64s, limit: Int64s, seed: np.uint64, samples: UInt64s, words: UInt32s, planes: Integers
) -> None:
    for start in range(0, len(samples), BLOCK):
        block = planes[start // BLOCK]
        for quad in range(0, len(first) - 1, 4):
            for word in range(min(WORDS, (len(samples) - start) // LANES)):
                philox(seed, samples, start + word * LANES, quad >> 2, LOTTERY, words)
                for u in range(quad, min(quad + 4, len(first) - 1)):
                    ticket, taken = load(words, (u & 3) * LANES, LANES), int64(0)
                    for literal in range(uint64(first[u]), uint64(first[u + 1])):
                        below = int64(to_bits(ticket < limit[literal])) if limit[literal] <= WORD_MASK else -1
                        block[literal, uint64(word)] = below & ~taken
                        taken = below
