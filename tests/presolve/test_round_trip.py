"""Presolve against brute force: the optimum stays, and every assignment comes back with the gain that it had."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from oracle import cut_problem, plain_problems, random_plain

from gpukcsp import ProblemBuilder
from gpukcsp.presolve.components import parts_of
from gpukcsp.presolve.elimination import eliminate
from gpukcsp.presolve.presolved import Presolved
from gpukcsp.presolve.steps import Infeasible
from gpukcsp.presolve.substitution import substitute
from gpukcsp.presolve.values import drop_values
from gpukcsp.problem.ranking import rank
from gpukcsp.problem.scopes import scopes_of
from gpukcsp.runtime.budget import Budget, Effort

pytestmark = pytest.mark.usefixtures("without_enumeration")

STEPS = {
    "values": drop_values,
    "substitution": lambda problem: substitute(problem, scopes_of(problem)),
    "elimination": lambda problem: eliminate(problem, scopes_of(problem)),
}


def feasible_gains(problem):
    rows = np.array(list(itertools.product(*map(range, problem.sizes))), np.int32).reshape(
        int(problem.sizes.prod()), -1
    )
    return {
        tuple(row): it.objective
        for row, it in zip(rows.tolist(), problem.scores(rows), strict=True)
        if not it.hard_violations
    }


def assert_round_trip(whole, smaller, widened):
    before, after = feasible_gains(whole), feasible_gains(smaller)
    assert max(after.values(), default=None) == max(before.values(), default=None)
    for values, gain in after.items():
        assert before[tuple(widened(np.array(values, np.int32)))] == gain


def check_presolve(problem):
    """Returns the names of the steps that did something."""
    presolved, used = Presolved(problem, rank(problem)), set()
    whole = presolved.problem
    try:
        for name, take in STEPS.items():
            if whole.variable_count and (step := take(whole)) is not None:
                assert_round_trip(whole, step.problem, step.widened)
                used.add(name)
        presolved.shrink(Effort(Budget(), 10))
    except Infeasible:
        assert not feasible_gains(whole)
        return {"infeasible"}
    assert_round_trip(whole, presolved.problem, presolved.widened)
    for values in feasible_gains(presolved.problem):
        assert tuple(presolved.narrowed(presolved.widened(np.array(values, int)))) == values
    return used


def with_functions(seed):
    """Random constraints, and hard pairs of which one variable determines the other."""
    random, builder = np.random.default_rng(seed), ProblemBuilder()
    sizes = random.integers(2, 4, 7).tolist()
    for name, size in enumerate(sizes):
        builder.add_variable(name, size)
    for _ in range(3):
        u, v = random.choice(7, 2, replace=False).tolist()
        rows = [(a, int(random.integers(sizes[v])) if seed % 2 else (a + 1) % sizes[v]) for a in range(sizes[u])]
        if random.random() < 0.5:
            builder.add_table([u, v], allowed=rows[random.random() < 0.2 :], hard=True)
            continue
        for a, b in set(itertools.product(range(sizes[u]), range(sizes[v]))) - set(rows):
            builder.add_table([v, u], forbidden=[(b, a)], hard=True)
    for _ in range(9):
        scope = random.choice(7, random.integers(1, 4), replace=False).tolist()
        cells = itertools.product(*(range(sizes[u]) for u in scope))
        scores = {
            row: None if random.random() < 0.05 else int(random.integers(-5, 6))
            for row in cells
            if random.random() < 0.6
        }
        builder.add_scores(scope, scores)
    return builder.build()


@given(plain_problems())
def test_any_problem_makes_the_round_trip(plain):
    assert check_presolve(plain.build()) <= {*STEPS, "infeasible"}


def test_every_step_is_exercised_and_makes_the_round_trip():
    problems = [with_functions(seed) for seed in range(60)]
    problems += [
        random_plain(
            seed, variables=7, sizes=(1, 2, 3), arities=(1, 2, 3), constraints=4 + seed % 9, hard=seed % 4 / 8
        ).build()
        for seed in range(90)
    ]
    used = [name for problem in problems for name in check_presolve(problem)]
    assert min(used.count(name) for name in (*STEPS, "infeasible")) >= 5


def shrunk(problem):
    presolved = Presolved(problem, rank(problem))
    presolved.shrink(Effort(Budget(), 10))
    return presolved


@pytest.mark.parametrize(("length", "cut"), [(500, 500), (501, 500)])
def test_a_ring_is_solved_outright(length, cut):
    problem = cut_problem(length, [(u, (u + 1) % length) for u in range(length)])
    presolved = shrunk(problem)
    assert presolved.problem.variable_count == 0
    assert problem.score(presolved.widened(np.zeros(0, int))).objective == cut


def test_a_chain_of_implications_is_propagated_at_once():
    builder = ProblemBuilder()
    for name in range(50):
        builder.add_variable(name, 2)
    builder.add_clause({0: 1}, hard=True)
    for name in range(48, -1, -1):
        builder.add_table([name, name + 1], forbidden=[(1, 0)], hard=True)
    problem = builder.build()
    step = drop_values(Presolved(problem, rank(problem)).problem)
    assert step.widened(np.zeros(0, np.int32)).tolist() == [1] * 50


@pytest.mark.parametrize(("most", "count"), [(9, 3), (2, 2), (1, 0)])
def test_the_parts_add_up_to_the_whole(most, count):
    cliques = [range(0, 9, 3), range(1, 12, 3), [2, 5, 8, 9, 11]]
    problem = cut_problem(12, [edge for clique in cliques for edge in itertools.combinations(clique, 2)])
    parts, values = parts_of(problem, scopes_of(problem), most), np.random.default_rng(0).integers(2, size=12)
    assert len(parts) == count
    if parts:
        assert (sum(part.variables for part in parts) == 1).all()
        assert sum(it.problem.score(values[it.variables]).objective for it in parts) == problem.score(values).objective
