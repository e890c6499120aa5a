"""The sweep of dense spins: a matrix product gives the fields of a tile, whose spins are then visited in turn."""

from collections.abc import Mapping

import numpy as np
import torch
import triton
import triton.language as tl
from triton.language.target_info import cuda_capability_geq, is_cuda

from gpukcsp.runtime.arrays import parts_needed, rounded_up
from gpukcsp.search.population.model import SpinModel
from gpukcsp.search.population.triton.common import LANES, RANGES, Layout, add_to_totals, noise_at

DIGIT_BITS = 7  # couplings come as digits in bytes, which tensor cores multiply exactly
_DIGIT_BITS = tl.constexpr(DIGIT_BITS)
_WHOLE_OFFSET = tl.constexpr(1.5 * 2**23)  # floats within 2²² of it are one apart


def dense_layout(model: SpinModel, tile: Mapping[str, int]) -> Layout:
    """The spins that fill the width have no couplings, so they change nothing."""
    count, side = len(model.sizes), tile["TILE"]
    width = rounded_up(count, tile["DEPTH"])
    matrix = np.pad(model.couplings.toarray(), (0, width - count))
    on_later_spins = np.concatenate([np.triu(matrix[at : at + side, at : at + side]) for at in range(0, width, side)])
    places = max(1, parts_needed(int(np.abs(matrix).max()).bit_length(), DIGIT_BITS))
    digits = np.empty((places, width, width), np.int8)
    for place in range(places - 1, 0, -1):
        digits[place] = matrix & (2**DIGIT_BITS - 1)
        matrix >>= DIGIT_BITS
    digits[0] = matrix  # the highest digit carries the sign
    return Layout(
        sweep_dense_spins,
        {"digits": digits, "on_later_spins": on_later_spins, "bias": np.pad(model.bias, (0, width - count))},
        {"width": width, "DIGITS": places, **tile},
        stage_steps=np.full(parts_needed(count, side), places * width // tile["DEPTH"] + side + 4),
        state_type=torch.int8,
        walker_width=width,
    )


@triton.jit
def _product(couplings: tl.tensor, spins: tl.tensor, sums: tl.tensor) -> tl.tensor:
    if is_cuda() and not cuda_capability_geq(8, 0):
        # Triton cannot multiply bytes on Turing. Floats hold these small sums exactly, in their lowest bits.
        offset = tl.full(sums.shape, _WHOLE_OFFSET, tl.float32)
        product = tl.dot(couplings.to(tl.float32), spins.to(tl.float32), offset, input_precision="ieee")
        return sums + product.to(tl.int32, bitcast=True) - offset.to(tl.int32, bitcast=True)
    else:
        return tl.dot(couplings, spins, sums, out_dtype=tl.int32)


@triton.jit
def _visit_in_turn(excess: tl.tensor, own: tl.tensor, on_later_spins: tl.tensor) -> tl.tensor:
    """Each spin of a tile becomes 1 if its excess is positive, and that changes the excess of those after it.

    A thread holds one row in every eight. With a loop of its own for each eight, it looks at just that row.
    """
    TILE: tl.constexpr = excess.shape[0]
    rows = tl.arange(0, TILE)
    for eight in tl.static_range(TILE // 8):
        for turn in range(8):
            is_visited = (rows // 8 == eight) & (rows % 8 == turn)
            change = tl.sum(tl.where(is_visited[:, None], (excess > 0).to(tl.int32) - own, 0), 0)
            couplings = tl.load(on_later_spins + (8 * eight + turn) * TILE + rows)
            excess += tl.where(rows // 8 >= eight, couplings, 0)[:, None] * change[None, :]
    return excess


@triton.jit(do_not_specialize=RANGES)
def sweep_dense_spins(
    state: tl.tensor,  # [blocks, LANES, width]
    totals: tl.tensor,
    table: tl.tensor,
    keys: tl.tensor,
    sweeps: tl.tensor,
    first_sweep: tl.tensor,
    end_sweep: tl.tensor,
    first_stage: tl.tensor,
    end_stage: tl.tensor,
    digits: tl.tensor,  # [DIGITS, width, width], highest first
    on_later_spins: tl.tensor,  # [width, TILE]: each spin's couplings with those after it in its tile
    bias: tl.tensor,
    width: tl.tensor,  # Triton must see that it is a multiple of 16, or it would load byte by byte
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
    DIGITS: tl.constexpr,
    MEASURES: tl.constexpr,
) -> None:
    """A stage is one tile. Both factors of the product are adjacent along its depth, as tensor cores want bytes."""
    block, rows, inner = tl.program_id(0).to(tl.int64), tl.arange(0, TILE), tl.arange(0, DEPTH)
    walkers = state + (block * LANES + tl.arange(0, LANES))[None, :] * width
    doubled = tl.zeros((LANES,), tl.int64)
    for sweep in range(first_sweep, end_sweep):
        key = tl.load(keys + block * sweeps + sweep)
        for stage in range(first_stage, end_stage):
            u = stage * TILE + rows
            field = tl.zeros((TILE, LANES), tl.int32)
            for digit in range(DIGITS):
                field = field << _DIGIT_BITS
                couplings = digits + (digit * width + u).to(tl.int64)[:, None] * width + inner[None, :]
                for at in range(0, width, DEPTH):
                    field = _product(tl.load(couplings + at), tl.load(walkers + at + inner[:, None]), field)
            alone, own = tl.load(bias + u)[:, None], tl.load(walkers + u[:, None]).to(tl.int32)
            field += alone
            if MEASURES:
                doubled += tl.sum((own * (field + alone)).to(tl.int64), 0)
            else:
                # A spin at 0 flips if field > threshold, and one at 1 stays if field > −threshold − 1.
                excess = field - (noise_at(table, key, u) ^ -own)
                excess = _visit_in_turn(excess, own, on_later_spins + stage * TILE * TILE)
                tl.debug_barrier()  # other threads may still be reading this tile's spins
                tl.store(walkers + u[:, None], (excess > 0).to(tl.int8))
                tl.debug_barrier()
    if MEASURES:
        add_to_totals(totals, doubled)
