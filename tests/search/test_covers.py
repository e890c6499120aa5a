"""Set covers: which problems are read as one, their Lagrangian bound, and the search on their core."""

import numpy as np
import pytest
import scipy.optimize
from engines import best_key_found

from gpukcsp import ProblemBuilder
from gpukcsp.bounds.cover_prices import cover_prices, is_cover
from gpukcsp.bounds.state import ProverState, SharedNetwork
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.scheduling.task import Found, TaskState
from gpukcsp.search.weighting.cover import Cover
from gpukcsp.search.weighting.covering import covering
from gpukcsp.search.weighting.lagrangian import Lagrangian


def cover_of(rows, set_costs, row_cost=None):
    """Half of the sets are chosen by the value 0."""
    builder = ProblemBuilder("min")
    for name, cost in enumerate(set_costs):
        builder.add_variable(name, 2)
        builder.add_scores([name], {(name % 2,): int(cost)})
    for row in rows:
        builder.add_scores(row, {tuple(1 - name % 2 for name in row): row_cost})
    problem = builder.build()
    return Landscape(problem, rank(problem))


def small_rows(random, shortest):
    return [random.choice(10, random.integers(shortest, 5), replace=False).tolist() for _ in range(15)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("row_cost", "is_one"), [(None, True), (6, True), (1, False)])
def test_weighting_finds_the_cheapest_cover(seed, row_cost, is_one):
    random = np.random.default_rng(seed)
    landscape = cover_of(small_rows(random, 2), random.integers(2, 3 + 4 * (seed % 2), 10), row_cost)
    assert (Cover.of(landscape) is not None) == is_one
    found, optimum = best_key_found(landscape.problem, "weighting", 100)
    assert found == optimum


@pytest.mark.parametrize("seed", range(6))
def test_forced_sets_and_those_that_are_free_or_in_no_row_leave_it_a_cover(seed):
    random = np.random.default_rng(seed)
    landscape = cover_of([*small_rows(random, 2), [3]], [0, -2, *random.integers(1, 5, 10)])
    assert Cover.of(landscape) is not None
    found, optimum = best_key_found(landscape.problem, "weighting", 100)
    assert found == optimum


def wide_cover(seed):
    """Returns it with its optimum, and that of its linear program."""
    random = np.random.default_rng(seed)
    matrix, set_costs = random.random((40, 2000)) < 0.05, random.integers(5, 100, 2000)
    rows = scipy.optimize.LinearConstraint(matrix, 1)
    whole, linear = (scipy.optimize.milp(set_costs, constraints=rows, integrality=it).fun for it in (1, 0))
    return cover_of([np.flatnonzero(row).tolist() for row in matrix], set_costs), round(whole), linear


def state_for(landscape):
    start = np.zeros(landscape.problem.variable_count, np.int32)
    state = TaskState([start], Found(landscape.key(start), start), [1])
    state.ticks_left = 1e10
    return state


@pytest.mark.parametrize("seed", range(3))
def test_the_prices_come_to_the_linear_programs_value(seed):
    landscape, _, linear = wide_cover(seed)
    lagrangian = Lagrangian(Cover.of(landscape).model)
    while not lagrangian.has_converged:
        lagrangian.ascend()
    assert 0.995 * linear <= lagrangian.bound <= linear + 1e-6

    shared = SharedNetwork(Subproblem(landscape))
    assert is_cover(shared.network)
    proved = max(it.least_loss or 0 for it in cover_prices(ProverState(shared, state_for(landscape))))
    assert 0.995 * linear <= proved / 2**shared.cases.bits <= linear + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_first_walk_finds_the_optimum_in_the_core(seed):
    landscape, optimum, _ = wide_cover(seed)
    steps = (step for step in covering(Cover.of(landscape), state_for(landscape)) if step.found)
    key, values = next(steps).found
    assert key == landscape.key(values) and landscape.problem.score(values.tolist()) == (optimum, 0)
