"""Whitespace-separated tokens, split and converted in bulk, that still know their line."""

import bisect
import itertools
import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.numerals import floats_of, scan, token_edges
from gpukcsp.formats.text import Text
from gpukcsp.problem.numbers import INT64_SAFE, Weights, joined_weights
from gpukcsp.runtime.arrays import Bools, Bytes, Float64s, Int64s
from gpukcsp.runtime.limits import MAX_WEIGHT

_CHUNK = 1 << 17  # its working arrays stay in the cache
MOST_DIGITS = 100
_TOKEN = re.compile(rb"[^\x00- ]+")
_SPACE = re.compile(rb"[\x00- ]")
_INTEGER = re.compile(rb"([+-]?\d{1,%d})(?:\.0*)?" % MOST_DIGITS)
_LOOKALIKES = {"\u00a0": b" ", "\u202f": b" ", "\u2009": b" ", "\u3000": b" ", "\u2212": b"-"}


def without_comments(text: Text, markers: bytes) -> Text:
    """Blank the lines whose first character is one of `markers`; line numbers stay."""
    pattern = rb"\n[ \t]*[" + re.escape(markers) + rb"][^\n]*"
    data = _plain(text.data)
    cut = data.find(b"\n", max(0, *map(data.rfind, markers))) + 1 or len(data)  # most files have none past their top
    top = re.sub(pattern, b"\n", b"\n" + data[:cut])[1:]
    return replace(text, data=data if len(top) == cut else b"".join([top, memoryview(data)[cut:]]))


def without_remarks(text: Text) -> Text:
    """Drop all from a # to the end of its line."""
    return replace(text, data=re.sub(rb"#[^\n]*", b"", text.data))


def without_lookalikes(text: Text) -> Text:
    """Return the text with plain spaces and minus signs in place of typographic ones."""
    return replace(text, data=_plain(text.data))


def _plain(data: bytes) -> bytes:
    if not data.isascii():
        for character, plain in _LOOKALIKES.items():
            data = data.replace(character.encode(), plain)
    return data


class Tokens:
    """`values` holds each integer token, clipped to ±INT64_SAFE, and 0 for every other token."""

    def __init__(self, text: Text) -> None:
        self.text = text = without_lookalikes(text)
        data = np.frombuffer(text.data, np.uint8)
        cuts = [0]
        while cuts[-1] < len(data):
            space = _SPACE.search(text.data, cuts[-1] + _CHUNK)
            cuts.append(space.start() if space else len(data))
        self._chunks, self._cuts = [data[begin:end] for begin, end in itertools.pairwise(cuts)], cuts
        self._firsts = [
            0,
            *itertools.accumulate(int(np.count_nonzero(token_edges(chunk))) // 2 for chunk in self._chunks),
        ]
        self._known_offsets: dict[int, Int64s] = {}
        self.values, self.is_integer = np.empty(self._firsts[-1], np.int64), np.empty(self._firsts[-1], bool)
        self._decimals: dict[int, Float64s] = {}  # by chunk
        for at, chunk in enumerate(self._chunks):
            own = slice(self._firsts[at], self._firsts[at + 1])
            self.values[own], self.is_integer[own], doubtful, decimals = scan(chunk)
            if decimals is not None:
                self._decimals[at] = decimals
            for index in (own.start + np.flatnonzero(doubtful)).tolist():
                if match := _INTEGER.fullmatch(self._bytes(index)):
                    self.values[index] = max(-INT64_SAFE, min(INT64_SAFE, int(match[1])))
                    self.is_integer[index] = True

    def __len__(self) -> int:
        return len(self.values)

    def _offsets_in(self, chunk: int) -> Int64s:
        """Offsets are found again when needed, since most tokens never need theirs."""
        return self._cuts[chunk] + np.flatnonzero(token_edges(self._chunks[chunk]))[::2]

    def _offset(self, index: int) -> int:
        chunk = bisect.bisect_right(self._firsts, index) - 1
        if chunk not in self._known_offsets:
            self._known_offsets[chunk] = self._offsets_in(chunk)
        return self._known_offsets[chunk].item(index - self._firsts[chunk])

    def _bytes(self, index: int) -> bytes:
        match = _TOKEN.match(self.text.data, self._offset(index))
        assert match is not None
        return match[0]

    def word(self, index: int) -> str:
        return self._bytes(index).decode() if index < len(self) else ""

    def initials(self, indices: Int64s) -> Bytes:
        """The lower-case code of tokens that are one letter long, and 0 for the others. The indices must rise."""
        data, offsets = np.frombuffer(self.text.data, np.uint8), np.empty(len(indices), np.int64)
        for chunk, (begin, end) in enumerate(itertools.pairwise(np.searchsorted(indices, self._firsts).tolist())):
            if begin < end:
                offsets[begin:end] = self._offsets_in(chunk)[indices[begin:end] - self._firsts[chunk]]
        alone = (data.take(offsets + 1, mode="clip") <= 32) | (offsets + 1 == len(data))
        return np.where(alone, data[offsets] | 32, 0)

    def line(self, index: int) -> int:
        return self.text.line_at(self._offset(index) if index < len(self) else len(self.text.data))

    def line_starts(self) -> Int64s:
        """The first token of each line that has any, and then the number of tokens."""
        after_breaks = [
            self._firsts[at]
            + np.searchsorted(self._offsets_in(at), self._cuts[at] + np.flatnonzero(chunk == ord("\n")))
            for at, chunk in enumerate(self._chunks)
        ]
        starts = np.concatenate([[0], *after_breaks, [len(self)]])
        return starts[np.diff(starts, prepend=-1) > 0]

    def first_line_length(self) -> int:
        """Count the tokens of the first line."""
        line_end = self.text.data.find(b"\n", self._offset(0))
        return len(self) if line_end < 0 else bisect.bisect_left(range(len(self)), line_end, key=self._offset)

    def error(self, index: int, cause: str) -> InputError:
        return self.text.error(cause, self.line(index))

    def warn(self, index: int, message: str) -> None:
        self.text.warn(message, self.line(index))

    def refuse(self, bad: Bools, indices: Int64s, cause: str) -> None:
        """Raise at the first of the tokens `indices` that is `bad`; {} in the cause stands for the token."""
        if bad.any():
            index = int(np.broadcast_to(indices, bad.shape)[bad].min())
            word = self.word(index)
            raise self.error(index, cause.replace("{}", word if self.is_integer[index] else shown(word)))

    def require(self, count: int, what: str) -> None:
        if count > len(self):
            raise self.error(len(self), f"the file ends before {what}; it may be cut short")

    def integer(self, index: int, what: str, least: int | None = 0) -> int:
        self.require(index + 1, what)
        if not self.is_integer[index]:
            raise self.error(index, f"expected {what}, a whole number, but found {shown(self.word(index))}")
        value: int = self.values.item(index)
        if abs(value) == INT64_SAFE:
            value = int(self._bytes(index).partition(b".")[0])
        if least is not None and value < least:
            raise self.error(index, f"{what} must be at least {least}, not {value}")
        return value

    def integers(self, indices: Int64s, what: str) -> Int64s:
        self.refuse(~self.is_integer[indices], indices, f"expected {what}, a whole number, but found {{}}")
        return self.values[indices]

    def exact_integers(self, indices: Int64s, what: str) -> Weights:
        """As `integers`, but with Python integers where some are too large for int64."""
        values = self.integers(indices, what)
        clipped = np.flatnonzero(np.abs(values) == INT64_SAFE)
        if len(clipped):
            values = values.astype(object)
            values[clipped] = [self.integer(index, what, None) for index in indices[clipped].tolist()]
        return values

    def reals(self, indices: Int64s, what: str) -> Float64s:
        values = self._floats[indices]
        if np.isnan(values).any():
            index = int(indices[np.isnan(values)].min())
            hint = "; write decimals with a point" if "," in self.word(index) else ""
            raise self.error(index, f"expected {what}, a number, but found {shown(self.word(index))}{hint}")
        return values

    @cached_property
    def _floats(self) -> Float64s:
        """Each token as a float, or NaN if it is no number."""
        floats = self.values.astype(np.float64)
        floats[~self.is_integer | (np.abs(floats) == INT64_SAFE)] = np.nan
        for at, (begin, end) in enumerate(itertools.pairwise(self._firsts)):
            own = floats[begin:end]
            if at in self._decimals:
                np.copyto(own, self._decimals.pop(at), where=np.isnan(own))
            if (is_open := np.isnan(own)).any():
                own[is_open] = floats_of(self._chunks[at], is_open)
        return floats

    def weights(self, indices: Int64s, what: str) -> Weights:
        """Numbers of either kind, in an array that keeps the whole ones exact."""
        whole = self.is_integer[indices]
        if whole.all():
            return self.exact_integers(indices, what)
        fractions = self.reals(indices[~whole], what)
        self.refuse(np.abs(fractions) > MAX_WEIGHT, indices[~whole], "the weight {} is too large")
        by_kind, count = joined_weights([self.exact_integers(indices[whole], what), fractions]), np.count_nonzero(whole)
        weights = np.empty_like(by_kind)
        weights[whole], weights[~whole] = by_kind[:count], by_kind[count:]
        return weights
