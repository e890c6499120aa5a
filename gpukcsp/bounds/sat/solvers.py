"""PySAT's solvers, in slices. They hold the GIL, so they run in a child process. Their proofs are taken on trust."""

import itertools
import math
from collections.abc import Callable, Iterator

from pysat.examples.rc2 import RC2Stratified
from pysat.formula import WCNF
from pysat.solvers import Solver

from gpukcsp.bounds.network import FORBIDDEN, Network, Proof
from gpukcsp.bounds.sat.encoding import Encoding
from gpukcsp.runtime import costs
from gpukcsp.search.propagation.walk import hopeful_solver

Report = Callable[[Proof], None]


class _Meter:
    """Reports whenever a slice's worth of modelled work has been done."""

    def __init__(self, solver: Solver, report: Report) -> None:
        self._solver, self._report, self._calls, self._reported = solver, report, 0, 0.0

    def _seconds(self) -> float:
        counts = self._solver.accum_stats()
        return costs.sat_seconds(self._calls, counts["conflicts"], counts["propagations"]) - self._reported

    def after_call(self, least_loss: int | None) -> None:
        self._calls += 1
        if self._seconds() > costs.PROVING_SLICE_SECONDS:
            self.report(Proof(0, least_loss))

    def report(self, proof: Proof) -> None:
        seconds = self._seconds()
        self._reported += seconds
        self._report(proof._replace(seconds=seconds))


def satisfy(network: Network, report: Report) -> None:
    """CaDiCaL on the hard constraints alone."""
    encoding = Encoding(network, only_hard=True)
    if encoding.constant >= FORBIDDEN:
        report(Proof(0, FORBIDDEN))
        return
    for solver, meter in _turns(encoding, report):
        solver.conf_budget(costs.SATISFYING_SLICE_CONFLICTS)
        satisfiable = solver.solve_limited()
        meter.after_call(None)
        if satisfiable is not None:
            meter.report(Proof(0, None, encoding.values_of(solver.get_model())) if satisfiable else Proof(0, FORBIDDEN))
            return


def _turns(encoding: Encoding, report: Report) -> Iterator[tuple[Solver, _Meter]]:
    """Most files can be satisfied. After a while the default settings, which refute better, get every other turn."""
    solver = hopeful_solver()
    solver.append_formula(encoding.hard)
    hopeful = solver, _Meter(solver, report)
    yield from [hopeful] * costs.HOPEFUL_SLICES
    solver = Solver(name="cadical195", bootstrap_with=encoding.hard)
    yield from itertools.cycle([(solver, _Meter(solver, report)), hopeful])


class _SlicedCores(RC2Stratified):
    """RC2, which pauses to report its bound, and the model at the end of each level of weights."""

    def __init__(self, encoding: Encoding, report: Report) -> None:
        self._encoding, self._unit = encoding, math.gcd(*(cost for _, cost in encoding.soft)) or 1
        formula = WCNF()
        formula.nv, formula.hard = encoding.top, encoding.hard
        formula.soft = [clause for clause, _ in encoding.soft]
        formula.wght = [cost // self._unit for _, cost in encoding.soft]
        super().__init__(formula, solver="glucose3", adapt=True, exhaust=True, minz=True)
        self._meter, self._may_give_up = _Meter(self.oracle, report), False

    @property
    def least_loss(self) -> int:
        return self._encoding.constant + self._unit * self.cost

    def _call_oracle(self, assumptions: list[int], expect_interrupt: bool = False) -> bool | None:
        while True:
            if not self._may_give_up:
                self.oracle.conf_budget(costs.CORE_SLICE_CONFLICTS)
            satisfiable = self.oracle.solve_limited(assumptions)
            self._meter.after_call(self.least_loss)
            if satisfiable is not None or self._may_give_up:
                return satisfiable

    def minimize_core(self) -> None:
        self._may_give_up = True  # it sets a budget of its own
        super().minimize_core()
        self._may_give_up = False

    def finish_level(self) -> None:
        self._report_model()
        super().finish_level()

    def _report_model(self) -> None:
        self._meter.report(Proof(0, self.least_loss, self._encoding.values_of(self.oracle.get_model() or [])))

    def run(self) -> None:
        if not self._call_oracle([]):
            self._meter.report(Proof(0, FORBIDDEN))
            return
        self._report_model()
        if self._encoding.soft and self.compute() is not None:
            self._report_model()


def find_cores(network: Network, report: Report) -> None:
    """Each set of soft clauses that cannot all hold raises the bound."""
    encoding = Encoding(network, only_hard=False)
    if encoding.constant >= FORBIDDEN:
        report(Proof(0, FORBIDDEN))
    else:
        _SlicedCores(encoding, report).run()
