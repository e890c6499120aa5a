"""Bounds from unsatisfiable cores, by python-sat's RC2. Its proofs are taken on trust.

RC2 is one of python-sat's examples, and changes often. So it is sliced through the public interface of its SAT solver,
and the few methods that are overridden must exist.
"""

import math
import sys
from collections.abc import Callable, Sequence

from pysat.examples.rc2 import RC2Stratified
from pysat.formula import WCNF
from pysat.solvers import Solver

from gpukcsp.bounds.sat.meter import Meter, Report
from gpukcsp.bounds.shift import Proof
from gpukcsp.layouts.cnf import Encoding
from gpukcsp.layouts.network import FORBIDDEN, Network

CORE_SLICE_CONFLICTS = 2000
_OVERRIDDEN = ("adapt_am1", "next_level", "finish_level")
AT_MOST_ONE_GROUP = 2048  # soft clauses among which RC2 seeks at-most-ones at once, in quadratic time


def _solver_name() -> str:
    """Glucose gives the best bounds, though it looks at its budget only when it restarts.

    On Windows python-sat sets just the lower 32 bits of a budget, and only CaDiCaL ignores the others.
    """
    return "cadical195" if sys.platform == "win32" else "glucose3"


class _SlicedSolver:
    """Takes the place of RC2's SAT solver. It searches a slice at a time, and calls `after_call` after each."""

    def __init__(self, solver: Solver, after_call: Callable[[bool], None]) -> None:
        self._solver, self._after_call = solver, after_call
        self._give_up_at = math.inf  # in conflicts since the start

    def __getattr__(self, name: str) -> object:
        return getattr(self._solver, name)

    def _conflicts(self) -> int:
        return self._solver.accum_stats()["conflicts"]

    def conf_budget(self, budget: int = -1) -> None:
        """Set a budget for all later calls together; -1 lifts it."""
        self._give_up_at = self._conflicts() + budget if budget > 0 else math.inf

    def solve(self, assumptions: Sequence[int] = ()) -> bool | None:
        self.conf_budget(-1)
        return self.solve_limited(assumptions)

    def solve_limited(self, assumptions: Sequence[int] = (), expect_interrupt: bool = False) -> bool | None:
        while True:
            self._solver.conf_budget(max(1, min(CORE_SLICE_CONFLICTS, self._give_up_at - self._conflicts())))
            satisfiable = self._solver.solve_limited(assumptions)
            self._after_call(True)
            if satisfiable is not None or self._conflicts() >= self._give_up_at:
                return satisfiable

    def propagate(self, assumptions: Sequence[int] = (), phase_saving: int = 0) -> tuple[bool, list[int]]:
        implied = self._solver.propagate(assumptions, phase_saving)
        self._after_call(False)
        return implied


class _SlicedCores(RC2Stratified):
    """RC2, which pauses to report its bound, and the model at the end of each level of weights."""

    levl: int | None
    sels: list[int]

    def __init__(self, encoding: Encoding, report: Report) -> None:
        self._encoding, self._unit = encoding, math.gcd(*(cost for _, cost in encoding.soft)) or 1
        formula = WCNF()
        formula.nv, formula.hard = encoding.top, encoding.hard
        formula.soft = [clause for clause, _ in encoding.soft]
        formula.wght = [cost // self._unit for _, cost in encoding.soft]
        super().__init__(formula, solver=_solver_name(), adapt=True, exhaust=True, minz=True)
        self._meter = Meter(self.oracle, report)
        self.oracle: Solver = _SlicedSolver(self.oracle, self._after_call)

    @property
    def least_loss(self) -> int:
        return self._encoding.constant + self._unit * self.cost

    def _after_call(self, searched: bool) -> None:
        self._meter.after_call(self.least_loss, len(self.sels) + len(self.sums), searched)

    def adapt_am1(self) -> None:
        """In groups, since RC2 takes time in the square of their size, with no call of the solver to pause at."""
        selectors, adapted = self.sels, []
        for first in range(0, len(selectors), AT_MOST_ONE_GROUP):
            self.sels = selectors[first : first + AT_MOST_ONE_GROUP]
            self.sels_set = set(self.sels)
            super().adapt_am1()
            adapted += self.sels
        self.sels, self.sels_set = adapted, set(adapted)

    def next_level(self) -> None:
        """The level that RC2 would choose, in linear time; it takes the square of the number of distinct weights.

        A level ends at a weight that outweighs all lighter clauses together, or where those share few weights.
        """
        assert self.levl is not None
        weights, level = self.blop, self.levl
        lighter_count = sum(len(self.wstr[weight]) for weight in weights[level + 1 :])
        lighter_sum = sum(weight * len(self.wstr[weight]) for weight in weights[level + 1 :])
        for lighter_weights in range(len(weights) - level - 1, 0, -1):
            if weights[level] > lighter_sum > 0 or lighter_count / lighter_weights > self.sdiv:
                break
            level += 1
            lighter_count -= len(self.wstr[weights[level]])
            lighter_sum -= weights[level] * len(self.wstr[weights[level]])
        self.levl = level if level < len(weights) else None

    def finish_level(self) -> None:
        self._report_model()
        super().finish_level()

    def _report_model(self) -> None:
        self._meter.report(Proof(0, self.least_loss, self._encoding.values_of(self.oracle.get_model() or [])))

    def run(self) -> None:
        if not self.oracle.solve():
            self._meter.report(Proof(0, FORBIDDEN))
            return
        self._report_model()
        if self._encoding.soft and self.compute() is not None:
            self._report_model()


def find_cores(network: Network, report: Report) -> None:
    """Each set of soft clauses that cannot all hold raises the bound."""
    if missing := [name for name in _OVERRIDDEN if not hasattr(RC2Stratified, name)]:
        raise ImportError(f"this release of python-sat has no RC2Stratified.{missing[0]}; 1.9.dev24 has it")
    encoding = Encoding(network, only_hard=False)
    if encoding.constant >= FORBIDDEN:
        report(Proof(0, FORBIDDEN))
    else:
        _SlicedCores(encoding, report).run()
