"""Presolve inside a solve: answers and bounds come back in the user's terms."""

import itertools

import numpy as np
import pytest
from oracle import cut_problem, random_plain

import gpukcsp
from gpukcsp import Problem, ProblemBuilder
from gpukcsp.runtime import costs

pytestmark = pytest.mark.usefixtures("without_enumeration")


def scores_of(problem):
    return sorted(problem.scores(np.array(list(itertools.product(*map(range, problem.sizes))))), key=problem.order_of)


@pytest.mark.parametrize("seed", range(16))
def test_a_sparse_problem_is_solved_and_its_best_are_listed(seed):
    problem = random_plain(
        seed, variables=8, sizes=(2, 3), arities=(1, 2, 2, 3), constraints=7 + seed % 5, hard=seed % 3 / 6
    ).build()
    scores, result = scores_of(problem), gpukcsp.solve(problem, samples=16, seed=1)
    assert (result.objective, result.hard_violations) == scores[0] == problem.score(result.assignment)
    assert result.status == ("infeasible" if scores[0].hard_violations else "optimal")
    assert scores[0].hard_violations or result.bound == result.objective
    listed = gpukcsp.solve(problem, samples=4096, seed=1, top=5).top
    assert [(it["objective"], it["hard_violations"]) for it in listed] == scores[:5]


@pytest.mark.parametrize("scale", [1, 10**25, 0.1, np.pi])
def test_a_tree_is_proved_by_presolve_whatever_its_weights(scale):
    weights = [(3 + at % 7) * scale for at in range(1, 60)]
    problem = Problem.from_qubo({(at // 2, at): weight for at, weight in enumerate(weights, 1)}, spin=True)
    result = gpukcsp.solve(problem, samples=1, sdp="none", seed=1, engines="annealing")
    assert result.objective == pytest.approx(-sum(weights), rel=1e-12)
    assert result.status == "optimal"
    assert result.bound <= result.objective


def test_presolve_tightens_a_bound_that_no_prover_works_on():
    result = gpukcsp.solve(cut_problem(101, [(u, (u + 1) % 101) for u in range(101)]), samples=1, sdp="none", seed=1)
    assert (result.objective, result.bound, result.bound_by) == (100, 100, "presolve")


def test_an_infeasible_problem_still_gets_its_least_broken_answer():
    builder = ProblemBuilder()
    for name in range(6):
        builder.add_variable(name, 2)
    builder.add_clause({0: 1}, hard=True)
    for other, value in itertools.product(range(1, 6), range(2)):
        builder.add_table([0, other], forbidden=[(1, value)], hard=True)
    result = gpukcsp.solve(builder.build(), samples=1, seed=1)
    assert (result.status, result.hard_violations) == ("infeasible", 1)


@pytest.mark.parametrize("options", [{"samples": 1}, {"time_limit": 60}])
def test_components_are_proved_apart(monkeypatch, options):
    monkeypatch.setattr(
        "gpukcsp.search.elimination.engine.LARGEST_REGION", 8
    )  # so that elimination cannot prove the whole
    monkeypatch.setattr(costs, "untimed_polish_seconds", lambda _: 10)
    sizes = [5, 6, 7, 5, 8]
    firsts = np.cumsum([0, *sizes]).tolist()
    edges = [edge for low, high in itertools.pairwise(firsts) for edge in itertools.combinations(range(low, high), 2)]
    result = gpukcsp.solve(cut_problem(firsts[-1], edges), sdp="none", seed=1, **options)
    best = sum(size**2 // 4 for size in sizes)
    assert (result.objective, result.bound, result.status) == (best, best, "optimal")
