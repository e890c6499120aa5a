"""The GPU path: lays rules and clauses out for the Triton kernels, and launches them."""

import contextlib
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpukcsp.arrays import starts_of
from gpukcsp.budget import clock
from gpukcsp.kernels import triton_kernels
from gpukcsp.kernels.interface import BLOCK, Backend, ClauseSet, Rule, free_memory, to_numpy, whole_blocks

OPTIONS = {"enable_fp_fusion": True}
SCORE_TILE = {"WORDS": 128, "num_warps": 4}
COUNT_TILE = {"CLAUSES": 32, "WORDS": 32, "num_warps": 4}
COIN_TILE = {"SAMPLES": 1024, "num_warps": 4}
_SEGMENT_TERMS = 1024  # at most 8·255, or the kernel's byte-wide counters overflow
_BUSY_PROGRAMS = 1024  # enough to fill a large GPU
_BATCH_OPERATIONS = 2e12
_LARGEST_BATCH = 2**24


def draw_constants(rule: Rule, bf16: bool, vendor: str) -> dict[str, Any]:
    """The compile-time settings of the draw kernel; `vendor` is "cuda", "hip" or "interpreter"."""
    rank = rule.vectors.shape[1]
    depth = min(64, max(16, 1 << (rank - 1).bit_length()))
    # Three TF32 products give float32 accuracy on tensor cores; AMD's matrix cores take float32 as it is.
    dot = "ieee" if vendor == "interpreter" else "bf16" if bf16 else "tf32x3" if vendor == "cuda" else "ieee"
    return {
        "PROJECTS": rule.projects,
        "SIGNED": rule.signed,
        "SLACK": rule.has_slack,
        "LOTTERY": rule.has_lottery,
        "BF16": bf16,
        "DOT": dot,
        "SPILLS": rank > depth,
        "VARIABLES": 64,
        "SAMPLES": BLOCK if vendor == "interpreter" else 64,  # the interpreter pays per program
        "DEPTH": depth,
        "num_warps": 4 if vendor == "hip" or (bf16 and not rule.has_slack) else 8,
        "num_stages": 2,
        **({"maxnreg": 255} if vendor == "cuda" else {}),  # left to itself, ptxas stops at 128 and spills
    }


class TritonBackend(Backend):
    name = "triton"

    def __init__(self, device: torch.device, bf16: bool) -> None:
        super().__init__(device, bf16)
        interpreted = os.environ.get("TRITON_INTERPRET") == "1"
        self._vendor = "interpreter" if interpreted else "hip" if torch.version.hip else "cuda"
        self._compiled: set[Any] = set()

    def batch_size(self, literals: int, rank: int, clause_literals: int) -> int:
        by_memory = free_memory(self.device) / (literals / 8 + 4 * rank + 96)
        by_time = _BATCH_OPERATIONS / (2 * literals * (rank + 64) + 4 * clause_literals + 1)
        return whole_blocks(min(by_memory, by_time), _LARGEST_BATCH)

    def coins(self, seed: int, samples: Tensor) -> Tensor:
        coins = torch.empty_like(samples)
        grid = (-(-len(samples) // COIN_TILE["SAMPLES"]),)
        self._launch(triton_kernels.toss_coins, grid, (self._seed(seed), samples, len(samples), coins), COIN_TILE)
        return coins

    def draw(self, rule: Rule, seed: int, samples: Tensor) -> Tensor:
        constants = draw_constants(rule, self.bf16, self._vendor)
        count, variables, literals = len(samples), len(rule.head), len(rule.literal)
        planes = torch.empty(-(-count // BLOCK), literals, BLOCK // 8, dtype=torch.uint8, device=self.device)
        if not planes.numel():
            return planes
        vectors = self.laid_out(rule, self._padded_vectors)
        rank_tiles = vectors.shape[1] // constants["DEPTH"]
        programs = -(-count // constants["SAMPLES"])
        grid = (programs, self._splits(programs, -(-variables // constants["VARIABLES"])))
        spill_size = grid[0] * grid[1] * (rank_tiles - 1) * constants["DEPTH"] * constants["SAMPLES"]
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
        self._launch(triton_kernels.draw_planes, grid, arguments, constants)
        return planes

    def score(self, clauses: ClauseSet, planes: Tensor, count: int, hits: Tensor | None = None) -> Tensor:
        keys = torch.zeros(count, dtype=torch.int64, device=self.device)
        if not len(clauses.weights):
            return keys
        shared = (planes.view(torch.int32), count, planes.shape[1], clauses.start, clauses.literals)
        segments = self.laid_out(clauses, self._segments)
        if len(segments[0]):
            tiles = -(-count // (32 * SCORE_TILE["WORDS"]))
            grid = (tiles * len(segments[2]),)
            self._launch(triton_kernels.score_planes, grid, (*shared, *segments, keys, tiles), SCORE_TILE)
        if hits is not None:
            programs = -(-len(hits) // COUNT_TILE["CLAUSES"])
            splits = self._splits(programs, -(-count // (32 * COUNT_TILE["WORDS"])))
            self._launch(triton_kernels.count_hits, (programs, splits), (*shared, len(hits), hits), COUNT_TILE)
        return keys

    def _splits(self, programs: int, most: int) -> int:
        """Into how many shares to cut the inner loop so that a small batch still fills the device."""
        return min(most, 2 if self._vendor == "interpreter" else -(-_BUSY_PROGRAMS // programs))

    def _seed(self, seed: int) -> Tensor:
        """As a tensor, since Triton would compile again for each width of a scalar."""
        return torch.full((1,), (seed ^ 2**63) - 2**63, dtype=torch.int64, device=self.device)

    def _launch(
        self, kernel: Any, grid: tuple[int, ...], arguments: tuple[Any, ...], constants: dict[str, Any]
    ) -> None:
        variant = (kernel, *constants.values())
        with contextlib.ExitStack() as stack:
            if self.device.type == "cuda":
                stack.enter_context(torch.cuda.device(self.device))
            if variant not in self._compiled and self._vendor != "interpreter":
                stack.enter_context(clock.stopped())
                self._compiled.add(variant)
            kernel[grid](*arguments, **constants, **OPTIONS)

    def _padded_vectors(self, rule: Rule) -> Tensor:
        constants = draw_constants(rule, self.bf16, self._vendor)
        rows, rank = rule.vectors.shape
        width = max(1, -(-rank // constants["DEPTH"])) * constants["DEPTH"]
        dtype = torch.bfloat16 if constants["DOT"] == "bf16" else torch.float32
        padded = torch.zeros(max(rows, 1), width, dtype=dtype, device=self.device)
        padded[:rows, :rank] = self.rounded(rule.vectors)
        return padded

    def _segments(self, clauses: ClauseSet) -> list[Tensor]:
        """Clause numbers by the sign and bits of their weights, in padded segments; their starts; their scales."""
        weights = to_numpy(clauses.weights)
        terms, scales = [], []
        for sign in (1, -1):
            sizes = np.maximum(sign * weights, 0)
            for bit in range(int(sizes.max()).bit_length()):
                members = np.flatnonzero(sizes >> bit & 1)
                for at in range(0, len(members), _SEGMENT_TERMS):
                    segment = members[at : at + _SEGMENT_TERMS]
                    terms.append(np.pad(segment, (0, -len(segment) % 8), constant_values=-1))
                    scales.append(sign << bit)
        flat = np.concatenate([*terms, np.zeros(0, np.int64)]).astype(np.int32)
        arrays = (flat, starts_of(np.array(list(map(len, terms)), np.int64)), np.array(scales, np.int64))
        return [torch.from_numpy(array).to(self.device) for array in arrays]
