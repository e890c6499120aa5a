"""The sweeps of mixing_kernel.py in plain torch, for any device.

Rows are dealt into a few classes, and each class moves at once. A row is held back by the weight of its couplings
within its class, so that such a move still cannot lower the objective.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from gpukcsp.relaxation.pairwise.certificate import Blocks
from gpukcsp.relaxation.pairwise.mixing_kernel import LEAST_DAMPING, PAIR_STEP, PRICE_STEP, PairArrays
from gpukcsp.runtime.arrays import Float32s, Float64s, Int64s, Integers, owners_of, positions_in, ranges, starts_of

CLASSES = 16


class _Sums(NamedTuple):
    """A sparse matrix as `embedding_bag` takes it, which runs on every device and sums in a fixed order."""

    columns: Tensor
    start: Tensor
    entries: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        return embedding_bag(
            self.columns, vectors, self.start, mode="sum", per_sample_weights=self.entries, include_last_offset=True
        )


class _Ends(NamedTuple):
    """The ends of hard pairs at the rows of one class."""

    pair: Tensor
    own: Tensor  # rows
    sign: Tensor
    stiffness: Tensor
    far: _Sums  # for each row of the class, its partners and their signs
    damping: Tensor  # for each row


class _Class(NamedTuple):
    rows: Tensor
    variables: Tensor
    pulls: _Sums
    ends: _Ends | None


class TorchSweeps:
    def __init__(
        self,
        matrix: scipy.sparse.csr_array,
        pairs: PairArrays,
        blocks: Blocks,
        stiffness: Float64s,
        device: torch.device,
    ) -> None:
        self._device, self._pairs, self._is_priced = device, pairs, blocks.any_wide
        turn = np.random.default_rng(0).integers(CLASSES, size=len(blocks.counts))
        self._class_of = np.concatenate([[-1], (turn[blocks.owner] + positions_in(blocks.counts)) % CLASSES])
        members, residuals = _sum_constraints(blocks)
        weighted = scipy.sparse.diags_array(stiffness) @ residuals
        self._price_steps = self._sums(PRICE_STEP * weighted)
        pulls = self._damped(matrix - members.T @ weighted)
        self._classes = [
            _Class(self._whole(rows), self._whole(blocks.owner[rows - 1]), self._sums(pulls[rows]), self._ends_at(rows))
            for rows in (np.flatnonzero(self._class_of == number) for number in range(CLASSES))
            if len(rows)
        ]

    def _whole(self, array: Integers) -> Tensor:
        return torch.from_numpy(array.astype(np.int64)).to(self._device)

    def _real(self, array: Float64s | Float32s) -> Tensor:
        return torch.from_numpy(array.astype(np.float32)).to(self._device)

    def _sums(self, matrix: scipy.sparse.sparray) -> _Sums:
        rows = matrix.tocsr()
        return _Sums(self._whole(rows.indices), self._whole(rows.indptr), self._real(rows.data))

    def _damped(self, matrix: scipy.sparse.sparray) -> scipy.sparse.csr_array:
        others = (matrix - scipy.sparse.diags_array(matrix.diagonal())).tocoo()
        together = self._class_of[others.row] == self._class_of[others.col]
        damping = np.bincount(others.row, np.abs(others.data) * together, matrix.shape[0])
        return (others + scipy.sparse.diags_array(damping.astype(np.float64))).tocsr()

    def _ends_at(self, rows: Int64s) -> _Ends | None:
        pairs, counts = self._pairs, np.diff(self._pairs.first_end)[rows]
        if not counts.any():
            return None
        ends = pairs.ends[ranges(pairs.first_end[rows], counts)]
        own, far = pairs.rows[ends], pairs.rows[ends ^ 1]
        together = np.bincount(owners_of(counts), self._class_of[own] == self._class_of[far], len(rows))
        return _Ends(
            self._whole(ends >> 1),
            self._whole(own),
            self._real(pairs.signs[ends]),
            self._real(pairs.stiffness[ends >> 1]),
            _Sums(self._whole(far), self._whole(starts_of(counts)), self._real(pairs.signs[ends ^ 1])),
            self._real(LEAST_DAMPING + (1 + together) / np.maximum(counts, 1)),
        )

    def __call__(self, vectors: Float32s, prices: Float32s, momentum: float, sweeps: int) -> None:
        """Sweep the vectors in place, and so too the multipliers of the hard pairs."""
        arrays = (vectors, prices, self._pairs.multipliers)
        state = [self._real(array) for array in arrays]
        for _ in range(sweeps):
            self.sweep(state[0], state[1], state[2], momentum)
        for array, tensor in zip(arrays, state, strict=True):
            array[...] = tensor.cpu().numpy()

    def sweep(self, vectors: Tensor, prices: Tensor, multipliers: Tensor, momentum: float) -> None:
        for rows, variables, pulls, ends in self._classes:
            own, pull = vectors[rows], pulls.times(vectors)
            if self._is_priced:
                pull -= prices[variables]
            if ends is not None:
                pull += _pull_apart(ends, vectors, own, multipliers)
            strength = torch.linalg.vector_norm(pull, dim=1, keepdim=True)
            turned = normalize(pull * ((1 + momentum) / strength.clamp(min=1e-18)) - momentum * own, dim=1)
            vectors[rows] = torch.where(strength > 1e-18, turned, own)
        if self._is_priced:
            prices += self._price_steps.times(vectors)


def _sum_constraints(blocks: Blocks) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """For each variable with several rows: those rows, and the map to Σ v_i + (d − 2)·v₀."""
    shape, is_wide = (len(blocks.counts), len(blocks.owner) + 1), blocks.counts > 1
    rows, variables = np.flatnonzero(is_wide[blocks.owner]), np.flatnonzero(is_wide)
    members = scipy.sparse.csr_array((np.ones(len(rows)), (blocks.owner[rows], rows + 1)), shape)
    origin = scipy.sparse.csr_array((blocks.counts[variables] - 2.0, (variables, np.zeros_like(variables))), shape)
    return members, members + origin


def _pull_apart(ends: _Ends, vectors: Tensor, of_class: Tensor, multipliers: Tensor) -> Tensor:
    """The pull of the hard pairs on a class, which also moves their multipliers. v₀ is row 0, and the first axis."""
    far, far_sign = ends.far, ends.far.entries
    own, other = vectors[ends.own] * ends.sign[:, None], vectors[far.columns] * far_sign[:, None]
    overlap = (1 + own[:, 0] + other[:, 0] + (own * other).sum(dim=1)) / 4
    force = -ends.sign * (multipliers[ends.pair] + ends.stiffness * overlap) / 8
    multipliers.index_put_((ends.pair,), PAIR_STEP * ends.stiffness * overlap, accumulate=True)
    on_origin = far._replace(columns=torch.zeros_like(far.columns))
    curvature = on_origin._replace(entries=ends.stiffness * (1 + other[:, 0]) / 16).times(vectors)[:, :1]
    pull = far._replace(entries=force * far_sign).times(vectors) + on_origin._replace(entries=force).times(vectors)
    return pull + ends.damping[:, None] * curvature * of_class
