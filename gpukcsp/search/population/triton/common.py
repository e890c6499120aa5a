"""What the three sweeps on a GPU share.

One program takes one block of walkers through a launch. A sweep is a sequence of stages, with a barrier after each,
and a launch takes a range of sweeps through a range of stages. With MEASURES, a kernel moves nothing, and adds to each
walker's total: for spins, twice that.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
import triton
import triton.language as tl
from numpy.typing import NDArray
from triton.runtime import KernelInterface

from gpukcsp.runtime.arrays import Int64s, Integers, owners_of, parts_needed, positions_in, reduce_rows, starts_of
from gpukcsp.search.population import noise
from gpukcsp.search.population.colouring import Visits

LANES = tl.constexpr(noise.LANES)
RANGES = ["sweeps", "first_sweep", "end_sweep", "first_stage", "end_stage"]  # arguments that differ between launches
_FIRST_MULTIPLIER = tl.constexpr(noise.FIRST_MULTIPLIER)
_SECOND_MULTIPLIER = tl.constexpr(noise.SECOND_MULTIPLIER)
_FOLD = tl.constexpr(noise.FOLD)
_SPARE_BITS = tl.constexpr(32 - noise.TABLE_BITS)


@dataclass(frozen=True)
class Layout:
    """A model as one kernel takes it."""

    kernel: KernelInterface
    arrays: Mapping[str, NDArray[np.generic]]
    scalars: Mapping[str, int]
    stage_steps: Int64s  # the loads of each stage that must follow one another
    state_type: torch.dtype
    walker_width: int = 0  # if each walker's values are adjacent, the room for them; else each variable's are adjacent
    slot_rows: int = 0  # of the general sweep's scratch, which is int32 [blocks, rows, LANES]


def stages_of(visits: Visits, shares: NDArray[np.floating]) -> Int64s:
    """Cut the colours where the visits' shares of a stage add up to 1. Return each stage's first visit, and the end."""
    before, counts = np.cumsum(shares) - shares, np.diff(visits.first_of_colour)
    within_colour = before - before[visits.first_of_colour[owners_of(counts)]]
    begins = (positions_in(counts) == 0) | (np.diff(np.floor(within_colour), prepend=0) != 0)
    return np.append(np.flatnonzero(begins), len(shares))


class Tiling:
    """Groups of adjacent items, each cut into tiles of at most `rows`."""

    def __init__(self, first_of_group: Int64s, rows: int) -> None:
        counts = parts_needed(np.diff(first_of_group), rows)
        self.first_tile = starts_of(counts)  # of each group
        self.first_item = np.append(first_of_group[owners_of(counts)] + rows * positions_in(counts), first_of_group[-1])

    def largest(self, of_items: Integers) -> Int64s:
        """For each tile."""
        return reduce_rows(np.maximum, of_items.astype(np.int64), self.first_item, 0)

    def totals(self, of_tiles: Int64s) -> Int64s:
        """For each group."""
        return reduce_rows(np.add, of_tiles, self.first_tile, 0)


@triton.jit
def noise_at(table: tl.tensor, key: tl.tensor, sites: tl.tensor) -> tl.tensor:
    """[sites, LANES]."""
    mixed = (sites.to(tl.uint32) ^ key.to(tl.uint32)) * _FIRST_MULTIPLIER
    offsets = (((mixed ^ (mixed >> _FOLD)) * _SECOND_MULTIPLIER) >> _SPARE_BITS).to(tl.int32)
    return tl.load(table + offsets[:, None] + tl.arange(0, LANES)[None, :])


@triton.jit
def rows_at(base: tl.tensor, rows: tl.tensor) -> tl.tensor:
    """Point at these rows of an array [rows, LANES]."""
    return base + rows.to(tl.int64)[:, None] * LANES + tl.arange(0, LANES)[None, :]


@triton.jit
def span_of(starts: tl.tensor, rows: tl.tensor, wanted: tl.tensor) -> tuple[tl.tensor, ...]:
    """Where these rows of a ragged array begin, and their lengths."""
    begin = tl.load(starts + rows, wanted, 0)
    return begin, (tl.load(starts + rows + 1, wanted, 0) - begin).to(tl.int32)


@triton.jit
def tile_items(first_item: tl.tensor, tile: tl.tensor, ROWS: tl.constexpr) -> tuple[tl.tensor, ...]:
    """The items of a Tiling's tile, and which rows have one. The other rows must load and store nothing."""
    items = tl.load(first_item + tile) + tl.arange(0, ROWS)
    return items, items < tl.load(first_item + tile + 1)


@triton.jit
def add_to_totals(totals: tl.tensor, amounts: tl.tensor) -> None:
    tl.atomic_add(totals + tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES), amounts, sem="relaxed")
