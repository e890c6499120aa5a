"""The feasible set: each variable's vectors are orthogonal, and their squared lengths sum to 1."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpukcsp.problem.model import Problem
from gpukcsp.runtime.arrays import groups_of


class Manifold:
    """A point is [literals, rank + 1]: the vectors, and then the length of each literal's private component."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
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

    def nearby(self, point: Tensor) -> Tensor:
        """A feasible point close to this one. Longer vectors move less."""
        return self._by_variable(_orthonormalised, point)

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        """The part of a direction that keeps a feasible point feasible, to first order."""
        return self._by_variable(_tangent, point, direction)


def _orthonormalised(block: Tensor) -> Tensor:
    """Gram and Schmidt from the longest vector down, as a Cholesky factorisation."""
    vectors, size = block[:, :, :-1], block.shape[1]
    gram = vectors @ vectors.mT
    lengths, order = gram.diagonal(dim1=1, dim2=2).sqrt().sort(dim=1, descending=True, stable=True)
    precision = torch.finfo(block.dtype)
    lengths = lengths.clamp(min=precision.tiny**0.25)
    identity = torch.eye(size, dtype=block.dtype, device=block.device)
    to_units = identity[order] / lengths[:, :, None]
    factor = torch.linalg.cholesky_ex(to_units @ gram @ to_units.mT + 8 * size * precision.eps * identity).L
    kept = factor.diagonal(dim1=1, dim2=2) * lengths
    change = identity[order].mT @ (kept[:, :, None] * torch.linalg.solve_triangular(factor, to_units, upper=False))
    result = torch.cat([change @ vectors, block[:, :, -1:]], dim=2)
    return result.div_(torch.linalg.vector_norm(result, dim=(1, 2), keepdim=True))


def _tangent(block: Tensor, direction: Tensor) -> Tensor:
    vectors, private = block[:, :, :-1], block[:, :, -1]
    products = direction[:, :, :-1] @ vectors.mT
    squares = torch.linalg.vector_norm(vectors, dim=2).square()
    multipliers = (products + products.mT) / (squares[:, :, None] + squares[:, None, :] + 1e-30)
    along = products.diagonal(dim1=1, dim2=2).sum(dim=1) + (direction[:, :, -1] * private).sum(dim=1)
    multipliers.diagonal(dim1=1, dim2=2).copy_(along[:, None])
    result = direction - multipliers @ block
    result[:, :, -1] = direction[:, :, -1] - along[:, None] * private
    return result
