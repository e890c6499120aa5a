"""The linear program keeps light costs beside heavy ones, and its refutations are checked and used."""

import itertools
from random import Random

import highspy
import numpy as np
import pytest
import scipy.optimize
from oracle import independent_set
from provers import gain_bound_of, proofs_of, state_of
from texts import read

import gpukcsp
from gpukcsp.bounds import provers as methods
from gpukcsp.bounds.linear.program import LinearProgram
from gpukcsp.bounds.linear.simplex import _Simplex
from gpukcsp.bounds.shift import no_shift


@pytest.mark.parametrize("heavy", [10**3, 10**6, 10**9])
def test_light_costs_count_beside_heavy_ones(heavy):
    random, count = Random(1), 60
    weights = [random.randint(1, 9) for _ in range(count)]
    rows = [random.sample(range(count), 3) for _ in range(120)]
    clauses = [f"{heavy if at % 2 else 'h'} {a + 1} {b + 1} {c + 1} 0" for at, (a, b, c) in enumerate(rows)]
    state = state_of(read("p.wcnf", "\n".join(clauses + [f"{it} -{u + 1} 0" for u, it in enumerate(weights)])))
    covering = -np.array([[u in row for u in range(count)] for row in rows], float)
    expected = scipy.optimize.linprog(weights, covering, -np.ones(len(rows)), bounds=(0, 1)).fun
    assert -gain_bound_of(state, proofs_of("linear", state)) == np.ceil(expected - 1e-6) > 0


def pigeons_in_holes(pigeons, holes):
    places = [[holes * pigeon + hole + 1 for hole in range(holes)] for pigeon in range(pigeons)]
    apart = [[-a, -b] for hole in zip(*places, strict=True) for a, b in itertools.combinations(hole, 2)]
    return read("p.wcnf", "".join(f"h {' '.join(map(str, it))} 0\n" for it in places + apart) + "3 1 0\n5 -2 0")


def test_an_infeasible_program_is_a_proof():
    state = state_of(pigeons_in_holes(14, 13))
    assert gain_bound_of(state, proofs_of("linear", state)) is None
    state = state_of(pigeons_in_holes(13, 13))
    assert gain_bound_of(state, proofs_of("linear", state)) == 0


@pytest.mark.parametrize("options", [{"samples": 64}, {"time_limit": 600}])
def test_a_solve_refutes_what_the_sat_solver_cannot(options, monkeypatch):
    monkeypatch.setattr(methods._Pace, "has_stalled", lambda pace, *_: pace._trial_seconds < np.inf)
    result = gpukcsp.solve(pigeons_in_holes(14, 13), seed=1, **options)
    assert (result.status, result.bound_by) == ("infeasible", "shifting")


def test_a_ray_that_fails_the_check_proves_nothing(monkeypatch):
    state = state_of(pigeons_in_holes(5, 4))
    monkeypatch.setattr(LinearProgram, "refutation_of", lambda *_: no_shift(state.network))
    assert gain_bound_of(state, proofs_of("linear", state)) is not None


def test_a_solver_error_is_not_dropped(monkeypatch):
    monkeypatch.setattr(_Simplex, "run", lambda _: (highspy.HighsModelStatus.kSolveError, 0.0))
    with pytest.raises(RuntimeError, match="kSolveError"):
        proofs_of("linear", state_of(independent_set(3, [(0, 1)]).build()))
