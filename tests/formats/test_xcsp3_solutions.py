"""Other solvers' XCSP3 solutions, and the lines that the competitions ask of ours."""

import io

import numpy as np
import pytest
from texts import read, xcsp

import gpukcsp
from gpukcsp.formats import native
from gpukcsp.formats.solutions import competition_text

WITH_HOLES = xcsp(
    '<array id="x" size="[4]"><domain for="x[0] x[2]">5 6</domain></array><var id="idle">7 8</var>',
    "<intension>lt(x[0],x[2])</intension>",
)


def solution(problem, names, values):
    text = f"s SATISFIABLE\nv <instantiation id='sol1' type='solution'> <list> {names} </list> "
    return gpukcsp.read_solution(problem, io.StringIO(f"{text}<values> {values} </values> </instantiation>"))


@pytest.mark.parametrize(
    ("names", "values", "idle"),
    [
        ("x[] idle", "5 * 6 * 8", 8),
        ("x[] idle", "5 6 8", 8),
        ("x[0..1] x[2] idle", "5 * 6 *", 7),
        ("x[]", "5 * 6 *", 7),
        ("x[2] x[0]", "6 5", 7),
    ],
)
def test_holes_and_unconstrained_variables_may_be_listed_or_left_out(names, values, idle):
    assert solution(read("p.xml", WITH_HOLES), names, values) == {"x[0]": 5, "x[2]": 6, "idle": idle}


def test_compact_lists_still_work_once_the_problem_is_saved_as_json():
    problem = read("p.json", native.dumps(read("p.xml", WITH_HOLES)))
    assert solution(problem, "x[] idle", "5 6 8") == {"x[0]": 5, "x[2]": 6, "idle": 8}


@pytest.mark.parametrize(
    ("names", "values", "cause"),
    [
        ("x[0] idle", "5 7", r"no value for variable 'x\[2\]'"),
        ("x[]", "5 6 * *", r"'x\[1\]' has no domain"),
        ("x[]", "5 * 6", "one whole number for each"),
        ("y[]", "5", "unknown variable"),
    ],
)
def test_a_solution_that_does_not_fit_is_refused(names, values, cause):
    with pytest.raises(gpukcsp.InputError, match=cause):
        solution(read("p.xml", WITH_HOLES), names, values)


def test_any_bound_above_zero_refutes_a_csp_and_only_a_solution_is_printed():
    problem, values = read("p.xml", WITH_HOLES), np.zeros(3, int)
    assert competition_text(problem, values, 12, "feasible", 10)[0] == "o 12\ns UNSATISFIABLE\n"
    assert competition_text(problem, values, 12, "feasible", 0)[0] == "o 12\ns UNKNOWN\n"
    colouring = "".join(f"<intension>ne(x[{u}],x[{v}])</intension>" for u in range(30) for v in range(u) if u * v % 3)
    problem = read("p.xml", xcsp('<array id="x" size="[30]">0..2</array>', colouring + "<intension>0</intension>"))
    result = gpukcsp.solve(problem, samples=8, seed=1, sdp="none", polish=False)
    assert result.status == "feasible" and result.competition() == (f"o {result.objective}\ns UNSATISFIABLE\n", None)


def test_a_variable_that_stands_only_in_a_sum_needs_a_value():
    total = "<sum><list>x[]</list><condition>(eq,3)</condition></sum>"
    with pytest.raises(gpukcsp.InputError, match=r"no value for variable 'x\[2\]'"):
        solution(read("p.xml", xcsp('<array id="x" size="[3]">0..2</array>', total)), "x[0] x[1]", "1 2")
