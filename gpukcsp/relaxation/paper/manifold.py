"""The feasible set: each variable's vectors are orthogonal, and their squared lengths sum to 1."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpukcsp.problem.model import Problem
from gpukcsp.relaxation.paper import manifold_kernel
from gpukcsp.runtime.arrays import Int64s, groups_of
from gpukcsp.runtime.threads import Pool, spans
from gpukcsp.runtime.torch_state import full_product

SHARED_POINT_ENTRIES = 2**17  # nor are smaller points


class Manifold:
    """A point is [literals, rank + 1]: the vectors, and then the length of each literal's private component."""

    def __init__(self, problem: Problem, device: torch.device, pool: Pool | None = None) -> None:
        """With a pool, float32 points on the CPU go to the compiled kernels."""
        self._problem, self._pool = problem, pool if device.type == "cpu" else None
        self._blocks = [
            (torch.from_numpy(problem.first_literal[variables, None]) + torch.arange(size)).to(device)
            for size, variables in groups_of(problem.sizes)
        ]

    def _by_variable(self, change: Callable[..., Tensor], *arrays: Tensor) -> Tensor:
        """Apply `change` to arrays viewed as [variables, size, columns], for each domain size."""
        if len(self._blocks) == 1:
            return change(*(array.reshape(*self._blocks[0].shape, -1) for array in arrays)).flatten(0, 1)
        result = torch.empty_like(arrays[0])
        for rows in self._blocks:
            result[rows] = change(*(array[rows] for array in arrays))
        return result

    def _in_shares(self, pool: Pool, work: Callable[[Int64s], None], entries: int) -> None:
        first, shares = self._problem.first_literal, pool.threads if entries > SHARED_POINT_ENTRIES else 1
        pool.map(work, [first[own.start : own.stop + 1] for own in spans(0, len(first) - 1, shares)])

    def nearby(self, point: Tensor) -> Tensor:
        """A feasible point close to this one, which may be overwritten. Longer vectors move less."""
        if self._pool is None or point.dtype != torch.float32:
            return self._by_variable(_orthonormalised, point)

        def work(first: Int64s) -> None:
            manifold_kernel.make_feasible(first, point.numpy(), np.empty(self._problem.largest_domain, np.float32))

        self._in_shares(self._pool, work, point.numel())
        return point

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        """The part of a direction, which may be overwritten, that keeps a feasible point feasible to first order."""
        if self._pool is None or point.dtype != torch.float32:
            return self._by_variable(_tangent, point, direction)

        def work(first: Int64s) -> None:
            products = np.empty((self._problem.largest_domain + 1, self._problem.largest_domain), np.float32)
            manifold_kernel.make_tangent(first, point.numpy(), direction.numpy(), products)

        self._in_shares(self._pool, work, point.numel())
        return direction


def _orthonormalised(block: Tensor) -> Tensor:
    """Gram and Schmidt from the longest vector down, as a Cholesky factorisation."""
    vectors, size = block[:, :, :-1], block.shape[1]
    gram = full_product(vectors, vectors.mT)
    lengths, order = gram.diagonal(dim1=1, dim2=2).sqrt().sort(dim=1, descending=True, stable=True)
    precision = torch.finfo(block.dtype)
    lengths = lengths.clamp(min=precision.tiny**0.25)
    identity = torch.eye(size, dtype=block.dtype, device=block.device)
    to_units = identity[order] / lengths[:, :, None]
    factor = torch.linalg.cholesky_ex(
        full_product(full_product(to_units, gram), to_units.mT) + 8 * size * precision.eps * identity
    ).L
    kept = factor.diagonal(dim1=1, dim2=2) * lengths
    change = full_product(
        identity[order].mT, kept[:, :, None] * torch.linalg.solve_triangular(factor, to_units, upper=False)
    )
    result = torch.cat([full_product(change, vectors), block[:, :, -1:]], dim=2)
    return result.div_(torch.linalg.vector_norm(result, dim=(1, 2), keepdim=True))


def _tangent(block: Tensor, direction: Tensor) -> Tensor:
    vectors, private = block[:, :, :-1], block[:, :, -1]
    products = full_product(direction[:, :, :-1], vectors.mT)
    squares = torch.linalg.vector_norm(vectors, dim=2).square()
    multipliers = (products + products.mT) / (squares[:, :, None] + squares[:, None, :] + 1e-30)
    along = products.diagonal(dim1=1, dim2=2).sum(dim=1) + (direction[:, :, -1] * private).sum(dim=1)
    multipliers.diagonal(dim1=1, dim2=2).copy_(along[:, None])
    result = direction - full_product(multipliers, block)
    result[:, :, -1] = direction[:, :, -1] - along[:, None] * private
    return result
