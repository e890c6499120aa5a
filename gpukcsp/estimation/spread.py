"""How far the mean score of some samples can be from its expectation.

Student's interval answers for the variation that the samples show. A heavy constraint that changes once in a million
samples shows none in a thousand, and still moves the expectation. Such constraints are allowed for separately.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from gpukcsp.runtime.arrays import Float64s, Int64s

_COMMON_HITS = 100  # from here on, the normal approximation suits a count


class Swings(NamedTuple):
    """For each constraint, how it can move the objective, and how often the samples saw that."""

    samples: int
    size: Float64s  # its highest objective less its lowest
    high_hits: Int64s  # the samples in which it was nearer the highest
    most_rising: Float64s  # a proven limit on the probability that it is not at its lowest
    most_falling: Float64s  # and that it is not at its highest

    def plus(self, other: "Swings") -> "Swings":
        return self._replace(samples=self.samples + other.samples, high_hits=self.high_hits + other.high_hits)

    def allowances(self, confidence: float) -> tuple[float, float]:
        """How much the seldom seen sides could lower and raise the mean. They may all come together, so they add up."""
        unseen = -math.log((1 - confidence) / 2) / self.samples  # the probability that no hits leave open
        falls = np.minimum(unseen, self.most_falling) * (self.samples - self.high_hits < _COMMON_HITS)
        rises = np.minimum(unseen, self.most_rising) * (self.high_hits < _COMMON_HITS)
        return math.fsum(self.size * falls), math.fsum(self.size * rises)


class Moments(NamedTuple):
    samples: int
    mean: float
    squares: float  # Σ (score − mean)², or a little more

    def plus(self, other: "Moments") -> "Moments":
        samples = self.samples + other.samples
        mean = (self.mean * self.samples + other.mean * other.samples) / samples
        between = (self.mean - other.mean) ** 2 * self.samples * other.samples / samples
        return Moments(samples, mean, self.squares + other.squares + between)

    def half_width(self, confidence: float) -> float:
        """Return half the width of Student's interval."""
        if self.samples < 2:
            return math.inf
        quantile = float(scipy.special.stdtrit(self.samples - 1, (1 + confidence) / 2))
        return quantile * math.sqrt(self.squares / (self.samples - 1) / self.samples)


def squares_from_histogram(scores: Float64s, counts: Int64s, width: float, mean: float) -> float:
    """For a saved estimate that has no more. Bins that give the true mean are taken to hold one score each."""
    samples = int(counts.sum())
    binned_mean = float(counts @ scores / samples)
    squares = float(counts @ np.square(scores - binned_mean))
    if abs(binned_mean - mean) <= 1e-9 * width:
        return squares
    return (math.sqrt(squares) + math.sqrt(samples) * width / 2) ** 2
