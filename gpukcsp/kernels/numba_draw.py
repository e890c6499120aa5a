"""Draw, project, pick and pack in one pass. Projections never leave the first-level cache."""

from typing import Any

from numba import float32, uint32

from gpukcsp.compiled.jit import inlined, kernel
from gpukcsp.compiled.simd import fma, load, magnitude, reinterpret, select, splat, store, to_bits
from gpukcsp.kernels.interface import BLOCK
from gpukcsp.kernels.numba_streams import LANES, box_muller, multiply_high, philox
from gpukcsp.kernels.streams import COIN, GAUSSIAN, LOTTERY, SCRAMBLER, SLACK

TILE_ROWS = 6
_WORDS = BLOCK // LANES


@kernel
def toss_coins(seed: Any, samples: Any, words: Any, coins: Any) -> None:
    for at in range(0, len(samples), LANES):
        philox(seed, samples, at, 0, COIN, words)
        store(coins, at, load(words, 0, LANES))


@inlined
def _project_tile(tiles: Any, row: int, gaussian: Any, ring: Any) -> None:
    """Six rows of the product, accumulated in registers."""
    tile = tiles[row // TILE_ROWS]
    a = b = c = d = e = f = splat(float32(0), LANES)
    for j in range(tile.shape[0]):
        g = load(gaussian, j * LANES, LANES)
        a, b, c = fma(g, tile[j, 0], a), fma(g, tile[j, 1], b), fma(g, tile[j, 2], c)
        d, e, f = fma(g, tile[j, 3], d), fma(g, tile[j, 4], e), fma(g, tile[j, 5], f)
    wrap = len(ring) - 1
    store(ring, (row & wrap) * LANES, a)
    store(ring, (row + 1 & wrap) * LANES, b)
    store(ring, (row + 2 & wrap) * LANES, c)
    store(ring, (row + 3 & wrap) * LANES, d)
    store(ring, (row + 4 & wrap) * LANES, e)
    store(ring, (row + 5 & wrap) * LANES, f)


@inlined
def _draw_gaussian(seed: Any, samples: Any, at: int, bf16: bool, words: Any, gaussian: Any) -> None:
    for j in range(0, len(gaussian), 2):
        if j & 3 == 0:
            philox(seed, samples, at, j >> 2, GAUSSIAN, words)
        box_muller(words, j & 3, gaussian, j)
    for j in range(len(gaussian) if bf16 else 0):
        bits = reinterpret(load(gaussian, j * LANES, LANES), uint32)
        store(gaussian, j * LANES, reinterpret((bits + 0x7FFF + ((bits >> 16) & 1)) & 0xFFFF0000, float32))


@kernel
def draw_planes(rule: Any, seed: Any, samples: Any, scratch: Any, planes: Any) -> None:
    """planes: [blocks, literals, BLOCK / LANES] words of LANES bits. len(samples) is a multiple of LANES."""
    first, literal, head, tail, threshold, tiles, slack, projects, signed, has_lottery, bf16 = rule
    words, lottery, gaussian, noise, ring, wins = scratch
    wrap, has_slack = len(ring) - 1, len(slack) > 0
    for at in range(0, len(samples), LANES):
        block, word = planes[at // BLOCK], at // LANES % _WORDS
        _draw_gaussian(seed, samples, at, bf16, words, gaussian)
        row = projected = slack_row = 0
        for u in range(len(head)):
            count, base, size = head[u], first[u], first[u + 1] - first[u]
            if projects:
                rows = count - signed  # a signed rule's last row was subtracted from the others, and is 0
                while projected < row + rows:
                    _project_tile(tiles, projected, gaussian, ring)
                    projected += TILE_ROWS
                best = splat(float32(-3e38), LANES)
                for p in range(count):
                    rival = load(ring, (row + p & wrap) * LANES, LANES) if p < rows else splat(float32(0), LANES)
                    if has_slack:
                        if p & 3 == 0:
                            philox(seed, samples, at, u, SLACK + (p >> 2), words)
                        if p & 1 == 0:
                            box_muller(words, p & 3, noise, 0)
                        rival = fma(load(noise, (p & 1) * LANES, LANES), slack[slack_row + p], rival)
                    if not signed:
                        rival = magnitude(rival)
                    wins[p] = to_bits(rival > best)
                    best = select(best > rival, best, rival)
                row, slack_row = row + rows, slack_row + count
            if not has_lottery and count == size:
                taken = 0
                for p in range(count - 1, -1, -1):  # the last position to take the lead keeps it
                    block[uint32(literal[base + p]), word] = wins[p] & ~taken
                    taken |= wins[p]
                continue
            if u & 3 == 0 or not has_lottery:
                philox(seed, samples, at, u >> 2, LOTTERY, lottery)
            ticket = load(lottery, (u & 3) * LANES, LANES)
            in_tail, spread = ticket < threshold[u], ticket * SCRAMBLER
            position = multiply_high(spread, size - tail[u]) + tail[u]
            if not projects:
                position = select(in_tail, position, multiply_high(spread, count))
            taken = by_lot = to_bits(in_tail) if projects else -1
            for p in range(size - 1, -1, -1):
                won = wins[p] if projects and p < count else 0
                block[uint32(literal[base + p]), word] = (won & ~taken) | (to_bits(position == p) & by_lot)
                taken |= won
