"""Lays clauses out for the GPU's scoring kernels."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpukcsp.kernels.interface import ClauseSet, to_numpy
from gpukcsp.runtime.arrays import Int64s, Integers, owners_of, positions_in, starts_of

GROUP = 8  # clauses that are evaluated together, so that their loads overlap
COUNT_DIGITS = 9  # binary digits, in which the clauses of one segment are counted
_SEGMENT_GROUPS = (2**COUNT_DIGITS - 1) // GROUP


class Groups(NamedTuple):
    """Each group's literals are [longest, GROUP]. A shorter clause repeats its last literal."""

    start: Tensor
    literals: Tensor


class GroupedClauses(NamedTuple):
    """Each clause of nonzero weight, once. Whole groups of one weight are counted, and the rest are added singly."""

    counted: Groups
    first_group: Tensor  # of each segment, which is a run of counted groups of one weight
    segment_weights: Tensor
    singles: Groups
    single_weights: Tensor  # 0 for the copies that fill the last group


def grouped_clauses(clauses: ClauseSet) -> GroupedClauses:
    start, literals, weights = (to_numpy(it) for it in (clauses.start, clauses.literals, clauses.weights))
    lengths, order = np.diff(start), np.flatnonzero(weights)
    order = order[np.lexsort((lengths[order], weights[order]))]
    counts = np.unique(weights[order], return_counts=True)[1]
    is_counted = positions_in(counts) < np.repeat(counts // GROUP * GROUP, counts)
    counted, singles = order[is_counted], order[~is_counted]
    segment_starts = np.flatnonzero(positions_in(counts // GROUP) % _SEGMENT_GROUPS == 0)
    singles = singles[np.argsort(lengths[singles], kind="stable")]
    spare = -len(singles) % GROUP

    def on_device(array: Integers) -> Tensor:
        return torch.from_numpy(array).to(clauses.weights.device)

    def groups(members: Int64s) -> Groups:
        members = members.reshape(-1, GROUP)
        longest = lengths[members].max(axis=1, initial=0)
        rows = members[owners_of(longest)]
        entries = np.minimum(start[rows] + positions_in(longest)[:, None], start[rows + 1] - 1)
        return Groups(on_device(starts_of(GROUP * longest)), on_device(literals[entries.ravel()]))

    return GroupedClauses(
        counted=groups(counted),
        first_group=on_device(np.append(segment_starts, len(counted) // GROUP)),
        segment_weights=on_device(weights[counted[GROUP * segment_starts]]),
        singles=groups(np.append(singles, singles[-1:].repeat(spare))),
        single_weights=on_device(np.pad(weights[singles], (0, spare))),
    )
