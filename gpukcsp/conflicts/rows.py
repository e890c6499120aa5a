"""The suspects as the nogoods and sums that the solvers in child processes take."""

import numpy as np

from gpukcsp.bounds.integer.prover import LARGEST_TRUSTED_AMOUNT
from gpukcsp.conflicts.messages import HardRows
from gpukcsp.conflicts.suspects import Suspects
from gpukcsp.layouts.network import LiteralSets
from gpukcsp.problem.model import Problem
from gpukcsp.problem.reduction import cases_as_clauses
from gpukcsp.runtime.arrays import reduce_rows

_MOST_COMPLEMENT_LITERALS = 5 * 10**6


def hard_rows(form: Problem, suspects: Suspects) -> HardRows:
    """form: the suspects' problem, perhaps with tables in place of its sums."""
    forbidden = np.concatenate([form.listed.forbidden, form.default.forbidden & form.default_reachable])
    all_forbidden = cases_as_clauses(form, forbidden, _MOST_COMPLEMENT_LITERALS)
    nogoods = all_forbidden[0] if all_forbidden else form.clauses.take(np.flatnonzero(form.listed.forbidden))
    is_tame = reduce_rows(np.maximum, np.abs(form.sums.amounts), form.sums.start, 0) <= LARGEST_TRUSTED_AMOUNT
    sums = form.sums.take(np.flatnonzero(form.sums.is_hard_interval & is_tame))
    return HardRows(
        form.first_literal,
        LiteralSets(nogoods.start, nogoods.literals.astype(np.int64)),
        suspects.of_constraint[nogoods.constraint],
        LiteralSets(sums.start, sums.literals.astype(np.int64)),
        sums.amounts,
        np.maximum(sums.low, sums.least),
        np.minimum(sums.high, sums.most),
        suspects.of_constraint[sums.constraint],
    )
