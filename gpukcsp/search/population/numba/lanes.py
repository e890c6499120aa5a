"""Moving walkers into, between and out of the lanes of blocks. A stretch of variables at a time stays in the cache."""

from gpukcsp.runtime.arrays import Int32s, Int64s, Integers
from gpukcsp.runtime.compiled.jit import kernel
from gpukcsp.search.population.noise import LANES

_STRETCH = 64


@kernel
def fill_lanes(block: Integers, rows: Integers, chosen: Int64s) -> None:
    for begin in range(0, len(block), _STRETCH):
        for lane in range(LANES):
            source, target = rows[chosen[lane], begin : begin + _STRETCH], block[begin : begin + _STRETCH, lane]
            for at in range(len(source)):
                target[at] = source[at]


@kernel
def read_lanes(state: Integers, chosen: Int64s, rows: Int32s) -> None:
    """A spin is stored as 0 or −1, so signs are dropped."""
    for begin in range(0, state.shape[1], _STRETCH):
        for row, walker in enumerate(chosen):
            source, target = state[walker // LANES, begin : begin + _STRETCH, walker % LANES], rows[row, begin:]
            for at in range(len(source)):
                target[at] = abs(source[at])


@kernel
def copy_lanes(state: Integers, sources: Int64s, targets: Int64s) -> None:
    for begin in range(0, state.shape[1], _STRETCH):
        for pair in range(len(sources)):
            source = state[sources[pair] // LANES, begin : begin + _STRETCH, sources[pair] % LANES]
            target = state[targets[pair] // LANES, begin : begin + _STRETCH, targets[pair] % LANES]
            for at in range(len(source)):
                target[at] = source[at]
