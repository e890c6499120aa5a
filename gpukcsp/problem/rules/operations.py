"""Each operation on arrays: for operands that are known, and for operands that are only known to lie in spans."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.numbers import Weights
from gpukcsp.runtime.arrays import Bools, Int64s
from gpukcsp.runtime.limits import MAX_WEIGHT, TooLarge


class Span(NamedTuple):
    low: Weights
    high: Weights

    @property
    def size(self) -> Weights:
        return np.maximum(self.high, -self.low)


class Operation(NamedTuple):
    exact: Callable[..., Weights]
    span: Callable[..., Span]


def _counted(holds: Bools) -> Int64s:
    return holds.astype(np.int64)


def _rising(function: Callable[[Weights, Weights], Weights]) -> Operation:
    return Operation(function, lambda a, b: Span(function(a.low, b.low), function(a.high, b.high)))


def _product_span(a: Span, b: Span) -> Span:
    lows, highs = (a.low * b.low, a.low * b.high), (a.high * b.low, a.high * b.high)
    return Span(np.minimum(np.minimum(*lows), np.minimum(*highs)), np.maximum(np.maximum(*lows), np.maximum(*highs)))


def _equal_span(a: Span, b: Span) -> Span:
    return Span(_counted((a.low == b.high) & (a.high == b.low)), _counted((a.low <= b.high) & (b.low <= a.high)))


def _at_most_span(a: Span, b: Span) -> Span:
    return Span(_counted(a.high <= b.low), _counted(a.low <= b.high))


def _quotient(a: Weights, b: Weights) -> Weights:
    """Rounded towards zero. Whoever divides must rule out a divisor of 0, which is taken for 1."""
    size = abs(a) // np.maximum(abs(b), 1)
    return np.where((a < 0) != (b < 0), -size, size)


def _remainder(a: Weights, b: Weights) -> Weights:
    size = abs(a) % np.maximum(abs(b), 1)
    return np.where(a < 0, -size, size)


def _power(a: Weights, b: Weights) -> Weights:
    """Rounded towards zero."""
    return a ** np.where(b < 0, b % 2, b) * _counted((b >= 0) | (abs(a) == 1))


def _largest_power(a: Span, b: Span) -> Weights:
    base, exponent = np.maximum(a.size, 1), np.maximum(b.high, 0)
    if (np.log10(base.astype(float)) * exponent.astype(float) > np.log10(MAX_WEIGHT)).any():
        raise TooLarge(f"a power in it can pass {MAX_WEIGHT:g}")
    return base**exponent


def _known_or_within(exact: Callable[[Weights, Weights], Weights], size: Callable[[Span, Span], Weights]) -> Operation:
    def span(a: Span, b: Span) -> Span:
        limit, known, value = size(a, b), (a.low == a.high) & (b.low == b.high), exact(a.low, b.low)
        return Span(np.where(known, value, -limit), np.where(known, value, limit))

    return Operation(exact, span)


def looking_up(table: Weights) -> Operation:
    def exact(index: Weights) -> Weights:
        return table[np.clip(index, 0, len(table) - 1).astype(np.int64)]

    def span(index: Span) -> Span:
        known, value = index.low == index.high, exact(index.low)
        return Span(np.where(known, value, table.min(keepdims=True)), np.where(known, value, table.max(keepdims=True)))

    return Operation(exact, span)


OPERATIONS = {
    "add": _rising(np.add),
    "least": _rising(np.minimum),
    "most": _rising(np.maximum),
    "multiply": Operation(np.multiply, _product_span),
    "negate": Operation(np.negative, lambda a: Span(-a.high, -a.low)),
    "size": Operation(np.abs, lambda a: Span(np.maximum(np.maximum(a.low, -a.high), 0), a.size)),
    "equal": Operation(lambda a, b: _counted(a == b), _equal_span),
    "at most": Operation(lambda a, b: _counted(a <= b), _at_most_span),
    "at least": Operation(lambda a, b: _counted(a >= b), lambda a, b: _at_most_span(b, a)),
    "quotient": _known_or_within(_quotient, lambda a, _: a.size),
    "remainder": _known_or_within(_remainder, lambda a, b: np.minimum(a.size, b.size)),
    "power": _known_or_within(_power, _largest_power),
}
