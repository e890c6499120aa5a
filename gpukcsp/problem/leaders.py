"""The best few of many assignments."""

import heapq
from typing import Generic, TypeVar

import numpy as np

from gpukcsp.problem.numbers import Number
from gpukcsp.runtime.arrays import Int32s, Integers

Merit = TypeVar("Merit", int, tuple[int, Number, int])


class Leaders(Generic[Merit]):
    """Up to `count` distinct assignments of the highest merit. Of equals, the earlier stays ahead."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._worst_first: list[tuple[Merit, int, bytes]] = []  # a heap
        self._codes: set[bytes] = set()
        self._arrivals = 0

    def __len__(self) -> int:
        return len(self._codes)

    def __contains__(self, values: Int32s) -> bool:
        return _code_of(values) in self._codes

    @property
    def merit_to_beat(self) -> Merit | None:
        """The merit of the last one kept, or None while fewer are kept than are wanted."""
        return self._worst_first[0][0] if len(self) >= self.count else None

    def would_take(self, merit: Merit) -> bool:
        return len(self) < self.count or merit > self._worst_first[0][0]

    def add(self, merit: Merit, values: Integers) -> bool:
        """Whether the assignment was new, and good enough."""
        if not self.would_take(merit) or (code := _code_of(values)) in self._codes:
            return False
        self._arrivals += 1
        self._codes.add(code)
        heapq.heappush(self._worst_first, (merit, -self._arrivals, code))
        if len(self) > self.count:
            self._codes.remove(heapq.heappop(self._worst_first)[2])
        return True

    def copy(self) -> "Leaders[Merit]":
        twin = Leaders[Merit](self.count)
        twin._worst_first, twin._codes, twin._arrivals = list(self._worst_first), set(self._codes), self._arrivals
        return twin

    def best_first(self, count: int | None = None) -> list[tuple[Merit, Int32s]]:
        entries = heapq.nlargest(len(self) if count is None else count, self._worst_first)
        return [(merit, np.frombuffer(code, np.int32)) for merit, _, code in entries]


def _code_of(values: Integers) -> bytes:
    return values.astype(np.int32, copy=False).tobytes()
