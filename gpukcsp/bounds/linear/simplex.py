"""HiGHS on the linear program, adding cliques between solves. It runs in a child process.

There it can be killed at any moment, and cannot clash with the copy of HiGHS in a caller's OR-Tools.
"""

import itertools
from collections.abc import Callable

import highspy
import numpy as np
import scipy.sparse

from gpukcsp.bounds.linear.cliques import Clique, Conflicts
from gpukcsp.bounds.linear.program import LinearProgram
from gpukcsp.bounds.shift import Proposal, Shift
from gpukcsp.layouts.network import LiteralSets, Network, forbidden_pairs
from gpukcsp.runtime.arrays import Float64s, starts_of

_Status = highspy.HighsModelStatus
_IDLE_ROUNDS = 3  # after which a slack clique is dropped
SIMPLEX_SLICE_SECONDS = 0.2  # longer, since HiGHS factorises afresh for each
CLIQUE_VISIT_SECONDS = 1e-7


def simplex_step_seconds(rows: int, entries: int) -> float:
    return 1e-5 + 3e-8 * rows + 2e-9 * entries


def highs_for(program: LinearProgram, costs: Float64s) -> highspy.Highs:
    """Silent, and on one thread."""
    highs, count = highspy.Highs(), len(costs)
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.addVars(count, np.zeros(count), np.ones(count))
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), costs)
    add_rows(highs, program.matrix, program.lower, program.upper)
    return highs


def add_rows(highs: highspy.Highs, rows: scipy.sparse.csr_array, lower: Float64s, upper: Float64s) -> None:
    status = highs.addRows(len(upper), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused the rows of the program")


class _Simplex:
    def __init__(self, program: LinearProgram) -> None:
        self._program, self._highs = program, highs_for(program, program.costs)
        self._cliques: list[Clique] = []
        self._idle_rounds = np.zeros(0, np.int64)
        self._highs.setOptionValue("solver", "simplex")
        self._highs.setOptionValue("presolve", "off")  # or an unfinished solve would leave no duals
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex needs no set-up after new rows

    def run(self) -> tuple[highspy.HighsModelStatus, float]:
        """One slice, and its modelled seconds."""
        highs = self._highs
        each = simplex_step_seconds(highs.getNumRow(), highs.getNumNz())
        highs.setOptionValue("simplex_iteration_limit", max(100, int(SIMPLEX_SLICE_SECONDS / each)))
        highs.run()
        return highs.getModelStatus(), each * (100 + highs.getInfo().simplex_iteration_count)

    def shift(self) -> Shift:
        return self._program.shift_of(np.array(self._highs.getSolution().row_dual), as_sets(self._cliques))

    def refutation(self) -> Shift:
        _, has_ray, ray = self._highs.getDualRay()
        if not has_ray:
            raise RuntimeError("HiGHS found the program infeasible, but gave no dual ray to check")
        return self._program.refutation_of(np.array(ray), as_sets(self._cliques))

    def chances(self) -> Float64s:
        return self._program.chances(np.array(self._highs.getSolution().col_value))

    def renew_cliques(self, fresh: list[Clique]) -> None:
        own_rows = len(self._program.upper)
        statuses = self._highs.getBasis().row_status[own_rows:]
        slack = np.array([status == highspy.HighsBasisStatus.kBasic for status in statuses], bool)
        idle_rounds = (self._idle_rounds + 1) * slack
        kept = idle_rounds < _IDLE_ROUNDS
        dropped = (own_rows + np.flatnonzero(~kept)).astype(np.int32)
        self._highs.deleteRows(len(dropped), dropped)
        rows, upper = self._program.clique_rows(as_sets(fresh))
        add_rows(self._highs, rows, np.full(len(upper), -np.inf), upper)
        self._cliques = [*itertools.compress(self._cliques, kept), *fresh]
        self._idle_rounds = np.concatenate([idle_rounds[kept], np.zeros(len(fresh), np.int64)])


def as_sets(cliques: list[Clique]) -> LiteralSets:
    lengths = np.array([len(clique) for clique in cliques], np.int64)
    return LiteralSets(starts_of(lengths), np.fromiter(itertools.chain.from_iterable(cliques), np.int64))


def propose_shifts(network: Network, seed: int, report: Callable[[Proposal], None]) -> None:
    """Report after each slice, until no clique is broken or the program is infeasible."""
    simplex, conflicts = _Simplex(LinearProgram(network)), Conflicts(forbidden_pairs(network), network.first, seed)
    while True:
        status, seconds = simplex.run()
        seconds += CLIQUE_VISIT_SECONDS * conflicts.visits
        conflicts.visits = 0
        if status == _Status.kModelEmpty:
            return
        if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):  # every column is bounded
            report(Proposal(seconds, simplex.refutation(), is_refutation=True))
            return
        if status not in (_Status.kOptimal, _Status.kIterationLimit):
            raise RuntimeError(f"HiGHS ended with the status {status.name}")
        is_for_rounding = status == _Status.kOptimal and len(network.sums.limits) > 0
        report(Proposal(seconds, simplex.shift(), chances=simplex.chances() if is_for_rounding else None))
        if status == _Status.kOptimal:
            cliques = conflicts.broken_cliques(simplex.chances())
            if not cliques:
                return
            simplex.renew_cliques(cliques)
