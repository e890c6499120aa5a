"""Boolean variables in pairs with no hard constraints: key = constant + bias·x + xᵀ·couplings·x / 2."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.problem.model import Problem
from gpukcsp.problem.ranking import Ranking
from gpukcsp.runtime.arrays import Int32s, Int64s, Integers, UInt32s


class Links(NamedTuple):
    """A symmetric matrix, by rows."""

    start: Int64s
    partners: UInt32s
    weights: Integers


class SpinGraph:
    """couplings[u, v] is what v = 1 adds to u's field, which is gain(u = 1) − gain(u = 0)."""

    def __init__(self, couplings: scipy.sparse.csr_array, bias: Int64s, constant: int) -> None:
        self.couplings, self.bias, self.constant = couplings, bias, constant

    @staticmethod
    def of(problem: Problem, ranking: Ranking) -> "SpinGraph":
        clauses, count, weights = problem.clauses, problem.variable_count, ranking.soft
        # A literal is x or 1 − x. A clause of one literal is taken as that literal twice, since x·x = x.
        one, other = clauses.literals[clauses.start[:-1]], clauses.literals[clauses.start[1:] - 1]
        u, v, u_is_set, v_is_set = one >> 1, other >> 1, (one & 1).astype(bool), (other & 1).astype(bool)
        products = np.where(u_is_set == v_is_set, weights, -weights)
        half = scipy.sparse.csr_array((products, (u, v)), (count, count))
        bias = half.diagonal()
        np.subtract.at(bias, u, products * ~v_is_set)
        np.subtract.at(bias, v, products * ~u_is_set)
        if (u == v).any():
            half = half - scipy.sparse.diags_array(half.diagonal(), dtype=np.int64)
        constant = ranking.key(int(weights[~(u_is_set | v_is_set)].sum()), 0)
        return SpinGraph((half + half.T).tocsr(), bias, constant)

    @cached_property
    def links(self) -> Links:
        couplings = self.couplings
        return Links(couplings.indptr.astype(np.int64), couplings.indices.astype(np.uint32), couplings.data)

    @cached_property
    def edges(self) -> scipy.sparse.coo_array:
        return self.couplings.tocoo()

    def field(self, values: Int32s) -> Int64s:
        return self.bias + self.couplings @ values.astype(np.int64)

    def key(self, values: Int32s) -> int:
        return self.constant + int((self.bias + self.field(values)) @ values) // 2
