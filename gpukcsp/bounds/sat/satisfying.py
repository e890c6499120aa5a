"""An assignment that keeps the hard constraints, or a refutation, which is taken on trust."""

import itertools
from collections.abc import Iterator

from pysat.solvers import Solver

from gpukcsp.bounds.sat.meter import Meter, Report
from gpukcsp.bounds.shift import Proof
from gpukcsp.layouts.cnf import Encoding
from gpukcsp.layouts.network import FORBIDDEN, Network

SATISFYING_SLICE_CONFLICTS = 30_000  # CaDiCaL begins its schedule afresh in each
HOPEFUL_SLICES = 3


def hopeful_solver() -> Solver:
    """CaDiCaL, set to look for a model more than for a refutation."""
    solver = Solver(name="cadical195")
    solver.configure({"stabilizeonly": 1, "inprocessing": 0})
    return solver


def satisfy(network: Network, report: Report) -> None:
    """CaDiCaL on the hard constraints alone."""
    encoding = Encoding(network, only_hard=True)
    if encoding.constant >= FORBIDDEN:
        report(Proof(0, FORBIDDEN))
        return
    for solver, meter in _turns(encoding, report):
        solver.conf_budget(SATISFYING_SLICE_CONFLICTS)
        satisfiable = solver.solve_limited()
        meter.after_call(None)
        if satisfiable is not None:
            meter.report(Proof(0, None, encoding.values_of(solver.get_model())) if satisfiable else Proof(0, FORBIDDEN))
            return


def _turns(encoding: Encoding, report: Report) -> Iterator[tuple[Solver, Meter]]:
    """Most files can be satisfied. After a while the default settings, which refute better, get every other turn."""
    solver = hopeful_solver()
    solver.append_formula(encoding.hard)
    hopeful = solver, Meter(solver, report)
    yield from [hopeful] * HOPEFUL_SLICES
    solver = Solver(name="cadical195", bootstrap_with=encoding.hard)
    yield from itertools.cycle([(solver, Meter(solver, report)), hopeful])
