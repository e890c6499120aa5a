"""A proven bound on ⟨C, VVᵀ⟩ over unit vectors, from any multipliers.

Row 0 is v₀. A Boolean variable has one row. A variable with d > 2 values has d rows, with Σ v_i = (2 − d)·v₀.

For any y, ⟨C, X⟩ = Σ y + ⟨C − diag y, X⟩. A feasible X is BZBᵀ, where B scales and centres each variable's rows and
carries v₀'s share of them; the trace of Z is then a known constant T. So Σ y + T·λ_max(Bᵀ(C − diag y)B) is a bound.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from gpukcsp.problem.scale import ROUND_OFF
from gpukcsp.relaxation import spectrum
from gpukcsp.relaxation.spectrum import dense_eigenvalue_seconds
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float64s, Int64s, owners_of, starts_of
from gpukcsp.runtime.budget import Effort

_COOLING = spectrum.Cooling(softness=1 / 8, evaluations=40)
PAIRWISE_TIGHTENING_SHARE = 0.7
PAIRWISE_TIGHTENING_SOLVES = 40  # dense ones; with time for fewer it gains nothing


def pairwise_product_seconds(entries: int, order: int, centred: bool) -> float:
    return 2e-9 * entries + (4e-8 if centred else 1.5e-8) * order + 5e-5


class Blocks:
    """Which rows belong to which variable."""

    def __init__(self, row_counts: Int64s) -> None:
        self.counts = row_counts[row_counts > 0]
        self.first = 1 + starts_of(self.counts)
        self.owner = owners_of(self.counts)
        self.any_wide = bool((self.counts > 1).any())
        counts = self.counts[self.owner]
        self.mean = np.concatenate([[1.0], np.where(counts > 1, (2 - counts) / counts, 0)])  # v₀'s share of each row

    def per_variable(self, operation: np.ufunc, rows: Float64s) -> Float64s:
        return operation.reduceat(rows, self.first[:-1] - 1) if len(rows) else rows

    def centred(self, rows: Float64s) -> Float64s:
        if not self.any_wide:
            return rows
        means = self.per_variable(np.add, rows) * ((self.counts > 1) / self.counts)[:, None]
        return rows - means[self.owner]

    def fields(self, matrix: scipy.sparse.csr_array) -> Float64s:
        """How v₀ pulls on each other row."""
        return self.centred((matrix @ self.mean)[1:, None])[:, 0]


class Certificate:
    def __init__(self, matrix: scipy.sparse.csr_array, blocks: Blocks, effort: Effort, starts: spectrum.Starts) -> None:
        self.matrix, self._blocks, self.effort, self._starts = matrix, blocks, effort, starts
        self._order, fields = matrix.shape[0], np.abs(blocks.fields(matrix))
        self._couplings = abs(matrix[1:, 1:]).sum(axis=1)
        self._scales = np.maximum(blocks.per_variable(np.maximum, self._couplings + fields), 1e-12)
        carried = float(np.square(blocks.mean[1:]) @ self._scales[blocks.owner])
        self._origin_scale = float(fields.sum()) + carried / 4 + 1e-3
        centred_squares = np.where(blocks.counts > 1, 4 * (blocks.counts - 1) / blocks.counts, 1)
        self._trace = self._origin_scale + float(self._scales @ centred_squares)
        self._product_seconds = pairwise_product_seconds(matrix.nnz, self._order, blocks.any_wide)

    def _spread(self, inner: Float64s) -> Float64s:
        """B·inner."""
        rows = np.outer(self._blocks.mean, inner[0] / math.sqrt(self._origin_scale))
        rows[1:] += self._blocks.centred(inner[1:]) / np.sqrt(self._scales)[self._blocks.owner, None]
        return rows

    def _operator(self, multipliers: Float64s) -> spectrum.Operator:
        inverse_roots = 1 / np.sqrt(self._scales)[self._blocks.owner]
        shifted = self.matrix - scipy.sparse.diags_array(multipliers)
        scaling = scipy.sparse.diags_array(inverse_roots)
        body = (scaling @ shifted[1:, 1:] @ scaling).tocsr()
        on_mean = shifted @ self._blocks.mean
        border = self._blocks.centred(on_mean[1:, None])[:, 0] * inverse_roots / math.sqrt(self._origin_scale)
        corner = float(self._blocks.mean @ on_mean) / self._origin_scale

        def apply(inner: Float64s) -> Float64s:
            image = np.empty_like(inner)
            image[1:] = self._blocks.centred(body @ self._blocks.centred(inner[1:]))
            image[1:] += border[:, None] * inner[0]
            image[0] = border @ inner[1:] + corner * inner[0]
            return image

        gershgorin = ((self._couplings + multipliers[1:]) * np.square(inverse_roots)).max(initial=0)
        floor = min(-gershgorin, corner) - float(np.linalg.norm(border))
        return spectrum.Operator(apply, self._order, floor, self._product_seconds)

    def bound(self, multipliers: Float64s, accuracy: float) -> float:
        excess = spectrum.largest_eigenvalue(
            self._operator(multipliers), accuracy / self._trace, self.effort, self._starts
        )
        slop = ROUND_OFF * (self._trace + float(np.abs(multipliers).sum()))
        return float(multipliers.sum() + self._trace * excess + slop)

    def tightened(self, multipliers: Float64s, goal: float) -> Float64s | None:
        needed = PAIRWISE_TIGHTENING_SOLVES * dense_eigenvalue_seconds(self._order)
        if self._order > costs.DENSE_ORDER or self.effort.left() < needed:
            return None
        identity = np.eye(self._order)
        spread = self._spread(identity)
        units = np.concatenate([[self._origin_scale], self._scales[self._blocks.owner]])

        def family(steps: Float64s) -> tuple[float, Float64s, Callable[[Float64s], Float64s]]:
            current = multipliers + units * steps
            matrix = self._operator(current).apply(identity)
            return float(current.sum()), matrix, lambda state: units * (1 - (self._spread(state) * spread).sum(axis=1))

        return multipliers + units * spectrum.tighten(
            family, np.zeros(self._order), self._trace, goal, _COOLING, self.effort, PAIRWISE_TIGHTENING_SHARE
        )
