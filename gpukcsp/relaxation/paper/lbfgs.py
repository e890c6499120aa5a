"""Limited-memory BFGS directions for an ascent."""

import torch
from torch import Tensor

_MEMORY = 8


class History:
    """The last few steps and gradient changes, in float32: a direction need not be exact, and memory sets the pace."""

    def __init__(self, preconditioner: Tensor) -> None:
        self._preconditioner = preconditioner.float()
        self._pairs: list[tuple[Tensor, Tensor, float]] = []
        self._scale = 1.0

    def add(self, step: Tensor, gradient_drop: Tensor) -> None:
        step, drop = step.float(), gradient_drop.float()
        curvature, size = _dot(step, drop), _dot(drop, drop * self._preconditioner)
        if curvature > 1e-30 and size > 1e-30:
            self._pairs = [*self._pairs[1 - _MEMORY :], (step, drop, curvature)]
            self._scale = curvature / size
        else:  # the slope is steepening, as it does away from a saddle: take longer steps
            self._pairs, self._scale = [], min(16 * self._scale, 1e12)

    def direction(self, gradient: Tensor) -> Tensor:
        direction = gradient.to(torch.float32, copy=True)
        shares = []
        for step, drop, curvature in reversed(self._pairs):
            shares.append(_dot(step, direction) / curvature)
            direction.sub_(drop, alpha=shares[-1])
        direction *= self._preconditioner * self._scale
        for (step, drop, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            direction.add_(step, alpha=share - _dot(drop, direction) / curvature)
        return direction.to(gradient.dtype)


def _dot(first: Tensor, second: Tensor) -> float:
    return max(-1e30, min(1e30, float(torch.dot(first.flatten(), second.flatten()))))
