"""Weights as arrays that lose nothing, and their exact sums.

Whole weights are int64, or Python integers beyond that. With a fraction among them they are float64, or Fractions
where float64 would round one of the whole ones.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gpukcsp.errors import InputError, real_number, shown
from gpukcsp.runtime.arrays import Float64s, Int64s, groups_of
from gpukcsp.runtime.limits import MAX_WEIGHT

Number = int | float
Exact = int | Fraction
Weights = NDArray[Any]  # int64, float64 or objects, as the weights demand
INT64_SAFE = 2**62  # the difference of two such numbers still fits
_MANTISSA_BITS, _HALF_BITS = 53, 27
_BATCH = 2**15  # floats that are added at once
_MOST_DECIMAL_UNITS = 2**49
MOST_DECIMALS = 18


def as_weight(given: object) -> Number:
    weight = given if type(given) is int or type(given) is float else real_number("a weight", given)
    if not abs(weight) <= MAX_WEIGHT:
        raise InputError(f"a weight must be a finite number of size at most {MAX_WEIGHT:g}, not {shown(weight)}")
    return weight


def as_weights(weights: Iterable[object]) -> Weights:
    """The narrowest exact array for a flat sequence of weights. Whole floats count as integers."""
    if not isinstance(weights, np.ndarray) or weights.dtype.kind not in "iuf":
        given = list(weights)
        if set(map(type, given)) <= {int} and max(map(abs, cast(list[int], given)), default=0) < INT64_SAFE:
            return np.array(given, np.int64)
        checked = [as_weight(weight) for weight in given]
        if any(type(weight) is float and not weight.is_integer() for weight in checked):
            if all(float(weight) == weight for weight in checked):
                return np.array(checked, np.float64)
            return np.array([Fraction(weight) for weight in checked], object)
        weights = np.array([int(weight) for weight in checked], object)
    if not len(weights):
        return np.zeros(0, np.int64)
    largest = max(abs(as_weight(weights.min())), abs(as_weight(weights.max())))
    if weights.dtype.kind == "f" and (weights != np.rint(weights)).any():
        return weights.astype(np.float64)
    if largest < INT64_SAFE:
        return weights.astype(np.int64)
    return np.array([int(weight) for weight in weights], object)


def joined_weights(parts: Sequence[Weights]) -> Weights:
    """One array of all these weights. NumPy alone would round large integers that stand beside floats."""
    if any(part.dtype.kind == "f" for part in parts):
        whole = [part for part in parts if part.dtype.kind == "i"]
        if any(np.abs(part).max(initial=0) > 2**_MANTISSA_BITS for part in whole):
            return np.concatenate([part.astype(object) for part in parts])
    return np.concatenate(parts)


def are_whole(weights: Weights) -> bool:
    """Say whether an array that `as_weights` made holds whole numbers."""
    if weights.dtype == object:
        return not any(isinstance(weight, Fraction) for weight in weights[:1])
    return weights.dtype.kind != "f"


def as_number(exact: Exact | float) -> Number:
    """What users see: an integer as it is, and a fraction as the nearest float."""
    return float(exact) if isinstance(exact, Fraction) else exact


def as_written(weight: Exact | float) -> Number:
    """One weight of an array, with every digit of a whole one."""
    return int(weight) if isinstance(weight, Fraction) and weight.denominator == 1 else as_number(weight)


def exact_total(weights: Weights, counts: Int64s | None = None) -> Exact:
    """Σ weights, or Σ weights·counts, with no rounding at all."""
    if weights.dtype.kind == "f" and counts is None:
        return sum((_total_of_floats(weights[at : at + _BATCH]) for at in range(0, len(weights), _BATCH)), Fraction(0))
    if weights.dtype.kind == "f" and counts is not None:
        mantissas, exponents = np.frexp(weights)
        digits = np.ldexp(mantissas, _MANTISSA_BITS).astype(np.int64)
        lowest, total = int(exponents.min(initial=0)), 0
        for shift, members in groups_of(exponents - lowest):
            total += int(exact_total(digits[members], counts[members])) << shift
        return total * Fraction(2) ** (lowest - _MANTISSA_BITS)
    if counts is not None:
        return sum((weights.astype(object) * counts.astype(object)).tolist())
    if weights.dtype == object:
        return sum(weights.tolist())
    return (int((weights >> 32).sum()) << 32) + int((weights & 0xFFFFFFFF).sum())


def _total_of_floats(weights: Float64s) -> Fraction:
    """Halves of the mantissas are added for each exponent. They are so short that floats hold their sums exactly."""
    mantissas, exponents = np.frexp(weights.astype(np.float64, copy=False))
    lowest, scaled = int(exponents.min()), mantissas * 2.0**_HALF_BITS
    highs, places = np.trunc(scaled), (exponents - lowest).astype(np.intp)
    halves = (np.bincount(places, part).tolist() for part in (highs, (scaled - highs) * 2.0**_HALF_BITS))
    total = sum(
        ((int(high) << _HALF_BITS) + int(low)) << at for at, (high, low) in enumerate(zip(*halves, strict=True))
    )
    return total * Fraction(2) ** (lowest - 2 * _HALF_BITS)


def exact_sum(weights: Weights) -> Number:
    """The sum: exact for integers, correctly rounded for fractions."""
    if weights.dtype.kind == "f" and len(weights) < _BATCH:
        return math.fsum(weights.tolist()) + 0.0
    return as_number(exact_total(weights))


def in_common_unit(parts: Sequence[Weights], decimals: int) -> tuple[Weights, int]:
    """These weights in one array of Python integers, and the number that they must all be divided by."""
    if decimals:
        return np.rint(np.concatenate(parts) * 10.0**decimals).astype(np.int64).astype(object), 10**decimals
    if any(part.dtype.kind != "f" for part in parts):
        exact = [Fraction(weight) for part in parts for weight in part.tolist()]
        denominator = math.lcm(*{weight.denominator for weight in exact})
        return np.array([int(weight * denominator) for weight in exact], object), denominator
    mantissas, exponents = np.frexp(np.concatenate(parts))
    digits, lowest = np.ldexp(mantissas, _MANTISSA_BITS).astype(np.int64), int(exponents.min(initial=0))
    return digits.astype(object) << (exponents - lowest).astype(object), 2 ** (_MANTISSA_BITS - lowest)


def row_sums(weights: Weights) -> list[Number]:
    """`exact_sum` of each row of a matrix."""
    if weights.dtype.kind != "i":
        return [exact_sum(row) for row in weights]
    highs, lows = (weights >> 32).sum(axis=1).tolist(), (weights & 0xFFFFFFFF).sum(axis=1).tolist()
    return [(high << 32) + low for high, low in zip(highs, lows, strict=True)]


def are_decimals(weights: Weights, decimals: int) -> bool:
    """Whether each is the float nearest to a number with so many decimals, and can be told from the next one."""
    if weights.dtype.kind != "f":
        return False
    units = np.rint(weights * 10.0**decimals)
    return bool(((np.abs(units) < _MOST_DECIMAL_UNITS) & (units / 10.0**decimals == weights)).all())


def decimal_row_sums(weights: Weights, decimals: int) -> list[Number]:
    """Each row is added in whole units of the last decimal, and rounded once."""
    return [units / 10**decimals for units in row_sums(np.rint(weights * 10.0**decimals).astype(np.int64))]


def float_above(exact: Exact | float) -> float:
    """The least float that is no less."""
    nearest = float(exact)
    return nearest if nearest >= exact else math.nextafter(nearest, math.inf)


def sum_rounded_up(weights: Weights) -> Number:
    """The sum, for a bound: exact for integers, and never too low for fractions."""
    total = exact_total(weights)
    return total if isinstance(total, int) else float_above(total)
