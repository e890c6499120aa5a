"""Adding to a problem that exists."""

import itertools
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import same_score, wild_sums
from samples import SAMPLES, options
from texts import read, scores

import gpukcsp
from gpukcsp import InputError, ProblemBuilder

MINIMAX = (
    '<instance format="XCSP3" type="COP"><variables><array id="x" size="[3]">0..2</array></variables>'
    '<constraints><sum id="total"><list>x[]</list><condition>(ge,2)</condition></sum></constraints>'
    '<objectives><minimize type="maximum">x[]</minimize></objectives></instance>'
)
FILES = [(suffix, content) for suffix, content in SAMPLES.items()] + [("xml", MINIMAX)]


@pytest.mark.parametrize(("suffix", "content"), FILES, ids=[*SAMPLES, "a hidden variable"])
def test_a_file_keeps_its_scores_and_names_and_the_additions_come_on_top(suffix, content, tmp_path):
    problem = read(f"p.{suffix}", content, **options(suffix))
    before, builder = scores(problem), ProblemBuilder.from_problem(problem)
    assert scores(builder.build()) == before

    first, value = problem.names[0], problem.domain(0)[1]
    builder.add_variable("new", ["no", "yes"])
    builder.add_scores([first, "new"], {(value, "yes"): -2}, name="bonus")
    builder.add_count([first, "new"], [value, "yes"], low=1, hard=True, name="either")
    larger, count = builder.build(), problem.constraint_count
    assert list(larger.names) == [*problem.names, "new"] and scores(problem) == before
    names = [*map(problem.constraint_name, range(count)), "bonus", "either"]
    assert list(map(larger.constraint_name, range(larger.constraint_count))) == names
    for values, new in itertools.product(itertools.product(*map(range, problem.sizes)), range(2)):
        objective, violations = problem.score(values)
        expected = (objective - 2 * (values[0] == 1 and new), violations + (values[0] != 1 and not new))
        assert larger.score([*values, new]) == pytest.approx(expected, rel=1e-15)

    gpukcsp.write(larger, tmp_path / "larger.json")
    assert scores(gpukcsp.read(tmp_path / "larger.json")) == scores(larger)


@given(st.integers(0, 2**32), st.integers(0, 5))
def test_a_problem_scores_the_same_if_it_is_built_in_two_goes(seed, cut):
    plain = wild_sums(seed)
    builder = ProblemBuilder.from_problem(
        replace(plain, constraints=plain.constraints[:cut], sums=plain.sums[:1]).build()
    )
    problem = replace(plain, constraints=plain.constraints[cut:], sums=plain.sums[1:]).added_to(builder).build()
    for values in plain.assignments():
        assert same_score(problem.score(values), plain.score(values))


def test_the_limit_on_the_total_and_the_format_stay_until_a_variable_is_added():
    builder = ProblemBuilder.from_problem(read("p.wcsp", "p 1 2 1 10\n2\n1 0 0 1\n1 6"))
    builder.add_scores(["0"], [4, 4])
    assert (scores(builder.build()), builder.build().format) == ([(4, 0), (10, 1)], "wcsp")
    with pytest.raises(InputError, match="already used"):
        builder.add_variable("0", 2)
    builder.add_variable("1", 2)
    assert builder.build().format == "json"
