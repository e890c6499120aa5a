"""The GPU path: lays rules and clauses out for the Triton kernels, and launches them."""

import contextlib
import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from triton.runtime import KernelInterface

from gpukcsp.kernels.interface import (
    BLOCK,
    Backend,
    CategoricalRule,
    ClauseSet,
    Packing,
    Rule,
    free_memory,
    to_numpy,
    whole_blocks,
)
from gpukcsp.kernels.pairing import PARENTS, drawn_count
from gpukcsp.kernels.triton.draw import draw_planes, draw_weighted_planes, toss_coins
from gpukcsp.kernels.triton.packing import pack_clauses
from gpukcsp.kernels.triton.score import count_hits, score_planes, score_singly
from gpukcsp.runtime.arrays import parts_needed, positions_in, ranges, rounded_up, stable_order, starts_of

OPTIONS = {"enable_fp_fusion": True}
SCORE_TILE = {"WORDS": 128, "num_warps": 4}
SINGLY_TILE = {"TERMS": 1024, "WORDS": 64, "num_warps": 4}
COUNT_TILE = {"CLAUSES": 32, "WORDS": 32, "num_warps": 4}
COIN_TILE = {"SAMPLES": 1024, "num_warps": 4}
SEGMENT_TERMS = 1024  # at most 8·255, or the kernel's byte-wide counters overflow
LEAST_SEGMENT = 8  # fewer clauses of one weight are not worth their own counters
Constants = Mapping[str, int | str]  # of a kernel, at compile time
BUSY_GPU_PROGRAMS = 1024  # enough to fill a large GPU
SINGLE_WEIGHT_OPERATIONS = 3  # for each sample, to add a clause's weight on its own on a GPU


def triton_batch(free_bytes: int, literals: int, rank: int, clause_literals: int, single_weights: int) -> float:
    """What fits the memory, and takes a fraction of a second."""
    by_memory = free_bytes / (literals / 8 + 4 * rank + 96)
    operations = 2 * literals * (rank + 64) + 4 * clause_literals + SINGLE_WEIGHT_OPERATIONS * single_weights + 1
    return min(by_memory, 2e12 / operations, 2**24)


def _depth(rank: int) -> int:
    """Choose the depth of a tile of the product: a power of two, from 16 to 64."""
    return min(64, max(16, 1 << (rank - 1).bit_length()))


class _Tile(NamedTuple):
    """What a program of the draw kernels holds at once."""

    variables: int
    samples: int
    sources: int  # the samples, or their parents


def _tile(vendor: str, paired: bool) -> _Tile:
    if vendor == "interpreter":  # it pays per program
        return _Tile(64, BLOCK, PARENTS if paired else BLOCK)
    return _Tile(16, BLOCK, PARENTS) if paired else _Tile(64, 64, 64)


def _tile_constants(vendor: str, paired: bool) -> Constants:
    tile = _tile(vendor, paired)
    return {"PAIRED": paired, "VARIABLES": tile.variables, "SAMPLES": tile.samples}


def _dot_precision(bf16: bool, vendor: str) -> str:
    if vendor == "interpreter":
        return "ieee"
    if bf16:
        return "bf16"
    # Three TF32 products give float32 accuracy on tensor cores; AMD's matrix cores take float32 as it is.
    return "tf32x3" if vendor == "cuda" else "ieee"


def draw_constants(rule: Rule, bf16: bool, vendor: str, paired: bool = False) -> Constants:
    """The compile-time settings of the draw kernel; `vendor` is "cuda", "hip" or "interpreter"."""
    rank = rule.vectors.shape[1]
    depth = _depth(rank)
    return {
        "PROJECTS": rule.projects,
        "SIGNED": rule.signed,
        "SLACK": rule.has_slack,
        "CATEGORICAL": rule.has_uniform_draws,
        "BF16": bf16,
        "DOT": _dot_precision(bf16, vendor),
        "SPILLS": rank > depth,
        **_tile_constants(vendor, paired),
        "DEPTH": depth,
        "num_warps": 4 if not paired and (vendor == "hip" or (bf16 and not rule.has_slack)) else 8,
        "num_stages": 2,
        **({"maxnreg": 255} if vendor == "cuda" else {}),  # left to itself, ptxas stops at 128 and spills
    }


def weighted_constants(vendor: str, paired: bool = False) -> Constants:
    return {**_tile_constants(vendor, paired), "num_warps": 8}


def pack_constants(vendor: str) -> Constants:
    """A word for each thread of one warp. With fewer, two threads would share a word, and race on it."""
    return {"WORDS": 64 if vendor == "hip" else 32, "LITERALS": 4, "num_warps": 1}


class WeightGroups(NamedTuple):
    """Each clause of nonzero weight, once: in a padded segment of clauses of equal weight, or on its own."""

    in_segments: Tensor
    segment_start: Tensor
    segment_weights: Tensor
    singles: Tensor
    single_weights: Tensor


def terms_of(clauses: ClauseSet) -> WeightGroups:
    weights = to_numpy(clauses.weights)
    distinct, kind, counts = np.unique(weights, return_inverse=True, return_counts=True)
    common = (counts >= LEAST_SEGMENT) & (distinct != 0)
    singles = np.flatnonzero((counts[kind] < LEAST_SEGMENT) & (weights != 0))
    members = np.flatnonzero(common[kind])
    members = members[stable_order(kind[members])]
    place = positions_in(counts[common]) % SEGMENT_TERMS
    opens = np.flatnonzero(place == 0)
    lengths = np.diff(opens, append=len(members))
    segment_start = starts_of((lengths + 7) // 8 * 8)
    in_segments = np.full(segment_start[-1], -1, np.int32)
    in_segments[ranges(segment_start[:-1], lengths)] = members
    arrays = (in_segments, segment_start, weights[members[opens]], singles.astype(np.int32), weights[singles])
    return WeightGroups(*(torch.from_numpy(array).to(clauses.weights.device) for array in arrays))


class TritonBackend(Backend):
    name = "triton"

    def __init__(self, device: torch.device, bf16: bool) -> None:
        super().__init__(device, bf16)
        self._vendor = "hip" if torch.version.hip else "cuda"
        if os.environ.get("TRITON_INTERPRET") == "1":
            self._vendor = "interpreter"

    def batch_size(self, literals: int, rank: int, clauses: ClauseSet) -> int:
        singles = len(self.laid_out(clauses, terms_of).singles)
        return whole_blocks(triton_batch(free_memory(self.device), literals, rank, len(clauses.literals), singles))

    def coins(self, seed: int, samples: Tensor) -> Tensor:
        coins = torch.empty_like(samples)
        grid = (parts_needed(len(samples), COIN_TILE["SAMPLES"]),)
        self._launch(toss_coins, grid, (self._seed(seed), samples, len(samples), coins), COIN_TILE)
        return coins

    def draw(self, rule: Rule, seed: int, samples: Tensor, paired: bool = False) -> Tensor:
        constants = draw_constants(rule, self.bf16, self._vendor, paired)
        count, variables, literals = len(samples), len(rule.head), len(rule.literal)
        planes = self._new_planes(drawn_count(samples, paired), literals)
        if not planes.numel():
            return planes
        vectors = self.laid_out(rule, self._padded_vectors)
        depth, grid = _depth(rule.vectors.shape[1]), self._draw_grid(count, variables, paired)
        rank_tiles = vectors.shape[1] // depth
        spill_size = grid[0] * grid[1] * (rank_tiles - 1) * depth * _tile(self._vendor, paired).sources
        spill = torch.empty(spill_size + 1, dtype=torch.float32, device=self.device)
        slack = rule.slack.float() if rule.has_slack else spill
        arrays = (rule.first, rule.literal, rule.head, rule.tail, rule.threshold, rule.first_row, vectors, slack, spill)
        arguments = (
            self._seed(seed),
            samples,
            count,
            *arrays,
            planes.view(torch.int32),
            variables,
            literals,
            rank_tiles,
        )
        self._launch(draw_planes, grid, arguments, constants)
        return planes

    def draw_weighted(self, categorical: CategoricalRule, seed: int, samples: Tensor, paired: bool = False) -> Tensor:
        count, variables, literals = len(samples), len(categorical.first) - 1, len(categorical.limit)
        planes = self._new_planes(drawn_count(samples, paired), literals)
        if not planes.numel():
            return planes
        grid = self._draw_grid(count, variables, paired)
        arrays = (categorical.first, categorical.limit, planes.view(torch.int32))
        arguments = (self._seed(seed), samples, count, *arrays, variables, literals)
        self._launch(draw_weighted_planes, grid, arguments, weighted_constants(self._vendor, paired))
        return planes

    def pack(self, packing: Packing, drawn: Tensor) -> Tensor:
        blocks, variables, constants = len(drawn), len(packing.first) - 1, pack_constants(self._vendor)
        planes = self._new_planes(blocks * BLOCK, packing.literal_count).zero_()
        if not planes.numel():
            return planes
        free = self._new_planes(blocks * BLOCK, variables).fill_(255)
        order = (packing.first, packing.start, packing.literals, packing.variables)
        sizes = (blocks, len(packing.start) - 1, variables, packing.literal_count, packing.coins)
        arguments = (drawn.view(torch.int32), planes.view(torch.int32), free.view(torch.int32), *order, *sizes)
        self._launch(pack_clauses, (parts_needed(blocks * BLOCK, 32 * int(constants["WORDS"])),), arguments, constants)
        return planes

    def score(self, clauses: ClauseSet, planes: Tensor, count: int, hits: Tensor | None = None) -> Tensor:
        keys = torch.zeros(count, dtype=torch.int64, device=self.device)
        if not len(clauses.weights):
            return keys
        shared = (planes.view(torch.int32), count, planes.shape[1], clauses.start, clauses.literals)
        terms = self.laid_out(clauses, terms_of)
        if len(terms.in_segments):
            tiles = parts_needed(count, 32 * SCORE_TILE["WORDS"])
            grid = (tiles * len(terms.segment_weights),)
            segments = (terms.in_segments, terms.segment_start, terms.segment_weights)
            self._launch(score_planes, grid, (*shared, *segments, keys, tiles), SCORE_TILE)
        if len(terms.singles):
            tiles = parts_needed(count, 32 * SINGLY_TILE["WORDS"])
            grid = (tiles * parts_needed(len(terms.singles), SINGLY_TILE["TERMS"]),)
            singles = (terms.singles, terms.single_weights, len(terms.singles))
            self._launch(score_singly, grid, (*shared, *singles, keys, tiles), SINGLY_TILE)
        if hits is not None:
            programs = parts_needed(len(hits), COUNT_TILE["CLAUSES"])
            splits = self._splits(programs, parts_needed(count, 32 * COUNT_TILE["WORDS"]))
            self._launch(count_hits, (programs, splits), (*shared, len(hits), hits), COUNT_TILE)
        return keys

    def _new_planes(self, count: int, literals: int) -> Tensor:
        return torch.empty(parts_needed(count, BLOCK), literals, BLOCK // 8, dtype=torch.uint8, device=self.device)

    def _draw_grid(self, sources: int, variables: int, paired: bool) -> tuple[int, int]:
        tile = _tile(self._vendor, paired)
        programs = parts_needed(sources, tile.sources)
        return programs, self._splits(programs, parts_needed(variables, tile.variables))

    def _splits(self, programs: int, most: int) -> int:
        """Into how many shares to cut the inner loop so that a small batch still fills the device."""
        return min(most, 2 if self._vendor == "interpreter" else parts_needed(BUSY_GPU_PROGRAMS, programs))

    def _seed(self, seed: int) -> Tensor:
        """Pass the seed as a tensor, since Triton would compile again for each width of a scalar."""
        same_bits = seed if seed < 2**63 else seed - 2**64
        return torch.full((1,), same_bits, dtype=torch.int64, device=self.device)

    def _launch(
        self, kernel: KernelInterface, grid: tuple[int, ...], arguments: tuple[Tensor | int, ...], constants: Constants
    ) -> None:
        with torch.cuda.device(self.device) if self.device.type == "cuda" else contextlib.nullcontext():
            kernel[grid](*arguments, **constants, **OPTIONS)

    def _padded_vectors(self, rule: Rule) -> Tensor:
        rows, rank = rule.vectors.shape
        width = rounded_up(max(1, rank), _depth(rank))
        dtype = torch.bfloat16 if _dot_precision(self.bf16, self._vendor) == "bf16" else torch.float32
        padded = torch.zeros(max(rows, 1), width, dtype=dtype, device=self.device)
        padded[:rows, :rank] = self.rounded(rule.vectors)
        return padded
