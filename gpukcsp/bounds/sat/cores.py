"""Bounds from unsatisfiable cores, by python-sat's RC2. Its proofs are taken on trust."""

import math

from pysat.examples.rc2 import RC2Stratified
from pysat.formula import WCNF

from gpukcsp.bounds.network import FORBIDDEN, Network, Proof
from gpukcsp.bounds.sat.encoding import Encoding
from gpukcsp.bounds.sat.meter import Meter, Report
from gpukcsp.runtime import costs


class _SlicedCores(RC2Stratified):
    """RC2, which pauses to report its bound, and the model at the end of each level of weights."""

    def __init__(self, encoding: Encoding, report: Report) -> None:
        self._encoding, self._unit = encoding, math.gcd(*(cost for _, cost in encoding.soft)) or 1
        formula = WCNF()
        formula.nv, formula.hard = encoding.top, encoding.hard
        formula.soft = [clause for clause, _ in encoding.soft]
        formula.wght = [cost // self._unit for _, cost in encoding.soft]
        super().__init__(formula, solver="glucose3", adapt=True, exhaust=True, minz=True)
        self._meter, self._may_give_up = Meter(self.oracle, report), False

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
