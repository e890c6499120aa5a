"""Beliefs, and drawing from them."""

import itertools

import numpy as np
import pytest
import torch
from oracle import Plain, cut_problem, random_plain, random_vectors

import gpukcsp
from gpukcsp import Relaxation, Rounder


def test_each_variable_follows_its_beliefs_on_its_own():
    problem, count = random_plain(1, sizes=(1, 2, 5)).build(), 200_000
    vectors, slack = random_vectors(problem, 5, 0)
    vectors[problem.sizes == 5, 2] = 0
    relaxation = Relaxation.from_vectors(problem, vectors, slack)
    squares = np.square(vectors).sum(axis=2)
    beliefs = squares / squares.sum(axis=1, keepdims=True)
    assert relaxation.beliefs.numpy() == pytest.approx(beliefs)
    values = Rounder(problem, relaxation, "marginal")(count, seed=1)[0].numpy()
    for u, v in itertools.combinations(range(problem.variable_count), 2):
        seen, expected = np.bincount(5 * values[:, u] + values[:, v], minlength=25), np.outer(beliefs[u], beliefs[v])
        assert (np.abs(seen - count * expected.ravel()) <= 5 * np.sqrt(count * expected.ravel()) + 1e-9).all()


def test_an_estimate_has_the_closed_form_and_knows_its_beliefs():
    problem = gpukcsp.generate(12, 3, 3, 30, seed=1)[0]
    relaxation = gpukcsp.relax(problem)
    table = gpukcsp.estimate(problem, relaxation, "marginal", 50_000, 1)
    chances = relaxation.beliefs.numpy().ravel()[problem.clauses.literals].reshape(30, 3).prod(axis=1)
    assert table.exact == pytest.approx(chances, abs=1e-8)
    assert table.hits / 50_000 == pytest.approx(chances, abs=0.012)
    other = Relaxation.from_vectors(problem, relaxation.vectors, relaxation.slack)
    with pytest.raises(gpukcsp.InputError, match="not of the same"):
        table.merge(gpukcsp.estimate(problem, other, "marginal", 100, 2))


def test_where_shifting_is_exact_the_rounding_is_the_optimum():
    random, rows = np.random.default_rng(0), list(itertools.product(range(4), repeat=2))
    costs = random.integers(100, size=(59, 4, 4))
    chain = Plain([4] * 60, [([u, u + 1], {row: int(costs[u][row]) for row in rows}, 0) for u in range(59)])
    best = np.zeros(4)
    for table in costs:
        best = (best[:, None] + table).max(axis=0)
    result = gpukcsp.solve(chain.build(), samples=64, polish=False, seed=1)
    assert (result.status, result.bound_by, result.objective) == ("optimal", "shifting", best.max())
    assert result.schemes["marginal"].best == result.best_rounded == result.objective


def test_even_beliefs_do_not_join_auto():
    problem = cut_problem(9, [(u, (u + 1) % 9) for u in range(9)])
    assert torch.equal(gpukcsp.relax(problem).beliefs, torch.full((9, 2), 0.5, dtype=torch.float64))
    assert "marginal" not in gpukcsp.solve(problem, samples=64, seed=1).schemes
