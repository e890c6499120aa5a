"""HiGHS decides on the nogoods and sums. Its linear program refutes by counting. This runs in a child process."""

import highspy
import numpy as np
import scipy.sparse

from gpukcsp.bounds.integer.program import Status
from gpukcsp.bounds.linear.cliques import Clique, Conflicts
from gpukcsp.bounds.linear.program import membership
from gpukcsp.bounds.linear.simplex import CLIQUE_VISIT_SECONDS, add_rows, as_sets
from gpukcsp.conflicts.messages import HardRows, Question, Report, Verdict
from gpukcsp.runtime.arrays import Bools, Int64s

_NODES, _ITERATIONS, _CLIQUE_ROUNDS = 200, 20_000, 30  # for each question, times its patience
_ROOT_SECONDS = 1e-5  # of an integer program, for each entry; the two are rough, and matter only with no time limit
_ITERATION_SECONDS = 1e-4


class _Programs:
    """A column for each literal. A row applies if all the suspects behind it do, and else its limits are lifted."""

    def __init__(self, rows: HardRows, suspect_count: int) -> None:
        self._rows, count, lengths = rows, int(rows.first[-1]), np.diff(rows.nogoods.start)
        self._linear, self._integer = highspy.Highs(), highspy.Highs()
        for highs in (self._linear, self._integer):
            highs.setOptionValue("output_flag", False)
            highs.setOptionValue("threads", 1)
            highs.addVars(count, np.zeros(count), np.ones(count))
        self._linear.setOptionValue("presolve", "off")  # or there would be no dual ray
        self._integer.changeColsIntegrality(count, np.arange(count, dtype=np.int32), np.ones(count, np.uint8))
        self._behind = scipy.sparse.csr_array((0, suspect_count))  # [rows, suspects]
        self._lower = self._upper = np.zeros(0)
        self._seconds = 0.0

        alone, variables = scipy.sparse.eye_array(suspect_count, format="csr"), len(rows.first) - 1
        one_value = membership(rows.first, np.arange(count), count)
        loads = membership(*rows.sums, count)
        loads.data *= rows.amounts
        self._add(one_value, 1, 1, scipy.sparse.csr_array((variables, suspect_count)))
        self._add(membership(*rows.nogoods, count), -np.inf, lengths - 1, alone[rows.nogood_suspects])
        self._add(loads, rows.low, rows.high, alone[rows.sum_suspects])
        self._pairs = rows.nogoods.literals[rows.nogoods.start[:-1][lengths == 2, None] + np.arange(2)]
        self._behind_pairs = alone[rows.nogood_suspects[lengths == 2]]

    def _add(
        self, rows: scipy.sparse.csr_array, low: Int64s | float, high: Int64s | float, behind: scipy.sparse.csr_array
    ) -> None:
        lower, upper = np.full(rows.shape[0], low, float), np.full(rows.shape[0], high, float)
        for highs in (self._linear, self._integer):
            add_rows(highs, rows, lower, upper)
        self._lower, self._upper = np.append(self._lower, lower), np.append(self._upper, upper)
        self._behind = scipy.sparse.vstack([self._behind, behind], format="csr")

    def _add_cliques(self, cliques: list[Clique], pair_applies: Bools) -> None:
        rows, pairs = membership(*as_sets(cliques), int(self._rows.first[-1])), self._pairs[pair_applies]
        pairs_inside = rows[:, pairs[:, 0]].multiply(rows[:, pairs[:, 1]])
        self._add(rows, -np.inf, 1, pairs_inside @ self._behind_pairs[pair_applies])

    def _status(self, highs: highspy.Highs, suspects: Bools) -> highspy.HighsModelStatus:
        applies = self._behind @ ~suspects == 0
        lower, upper = np.where(applies, self._lower, -np.inf), np.where(applies, self._upper, np.inf)
        highs.changeRowsBounds(len(applies), np.arange(len(applies), dtype=np.int32), lower, upper)
        highs.run()
        self._seconds += 1e-3 + _ITERATION_SECONDS * max(highs.getInfo().simplex_iteration_count, 0)
        return highs.getModelStatus()

    def _core_by_counting(self, suspects: Bools, patience: int) -> Bools | None:
        """Add cliques until the linear program is infeasible. The rows of its dual ray are then the cause."""
        self._linear.setOptionValue("simplex_iteration_limit", _ITERATIONS * patience)
        pair_applies = self._behind_pairs @ suspects > 0
        conflicts = Conflicts(self._pairs[pair_applies], self._rows.first, 0)
        status = self._status(self._linear, suspects)
        for _ in range(_CLIQUE_ROUNDS * patience):
            chances = np.array(self._linear.getSolution().col_value)
            if status != Status.kOptimal or not (cliques := conflicts.broken_cliques(chances)):
                break
            self._add_cliques(cliques, pair_applies)
            status = self._status(self._linear, suspects)
        self._seconds += CLIQUE_VISIT_SECONDS * conflicts.visits
        if status != Status.kInfeasible:
            return None
        core = suspects & (np.abs(self._linear.getDualRay()[2]) @ self._behind > 0)
        return core if self._status(self._linear, core) == Status.kInfeasible else suspects

    def verdict(self, question: Question) -> Verdict:
        suspects, self._seconds = question.suspects, 0.0
        if (core := self._core_by_counting(suspects, question.patience)) is not None:
            return Verdict(self._seconds, core)
        self._integer.setOptionValue("mip_max_nodes", _NODES * question.patience)
        status = self._status(self._integer, suspects)
        seconds = self._seconds + _ROOT_SECONDS * self._integer.getNumNz() * suspects.mean()
        if status != Status.kOptimal:
            return Verdict(seconds, suspects if status == Status.kInfeasible else None)
        holds = np.array(self._integer.getSolution().col_value) > 0.5
        return Verdict(seconds, values=self._rows.values_of(holds))


def serve(rows: HardRows, report: Report) -> None:
    question = report(Verdict(0.0))
    programs = _Programs(rows, len(question.suspects))
    while True:
        question = report(programs.verdict(question))
