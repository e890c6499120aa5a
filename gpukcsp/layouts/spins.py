"""Boolean variables in pairs with no hard constraints: key = constant + bias·x + xᵀ·couplings·x / 2."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.problem.model import Problem
from gpukcsp.problem.ranking import Ranking
from gpukcsp.runtime.arrays import Int32s, Int64s, Integers, UInt32s
from gpukcsp.runtime.compiled.jit import kernel


class Links(NamedTuple):
    """A symmetric matrix, by rows."""

    start: Int64s
    partners: UInt32s
    weights: Integers


class SpinGraph:
    """The links are the couplings: that of u and v is what v = 1 adds to u's field, gain(u = 1) − gain(u = 0)."""

    def __init__(self, links: Links, bias: Int64s, constant: int) -> None:
        self.links = links
        self.bias = bias
        self.constant = constant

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
        couplings = (half + half.T).tocsr()
        links = Links(couplings.indptr.astype(np.int64), couplings.indices.astype(np.uint32), couplings.data)
        return SpinGraph(links, bias, constant)

    def key(self, values: Int32s) -> int:
        return self.constant + doubled_gain(self.links, self.bias, values) // 2


@kernel
def doubled_gain(links: Links, bias: Int64s, values: Int32s) -> int:
    total = 0
    for u in range(len(values)):
        if values[u]:
            total += 2 * bias[u]
            for at in range(links.start[u], links.start[u + 1]):
                total += links.weights[at] * values[links.partners[at]]
    return total
