"""The interval for the mean score covers as often as it says, whatever a heavy constraint does."""

import numpy as np
import pytest

import gpukcsp

LIGHT = np.arange(1, 41)
HEAVY = 10**8


def intervals_beside_a_heavy_clause(sizes, runs=100):
    """The true mean, and an interval for each seed. The heavy clause asks each of these variables for its value 0."""
    variables = [[u] for u in range(40)] + [list(range(40, 40 + len(sizes)))]
    values = [[0] * len(scope) for scope in variables]
    problem = gpukcsp.Problem.from_clauses([2] * 40 + sizes, variables, values, [*LIGHT, HEAVY])
    relaxation = gpukcsp.relax(problem, sdp="none")
    tables = [gpukcsp.estimate(problem, relaxation, "random", 2000, seed, threads=1) for seed in range(runs)]
    return LIGHT.sum() / 2 + HEAVY / np.prod(sizes, dtype=float), np.array([it.expected_interval for it in tables])


@pytest.mark.parametrize("sizes", [[1], [100] * 8], ids=["always holds", "all but never holds"])
def test_a_heavy_constraint_that_does_not_vary_neither_hides_the_spread_nor_widens_it(sizes):
    mean, intervals = intervals_beside_a_heavy_clause(sizes)
    assert 89 <= np.count_nonzero((intervals[:, 0] <= mean) & (mean <= intervals[:, 1])) < 100
    normal_width = 2 * 1.96 * np.sqrt(np.square(LIGHT).sum() / 4 / 2000)
    assert np.diff(intervals).mean() == pytest.approx(normal_width, rel=0.02)


@pytest.mark.parametrize("sizes", [[100, 100], [30, 30], [2]], ids=["mostly unseen", "seldom seen", "often seen"])
def test_a_heavy_constraint_that_varies_is_covered_however_seldom_it_shows(sizes):
    mean, intervals = intervals_beside_a_heavy_clause(sizes)
    assert np.count_nonzero((intervals[:, 0] <= mean) & (mean <= intervals[:, 1])) >= 89


def test_vast_scores_that_cancel_leave_the_mean_exact():
    problem = gpukcsp.Problem.from_clauses([1, 2], [[0], [1], [0]], [[0], [1], [0]], [2**70, 3, -(2**70)])
    table = gpukcsp.estimate(problem, gpukcsp.relax(problem, sdp="none"), "random", 1000, 1)
    assert table.expected_objective == 3 * table.hits[1] / 1000
