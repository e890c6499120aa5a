"""Quick random numbers inside search kernels, from a one-word state."""

from numba import int64, uint64

from gpukcsp.runtime.arrays import UInt64s
from gpukcsp.runtime.compiled.jit import inlined


@inlined
def below(state: UInt64s, count: int) -> int:
    """Uniform in range(count), for count up to 2³². A linear congruence; only its high half is used."""
    state[0] = state[0] * uint64(6364136223846793005) + uint64(1442695040888963407)
    return int64((state[0] >> uint64(32)) * uint64(count) >> uint64(32))


@inlined
def fraction(state: UInt64s) -> float:
    return (below(state, 1 << 30) + 0.5) / (1 << 30)
