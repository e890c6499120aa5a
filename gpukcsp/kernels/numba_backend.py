"""The tuned CPU path: lays rules and clauses out for the numba kernels, and calls them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpukcsp.arrays import Array, owners_of
from gpukcsp.compiled.threads import aligned
from gpukcsp.kernels import numba_score
from gpukcsp.kernels.interface import BLOCK, Backend, ClauseSet, Rule, whole_blocks
from gpukcsp.kernels.numba_draw import TILE_ROWS, draw_planes, toss_coins
from gpukcsp.kernels.numba_streams import LANES

_BATCH_CYCLES = 6e7  # long enough to hide Python, short enough to share out evenly and to stop on time
_BATCH_BYTES = 2**22
_LARGEST_BATCH = 2**14  # torch would hand larger tensors to its own threads


class NumbaBackend(Backend):
    name = "numba"

    def __init__(self, device: torch.device, bf16: bool, threads: int) -> None:
        super().__init__(device, bf16)
        self.threads = threads

    def batch_size(self, literals: int, rank: int, clause_literals: int) -> int:
        cycles = literals * (rank + 8) / 32 + clause_literals / 128 + 1
        return whole_blocks(min(_BATCH_CYCLES / cycles, 8 * _BATCH_BYTES / (literals + 1)), _LARGEST_BATCH)

    def coins(self, seed: int, samples: Tensor) -> Tensor:
        padded = _padded(samples)
        coins = np.empty(len(padded), np.uint32)
        toss_coins(np.uint64(seed), padded, aligned((4, LANES), np.uint32), coins)
        return torch.from_numpy(coins[: len(samples)].astype(np.int64))

    def draw(self, rule: Rule, seed: int, samples: Tensor) -> Tensor:
        planes = aligned((-(-len(samples) // BLOCK), len(rule.literal), BLOCK // 8), np.uint8)
        rank = rule.vectors.shape[1]
        scratch = (
            aligned((4, LANES), np.uint32),
            aligned((4, LANES), np.uint32),
            aligned((rank + rank % 2, LANES), np.float32),
            aligned((2, LANES), np.float32),
            aligned((1 << (rule.largest + TILE_ROWS).bit_length(), LANES), np.float32),
            np.zeros(rule.largest, np.int64),
        )
        if planes.size:
            words = planes.view(f"u{LANES // 8}")
            draw_planes(self.laid_out(rule, self._tiled), np.uint64(seed), _padded(samples), scratch, words)
        return torch.from_numpy(planes)

    def score(self, clauses: ClauseSet, planes: Tensor, count: int, hits: Tensor | None = None) -> Tensor:
        circuit = self.laid_out(clauses, _circuit)
        rows = (numba_score.CHUNK + 1, numba_score.CHUNK + 4, circuit.levels + 1)
        scratch = (*(aligned((it, numba_score.WORDS), np.int64) for it in rows), aligned(numba_score.WORDS, np.int64))
        keys = np.zeros(len(planes) * BLOCK, np.int64)
        if planes.numel():
            counts = keys[:0] if hits is None else hits.numpy()
            numba_score.score_planes(tuple(circuit), planes.numpy().view(np.int64), count, scratch, keys, counts)
        return torch.from_numpy(keys[:count])

    def _tiled(self, rule: Rule) -> tuple[Any, ...]:
        vectors, head = self.rounded(rule.vectors).numpy(), rule.head.numpy()
        if rule.signed:  # only differences matter, which saves a row for each variable
            last = rule.first_row.numpy()[1:] - 1
            vectors = np.delete(vectors - vectors[last[owners_of(head)]], last, axis=0)
        padded = np.pad(vectors, ((0, -len(vectors) % TILE_ROWS), (0, 0)))
        tiles = padded.reshape(len(padded) // TILE_ROWS, TILE_ROWS, padded.shape[1]).transpose(0, 2, 1).copy()
        arrays = (rule.first, rule.literal, rule.head, rule.tail, rule.threshold)
        flags = (rule.projects, rule.signed, rule.has_lottery, self.bf16)
        return (*(array.numpy() for array in arrays), tiles, rule.slack.float().numpy(), *flags)


def _circuit(clauses: ClauseSet) -> numba_score.Circuit:
    return numba_score.build_circuit(clauses.start.numpy(), clauses.literals.numpy(), clauses.weights.numpy())


def _padded(samples: Tensor) -> Array:
    padded = np.zeros(-(-len(samples) // LANES) * LANES, np.uint64)
    padded[: len(samples)] = samples.numpy()
    return padded
