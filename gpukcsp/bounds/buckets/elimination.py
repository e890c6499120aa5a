"""One run of mini-buckets with moment matching (Dechter and Rish; Ihler, Flerova, Dechter and Otten).

Variables are numbered here by their turn to be eliminated. No check covers this, so it is all in integers, and every
division rounds down.
"""

import math
from collections.abc import Generator

import numpy as np

from gpukcsp.bounds.buckets.tables import Arithmetic, CostTable, bucket_seconds
from gpukcsp.bounds.shift import Proof
from gpukcsp.layouts.network import FORBIDDEN
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s

_HOPELESS = FORBIDDEN // 2  # more than any assignment without violations loses


class Elimination:
    def __init__(self, sizes: list[int], tables: list[CostTable], table_limit: int) -> None:
        self.arithmetic = Arithmetic(sizes, max([table_limit, *(len(table.costs) for table in tables)]))
        self._table_limit = table_limit
        self.message_entries = 0
        self.splits = np.zeros(len(sizes), np.int64)  # for each variable, the parts of split buckets that have it
        self._buckets: list[list[CostTable]] = [[] for _ in sizes]
        for table in tables:
            self._buckets[table.scope[0]].append(table)

    @property
    def was_split(self) -> bool:
        """If not, the bound is the optimum."""
        return bool(self.splits.any())

    def run(self, keep_messages: bool) -> Generator[Proof, None, int]:
        """Returns a lower bound on the tables' sum."""
        arithmetic, total, reported = self.arithmetic, 0, 0.0
        for variable, bucket in enumerate(self._buckets):
            parts = [self._summed(part) for part in self._split(bucket)]
            if not keep_messages:
                bucket.clear()
            if len(parts) > 1:
                for part in parts:
                    self.splits[list(part.scope)] += 1
                self._match(parts)
            for part in parts:
                message = part.costs.reshape(arithmetic.sizes[variable], -1).min(axis=0)
                message[message >= _HOPELESS] = FORBIDDEN
                self.message_entries += len(message)
                if len(part.scope) > 1:
                    self._buckets[part.scope[1]].append(CostTable(part.scope[1:], message))
                else:
                    total += int(message[0])
            seconds = bucket_seconds(arithmetic.calls, arithmetic.entries) - reported
            if seconds > costs.PROVING_SLICE_SECONDS or variable == len(self._buckets) - 1:
                reported += seconds
                yield Proof(seconds)
        return total

    def _split(self, bucket: list[CostTable]) -> list[list[CostTable]]:
        """Largest first, each table joins the part that it widens least, if that keeps it within the size limit."""
        parts: list[tuple[set[int], list[CostTable]]] = []
        size_of = self.arithmetic.size_of
        for table in sorted(bucket, key=lambda table: -len(table.costs)):
            chosen, least = None, math.inf
            for part in parts:
                widening = size_of(set(table.scope) - part[0])
                if widening < least and (widening == 1 or widening * size_of(part[0]) <= self._table_limit):
                    chosen, least = part, widening
            if chosen is None:
                parts.append(chosen := (set(), []))
            chosen[0].update(table.scope)
            chosen[1].append(table)
        return [tables for _, tables in parts]

    def _summed(self, tables: list[CostTable]) -> CostTable:
        """Smallest first, so that most additions are made before the sum has grown to its full size."""
        arithmetic, total = self.arithmetic, self.arithmetic.filled((), 0)
        for table in reversed(tables):
            if not set(table.scope) <= set(total.scope):
                wider = arithmetic.filled(tuple(sorted({*total.scope, *table.scope})), 0)
                if total.scope:
                    arithmetic.add(wider, total)
                total = wider
            arithmetic.add(total, table)
        return total

    def _match(self, parts: list[CostTable]) -> None:
        """Move costs between the parts until they agree on the variables that all of them have."""
        arithmetic = self.arithmetic
        common = tuple(sorted(set.intersection(*(set(part.scope) for part in parts))))
        minima = [arithmetic.minimum(part, common).costs for part in parts]
        total = np.sum(minima, axis=0)
        share = np.where(total >= _HOPELESS, FORBIDDEN, total // len(parts))
        for part, own in zip(parts, minima, strict=True):
            arithmetic.add(part, CostTable(common, share - own))

    def decoded(self) -> Int32s:
        """In the opposite order, each variable takes its best value given the later ones."""
        sizes = self.arithmetic.sizes
        values = [0] * len(sizes)
        for variable in reversed(range(len(sizes))):
            total = np.zeros(sizes[variable], np.int64)
            for scope, table in self._buckets[variable]:
                column = 0
                for other in scope[1:]:
                    column = column * sizes[other] + values[other]
                total += table[column :: len(table) // sizes[variable]]
            values[variable] = int(total.argmin())
        return np.array(values, np.int32)
