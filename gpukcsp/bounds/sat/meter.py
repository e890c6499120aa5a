"""The modelled work of a SAT solver. The solvers hold the GIL, so they run in a child process, and report in slices."""

from collections.abc import Callable

from pysat.solvers import Solver

from gpukcsp.bounds.shift import Proof
from gpukcsp.runtime import costs
from gpukcsp.runtime.sat import sat_seconds

Report = Callable[[Proof], None]
ASSUMPTION_SECONDS = 5e-8  # for each of RC2's, around each call of its SAT solver


class Meter:
    """Reports whenever a slice's worth of modelled work has been done."""

    def __init__(self, solver: Solver, report: Report) -> None:
        self._solver, self._report = solver, report
        self._calls = self._assumptions = 0
        self._reported = 0.0

    def _seconds(self) -> float:
        counts = self._solver.accum_stats()
        solving = sat_seconds(self._calls, counts["conflicts"], counts["propagations"])
        return solving + ASSUMPTION_SECONDS * self._assumptions - self._reported

    def after_call(self, least_loss: int | None, assumptions: int = 0, searched: bool = True) -> None:
        """`assumptions` counts those that Python goes through around the call."""
        self._calls += searched
        self._assumptions += assumptions
        if self._seconds() > costs.PROVING_SLICE_SECONDS:
            self.report(Proof(0, least_loss))

    def report(self, proof: Proof) -> None:
        seconds = self._seconds()
        self._reported += seconds
        self._report(proof._replace(seconds=seconds))
