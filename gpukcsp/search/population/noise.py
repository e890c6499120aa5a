"""The random numbers of a sweep. They are whole numbers, and depend only on (seed, sweep, site, walker).

A temperature is a shuffled table of noise. At each site, a spin or a literal, a block of walkers reads adjacent
entries of it. They begin at a hash of the site and of the block's key for that sweep. In 32 bits:

    h = (site ^ key) · FIRST_MULTIPLIER
    offset = ((h ^ h >> FOLD) · SECOND_MULTIPLIER) >> (32 − TABLE_BITS)
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpukcsp.runtime.arrays import Float64s, Int32s, UInt32s, UInt64s

LANES = 64  # the walkers of a block
TABLE_BITS = 13
FIRST_MULTIPLIER, SECOND_MULTIPLIER, FOLD = 0x21F0AAAD, 0x735A2D97, 15
HOTTEST = 2**27  # so that a gain and its noise fit in 32 bits
_COLDEST = 1e-6  # ties are still broken at random
_WILLINGNESS = 0.9  # in a fixed order, spins that always take a free flip would not reach every state


class Launch(NamedTuple):
    """What one launch needs."""

    noise: Int32s  # [2^TABLE_BITS + LANES]
    keys: UInt32s  # [blocks, sweeps]
    penalty: int  # for each violation


def _mixed(numbers: NDArray[np.number]) -> UInt64s:
    """SplitMix64's finaliser."""
    words = numbers.astype(np.uint64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(multiplier)
    return words


def sweep_keys(seed: int, blocks: int, sweeps: range) -> UInt32s:
    of_blocks = _mixed(_mixed(np.array([seed], np.uint64)) + np.arange(1, blocks + 1, dtype=np.uint64))
    return _mixed(of_blocks[:, None] + np.arange(sweeps.start, sweeps.stop, dtype=np.uint64)).astype(np.uint32)


@functools.cache
def _uniform() -> Float64s:
    """Evenly spaced in (0, 1), shuffled, and continued round the end."""
    size = 2**TABLE_BITS
    shuffled = (np.argsort(_mixed(np.arange(1, size + 1, dtype=np.uint64))) + 0.5) / size
    return np.concatenate([shuffled, shuffled[:LANES]])


@functools.cache
def _unit_thresholds() -> Float64s:
    return np.where(_uniform() < _WILLINGNESS, np.log(_uniform() / _WILLINGNESS), np.inf)


@functools.cache
def _unit_gumbels() -> Float64s:
    return -np.log(-np.log(_uniform()))


def flip_thresholds(temperature: float, largest_gain: int) -> Int32s:
    """A spin flips if it gains more than its threshold: Metropolis's rule, with some flips declined."""
    thresholds = np.floor(_unit_thresholds() * max(temperature, _COLDEST))
    return np.clip(thresholds, -largest_gain - 1, largest_gain).astype(np.int32)


def gumbel_noise(temperature: float) -> Int32s:
    """The value whose gain plus noise is highest is a draw of the heat bath."""
    return np.floor(_unit_gumbels() * min(max(temperature, 1.0), HOTTEST)).astype(np.int32)
