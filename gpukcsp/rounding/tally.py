"""Running summaries of scored samples. They stay on the device, and do not depend on how samples were batched."""

import threading
from typing import NamedTuple

import torch
from torch import Tensor

from gpukcsp.problem.ranking import Ranking
from gpukcsp.rounding.sampler import Batch

_LOWEST = -(2**63)


def soft_units(keys: Tensor, ranking: Ranking) -> Tensor:
    """Keys without their part for hard violations."""
    half = ranking.violation_price // 2
    return ((keys + half) & (ranking.violation_price - 1)) - half


class Summary(NamedTuple):
    """Plain numbers, which can be sent to other workers and merged."""

    samples: int
    unit_sum: int
    leaders: list[tuple[int, int, int]]  # (key, sample, tag), best first; of equal keys the earlier sample leads

    def merged(self, other: "Summary", keep: int) -> "Summary":
        leaders: dict[int, tuple[int, int, int]] = {}
        for leader in sorted(self.leaders + other.leaders, key=lambda it: (-it[0], it[1])):
            leaders.setdefault(leader[2], leader)
        return Summary(self.samples + other.samples, self.unit_sum + other.unit_sum, list(leaders.values())[:keep])


NOTHING = Summary(0, 0, [])


class Tally:
    """The `keep` best samples, one for each tag where batches have tags, and the sum of all scores."""

    def __init__(self, ranking: Ranking, keep: int, device: torch.device) -> None:
        self._ranking, self._keep = ranking, keep
        self._lock = threading.Lock()
        self.count = 0
        self._sums = torch.zeros(2, dtype=torch.int64, device=device)  # high and low halves
        self._leaders = torch.zeros(3, 0, dtype=torch.int64, device=device)

    def add(self, batch: Batch) -> None:
        units = soft_units(batch.keys, self._ranking)
        sums = torch.stack([(units >> 31).sum(), (units & (2**31 - 1)).sum()])
        entries = torch.stack([batch.keys, batch.samples, batch.samples if batch.tags is None else batch.tags])
        own = self._best(entries, batch.tags is not None)
        with self._lock:
            both = torch.cat([self._leaders, own], dim=1)
            leaders, sums = self._best(both[:, both[1].argsort()], batch.tags is not None), sums + self._sums
            sums = torch.stack([sums[0] + (sums[1] >> 31), sums[1] & (2**31 - 1)])
            self._leaders, self._sums, self.count = leaders, sums, self.count + len(batch.keys)

    def _best(self, entries: Tensor, tagged: bool) -> Tensor:
        """The leading columns of entries [key, sample, tag], which are in the order of their samples."""
        keys = entries[0]
        if tagged:
            tags, order = entries[2].sort(stable=True)
            repeated = torch.zeros_like(keys, dtype=torch.bool).scatter_(0, order[1:], tags[1:] == tags[:-1])
            keys = keys.masked_fill(repeated, _LOWEST)
            entries = torch.cat([keys[None], entries[1:]])
        if len(keys) <= self._keep:
            return entries
        if self._keep == 1:
            return entries[:, keys.argmax(dim=0, keepdim=True)]
        cut = keys.topk(self._keep, sorted=False).values.min()
        # topk breaks ties as it likes, so rank the keys above the cut first and those at it by their place.
        priority = ((keys > cut).long() + (keys >= cut).long()) * len(keys) - torch.arange(
            len(keys), device=keys.device
        )
        return entries[:, priority.topk(self._keep, sorted=False).indices]

    def summary(self) -> Summary:
        with self._lock:
            (high, low), leaders, count = self._sums.tolist(), self._leaders.T.tolist(), self.count
        own = Summary(count, (high << 31) + low, [tuple(leader) for leader in leaders if leader[0] != _LOWEST])
        return own.merged(NOTHING, self._keep)
