"""The numbers in a chunk of text, converted all at once. A token is a run of bytes above the space."""

import contextlib
import itertools
import re
from typing import NamedTuple

import numpy as np

from gpukcsp.runtime.arrays import Bools, Bytes, Float64s, Int64s

_FAST_DIGITS = 18
_LONGEST_REAL = 1000
_REAL = re.compile(rb"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_POWERS_OF_TEN = 10 ** np.arange(_FAST_DIGITS + 1)
_HAS_EXTENDED_FLOATS = np.finfo(np.longdouble).nmant in (63, 112)
_FEW_TOKENS = 8  # below one in so many, it is quicker to cut tokens out than to split the chunk


class Scan(NamedTuple):
    """Each has an entry for every token."""

    values: Int64s  # 0 where it is no short integer
    is_integer: Bools  # 2.00 is one too
    is_doubtful: Bools  # it may be a longer integer
    decimals: Float64s | None  # the value of a short numeral with a point, and else NaN


def token_edges(data: Bytes) -> Bools:
    """True at each token's first byte, and after its last."""
    inside = np.zeros(len(data) + 2, bool)
    np.greater(data, 32, out=inside[1:-1])
    return inside[1:] ^ inside[:-1]


def scan(data: Bytes) -> Scan:
    start, end = np.flatnonzero(token_edges(data)).reshape(-1, 2).T.copy()
    first, points = data.take(start), np.flatnonzero(data == ord("."))
    negative = first == ord("-")
    start += negative | (first == ord("+"))
    pointed, whole_end = np.searchsorted(start, points, "right") - 1, end.copy()
    whole_end[pointed] = points
    values, is_plain = _unsigned(data, start, whole_end)
    is_doubtful, decimals = whole_end - start > _FAST_DIGITS, None
    if len(points):
        places = end[pointed] - points - 1
        fractions, has_digits = _unsigned(data, points + 1, end[pointed])
        wholes, is_numeral = values[pointed], is_plain[pointed] & (has_digits | (places == 0))
        is_plain[pointed] = is_numeral & (fractions == 0)
        is_doubtful[pointed] = (is_doubtful[pointed] | (places > _FAST_DIGITS)) & (data[end[pointed] - 1] <= ord("0"))
        scales = _POWERS_OF_TEN.take(places, mode="clip")
        fits = is_numeral & (wholes < _POWERS_OF_TEN[-1] // scales)
        decimals = np.full(len(start), np.nan)
        decimals[pointed[fits]] = _quotients(wholes[fits] * scales[fits] + fractions[fits], scales[fits])
        np.negative(decimals, out=decimals, where=negative)
    values *= is_plain.view(np.int8) - 2 * (is_plain & negative).view(np.int8)
    return Scan(values, is_plain, is_doubtful, decimals)


def _unsigned(data: Bytes, start: Int64s, end: Int64s) -> tuple[Int64s, Bools]:
    """The number in each stretch, and whether that has just 1 to 18 digits. It is 0 for an empty one."""
    counts = np.minimum(end - start, _FAST_DIGITS + 1).astype(np.uint8)
    values, is_plain = np.zeros(len(start), np.int64), np.zeros(len(start), bool)
    for count in range(1, min(int(counts.max(initial=0)), _FAST_DIGITS) + 1):
        members = np.flatnonzero(counts == count)
        at = start.take(members)
        total, worst = np.zeros(len(members), np.int64), np.zeros(len(members), np.uint8)
        for place in range(count if len(members) else 0):
            digit = data[place:].take(at) - np.uint8(ord("0"))
            np.maximum(worst, digit, out=worst)
            total *= 10
            total += digit
        values[members], is_plain[members] = total, worst <= 9
    return values, is_plain


def _quotients(numerators: Int64s, denominators: Int64s) -> Float64s:
    """Correctly rounded, or NaN where that is in doubt. A division of two exact floats rounds only once."""
    quotients, long = numerators / denominators, np.flatnonzero(numerators > 2**53)
    if len(long):
        extended = numerators[long].astype(np.longdouble) / denominators[long].astype(np.longdouble)
        rounded = extended.astype(np.float64)
        mirrored = 2 * extended - rounded
        is_halfway = (mirrored != rounded) & (mirrored == mirrored.astype(np.float64))  # the second rounding may err
        quotients[long] = np.where(is_halfway | (not _HAS_EXTENDED_FLOATS), np.nan, rounded)
    return quotients


def floats_of(data: Bytes, is_wanted: Bools) -> Float64s:
    """These tokens as Python reads them, or NaN where one is no number."""
    plain, spans = np.maximum(data, ord(" ")).tobytes(), np.flatnonzero(token_edges(data)).reshape(-1, 2)[is_wanted]
    if _FEW_TOKENS * len(spans) < len(is_wanted):
        words = [plain[start:end] for start, end in spans.tolist()]
    else:
        words = list(itertools.compress(plain.split(), is_wanted.tolist()))
    # Python also reads 1_000, which no format allows.
    if b"_" not in plain and np.diff(spans).max() <= _LONGEST_REAL:
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, words), np.float64, len(words))
    return np.array([float(it) if len(it) <= _LONGEST_REAL and _REAL.fullmatch(it) else np.nan for it in words])
