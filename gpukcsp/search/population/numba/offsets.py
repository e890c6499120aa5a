"""Where a block reads its noise; see noise.py."""

from numba import int64, uint32, uint64

from gpukcsp.runtime.compiled.jit import inlined
from gpukcsp.search.population.noise import FIRST_MULTIPLIER, FOLD, SECOND_MULTIPLIER, TABLE_BITS


@inlined
def offset_of(key: int, site: int) -> int:
    mixed = uint64(uint32((uint64(site) ^ uint64(key)) * uint64(FIRST_MULTIPLIER)))
    return int64(uint32((mixed ^ mixed >> uint64(FOLD)) * uint64(SECOND_MULTIPLIER))) >> 32 - TABLE_BITS
