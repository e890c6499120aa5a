"""Bit planes as the GPU kernels see them: int32 [blocks, rows, 16]. Every large offset is formed in 64 bits."""

import triton
import triton.language as tl

from gpukcsp.kernels.interface import BLOCK

BLOCK_WORDS = tl.constexpr(BLOCK // 32)


@triton.jit
def first_words(planes: tl.tensor, rows: tl.tensor, word: tl.tensor) -> tl.tensor:
    """Where these words of row 0 are."""
    return planes + word // BLOCK_WORDS * rows * BLOCK_WORDS + word % BLOCK_WORDS
