"""Turning a comparison of 32 lanes of 32 bits into a word, at the least cost.

AVX2 narrows such a mask with three packs, each within the halves of a register, so the bits come out shuffled.
`to_bits` puts them back, at as much cost again. Here the operands are shuffled the other way, outside the loop.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from gpukcsp.runtime.compiled.simd import HAS_AVX2, HAS_AVX512, Lowering, Values, Vector

_PACKS = HAS_AVX2 and not HAS_AVX512
_BIT_OF_LANE = [lane // 8 * 4 + lane % 8 // 4 * 16 + lane % 4 if _PACKS else lane for lane in range(32)]


def _integers(bits: int, lanes: int) -> ir.VectorType:
    return ir.VectorType(ir.IntType(bits), lanes)


def _lanes_of(builder: ir.IRBuilder, vector: ir.Value, lanes: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, _integers(32, len(lanes))(lanes))


def _packed(builder: ir.IRBuilder, instruction: str, bits: int, *halves: ir.Value) -> ir.Value:
    signature = ir.FunctionType(_integers(bits, 256 // bits), [half.type for half in halves])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.avx2.{instruction}")
    return builder.call(function, halves)


@intrinsic
def in_mask_order(_: object, vector: Vector) -> Lowering:
    """Shuffle the lanes, so that `mask_bits` gives lane i as bit i."""
    return vector(vector), lambda context, builder, _, values: _lanes_of(builder, values[0], _BIT_OF_LANE)


@intrinsic
def mask_bits(_: object, mask: Vector) -> Lowering:
    """Return the word of a comparison between vectors that are `in_mask_order`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
        truths = values[0]
        if _PACKS:
            wide = builder.sext(truths, _integers(32, 32))
            a, b, c, d = (_lanes_of(builder, wide, list(range(first, first + 8))) for first in range(0, 32, 8))
            halves = _packed(builder, "packssdw", 16, a, b), _packed(builder, "packssdw", 16, c, d)
            truths = builder.icmp_signed("<", _packed(builder, "packsswb", 8, *halves), _integers(8, 32)(None))
        return builder.bitcast(truths, ir.IntType(32))

    return (types.uint32(mask), emit) if mask == Vector(types.boolean, 32) else None
