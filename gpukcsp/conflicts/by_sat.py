"""CaDiCaL decides on the nogoods, with an assumption for each suspect. This runs in a child process."""

import itertools

import numpy as np
from pysat.solvers import Solver

from gpukcsp.conflicts.messages import HardRows, Report, Verdict
from gpukcsp.layouts.cnf import literal_codes
from gpukcsp.runtime.sat import encoding_seconds, sat_seconds

_CONFLICTS = 20_000  # for each question, times its patience


def serve(rows: HardRows, report: Report) -> None:
    """No clause keeps a variable from two values, since any one of its true values breaks no nogood."""
    codes = literal_codes(np.diff(rows.first))
    first_selector, solver = int(codes.max(initial=0)) + 1, Solver(name="cadical195")
    for begin, end in itertools.pairwise(rows.first.tolist()):
        solver.add_clause(codes[begin:end].tolist())
    negations, selectors = (-codes[rows.nogoods.literals]).tolist(), (first_selector + rows.nogood_suspects).tolist()
    for (begin, end), selector in zip(itertools.pairwise(rows.nogoods.start.tolist()), selectors, strict=True):
        solver.add_clause([*negations[begin:end], -selector])

    question, reported = report(Verdict(encoding_seconds(len(negations) + len(codes)))), 0.0
    for calls in itertools.count(1):
        solver.conf_budget(_CONFLICTS * question.patience)
        assumptions = first_selector + np.arange(len(question.suspects))
        is_satisfiable = solver.solve_limited(np.where(question.suspects, assumptions, -assumptions).tolist())
        counts, core, values = solver.accum_stats(), None, None
        if is_satisfiable:
            values = rows.values_of((np.array(solver.get_model())[np.abs(codes) - 1] > 0) == (codes > 0))
        elif is_satisfiable is not None:
            core = question.suspects & np.isin(assumptions, solver.get_core())
        seconds = sat_seconds(calls, counts["conflicts"], counts["propagations"])
        question, reported = report(Verdict(seconds - reported, core, values)), seconds
