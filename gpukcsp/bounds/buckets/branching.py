"""Best-first branch and bound on mini-buckets, for when their tables can grow no further.

A branch halves one domain, which also lets more variables into a table. The bound is the least among the open branches.
"""

import heapq
import itertools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from gpukcsp.bounds.buckets.elimination import Elimination
from gpukcsp.bounds.buckets.tables import CostTable, bucket_seconds
from gpukcsp.bounds.shift import Proof
from gpukcsp.bounds.state import Prover


class _Branch(NamedTuple):
    least_loss: int
    number: int  # breaks ties
    domains: dict[int, range]  # those that have been cut
    variable: int | None  # the one to cut next; None if the bound is exact


class ShiftedTables(NamedTuple):
    """An assignment without violations loses at least the constant plus the tables' sum."""

    sizes: list[int]
    tables: list[CostTable]
    constant: int


class Branching:
    def __init__(self, whole: ShiftedTables, table_limit: int, root: Elimination, least_loss: int) -> None:
        """It goes on from a run on the whole problem, which proved this loss."""
        self._sizes, self._tables, self._constant = whole
        self._table_limit = table_limit
        self._numbers = itertools.count()
        self._open = [_Branch(least_loss, next(self._numbers), {}, _branching_variable(root))]  # a heap
        self._seconds = 0.0  # modelled

    @property
    def least_loss(self) -> int:
        return self._open[0].least_loss

    @property
    def is_exact(self) -> bool:
        return self._open[0].variable is None

    def proofs(self, seconds: float) -> Prover:
        """Branch for about this long, or until the least bound of any branch is exact."""
        until = self._seconds + seconds
        while (variable := self._open[0].variable) is not None and self._seconds <= until:
            parent = heapq.heappop(self._open)
            domain = parent.domains.get(variable, range(self._sizes[variable]))
            for half in (domain[: len(domain) // 2], domain[len(domain) // 2 :]):
                child = yield from self._bounded(parent.domains | {variable: half})
                heapq.heappush(self._open, child._replace(least_loss=max(child.least_loss, parent.least_loss)))
            yield Proof(0.0, self.least_loss)

    def _bounded(self, domains: dict[int, range]) -> Generator[Proof, None, _Branch]:
        sizes = [len(domains.get(variable, range(size))) for variable, size in enumerate(self._sizes)]
        tables = [self._restricted(table, domains) for table in self._tables]
        fixed = sum(int(table.costs[0]) for table in tables if not table.scope)
        yield Proof(bucket_seconds(len(tables), 0))
        elimination = Elimination(sizes, [table for table in tables if table.scope], self._table_limit)
        residual = yield from elimination.run(keep_messages=False)
        self._seconds += bucket_seconds(elimination.arithmetic.calls, elimination.arithmetic.entries)
        return _Branch(
            self._constant + fixed + residual, next(self._numbers), domains, _branching_variable(elimination)
        )

    def _restricted(self, table: CostTable, domains: dict[int, range]) -> CostTable:
        """A variable that is left with one value leaves the scope."""
        if domains.keys().isdisjoint(table.scope):
            return table
        kept = [domains.get(variable, range(self._sizes[variable])) for variable in table.scope]
        whole = table.costs.reshape([self._sizes[variable] for variable in table.scope])
        scope = tuple(variable for variable, values in zip(table.scope, kept, strict=True) if len(values) > 1)
        return CostTable(scope, whole[tuple(slice(values.start, values.stop) for values in kept)].ravel())


def _branching_variable(elimination: Elimination) -> int | None:
    """Return the one that stands in most parts of split buckets, weighted by the size of its domain."""
    return int(np.argmax(elimination.splits * np.log(elimination.arithmetic.sizes))) if elimination.was_split else None
