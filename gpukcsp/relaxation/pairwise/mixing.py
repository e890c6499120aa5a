"""Maximising ⟨C, VVᵀ⟩ over unit vectors, with a proven bound.

Row 0 is v₀. A Boolean variable has one row. A variable with d > 2 values has d rows, with Σ v_i = (2 − d)·v₀.

For any y, ⟨C, X⟩ = Σ y + ⟨C − diag y, X⟩. A feasible X is BZBᵀ, where B scales and centres each variable's rows and
carries v₀'s share of them; the trace of Z is then a known constant T. So Σ y + T·λ_max(Bᵀ(C − diag y)B) is a bound.
"""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.problem.scale import ROUND_OFF
from gpukcsp.relaxation import spectrum
from gpukcsp.relaxation.pairwise import mixing_kernel
from gpukcsp.relaxation.pairwise.mixing_kernel import MixingState, SparseRows
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float32s, Float64s, Floats, Int64s, owners_of, parts_needed, rounded_up, starts_of
from gpukcsp.runtime.budget import Effort
from gpukcsp.runtime.limits import TooLarge, require_memory
from gpukcsp.runtime.threads import aligned

TOLERANCE = 2e-4  # the gap, relative to what the vectors gain over independent ones, at which a solve ends
_MOMENTUM = 0.85


class Ascent(NamedTuple):
    vectors: Float64s  # [rows, rank]
    value: float
    bound: float
    multipliers: Float64s  # the y of the last step


class Mixing:
    def __init__(
        self, matrix: scipy.sparse.csr_array, row_counts: Int64s, effort: Effort, seed: int, starts: spectrum.Starts
    ) -> None:
        """`matrix` is symmetric, with entries of size near 1 at most, and none within a variable's own rows."""
        self.matrix, self.effort, self._starts = matrix, effort, starts
        self._counts = row_counts = row_counts[row_counts > 0]
        self._first = 1 + starts_of(row_counts)
        self._owner = owners_of(row_counts)
        self._order = matrix.shape[0]
        self._random = np.random.default_rng(seed)
        self._has_blocks = bool((row_counts > 1).any())
        counts = row_counts[self._owner]
        self._mean = np.concatenate([[1.0], np.where(counts > 1, (2 - counts) / counts, 0)])  # v₀'s share of each row
        self._couplings = abs(matrix[1:, 1:]).sum(axis=1)
        self._fields = self._centred((matrix @ self._mean)[1:, None])[:, 0]
        self._scales = np.maximum(self._per_variable(np.maximum, self._couplings + np.abs(self._fields)), 1e-12)
        carried = float(np.square(self._mean[1:]) @ self._scales[self._owner])
        self._origin_scale = float(np.abs(self._fields).sum()) + carried / 4 + 1e-3
        centred_squares = np.where(row_counts > 1, 4 * (row_counts - 1) / row_counts, 1)
        self._trace = self._origin_scale + float(self._scales @ centred_squares)
        self._baseline = float(self._mean @ (matrix @ self._mean))
        self._product_seconds = costs.pairwise_product_seconds(matrix.nnz, self._order, self._has_blocks)

    def _per_variable(self, operation: np.ufunc, rows: Float64s) -> Float64s:
        return operation.reduceat(rows, self._first[:-1] - 1) if len(rows) else rows

    def _centred(self, rows: Float64s) -> Float64s:
        if not self._has_blocks:
            return rows
        means = self._per_variable(np.add, rows) * ((self._counts > 1) / self._counts)[:, None]
        return rows - means[self._owner]

    def solve(self, rank: int | None, report: Callable[[float], None], ceiling: float = math.inf) -> Ascent:
        """Stop early once the value passes `ceiling`, above which a bound is of no use."""
        effort, enough = self.effort, math.isqrt(2 * self._order) + 2
        grows = rank is None
        rank = rank or min(enough, self._first_rank())
        vectors, prices = self._widened(np.zeros((self._order, 0)), np.zeros((len(self._counts), 0)), rank)
        certificate = costs.eigenvalue_seconds(self._order, self._product_seconds)
        reserve = costs.pairwise_reserve_seconds(effort.seconds, certificate)
        bound, value, sweeps = math.inf, -math.inf, costs.FIRST_SWEEPS
        while True:
            each = costs.sweep_seconds(self.matrix.nnz, self._order, rank)
            in_time = self._sweep(vectors, prices, sweeps, each, reserve)
            multipliers = self._multipliers(vectors, prices)
            previous, value = value, float(multipliers.sum())
            tolerance = TOLERANCE * abs(value - self._baseline) * (10 if self._has_blocks else 1) + 1e-9
            last = not in_time or sweeps > costs.MOST_SWEEPS or min(value, previous) > ceiling
            settled = abs(value - previous) < tolerance
            cheap = certificate < max(sweeps * each, costs.PAIRWISE_CERTIFICATE_SHARE * effort.left())
            if last or (settled and cheap):
                bound = min(bound, self.bound(multipliers, tolerance / 2))
                report(bound)
                if last or bound - value <= tolerance:
                    break
                stuck = abs(value - previous) < 0.02 * (bound - value)
                if grows and rank < enough and stuck and spectrum.uses_whole_rank(vectors[:, :rank]):
                    with contextlib.suppress(TooLarge):  # the present rank will have to do
                        vectors, prices = self._widened(vectors, prices, min(enough, 2 * rank))
                        rank = min(enough, 2 * rank)
            sweeps = sweeps * 3 // 2
        if value < ceiling and bound - value > tolerance:
            tighter = self._tightened(multipliers, value + tolerance)
            if tighter is not None:
                bound = min(bound, self.bound(tighter, tolerance / 2))
        feasible = self._repaired(vectors[:, :rank].astype(np.float64))
        return Ascent(feasible, float(np.vdot(feasible, self.matrix @ feasible)), bound, multipliers)

    def _first_rank(self) -> int:
        planned = costs.PLANNED_SWEEPS * costs.sweep_seconds(self.matrix.nnz, self._order, costs.FIRST_RANK)
        return costs.FIRST_RANK if planned < self.effort.seconds else costs.USEFUL_RANK

    @cached_property
    def _rows(self) -> SparseRows:
        matrix = self.matrix
        return SparseRows(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data.astype(np.float32)
        )

    @cached_property
    def _stiffness(self) -> Float64s:
        """For each variable, how hard its sum constraint pulls."""
        squares = self.matrix[1:, 1:].power(2).sum(axis=1) + np.square(self._fields)
        return np.maximum(np.sqrt(self._per_variable(np.add, squares) / self._counts), 1e-9)

    def _sweep(self, vectors: Float32s, prices: Float32s, sweeps: int, seconds_each: float, reserve: float) -> bool:
        """Returns whether more than the reserve is left."""
        width = vectors.shape[1]
        state = MixingState(vectors, prices, aligned(width, np.float32), aligned(width, np.float32))
        momentum = 0.0 if self._has_blocks else _MOMENTUM  # overshooting unsettles the prices
        step = max(1, min(sweeps, int(costs.SWEEP_SLICE_SECONDS / seconds_each)))
        for _ in range(parts_needed(sweeps, step)):
            mixing_kernel.sweep(self._rows, self._first, self._stiffness, momentum, step, state)
            self.effort.spend(step * seconds_each)
            if self.effort.left() <= reserve:
                return False
        return True

    def _widened(self, vectors: Floats, prices: Floats, rank: int) -> tuple[Float32s, Float32s]:
        width, old = rounded_up(rank, mixing_kernel.LANES), vectors.shape[1]
        require_memory(costs.BYTES_PER_PAIRWISE_ENTRY * self._order * width, f"rank {rank}", "use a smaller --rank")
        wide, wide_prices = aligned((self._order, width), np.float32), aligned((len(prices), width), np.float32)
        wide[1:, :rank] = self._random.standard_normal((self._order - 1, rank), np.float32) * (0.1 / math.sqrt(rank))
        wide[:, :old] += vectors
        wide_prices[:, :old] = prices
        wide[0, 0] = 1
        wide /= np.maximum(np.linalg.norm(wide, axis=1, keepdims=True), 1e-30)
        return wide, wide_prices

    def _multipliers(self, vectors: Float32s, prices: Float32s) -> Float64s:
        """The y at which (C − diag y)V is what the sum constraints alone would explain."""
        exact = vectors.astype(np.float64)
        pull = self.matrix @ exact
        self.effort.spend(self._product_seconds * vectors.shape[1] / 3)
        if self._has_blocks:
            pull[1:] -= prices[self._owner]
            pull[0] -= (self._counts - 2.0) @ prices
        return np.einsum("ij,ij->i", pull, exact)

    def _spread(self, inner: Float64s) -> Float64s:
        """B·inner."""
        rows = np.outer(self._mean, inner[0] / math.sqrt(self._origin_scale))
        rows[1:] += self._centred(inner[1:]) / np.sqrt(self._scales)[self._owner, None]
        return rows

    def _operator(self, multipliers: Float64s) -> spectrum.Operator:
        inverse_roots = 1 / np.sqrt(self._scales)[self._owner]
        shifted = self.matrix - scipy.sparse.diags_array(multipliers)
        scaling = scipy.sparse.diags_array(inverse_roots)
        body = (scaling @ shifted[1:, 1:] @ scaling).tocsr()
        on_mean = shifted @ self._mean
        border = self._centred(on_mean[1:, None])[:, 0] * inverse_roots / math.sqrt(self._origin_scale)
        corner = float(self._mean @ on_mean) / self._origin_scale

        def apply(inner: Float64s) -> Float64s:
            image = np.empty_like(inner)
            image[1:] = self._centred(body @ self._centred(inner[1:]))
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

    def _tightened(self, multipliers: Float64s, goal: float) -> Float64s | None:
        needed = costs.PAIRWISE_TIGHTENING_SOLVES * costs.dense_eigenvalue_seconds(self._order)
        if self._order > costs.DENSE_ORDER or self.effort.left() < needed:
            return None
        identity = np.eye(self._order)
        spread = self._spread(identity)
        units = np.concatenate([[self._origin_scale], self._scales[self._owner]])

        def family(steps: Float64s) -> tuple[float, Float64s, Callable[[Float64s], Float64s]]:
            current = multipliers + units * steps
            matrix = self._operator(current).apply(identity)
            return float(current.sum()), matrix, lambda state: units * (1 - (self._spread(state) * spread).sum(axis=1))

        return multipliers + units * spectrum.tighten(
            family, np.zeros(self._order), self._trace, goal, self.effort, costs.PAIRWISE_TIGHTENING_SHARE
        )

    def _repaired(self, vectors: Float64s) -> Float64s:
        """Alternate between the sum constraints and unit lengths."""
        for _ in range(30 if self._has_blocks and not self.effort.budget.stop.is_set() else 1):
            vectors[1:] = self._centred(vectors[1:]) + np.outer(self._mean[1:], vectors[0])
            lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
            vectors /= np.maximum(lengths, 1e-30)
            if np.abs(lengths - 1).max() < 1e-6 or self.effort.budget.expired():
                break
        return vectors
