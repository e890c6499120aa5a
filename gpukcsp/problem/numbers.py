"""Weights as arrays that keep integers exact: int64, Python integers beyond that, or float64 for fractions."""

import math
import numbers
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from gpukcsp.arrays import Array
from gpukcsp.errors import InputError, shown
from gpukcsp.limits import MAX_WEIGHT

Number = int | float
INT64_SAFE = 2**62  # the difference of two such numbers still fits


def as_weight(weight: Any) -> Number:
    if type(weight) not in (int, float):
        if isinstance(weight, bool) or not isinstance(weight, numbers.Real | Decimal):
            raise InputError(f"a weight must be a number, not {shown(weight)}")
        weight = int(weight) if isinstance(weight, numbers.Integral) else float(weight)
    if not abs(weight) <= MAX_WEIGHT:
        raise InputError(f"a weight must be a finite number of size at most {MAX_WEIGHT:g}, not {shown(weight)}")
    return weight


def as_weights(weights: Any) -> Array:
    """The narrowest exact array for a flat sequence of weights. Whole floats count as integers."""
    if not isinstance(weights, np.ndarray) or weights.dtype.kind not in "iuf":
        checked = [as_weight(weight) for weight in weights]
        if any(type(weight) is float and not weight.is_integer() for weight in checked):
            return np.array(checked, np.float64)
        weights = np.array([int(weight) for weight in checked], object)
    if not len(weights):
        return np.zeros(0, np.int64)
    largest = max(abs(as_weight(weights.min())), abs(as_weight(weights.max())))
    if weights.dtype.kind == "f" and (weights != np.rint(weights)).any():
        return weights.astype(np.float64)
    if largest < INT64_SAFE:
        return weights.astype(np.int64)
    return np.array([int(weight) for weight in weights], object)


def exact_sum(weights: Array) -> Number:
    """The sum: exact for integers, correctly rounded for floats."""
    if weights.dtype.kind == "f":
        return math.fsum(weights.tolist()) + 0.0
    if weights.dtype == object:
        return sum(weights.tolist())
    return (int((weights >> 32).sum()) << 32) + int((weights & 0xFFFFFFFF).sum())


def sum_rounded_up(*terms: Number) -> float:
    """The least float that is no less than the exact sum."""
    total = sum(Fraction(term) for term in terms)
    nearest = float(total)
    return nearest if nearest >= total else math.nextafter(nearest, math.inf)
