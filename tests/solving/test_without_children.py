"""A solve goes on without the solvers that run in child processes, and says what it lost."""

import sys

import pytest
from oracle import check_against_enumeration, pigeonhole, random_plain

import gpukcsp


@pytest.fixture
def no_interpreter(monkeypatch):
    monkeypatch.setattr(sys, "executable", None)


def test_a_solve_goes_on_without_its_provers(no_interpreter):
    result = gpukcsp.solve(pigeonhole(9).build(), samples=64, seed=1, engines="annealing")
    assert (result.status, result.hard_violations) == ("unknown", 1)
    assert any("the sat prover failed" in warning and "sys.executable" in warning for warning in result.warnings)


def test_the_low_rank_solver_takes_the_place_of_scs(no_interpreter):
    plain = random_plain(1)
    result = gpukcsp.solve(plain.build(), samples=64, seed=1, sdp="scs", polish=False)
    check_against_enumeration(plain, result)
    assert result.relaxation.solver == "lowrank" and any("SCS, which failed" in it for it in result.warnings)
