"""Weights that trouble floating point give no false bound and no false proof, from any solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Plain, check_solve, random_vectors, wild_plain

import gpukcsp
from gpukcsp import Relaxation
from gpukcsp.problem.ranking import rank
from gpukcsp.solving.incumbent import Incumbent

pytestmark = pytest.mark.usefixtures("without_enumeration")

SEEDS = st.integers(0, 2**48)
CANCELLING = Plain(
    [4, 2],
    [
        ([0], {(0,): 9007199254740947, (1,): 9007199254740961, (2,): 9007199254741009, (3,): 9007199254740993}, None),
        ([1], {(0,): -9007199254741006, (1,): -9007199254741051}, None),
    ],
)


@pytest.mark.parametrize("sdp", ["pairwise", "lowrank", "scs", "none"])
def test_vast_scores_that_cancel_leave_a_true_and_tight_bound(sdp):
    assert 3 <= gpukcsp.relax(CANCELLING.build(), sdp=sdp).bound < 3.5


@pytest.mark.parametrize("sdp", ["pairwise", "lowrank", "none"])
@given(SEEDS, st.booleans())
def test_a_solve_is_true(sdp, seed, polish):
    check_solve(wild_plain(seed, arity=2 if sdp == "pairwise" else 3), sdp=sdp, polish=polish)


@given(SEEDS)
def test_a_solve_from_arbitrary_vectors_is_true(seed):
    plain = wild_plain(seed)
    problem = plain.build()
    check_solve(
        plain, relaxation=Relaxation.from_vectors(problem, *random_vectors(problem, 4, seed, 0.1)), polish=False
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_solve_by_scs_is_true(seed):
    check_solve(wild_plain(seed), sdp="scs", polish=False)


def test_a_whole_weight_stays_exact_beside_a_fraction(tmp_path):
    problem = gpukcsp.Problem.from_clauses([2], [[0]] * 3, [[1]] * 3, [2**53 + 1, -(2**53), 0.5])
    gpukcsp.write(problem, tmp_path / "problem.json")
    assert problem.score([1]) == gpukcsp.read(tmp_path / "problem.json").score([1]) == (1.5, 0)


def test_a_stored_bound_that_was_rounded_before_it_cancelled_proves_nothing_false(tmp_path):
    problem, path = CANCELLING.build(), tmp_path / "relaxation.npz"
    gpukcsp.relax(problem, sdp="pairwise").save(path)
    arrays = {name: array for name, array in np.load(path).items() if name != "exact_offset"}
    np.savez(path, **{**arrays, "bound": 2.0000001})
    assert gpukcsp.solve(problem, relaxation=path, samples=1, polish=False).bound >= 3


@pytest.mark.parametrize("tables", [[([1], {(0,): -6e31}, 0)], [([1], {(1,): 1e30}, 0), ([1], {(0,): -2e30}, -1e30)]])
def test_a_vast_weight_elsewhere_does_not_make_a_poor_answer_optimal(tables):
    problem = Plain([2, 2], [([0], {(0,): 11.5, (1,): 67.5}, 0), *tables]).build()
    incumbent = Incumbent(problem, 1, None, 0.0)
    incumbent.allow_round_off(rank(problem))
    incumbent.offer(np.array([0, 1]), "initial")
    incumbent.tighten(problem.score([1, 1]).objective, "sdp")
    assert incumbent.status == "feasible"
