"""The value Σ w_C / bᵀ(G_C + D)⁻¹b of X = UUᵀ + D, with its hand-written gradient Λ = Σ w_C·y_C·y_Cᵀ."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpukcsp.relaxation.paper import clause_kernel
from gpukcsp.relaxation.paper.program import Group, Program
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float64s, Int32s, rounded_up
from gpukcsp.runtime.budget import Budget
from gpukcsp.runtime.threads import Pool, aligned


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
        factor = torch.linalg.cholesky_ex(own @ own.mT + torch.diag_embed(extra)).L
        solved, root = _solved(factor, b), 1.0
    else:  # Woodbury's identity, of order rank
        root = extra.rsqrt()
        scaled, b_scaled = own.mul_(root[:, :, None]), b * root
        inner = scaled.mT @ scaled + torch.eye(own.shape[2], dtype=own.dtype, device=own.device)
        middle = _solved(torch.linalg.cholesky_ex(inner).L, (b_scaled[:, None, :] @ scaled)[:, 0])
        solved = (b_scaled - (middle[:, None, :] @ scaled.mT)[:, 0]) * root
    mixes = solved / (solved * b).sum(dim=1, keepdim=True)
    mixed = ((mixes / root)[:, None, :] @ own)[:, 0]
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
            costs.clause_step_seconds(len(group.rows), group.rows.shape[1], rank) + costs.GROUP_SECONDS
            for group in self.groups
        )

    def __call__(self, vectors: Tensor, diagonal: Tensor, budget: Budget) -> Evaluation:
        rank = vectors.shape[1]
        shape = (len(vectors), rounded_up(max(rank, 1), clause_kernel.LANES))
        if self._compiled:
            padded, pull = (torch.from_numpy(aligned(shape, np.float64)) for _ in range(2))
        else:
            padded, pull = vectors.new_zeros(shape), vectors.new_zeros(shape)
        padded[:, :rank] = vectors
        on_diagonal, value = torch.zeros_like(diagonal), diagonal.new_zeros(())
        values, mixes = [], []
        for group, (rows, wanted, weights) in zip(self.groups, self._tensors, strict=True):
            values.append(weights.new_empty(len(rows)))
            mixes.append(weights.new_empty(rows.shape))
            outputs = _Outputs(values[-1], mixes[-1], pull, on_diagonal)
            if self._compiled and rows.shape[1] <= costs.KERNEL_WIDTH:
                self._in_numba(group, padded.numpy(), diagonal.numpy(), outputs, budget)
            else:
                self._in_torch(rows, wanted, weights, padded, diagonal, outputs, budget)
            value += weights @ values[-1]
        return Evaluation(value, pull[:, :rank], on_diagonal, values, mixes)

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
        entries = costs.CLAUSE_CHUNK_ENTRIES // 8 if self.device.type == "cpu" else 64 * costs.CLAUSE_CHUNK_ENTRIES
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

    def _in_numba(self, group: Group, vectors: Float64s, diagonal: Float64s, outputs: _Outputs, budget: Budget) -> None:
        values, mixes, pull, on_diagonal = (tensor.numpy() for tensor in outputs)
        (count, width), rank = group.rows.shape, vectors.shape[1]
        step = max(64, costs.CLAUSE_CHUNK_ENTRIES // rank)
        worth_sharing = costs.clause_step_seconds(min(count, step), width, rank) > costs.SHARED_STEP_SECONDS
        shares = self._pool.threads if worth_sharing else 1
        mixed = aligned((min(count, step), rank), np.float64)

        def solve(span: tuple[int, int]) -> None:
            own = slice(*span)
            gram, side = aligned((width + 2, width + 5, 8), np.float64), aligned((width + 1, 8), np.float64)
            results = clause_kernel.Solved(values[own], mixes[own], mixed[span[0] % step :])
            clause_kernel.solve_clauses(vectors, diagonal, group.rows[own], group.wanted[own], gram, side, results)

        def add(task: tuple[slice, tuple[int, int]]) -> None:
            own, literals = task
            clause_kernel.add_gradient(
                group.rows[own], group.weights[own], mixes[own], mixed, *literals, pull, on_diagonal
            )

        for at in range(0, count, step):
            budget.check()
            self._pool.map(solve, _spans(at, min(at + step, count), shares))
            self._pool.map(add, [(slice(at, at + step), span) for span in _spans(0, len(pull), shares)])


def _spans(begin: int, end: int, count: int) -> list[tuple[int, int]]:
    cuts = [begin + (end - begin) * share // count for share in range(count + 1)]
    return [(low, high) for low, high in itertools.pairwise(cuts) if low < high]


def _sparse_rows(columns: Int32s, entries: Float64s, width: int) -> scipy.sparse.csr_array:
    """The matrix whose row c has entries[c] at columns[c]."""
    start = np.arange(len(columns) + 1) * columns.shape[1]
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), start), (len(columns), width))


def clause_values(program: Program, evaluation: Evaluation) -> Float64s:
    """‖z_C‖² in the order of the reduction's clauses."""
    values = np.zeros(len(program.weights))
    for group, own in zip(program.groups, evaluation.values, strict=True):
        values[group.clauses] = own.cpu().numpy()
    return values
