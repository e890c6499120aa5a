"""The value Σ w_C / bᵀ(G_C + D)⁻¹b of X = UUᵀ + D, with its hand-written gradient Λ = Σ w_C·y_C·y_Cᵀ."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpukcsp.relaxation.paper import clause_kernel
from gpukcsp.relaxation.paper.program import Group, Program
from gpukcsp.runtime.arrays import Float64s, Floats, Int32s, rounded_up
from gpukcsp.runtime.budget import Budget
from gpukcsp.runtime.threads import Pool, aligned, spans
from gpukcsp.runtime.torch_state import full_product

KERNEL_WIDTH = 64  # of a clause; past this, LAPACK on each one wins
CLAUSE_CHUNK_ENTRIES = 2**20
SHARED_STEP_SECONDS = 5e-4  # shorter ones are not worth handing to other threads
GROUP_SECONDS = 1e-4  # for each width of clause, in each step


def clause_step_seconds(count: float, width: float, rank: int) -> float:
    """These clauses' part in one evaluation."""
    if width <= KERNEL_WIDTH:
        return count * width * (width * (rank / 60 + width / 120 + 0.2) + rank / 2 + 25) * 4e-10
    return count * (width * rank * (min(width, rank) + 150) + min(width, rank) ** 3) * 3e-11


class Evaluation(NamedTuple):
    value: Tensor
    pull: Tensor  # ΛU, half of the gradient in U
    diagonal: Tensor  # of Λ: the gradient in D
    values: list[Tensor]  # for each group, ‖z_C‖²
    mixes: list[Tensor]  # for each group, y_C


class _Outputs(NamedTuple):
    """Where one group's results go. The last two are added to."""

    values: Tensor
    mixes: Tensor
    pull: Tensor
    diagonal: Tensor


def clause_step(vectors: Tensor, diagonal: Tensor, rows: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For a chunk of clauses of one width, on any device: each one's value, y, and Uᵀy."""
    own = vectors.index_select(0, rows.flatten()).view(*rows.shape, -1)  # [clauses, width, rank]
    extra, b = diagonal[rows], wanted.to(vectors.dtype)
    root: Tensor | float  # by which `own` has been scaled
    if own.shape[1] <= own.shape[2]:
        factor = torch.linalg.cholesky_ex(full_product(own, own.mT) + torch.diag_embed(extra)).L
        solved, root = _solved(factor, b), 1.0
    else:  # Woodbury's identity, of order rank
        root = extra.rsqrt()
        scaled, b_scaled = own.mul_(root[:, :, None]), b * root
        inner = full_product(scaled.mT, scaled) + torch.eye(own.shape[2], dtype=own.dtype, device=own.device)
        middle = _solved(torch.linalg.cholesky_ex(inner).L, full_product(b_scaled[:, None, :], scaled)[:, 0])
        solved = (b_scaled - full_product(middle[:, None, :], scaled.mT)[:, 0]) * root
    mixes = solved / (solved * b).sum(dim=1, keepdim=True)
    mixed = full_product((mixes / root)[:, None, :], own)[:, 0]
    # As a minimum over y, this form feels an error in y only to second order.
    return mixed.square().sum(dim=1) + (extra * mixes.square()).sum(dim=1), mixes, mixed


def _solved(factor: Tensor, side: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, side[:, :, None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, :, 0]


class Objective:
    def __init__(self, program: Program, device: torch.device, pool: Pool, compiled: bool = True) -> None:
        self.groups, self.device, self._pool = program.groups, device, pool
        self._compiled = compiled and device.type == "cpu"
        self._tensors = [
            (self.tensor(group.rows), self.tensor(group.wanted), self.tensor(group.weights)) for group in self.groups
        ]

    def tensor(self, array: NDArray[np.generic]) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def seconds(self, rank: int) -> float:
        return sum(
            clause_step_seconds(len(group.rows), group.rows.shape[1], rank) + GROUP_SECONDS for group in self.groups
        )

    def __call__(self, vectors: Tensor, diagonal: Tensor, budget: Budget) -> Evaluation:
        """Evaluate the objective in the precision of the vectors."""
        rank = vectors.shape[1]
        shape = (len(vectors), rounded_up(max(rank, 1), clause_kernel.LANES))
        padded, pull = self._zeros(shape, vectors), self._zeros(shape, vectors)
        padded[:, :rank] = vectors
        on_diagonal, value = torch.zeros_like(diagonal), diagonal.new_zeros((), dtype=torch.float64)
        values, mixes = [], []
        for group, (rows, wanted, weights) in zip(self.groups, self._tensors, strict=True):
            values.append(vectors.new_empty(len(rows)))
            mixes.append(self._zeros(tuple(rows.shape), vectors))
            outputs = _Outputs(values[-1], mixes[-1], pull, on_diagonal)
            if self._compiled and rows.shape[1] <= KERNEL_WIDTH:
                self._in_numba(group, padded.numpy(), diagonal.numpy(), outputs, budget)
            else:
                self._in_torch(rows, wanted, weights.to(vectors.dtype), padded, diagonal, outputs, budget)
            value += weights @ values[-1].double()
        return Evaluation(value, pull[:, :rank], on_diagonal, values, mixes)

    def _zeros(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """NumPy asks for huge pages, which spare many faults."""
        return torch.from_numpy(aligned(shape, like.numpy().dtype.type)) if self._compiled else like.new_zeros(shape)

    def _in_torch(
        self,
        rows: Tensor,
        wanted: Tensor,
        weights: Tensor,
        vectors: Tensor,
        diagonal: Tensor,
        outputs: _Outputs,
        budget: Budget,
    ) -> None:
        values, mixes, pull, on_diagonal = outputs
        entries = CLAUSE_CHUNK_ENTRIES // 8 if self.device.type == "cpu" else 64 * CLAUSE_CHUNK_ENTRIES
        step = max(1, entries // (rows.shape[1] * vectors.shape[1]))

        def solve(chunk: slice) -> Tensor:
            budget.check()
            values[chunk], mixes[chunk], mixed = clause_step(vectors, diagonal, rows[chunk], wanted[chunk])
            return mixed

        chunks = [slice(at, at + step) for at in range(0, len(rows), step)]
        if self.device.type == "cpu":  # a sparse product skips the [clauses, width, rank] outer products
            mixed, weighted = torch.cat(self._pool.map(solve, chunks)), weights[:, None] * mixes
            on_diagonal.index_add_(0, rows.flatten(), (weighted * mixes).flatten())
            pull += torch.from_numpy(_sparse_rows(rows.numpy(), weighted.numpy(), len(pull)).T @ mixed.numpy())
            return
        for chunk in chunks:
            mixed = solve(chunk)
            weighted, targets = weights[chunk, None] * mixes[chunk], rows[chunk].flatten().long()
            # Unlike index_add_, this sums in a fixed order on a GPU, so that a seed fixes the relaxation.
            on_diagonal.index_put_((targets,), (weighted * mixes[chunk]).flatten(), accumulate=True)
            pull.index_put_((targets,), (weighted[:, :, None] * mixed[:, None, :]).flatten(0, 1), accumulate=True)

    def _in_numba(self, group: Group, vectors: Floats, diagonal: Floats, outputs: _Outputs, budget: Budget) -> None:
        values, mixes, pull, on_diagonal = (tensor.numpy() for tensor in outputs)
        (count, width), rank = group.rows.shape, vectors.shape[1]
        step, dtype = max(64, CLAUSE_CHUNK_ENTRIES // max(rank, width)), vectors.dtype.type
        worth_sharing = clause_step_seconds(min(count, step), width, rank) > SHARED_STEP_SECONDS
        shares = self._pool.threads if worth_sharing else 1
        mixed, weights = aligned((min(count, step), rank), dtype, zeroed=False), group.weights.astype(dtype)
        least_pivot, lanes = 4 * float(np.finfo(dtype).eps), clause_kernel.LANES

        def solve(own: slice) -> None:
            shapes = ((width + 4, clause_kernel.DEPTH + 1, lanes), (width + 2, width + 5, lanes), (width + 1, lanes))
            scratch = clause_kernel.ClauseScratch(*(aligned(shape, dtype) for shape in shapes))
            results = clause_kernel.Solved(values[own], mixes[own], mixed[own.start % step :])
            clause_kernel.solve_clauses(
                vectors, diagonal, group.rows[own], group.wanted[own], least_pivot, scratch, results
            )

        def add(own: slice, literals: slice) -> None:
            rows, solved = group.rows[own], clause_kernel.Solved(values[own], mixes[own], mixed)
            owned = np.empty((rows.size + 1, 2), np.int32)
            clause_kernel.add_gradient(
                rows, weights[own], solved, literals.start, literals.stop, owned, pull, on_diagonal
            )

        for at in range(0, count, step):
            budget.check()
            self._pool.map(solve, spans(at, min(at + step, count), shares))
            self._pool.map(partial(add, slice(at, at + step)), spans(0, len(pull), shares))


def _sparse_rows(columns: Int32s, entries: Floats, width: int) -> scipy.sparse.csr_array:
    """The matrix whose row c has entries[c] at columns[c]."""
    start = np.arange(len(columns) + 1) * columns.shape[1]
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), start), (len(columns), width))


def clause_values(program: Program, evaluation: Evaluation) -> Float64s:
    """‖z_C‖² in the order of the reduction's clauses."""
    values = np.zeros(len(program.weights))
    for group, own in zip(program.groups, evaluation.values, strict=True):
        values[group.clauses] = own.cpu().numpy()
    return values
