"""A clause or a table that can never hold is violated, loses its weight, and has probability 0."""

import pytest

import gpukcsp

CANNOT_HOLD = {
    "wcnf": ("7 0\n1 1 0", 7),
    "gset": ("2 2\n1 1 7\n1 2 1", 7),
    "xml": (
        '<instance format="XCSP3"><variables><var id="x">0 1</var></variables><constraints>'
        "<extension><list>x</list><conflicts>0 1</conflicts></extension></constraints></instance>",
        1,
    ),
}


def check(problem, weight, folder):
    gpukcsp.write(problem, folder / "again.json")
    values = [0] * problem.variable_count
    for same in (problem, gpukcsp.read(folder / "again.json")):
        assert same.score(values) == problem.score(values)
        assert same.violated(values)[0] == {"index": 0, "name": "c0", "hard": False, "lost": weight}
        table = gpukcsp.estimate(same, gpukcsp.relax(same, sdp="none"), "gaussian", 100, 1, rare=True)
        assert (table.hits[0], table.probability[0], table.random[0]) == (0, 0, 0)


@pytest.mark.parametrize("suffix", CANNOT_HOLD)
def test_in_a_file(suffix, tmp_path):
    content, weight = CANNOT_HOLD[suffix]
    (tmp_path / f"p.{suffix}").write_text(content)
    check(gpukcsp.read(tmp_path / f"p.{suffix}"), weight, tmp_path)


@pytest.mark.parametrize("sense", ["max", "min"])
@pytest.mark.parametrize("rows", [{"allowed": []}, {"forbidden": [[0], [1]]}], ids=str)
def test_in_the_builder(sense, rows, tmp_path):
    builder = gpukcsp.ProblemBuilder(sense)
    builder.add_variable("x", 2)
    builder.add_table(["x"], weight=2.5, **rows)
    check(builder.build(), 2.5, tmp_path)


def test_a_conjunction_that_contradicts_itself(tmp_path):
    check(gpukcsp.Problem.from_clauses([2], [[0, 0]], [[0, 1]], [3]), 3, tmp_path)


def test_what_is_best_left_unsatisfied_is_not_violated():
    assert gpukcsp.Problem.from_clauses([2], [[0, 0]], [[0, 1]], [-3]).violated([0]) == []
