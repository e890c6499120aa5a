"""The provers in a solve, the gap, and who proved the bound."""

import itertools
import json
import os
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import (
    Plain,
    check_against_enumeration,
    cut_problem,
    hard_to_prove,
    independent_set,
    pigeonhole,
    random_plain,
)
from provers import any_plain

import gpukcsp
from gpukcsp import InputError
from gpukcsp.bounds.sat import prover as sat
from gpukcsp.runtime.children import ChildFailed
from gpukcsp.search import engines
from gpukcsp.solving import subproblems

pytestmark = pytest.mark.usefixtures("without_enumeration")


@pytest.fixture
def annealing_alone(monkeypatch):
    """It proves nothing, and presolve is off, so every proof is a prover's."""
    monkeypatch.setattr(engines, "priors_of", lambda *_: {"annealing": 1})
    monkeypatch.setattr("gpukcsp.solving.stages.preparing.LEAST_PRESOLVE_GAIN", 1)


def torus(side, seed):
    random = np.random.default_rng(seed)
    cells = itertools.product(range(side), repeat=2)
    edges = [
        (side * x + y, other) for x, y in cells for other in (side * x + (y + 1) % side, (x + 1) % side * side + y)
    ]
    return Plain(
        [2] * side**2, [(list(it), dict.fromkeys([(0, 1), (1, 0)], int(random.choice([-1, 1]))), 0) for it in edges]
    )


@pytest.mark.parametrize(
    "options", [{"samples": 64}, {"time_limit": 60, "threads": 1}, {"time_limit": 60, "threads": 2}]
)
def test_the_run_ends_when_a_provers_bound_meets_the_answer(options, annealing_alone):
    problem = torus(8, 1).build()
    result = gpukcsp.solve(problem, seed=1, **options)
    assert (result.status, result.stopped, result.gap) == ("optimal", "optimal", 0)
    assert result.bound_by in ("buckets", "sat") and result.relaxation.bound > result.objective + 1


@pytest.mark.parametrize(
    "options", [{"samples": 64}, {"time_limit": 60, "sdp": "none"}, {"samples": 64, "polish": False}]
)
def test_the_sat_solver_proves_infeasibility(options, annealing_alone, monkeypatch):
    monkeypatch.setattr("gpukcsp.bounds.buckets.prover.BUCKETS_SET_UP_SHARE", 0)  # or mini-buckets would be first
    result = gpukcsp.solve(pigeonhole(6).build(), seed=1, **{"sdp": "lowrank", **options})
    assert (result.status, result.bound_by, result.gap) == ("infeasible", "sat", None)


def test_the_sat_solver_satisfies_what_local_search_does_not(annealing_alone, monkeypatch):
    chain = [([u, u + 1], {(value, value): 0 for value in range(3)}, None) for u in range(4999)]
    problem = Plain([3] * 5000, chain).build()
    assert gpukcsp.solve(problem, samples=64, seed=1, sdp="none").status == "optimal"

    def dies(*_):
        raise ChildFailed("killed")

    monkeypatch.setattr(sat, "reports_of_child", dies)
    result = gpukcsp.solve(problem, samples=64, seed=1, sdp="none")
    assert result.status == "unknown" and "the method sat failed" in result.warnings[0]


@pytest.mark.parametrize(
    "options", [{"threads": 1, "time_limit": 600}, {"threads": 2, "time_limit": 600}, {"samples": 8}]
)
def test_an_interrupt_ends_a_sat_solver_that_would_run_for_ever(options, monkeypatch):
    began, real = threading.Event(), sat.reports_of_child
    monkeypatch.setattr(sat, "reports_of_child", lambda *given: (began.set(), real(*given))[1])
    result = gpukcsp.solve(pigeonhole(16).build(), seed=1, sdp="none", callback=lambda _: began.is_set(), **options)
    assert result.stopped == "interrupt" and result.hard_violations
    for thread in threading.enumerate():
        if thread.name.startswith("gpukcsp"):
            thread.join()
    with pytest.raises(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)


def test_an_untimed_run_with_provers_is_the_same_on_any_number_of_threads():
    random = np.random.default_rng(0)
    problem = independent_set(150, [random.permutation(150)[:2].tolist() for _ in range(1500)]).build()
    one, other = (gpukcsp.solve(problem, samples=64, seed=1, sdp="lowrank", threads=threads) for threads in (1, 3))
    assert one == other and one.assignment == other.assignment and one.bound < 75


@given(st.integers(0, 2**48))
def test_a_solve_that_prunes_at_every_chance_is_true(seed):
    plain = any_plain(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpukcsp.solving.stages.polishing.PRUNED_SHARE", 0.99)
        score, optimum = check_against_enumeration(plain, gpukcsp.solve(plain.build(), samples=4, seed=1, threads=1))
    assert score[1] == optimum[1]


@pytest.mark.parametrize("top", [1, 3])
def test_values_are_pruned_only_when_one_answer_is_wanted(top, monkeypatch, annealing_alone):
    plain, sizes, real = torus(4, 0), [], subproblems.Restriction
    plain.sizes = [6] * 16
    plain.constraints += [([u], {(0,): 100, (1,): 100}, 0) for u in range(16)]
    monkeypatch.setattr(
        subproblems, "Restriction", lambda whole, alive: (sizes.append(alive.sum()), real(whole, alive))[1]
    )
    result = gpukcsp.solve(plain.build(), samples=64, seed=1, top=top, sdp="lowrank")
    assert result.objective == 1600 + torus(4, 0).optimum()[0] <= result.bound
    assert sizes[:1] == ([32] if top == 1 else [])


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"samples": 8, "sdp": "none"}])
def test_the_free_bound_is_always_there(options):
    result = gpukcsp.solve(gpukcsp.generate(200, 4, 4, 4000, seed=1)[0], seed=1, **options)
    assert result.bound < 1500 and result.bound_by == "shifting"


def test_a_run_stops_at_a_gap():
    problem, seen = cut_problem(200, np.random.default_rng(0).integers(200, size=(1500, 2)).tolist()), []
    result = gpukcsp.solve(problem, time_limit=600, gap=0.1, seed=1, callback=seen.append)
    assert (result.stopped, result.status, result.bound_by) == ("gap", "feasible", "sdp")
    assert 0 < result.gap == (result.bound - result.objective) / result.objective <= 0.1
    assert (seen[0].gap, seen[0].bound_by, seen[-1].gap, seen[-1].bound_by) == (None, "trivial", result.gap, "sdp")
    assert json.loads(result.to_json()).items() >= {"gap": result.gap, "bound_by": "sdp"}.items()


def test_the_gap_of_an_objective_of_zero():
    problem = gpukcsp.Problem.from_clauses([50] * 30, [range(30)], [[7] * 30])
    assert gpukcsp.solve(problem, samples=1, scheme="random", polish=False, sdp="none", seed=1).gap is None
    assert gpukcsp.solve(random_plain(0, constraints=0).build(), samples=1).gap == 0


@pytest.mark.parametrize("gap", [-0.1, float("nan"), "5%"])
def test_a_gap_that_makes_no_sense_is_refused(gap):
    with pytest.raises(InputError, match="the gap"):
        gpukcsp.solve(hard_to_prove(), gap=gap)


def test_a_gap_that_is_small_only_beside_the_total_weight_is_no_reason_to_skip_the_sdp():
    problem = gpukcsp.generate(40, 12, 8, 600, planted=0.02, seed=1)[0]
    assert gpukcsp.solve(problem, samples=1000, seed=1, polish=False).relaxation.solver == "lowrank"
