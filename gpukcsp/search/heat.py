"""Temperatures, read off what single moves lose at a local optimum."""

from typing import NamedTuple

import numpy as np

from gpukcsp.runtime.arrays import Int32s, Int64s


class Gaps(NamedTuple):
    """Of each variable's least loss. Around the mean the optimum melts, and well below `small` little moves."""

    mean: float
    small: float


def gaps_at(values: Int32s, first: Int64s, soft: Int64s, hard: Int64s, unit: float = 1.0) -> Gaps:
    """Measure the gaps from each literal's gain and violations."""
    own = np.repeat(first[:-1] + values, np.diff(first))
    change, legal = soft - soft[own], hard == hard[own]
    least = np.minimum.reduceat(np.where(legal & (change < 0), -change, np.inf), first[:-1])
    # Moves that break a hard constraint still show the scale of the soft ones.
    gaps = np.concatenate([least[np.isfinite(least)], change[~legal & (change > 0)]])
    if not len(gaps):
        return Gaps(unit, unit)
    return Gaps(float(gaps.mean()), float(np.quantile(gaps, 0.1, method="lower")))
