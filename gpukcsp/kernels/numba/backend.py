"""The tuned CPU path: lays rules and clauses out for the numba kernels, and calls them."""

import numpy as np
import torch
from torch import Tensor

from gpukcsp.kernels.interface import BLOCK, Backend, ClauseSet, Rule, WeightedLots, whole_blocks
from gpukcsp.kernels.numba import draw as numba_draw
from gpukcsp.kernels.numba import score as numba_score
from gpukcsp.kernels.numba.draw import TILE_ROWS, WORDS, Lots, NoiseScratch, Private, ProjectScratch, Tiles
from gpukcsp.kernels.numba.streams import LANES
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bytes, UInt64s, owners_of, parts_needed, positions_in, rounded_up
from gpukcsp.runtime.threads import aligned


class NumbaBackend(Backend):
    name = "numba"

    def __init__(self, device: torch.device, bf16: bool, threads: int) -> None:
        super().__init__(device, bf16)
        self.threads = threads

    def batch_size(self, literals: int, rank: int, clauses: ClauseSet) -> int:
        return whole_blocks(costs.numba_batch(literals, rank, len(clauses.literals)))

    def coins(self, seed: int, samples: Tensor) -> Tensor:
        padded = _padded(samples)
        coins = np.empty(len(padded), np.uint32)
        numba_draw.toss_coins(np.uint64(seed), padded, aligned((4, LANES), np.uint32), coins)
        return torch.from_numpy(coins[: len(samples)].astype(np.int64))

    def draw(self, rule: Rule, seed: int, samples: Tensor) -> Tensor:
        planes = _new_planes(len(samples), len(rule.literal))
        if not planes.size:
            return torch.from_numpy(planes)
        lots = Lots(*(it.numpy() for it in (rule.first, rule.literal, rule.head, rule.tail, rule.threshold)))
        key, padded, words = np.uint64(seed), _padded(samples), aligned((4, LANES), np.uint32)
        by_lanes = planes.view(f"u{LANES // 8}")
        if rule.projects:
            rank = rule.vectors.shape[1]
            gaussians = aligned((WORDS, rank + rank % 2, LANES), np.float32, zeroed=False)
            leaders, pair, noise = (aligned((rows, LANES), np.float32) for rows in (WORDS, 2, TILE_ROWS))
            scratch = ProjectScratch(gaussians, leaders, NoiseScratch(words, pair, noise))
            numba_draw.project(self.laid_out(rule, self._tiled), key, padded, scratch, by_lanes)
            numba_draw.keep_last_leaders(lots, _last_is_origin(rule), planes.view(np.int64))
        if self.laid_out(rule, _needs_lots):
            numba_draw.draw_lots(lots, rule.projects, key, padded, words, by_lanes)
        return torch.from_numpy(planes)

    def draw_weighted(self, lots: WeightedLots, seed: int, samples: Tensor) -> Tensor:
        planes, words = _new_planes(len(samples), len(lots.limit)), aligned((4, LANES), np.uint32)
        if planes.size:
            first, limit, by_lanes = lots.first.numpy(), lots.limit.numpy(), planes.view(f"u{LANES // 8}")
            numba_draw.draw_weighted_lots(first, limit, np.uint64(seed), _padded(samples), words, by_lanes)
        return torch.from_numpy(planes)

    def score(self, clauses: ClauseSet, planes: Tensor, count: int, hits: Tensor | None = None) -> Tensor:
        circuit = self.laid_out(clauses, _circuit)
        scratch = numba_score.new_scratch(circuit)
        keys = np.zeros(len(planes) * BLOCK, np.int64)
        if planes.numel():
            counts = np.zeros(0, np.int64) if hits is None else hits.numpy()
            numba_score.score_planes(circuit, planes.numpy().view(np.int64), count, scratch, keys, counts)
        return torch.from_numpy(keys[:count])

    def _tiled(self, rule: Rule) -> Tiles:
        vectors, head = self.rounded(rule.vectors).numpy(), rule.head.numpy()
        variable, position, floor = owners_of(head), positions_in(head).astype(np.int32), -3e38
        rows = np.arange(len(vectors))
        if _last_is_origin(rule):
            last = rule.first_row.numpy()[1:] - 1
            vectors, rows = vectors - vectors[last[variable]], np.delete(rows, last)
            floor = -1e-37  # stands for the last row's 0, which a tie beats
        rows = np.concatenate([rows[:1].repeat(-len(rows) % TILE_ROWS), rows])  # copies of a first row change nothing
        variable, position, count = variable[rows], position[rows], len(rows) // TILE_ROWS
        tiles = vectors[rows].reshape(count, TILE_ROWS, vectors.shape[1]).transpose(0, 2, 1).copy()
        target = rule.literal.numpy()[rule.first.numpy()[variable] + position].astype(np.uint32)
        slack = rule.slack.float().numpy()
        private = Private(variable, position, slack[rows] if rule.has_slack else slack)
        target, opens = target.reshape(count, TILE_ROWS), (position == 0).reshape(count, TILE_ROWS)
        return Tiles(tiles, target, opens, private, rule.signed, np.float32(floor), self.bf16)


def _new_planes(samples: int, literals: int) -> Bytes:
    return aligned((parts_needed(samples, BLOCK), literals, BLOCK // 8), np.uint8, zeroed=False)


def _last_is_origin(rule: Rule) -> bool:
    """Whether only differences matter, so that each variable's last row can be taken from the others and dropped."""
    return rule.signed and not rule.has_slack


def _needs_lots(rule: Rule) -> bool:
    return rule.has_lottery or int(rule.head.sum()) < len(rule.literal)


def _circuit(clauses: ClauseSet) -> numba_score.Circuit:
    return numba_score.build_circuit(clauses.start.numpy(), clauses.literals.numpy(), clauses.weights.numpy())


def _padded(samples: Tensor) -> UInt64s:
    padded = np.zeros(rounded_up(len(samples), LANES), np.uint64)
    padded[: len(samples)] = samples.numpy()
    return padded
