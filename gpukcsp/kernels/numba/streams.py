"""The streams of streams.py, for a vector of samples at a time."""

import math

import numpy as np
from numba import float32, uint32, uint64

from gpukcsp.kernels.pairing import SIDE
from gpukcsp.kernels.streams import KEY_STEPS, MULTIPLIERS, ROUNDS, WORD_MASK
from gpukcsp.runtime.arrays import Float32s, UInt32s, UInt64s
from gpukcsp.runtime.compiled.jit import helper, inlined
from gpukcsp.runtime.compiled.simd import (
    HAS_AVX512,
    Vector,
    convert,
    fma,
    joined,
    load,
    reinterpret,
    root,
    splat,
    store,
    total,
)

LANES = 64 if HAS_AVX512 else 16  # samples in a tile: the product's accumulators must fit the registers
WORD = 64  # samples
_PHILOX_LANES = LANES // 4
_ROOT_HALF_BITS = 0x3F3504F3  # √½ as a float32


@helper
def philox(seed: np.uint64, samples: UInt64s, at: int, index: int, stream: int, words: UInt32s) -> None:
    """Fill words [4, LANES] for samples[at : at + LANES].

    The state sits in 64-bit lanes, whose upper halves hold rubbish, so that a round needs no shuffles.
    """
    for lane in range(0, LANES, _PHILOX_LANES):
        c0 = load(samples, at + lane, _PHILOX_LANES)
        c1, c2, c3 = c0 >> 32, splat(uint64(index), _PHILOX_LANES), splat(uint64(stream), _PHILOX_LANES)
        key0, key1 = seed, seed >> uint64(32)
        for _ in range(ROUNDS):
            first, second = (c0 & WORD_MASK) * MULTIPLIERS[0], (c2 & WORD_MASK) * MULTIPLIERS[1]
            c0, c1, c2, c3 = (second >> 32) ^ c1 ^ key0, second, (first >> 32) ^ c3 ^ key1, first
            key0, key1 = key0 + uint64(KEY_STEPS[0]), key1 + uint64(KEY_STEPS[1])
        store(words, lane, convert(c0, uint32))
        store(words, LANES + lane, convert(c1, uint32))
        store(words, 2 * LANES + lane, convert(c2, uint32))
        store(words, 3 * LANES + lane, convert(c3, uint32))


@inlined
def children(numbers: Float32s | UInt32s, at: int, word: int) -> Vector:
    """One word of a paired block, from its parents' numbers at this flat offset."""
    first, second = total(load(numbers, at + 2 * word, 1)), total(load(numbers, at + 2 * word + 1, 1))
    other = load(numbers, at + SIDE, SIDE)
    return joined(joined(first + other, first - other), joined(second + other, second - other))


@inlined
def multiply_high(words: Vector, factor: int) -> Vector:
    return convert((convert(words, uint64) * uint32(factor)) >> 32, uint32)


@helper
def box_muller(words: UInt32s, row: int, normals: Float32s, out: int) -> None:
    """Rows `row` and `row` + 1 of the words give rows `out` and `out` + 1 of the normals, to float32 accuracy."""
    uniform = (convert(load(words, row * LANES, LANES) >> 1, float32) + 0.5) * 2.0**-31
    # uniform = m·2^e with m in [√½, √2), and ln m = 2·artanh((m − 1)/(m + 1)).
    shifted = reinterpret(uniform, uint32) + (0x3F800000 - _ROOT_HALF_BITS)
    exponent = convert((shifted >> 23) - 127, float32)
    mantissa = reinterpret((shifted & 0x007FFFFF) + _ROOT_HALF_BITS, float32)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q = s * s
    artanh = s * fma(fma(fma(fma(q, 1 / 9, 1 / 7), q, 1 / 5), q, 1 / 3), q, 1.0)
    radius = root(fma(exponent, -2 * math.log(2.0), artanh * -4.0))
    # Taylor series at half the angle, which is within ±π/2.
    half = convert(load(words, (row + 1) * LANES, LANES), float32) * (math.pi * 2.0**-32)
    q = half * half
    sine = fma(fma(fma(fma(fma(q, -1 / 39916800, 1 / 362880), q, -1 / 5040), q, 1 / 120), q, -1 / 6), q, 1.0) * half
    cosine = fma(fma(fma(fma(q, 1 / 479001600, -1 / 3628800), q, 1 / 40320), q, -1 / 720), q, 1 / 24)
    cosine = fma(fma(cosine, q, -0.5), q, 1.0)
    store(normals, out * LANES, radius * fma(sine * -2.0, sine, 1.0))
    store(normals, (out + 1) * LANES, radius * (sine + sine) * cosine)
