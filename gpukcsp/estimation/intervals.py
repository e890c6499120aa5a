"""Confidence intervals, and sums of probabilities that are kept as logarithms."""

import math

import numpy as np
import scipy.special

from gpukcsp.runtime.arrays import Float64s, Int64s


def binomial_interval(hits: Int64s, samples: int, confidence: float) -> tuple[Float64s, Float64s]:
    """Clopper and Pearson's exact interval."""
    distinct, inverse = np.unique(hits, return_inverse=True)
    tail, misses = (1 - confidence) / 2, samples - distinct
    low = np.where(distinct > 0, scipy.special.betaincinv(np.maximum(distinct, 1), misses + 1, tail), 0.0)
    high = np.where(misses > 0, scipy.special.betaincinv(distinct + 1, np.maximum(misses, 1), 1 - tail), 1.0)
    return low[inverse], high[inverse]


def log_mean_interval(logs: Float64s, confidence: float) -> tuple[float, float]:
    """The log of the mean of independent estimates, and the half-width of its interval on the log scale."""
    log_mean = float(scipy.special.logsumexp(logs) - math.log(len(logs)))
    if log_mean == -math.inf:
        return log_mean, 0.0
    relative_error = np.exp(logs - log_mean).std(ddof=1) / math.sqrt(len(logs))
    return log_mean, float(scipy.special.stdtrit(len(logs) - 1, (1 + confidence) / 2) * relative_error)


def log_sums(logs: Float64s, groups: Int64s, count: int) -> Float64s:
    """log Σ exp(logs) within each group; NaN spreads."""
    sums = np.full(count, -np.inf)
    with np.errstate(invalid="ignore"):
        np.logaddexp.at(sums, groups, logs)
    return sums
