"""Forbidden pairs as constraints: ⟨u_a, u_b⟩ = 0, where u = (v₀ ± v)/2 for a row v.

Each has a multiplier μ. Taking μ·⟨u_a, u_b⟩ from the objective changes nothing for an assignment without violations, so
a certificate for the matrix that results is a bound, whatever the multipliers are. On a clique problem the best of
these bounds is Lovász's theta.
"""

import numpy as np
import scipy.sparse

from gpukcsp.problem.scale import ROUND_OFF
from gpukcsp.relaxation.pairwise.mixing_kernel import PairArrays
from gpukcsp.runtime.arrays import Float64s, Int64s, grouped

_STIFFNESS = 2.0  # of the augmented Lagrangian, in units of a pair's penalty


class HardPairs:
    def __init__(self, rows: Int64s, signs: Float64s, penalties: Float64s, order: int) -> None:
        """rows, signs: [pairs, 2]. The matrix already holds the penalties, so the multipliers start from 0."""
        self._order = order
        first_end, ends = grouped(rows.ravel(), order)
        stiffness, multipliers = (_STIFFNESS * penalties).astype(np.float32), np.zeros(len(rows), np.float32)
        self.arrays = PairArrays(
            rows.ravel(), signs.astype(np.float32).ravel(), first_end, ends, stiffness, multipliers
        )

    def __len__(self) -> int:
        return len(self.arrays.multipliers)

    def priced(self, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        if not len(self):
            return matrix
        multipliers = scipy.sparse.diags_array(self.arrays.multipliers.astype(np.float64))
        products = self._vectors(0).T @ multipliers @ self._vectors(1)
        return (matrix - (products + products.T) / 2).tocsr()

    @property
    def round_off(self) -> float:
        """A limit on the round-off in forming the priced matrix."""
        return ROUND_OFF * float(np.abs(self.arrays.multipliers).sum(dtype=np.float64))

    def _vectors(self, end: int) -> scipy.sparse.csr_array:
        """The map from the rows to this end's u."""
        pair, rows = np.tile(np.arange(len(self)), 2), self.arrays.rows[end::2]
        entries = np.concatenate([np.ones(len(self)), self.arrays.signs[end::2]]) / 2
        columns = np.concatenate([np.zeros_like(rows), rows])
        return scipy.sparse.csr_array((entries, (pair, columns)), (len(self), self._order))


def no_hard_pairs(order: int) -> HardPairs:
    return HardPairs(np.zeros((0, 2), np.int64), np.zeros((0, 2)), np.zeros(0), order)
