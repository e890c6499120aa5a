"""The list of the best distinct assignments."""

import pytest
from oracle import hard_to_prove, random_plain

import gpukcsp
from gpukcsp.runtime.budget import clock


def test_top_lists_the_best_distinct_assignments():
    plain = random_plain(5)
    result = gpukcsp.solve(plain.build(), samples=20_000, seed=1, top=6)
    assert [it.objective for it in result.top] == sorted(plain.score(it)[0] for it in plain.assignments())[:-7:-1]
    assert len({tuple(it.assignment.values()) for it in result.top}) == 6


@pytest.mark.parametrize("polish", [False, True])
def test_a_long_top_is_true_distinct_and_in_order(polish):
    problem = hard_to_prove()
    top = gpukcsp.solve(problem, samples=4000, seed=1, top=3000, sdp="none", polish=polish).top
    objectives = [it.objective for it in top]
    assert objectives == sorted(objectives, reverse=True) and len({tuple(it.assignment.values()) for it in top}) == 3000
    assert all(problem.score(it.assignment).objective == it.objective for it in top[::50])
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
