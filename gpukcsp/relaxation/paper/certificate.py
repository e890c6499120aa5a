"""The proven bound for the paper's program, from any solver's output, converged or not.

Take any y_C with bᵀy_C = 1, and Λ = Σ w_C·y_C·y_Cᵀ. Take any symmetric block-diagonal M whose block for variable u
has the constant diagonal λ_u, and any scales s_u > 0, as the diagonal matrix S. If Λ − M ⪯ θ·S, then

    OPT ≤ SDP ≤ Σ_u max(0, λ_u + θ·s_u).

Scales that follow each variable's weight keep a lightly used variable from paying for a heavy one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.relaxation import spectrum
from gpukcsp.relaxation.paper.program import Program
from gpukcsp.relaxation.spectrum import dense_eigenvalue_seconds, eigenvalue_seconds
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float32s, Float64s, groups_of, ranges, reduce_rows, starts_of
from gpukcsp.runtime.budget import Effort

_COOLING = spectrum.Cooling(softness=1 / 16, evaluations=20)
LEAST_CERTIFICATE_PRODUCTS = 60  # to form the matrix, and for enough Lanczos steps to say anything
PAPER_TIGHTENING_SOLVES = 30  # dense ones; with time for fewer it gains nothing


def paper_product_seconds(entries: int) -> float:
    """One product with the matrix of the paper's certificate."""
    return 4e-9 * entries + 5e-5


def paper_certificate_seconds(order: int, product: float) -> float:
    """Forming the matrix costs 20 products."""
    return eigenvalue_seconds(order, product) + 20 * product


def paper_dense_matrix_seconds(order: int, product: float) -> float:
    return product * (20 + order / 8)


class Multipliers(NamedTuple):
    mixes: Float64s  # every y_C, group after group
    blocks: Float64s  # M's blocks, flat; their diagonals are ignored
    diagonal: Float64s  # λ_u


class Certifier:
    def __init__(self, program: Program, starts: spectrum.Starts) -> None:
        self._starts = starts
        self.program, problem = program, program.problem
        self._order = problem.literal_count
        widths = np.concatenate([np.full(len(group.rows), group.rows.shape[1]) for group in program.groups])
        self._start = starts_of(widths)
        self._columns = np.concatenate([group.rows.ravel() for group in program.groups])
        self._wanted = np.concatenate([group.wanted.ravel() for group in program.groups])
        self._weights = np.concatenate([group.weights for group in program.groups])
        row_sizes = problem.sizes[problem.variable_of]
        self._block_start = starts_of(row_sizes)
        self._block_rows = np.repeat(np.arange(self._order), row_sizes)
        self._block_columns = ranges(problem.first_literal[problem.variable_of], row_sizes)
        loads = program.literal_loads()
        heaviest = reduce_rows(np.maximum, loads, problem.first_literal, 0)
        # y_C = b/|C| makes Λ ⪯ diag(loads), so this bound needs no eigenvalue.
        self.simple_bound = float(heaviest.sum())
        self.scales = np.maximum(reduce_rows(np.add, loads, problem.first_literal, 0), 1e-12)
        self._product_seconds = paper_product_seconds(len(self._columns) + len(self._block_rows))
        self.least_seconds = LEAST_CERTIFICATE_PRODUCTS * self._product_seconds
        self.seconds = paper_certificate_seconds(self._order, self._product_seconds)

    def first_guess(
        self, rows: Float64s, slack_squares: Float64s, pull: Float64s, mixes: list[Float64s]
    ) -> Multipliers:
        """The M that makes (Λ − M)X vanish on the diagonal blocks, as it does at an optimum."""
        problem = self.program.problem
        blocks, diagonal = np.zeros(len(self._block_rows)), np.zeros(problem.variable_count)
        own_blocks = self._diagonal_blocks(mixes)
        for size, variables in groups_of(problem.sizes):
            literals = problem.first_literal[variables, None] + np.arange(size)
            entries = self._block_start[literals][:, :, None] + np.arange(size)
            products = pull[literals] @ rows[literals].transpose(0, 2, 1)
            products += own_blocks[entries] * slack_squares[literals][:, None, :]
            squares = np.square(rows[literals]).sum(axis=2) + slack_squares[literals]
            blocks[entries] = (products + products.transpose(0, 2, 1)) / (squares[:, :, None] + squares[:, None, :])
            diagonal[variables] = np.trace(products, axis1=1, axis2=2)
        return Multipliers(np.concatenate([mix.ravel() for mix in mixes]), blocks, diagonal)

    def _diagonal_blocks(self, mixes: list[Float64s]) -> Float64s:
        """Λ's own diagonal blocks, flat like M's."""
        problem = self.program.problem
        flat = np.concatenate([mix.ravel() for mix in mixes])
        weighted = flat * np.repeat(self._weights, np.diff(self._start))
        opens = np.flatnonzero(self._columns == problem.first_literal[problem.variable_of[self._columns]])
        piece_start, shape = np.append(opens, len(flat)), (len(opens), self._order)  # a row for each clause's variable
        left = scipy.sparse.csr_array((weighted, self._columns, piece_start), shape)
        right = scipy.sparse.csr_array((flat, self._columns, piece_start), shape)
        product = (left.T @ right).tocoo()
        blocks = np.zeros(len(self._block_rows))
        value = product.col - problem.first_literal[problem.variable_of[product.col]]
        blocks[self._block_start[product.row] + value] = product.data
        return blocks

    def _normalised(self, mixes: Float64s) -> Float64s:
        """Restore bᵀy = 1; a y that is past repair becomes b/|C|."""
        widths = np.diff(self._start)
        sums = np.add.reduceat(mixes * self._wanted, self._start[:-1])
        sound = (sums > 1e-6) & (np.add.reduceat(np.abs(mixes), self._start[:-1]) < 1e4 * sums)
        if not sound.all():
            mixes = np.where(np.repeat(sound, widths), mixes, self._wanted)
            sums = np.add.reduceat(mixes * self._wanted, self._start[:-1])
        return mixes / np.repeat(sums, widths)

    def _matrices(self, multipliers: Multipliers) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """Y and M' with S^−½·(Λ − M)·S^−½ = YᵀY − M'."""
        variable_of = self.program.problem.variable_of
        entries = multipliers.mixes * np.repeat(np.sqrt(self._weights), np.diff(self._start))
        entries /= np.sqrt(self.scales)[variable_of][self._columns]
        mixes = scipy.sparse.csr_array((entries, self._columns, self._start), (len(self._weights), self._order))
        owner = variable_of[self._block_rows]
        blocks = np.where(self._block_rows == self._block_columns, multipliers.diagonal[owner], multipliers.blocks)
        shape = (self._order, self._order)
        matrix = scipy.sparse.csr_array((blocks / self.scales[owner], self._block_columns, self._block_start), shape)
        return mixes, (matrix + matrix.T) / 2

    def bound(self, multipliers: Multipliers, accuracy: float, effort: Effort) -> float:
        if not (np.isfinite(multipliers.blocks).all() and np.isfinite(multipliers.diagonal).all()):
            return self.simple_bound
        mixes, blocks = self._matrices(multipliers._replace(mixes=self._normalised(multipliers.mixes)))

        def apply(vectors: Float64s) -> Float64s:
            if vectors.shape[1] > 1:
                return (mixes.T @ mixes - blocks) @ vectors
            return mixes.T @ (mixes @ vectors) - blocks @ vectors

        operator = spectrum.Operator(apply, self._order, -abs(blocks).sum(axis=1).max(), self._product_seconds)
        excess = spectrum.largest_eigenvalue(operator, accuracy / self.scales.sum(), effort, self._starts)
        return min(self.simple_bound, float(np.maximum(0, multipliers.diagonal + excess * self.scales).sum()))

    def tightened(self, multipliers: Multipliers, goal: float, effort: Effort, share: float) -> Multipliers:
        """Better y, M and λ, where there is time for many dense eigenvalue problems."""
        needed = PAPER_TIGHTENING_SOLVES * dense_eigenvalue_seconds(self._order)
        if self._order > costs.DENSE_ORDER or share * effort.left() < needed:
            return multipliers
        problem, widths = self.program.problem, np.diff(self._start)
        owner, clause = problem.variable_of[self._block_rows], np.repeat(np.arange(len(widths)), widths)
        on_diagonal = self._block_rows == self._block_columns
        lengths = np.add.reduceat(self._wanted, self._start[:-1], dtype=float)
        places = clause * self._order + self._columns
        is_dense = len(widths) * self._order < min(30 * len(places), 1e7)
        dense = np.zeros((len(widths), self._order) if is_dense else 0, np.float32)
        factors = np.sqrt(self._weights[clause] / self.scales[problem.variable_of][self._columns])
        wanted_entries = np.flatnonzero(self._wanted)
        wanting = clause[wanted_entries]
        mix_units = 2 * np.sqrt(self.scales.mean() / np.maximum(self._weights, 1e-12))[clause]
        units = Multipliers(mix_units, self.scales[owner], self.scales)  # in which curvatures are alike
        cuts = np.cumsum([len(part) for part in units])[:-1]
        start = multipliers._replace(mixes=self._normalised(multipliers.mixes))

        def along_constraint(change: Float64s) -> Float64s:
            """Project onto the constraint, in place."""
            change[wanted_entries] -= (np.bincount(wanting, change[wanted_entries]) / lengths)[wanting]
            return change

        def moved(steps: Float64s) -> Multipliers:
            mixes, blocks, diagonal = (step * unit for step, unit in zip(np.split(steps, cuts), units, strict=True))
            return Multipliers(start.mixes + along_constraint(mixes), start.blocks + blocks, start.diagonal + diagonal)

        def family(steps: Float64s) -> tuple[float, Float32s, Callable[[Float64s], Float64s]]:
            current = moved(steps)
            # Single precision will do for the search, since its result is certified afresh.
            entries = (current.mixes * factors).astype(np.float32)
            if is_dense:
                mixes = dense
                mixes.ravel()[places] = entries
                matrix = mixes.T @ mixes
            else:
                mixes = sparse = scipy.sparse.csr_array(
                    (entries, self._columns, self._start), (len(widths), self._order)
                )
                matrix = (sparse.T @ sparse).toarray()

            blocks = np.where(on_diagonal, current.diagonal[owner], current.blocks) / self.scales[owner] / 2
            matrix[self._block_rows, self._block_columns] -= blocks
            matrix[self._block_columns, self._block_rows] -= blocks
            effort.spend(paper_dense_matrix_seconds(self._order, self._product_seconds))

            def pull_back(state: Float64s) -> Float64s:
                by_mix = (mixes @ state.astype(np.float32)).take(places) * (2 * factors)
                by_block = -state[self._block_rows, self._block_columns] / self.scales[owner]
                by_diagonal = 1 + np.bincount(owner[on_diagonal], by_block[on_diagonal])
                parts = (along_constraint(by_mix), np.where(on_diagonal, 0, by_block), by_diagonal)
                return np.concatenate([part * unit for part, unit in zip(parts, units, strict=True)])

            return float(current.diagonal.sum()), matrix, pull_back

        steps = np.zeros(sum(len(part) for part in units))
        return moved(spectrum.tighten(family, steps, float(self.scales.sum()), goal, _COOLING, effort, share))
