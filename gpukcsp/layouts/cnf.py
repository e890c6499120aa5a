"""A network as weighted clauses. An assignment loses `constant` plus the weights of the soft ones it breaks."""

import itertools

import numpy as np
from pysat.card import CardEnc, EncType

from gpukcsp.layouts.network import FORBIDDEN, Network, dense_rows
from gpukcsp.runtime.arrays import Int32s, Int64s, positions_in, reduce_rows

Clause = list[int]
_MOST_PAIRED_VALUES = 6  # larger domains exclude each other by a sequential counter


def literal_codes(sizes: Int64s) -> Int64s:
    """The solver's literal for each of ours. A variable with two values takes only one of the solver's."""
    negated = np.repeat(sizes == 2, sizes) & (positions_in(sizes) == 0)
    return np.where(negated, -1, 1) * (np.cumsum(~negated) + negated)


class Encoding:
    def __init__(self, network: Network, only_hard: bool) -> None:
        self._network, self._least_cost = network, FORBIDDEN if only_hard else 1
        self.hard: list[Clause] = []
        self.soft: list[tuple[Clause, int]] = []
        self.constant = 0
        sizes = np.diff(network.first)
        self._codes = literal_codes(sizes)
        self.top = int(self._codes.max(initial=0))  # the solver's highest variable
        for variable in np.flatnonzero(sizes != 2).tolist():
            self._add_domain(self._codes[network.first[variable] : network.first[variable + 1]].tolist())

        least = reduce_rows(np.minimum, network.unary, network.first, 0)
        literals = np.arange(len(network.unary))
        self.constant += sum(least.tolist())
        self._add_nogoods(np.arange(len(literals) + 1), literals, _above(network.unary, np.repeat(least, sizes)))
        self._add_nogoods(*network.nogoods, network.nogood_costs)
        self._add_dense_tables()
        self._add_listed_tables()

    def values_of(self, model: list[int]) -> Int32s:
        """The solver leaves out variables that stand in no clause."""
        true = np.zeros(self.top + 1, bool)
        known = np.array(model[: self.top], np.int64)
        true[known[known > 0]] = True
        holds = true[np.abs(self._codes)] == (self._codes > 0)
        return (np.flatnonzero(holds) - self._network.first[:-1]).astype(np.int32)

    def _fresh(self) -> int:
        self.top += 1
        return self.top

    def _add(self, clause: Clause, cost: int) -> None:
        if cost >= FORBIDDEN:
            self.hard.append(clause)
        elif cost >= self._least_cost:
            self.soft.append((clause, cost))

    def _add_domain(self, codes: Clause) -> None:
        self.hard.append(codes)
        if len(codes) <= _MOST_PAIRED_VALUES:
            self.hard += [[-one, -other] for one, other in itertools.combinations(codes, 2)]
            return
        counter = CardEnc.atmost(codes, 1, top_id=self.top, encoding=EncType.seqcounter)
        self.hard += counter.clauses
        self.top = max(self.top, counter.nv)

    def _add_nogoods(self, start: Int64s, literals: Int64s, costs: Int64s) -> None:
        negations = (-self._codes[literals]).tolist()
        for (begin, end), cost in zip(itertools.pairwise(start.tolist()), costs.tolist(), strict=True):
            self._add(negations[begin:end], cost)

    def _add_dense_tables(self) -> None:
        dense = self._network.dense
        least = reduce_rows(np.minimum, dense.costs, dense.first_cost, 0)
        self.constant += sum(least.tolist())
        lowered = dense._replace(costs=_above(dense.costs, np.repeat(least, np.diff(dense.first_cost))))
        rows = dense_rows(lowered, self._least_cost, FORBIDDEN)
        self._add_nogoods(rows.start, dense.edges.literal[rows.slots], rows.costs)

    def _add_listed_tables(self) -> None:
        """For each step from one of a table's costs to the next, a clause says that a cheaper row holds."""
        listed = self._network.listed
        codes = self._codes[listed.edges.literal[listed.row_slots]].tolist()
        costs, start = listed.costs.tolist(), listed.row_start.tolist()
        for begin, end in itertools.pairwise(listed.first_row.tolist()):
            if costs[end - 1] < self._least_cost:
                continue
            rows = sorted(range(begin, end), key=costs.__getitem__)  # the default is the dearest
            self.constant += costs[rows[0]]
            cheaper: Clause = []
            for row, following in itertools.pairwise(rows):
                cheaper.append(self._implying(codes[start[row] : start[row + 1]]))
                if costs[following] == costs[row]:
                    continue
                self._add(cheaper, FORBIDDEN if costs[following] >= FORBIDDEN else costs[following] - costs[row])
                if following != rows[-1]:  # one literal stands for them from here on, which keeps the size linear
                    self.hard.append([-self._fresh(), *cheaper])
                    cheaper = [self.top]

    def _implying(self, conjunction: Clause) -> int:
        if len(conjunction) == 1:
            return conjunction[0]
        selector = self._fresh()
        self.hard += [[-selector, code] for code in conjunction]
        return selector


def _above(costs: Int64s, least: Int64s) -> Int64s:
    return np.where(costs >= FORBIDDEN, FORBIDDEN, costs - least)
