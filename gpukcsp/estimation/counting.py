"""Counting, on the bit planes, how often each clause holds and how the scores are spread."""

import threading
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch

from gpukcsp.arrays import Array
from gpukcsp.kernels.interface import ClauseSet
from gpukcsp.problem.clauses import Clauses
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import exact_total
from gpukcsp.problem.ranking import Ranking
from gpukcsp.problem.reduction import all_cases
from gpukcsp.rounding.sampler import Batch
from gpukcsp.rounding.tally import soft_units

_BIN_BITS = 16


class Counts(NamedTuple):
    samples: int
    hits: Array  # the problem's clauses, then any extra ones
    bins: Array

    def plus(self, other: "Counts") -> "Counts":
        return Counts(self.samples + other.samples, self.hits + other.hits, self.bins + other.bins)


class Counter:
    """Its bins depend on the problem alone, so that counts from anywhere add up."""

    def __init__(self, problem: Problem, ranking: Ranking, extra: Clauses | None, device: torch.device) -> None:
        self._problem, self._ranking, self._lock = problem, ranking, threading.Lock()
        clauses = problem.clauses if extra is None else problem.clauses.followed_by(extra)
        weights = np.pad(ranking.weights, (0, len(clauses) - len(problem.clauses)))
        self.clauses = ClauseSet(clauses.start, clauses.literals, weights).to(device)
        self._lowest = int(np.minimum(ranking.soft, 0).sum())
        spread = int(np.abs(ranking.soft).sum())
        self._shift = max(0, spread.bit_length() - _BIN_BITS)
        self._hits = torch.zeros(len(clauses), dtype=torch.int64, device=device)
        self._bins = torch.zeros((spread >> self._shift) + 1, dtype=torch.int64, device=device)
        self.samples = 0

    def add(self, batch: Batch) -> None:
        assert batch.hits is not None
        bins = (soft_units(batch.keys, self._ranking) - self._lowest) >> self._shift
        ones = torch.ones_like(bins)
        with self._lock:
            self._bins.index_add_(0, bins, ones)
            self._hits += batch.hits
            self.samples += len(bins)

    def counts(self) -> Counts:
        with self._lock:
            return Counts(self.samples, self._hits.cpu().numpy().copy(), self._bins.cpu().numpy().copy())

    def case_hits(self, counts: Counts) -> Array:
        """How often each case came up: the clauses, and then each constraint's default."""
        problem = self._problem
        own = counts.hits[: len(problem.clauses)]
        by_default = np.full(problem.constraint_count, counts.samples)
        np.subtract.at(by_default, problem.clauses.constraint, own)
        return np.concatenate([own, by_default])

    def constraint_hits(self, counts: Counts) -> Array:
        outcomes, constraint = all_cases(self._problem)
        hits = np.zeros(self._problem.constraint_count, np.int64)
        np.add.at(hits, constraint, self.case_hits(counts) * self._problem.at_best(outcomes, constraint))
        return hits

    def mean_objective(self, counts: Counts) -> float:
        total = exact_total(all_cases(self._problem)[0].gain, self.case_hits(counts))
        return self._problem.signed(float(Fraction(total, counts.samples)))

    def distribution(self, counts: Counts) -> tuple[Array, Array, float]:
        """The objectives at the middle of the bins that were hit, their counts, and the width of a bin."""
        ranking, filled, width = self._ranking, np.flatnonzero(counts.bins), 1 << self._shift
        gains = float(ranking.scale.offset) + (self._lowest + filled * width + (width - 1) / 2) * float(
            ranking.scale.unit
        )
        objectives = self._problem.signed(gains)
        order = np.argsort(objectives)
        return objectives[order], counts.bins[filled][order], float(width * ranking.scale.unit)
