"""A solve goes on without the solvers that run in child processes, and says what it lost."""

import json
import sys

import pytest
from oracle import check_against_enumeration, pigeonhole, random_plain
from processes import run

import gpukcsp


@pytest.fixture
def no_interpreter(monkeypatch):
    monkeypatch.setattr(sys, "executable", None)


def test_a_solve_goes_on_without_its_provers(no_interpreter):
    result = gpukcsp.solve(pigeonhole(9).build(), samples=64, seed=1, engines="annealing")
    assert (result.status, result.hard_violations) == ("unknown", 1)
    assert any("the method sat failed" in warning and "sys.executable" in warning for warning in result.warnings)


def test_the_low_rank_solver_takes_the_place_of_scs(no_interpreter):
    plain = random_plain(1)
    result = gpukcsp.solve(plain.build(), samples=64, seed=1, sdp="scs", polish=False)
    check_against_enumeration(plain, result)
    assert result.relaxation.solver == "lowrank" and any("SCS, which failed" in it for it in result.warnings)


def test_without_python_sat_a_solve_gives_its_answer_and_one_warning(tmp_path):
    pigeons = [[9 * pigeon + hole + 1 for hole in range(9)] for pigeon in range(10)]
    hard = pigeons + [[-a, -b] for hole in zip(*pigeons, strict=True) for a in hole for b in hole if a < b]
    (tmp_path / "p.wcnf").write_text("".join(f"h {' '.join(map(str, it))} 0\n" for it in hard) + "2 1 0\n3 -2 11 0\n")
    without = [sys.executable, "-c", "import sys; sys.modules['pysat'] = None; import gpukcsp.cli as c; c.main()"]
    options = ("--samples", 64, "--seed", 1, "--engines", "weighting", "--json")
    result = json.loads(run("solve", tmp_path / "p.wcnf", *options, status=3, command=without).stdout)
    (warning,) = result["warnings"]
    assert result["hard_violations"] == 1 and "python-sat" in warning
