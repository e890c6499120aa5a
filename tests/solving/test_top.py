"""The list of the best distinct assignments."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import hard_to_prove, random_plain
from provers import any_plain
from texts import BEYOND_TABLES, read, scores

import gpukcsp
from gpukcsp.runtime.budget import clock

pytestmark = pytest.mark.usefixtures("without_enumeration")


def test_top_lists_the_best_distinct_assignments():
    plain = random_plain(5)
    result = gpukcsp.solve(plain.build(), samples=20_000, seed=1, top=6)
    assert [it.objective for it in result.top] == sorted(plain.score(it)[0] for it in plain.assignments())[:-7:-1]
    assert len({tuple(it.assignment.values()) for it in result.top}) == 6


@pytest.mark.parametrize("polish", [False, True])
def test_a_long_top_is_true_distinct_and_in_order(polish):
    problem = hard_to_prove()
    result = gpukcsp.solve(problem, samples=4000, seed=1, top=3000, scheme="random", sdp="none", polish=polish)
    top = result.top
    objectives = [it.objective for it in top]
    assert objectives == sorted(objectives, reverse=True) and len({tuple(it.assignment.values()) for it in top}) == 3000
    assert all(problem.score(it.assignment).objective == it.objective for it in top[::50]) and not result.top_is_exact
    if not polish:
        drawn = gpukcsp.Rounder(problem, None, "random")(4000, seed=1)[1]
        assert objectives == drawn.sort(descending=True).values[:3000].tolist()


def test_scoring_a_long_top_ends_with_the_time(monkeypatch):
    scores, scored = gpukcsp.Problem.scores, []

    def at_a_millisecond_each(problem, rows):
        scored.append(len(rows))
        return scores(problem, rows)

    monkeypatch.setattr(gpukcsp.Problem, "scores", at_a_millisecond_each)
    monkeypatch.setattr(clock, "now", lambda: sum(scored) / 1000)
    result = gpukcsp.solve(hard_to_prove(), time_limit=3, samples=40_000, top=30_000, sdp="none", polish=False)
    assert result.seconds.total < 4 and len(result.top) > 2000 and "`top`" in result.warnings[0]


def queens(count):
    builder = gpukcsp.ProblemBuilder("min")
    for row in range(count):
        builder.add_variable(row, count)
    for one, other in itertools.combinations(range(count), 2):
        builder.add_predicate([one, other], lambda a, b, apart=other - one: abs(a - b) not in (0, apart), hard=True)
    return builder.build()


def feasible_answers(result):
    return {tuple(it.assignment.values()): it.objective for it in result.top if not it.hard_violations}


@pytest.mark.parametrize("options", [{"samples": 1000}, {"time_limit": 600}])
@pytest.mark.parametrize(("top", "found"), [(10, 10), (92, 92), (100, 92)])
def test_the_search_goes_on_after_the_optimum_until_top_is_full_or_nothing_is_left(top, found, options):
    result = gpukcsp.solve(queens(8), top=top, seed=1, **options)
    boards = feasible_answers(result)
    assert (len(boards), result.status, result.stopped, result.top_is_exact) == (found, "optimal", "optimal", True)
    assert all(
        len({column + slope * row for row, column in enumerate(it)}) == 8 for it in boards for slope in (-1, 0, 1)
    )
    expected = ("`top` has 92 feasible answer(s), and not 100: there are no more",) * (found < top)
    assert result.warnings == expected


def test_the_best_permutations_are_listed_though_no_single_move_joins_them():
    prices, builder = np.random.default_rng(0).integers(100, size=(6, 6)), gpukcsp.ProblemBuilder("min")
    for task in range(6):
        builder.add_variable(task, 6)
        builder.add_scores([task], {(person,): price for person, price in enumerate(prices[task])})
    builder.add_all_different(range(6), hard=True)
    totals = sorted(prices[range(6), order].sum() for order in itertools.permutations(range(6)))
    result = gpukcsp.solve(builder.build(), samples=64, top=20, seed=1)
    assert list(feasible_answers(result).values()) == totals[:20]


@given(st.integers(0, 2**48), st.sampled_from([2, 7, 5000]))
def test_top_has_as_many_feasible_answers_as_there_are(seed, top):
    plain = any_plain(seed)
    count = sum(not plain.score(values)[1] for values in plain.assignments())
    result = gpukcsp.solve(plain.build(), samples=8, seed=1, top=top, sdp="none", threads=1)
    assert len(feasible_answers(result)) == min(top, count)
    assert any("there are no more" in warning for warning in result.warnings) == (count < top)


@pytest.mark.parametrize(("name", "content"), BEYOND_TABLES.values(), ids=BEYOND_TABLES)
def test_every_feasible_answer_is_listed_once(name, content):
    problem = read(name, content)
    result = gpukcsp.solve(problem, samples=8, seed=1, top=30)
    expected = sorted(objective for objective, violations in scores(problem) if not violations)
    assert [it.objective for it in result.top if not it.hard_violations] == expected
    assert "there are no more" in result.warnings[-1]


def test_a_problem_too_large_to_backtrack_on_is_searched_in_regions_the_same_on_any_threads():
    pairs = 8000
    clauses = "".join(f"h {u} {u + 1} 0\nh -{u} -{u + 1} 0\n{1 + u % 7} {u} 0\n" for u in range(1, 2 * pairs, 2))
    problem = read("p.wcnf", clauses)
    one, other = (
        gpukcsp.solve(problem, samples=8, seed=1, top=12, initial=[1, 0] * pairs, sdp="none", threads=threads)
        for threads in (1, 3)
    )
    answers = feasible_answers(one)
    assert len(answers) == 12 and one.top == other.top
    assert all(problem.score(values) == (objective, 0) for values, objective in answers.items())


def test_without_polish_the_drawing_goes_on_after_the_optimum():
    result = gpukcsp.solve(queens(6), samples=10**8, top=4, seed=1, polish=False, scheme="random")
    assert len(feasible_answers(result)) == 4 and result.samples < 10**7
    result = gpukcsp.solve(queens(6), samples=10**6, top=5, seed=1, polish=False, scheme="random")
    assert result.samples == 10**6 and result.warnings[-1].endswith("not 5: the run found no more")
