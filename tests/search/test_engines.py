"""Every engine alone: what it finds has the key that it claims, what it proves is true, and it finds the optimum."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from oracle import cut_problem, plain_problems, random_plain

from gpukcsp.problem.ranking import rank
from gpukcsp.search.landscape import Board, Found, Landscape
from gpukcsp.search.polish import KINDS


def best_key_found(problem, name, steps):
    """Checks each step on the way. Returns that key and the optimal one, or None if the engine does not suit."""
    landscape = Landscape(problem, rank(problem))
    tables = KINDS[name].prepare(landscape) if len(problem.clauses) and problem.largest_domain > 1 else None
    if tables is None:
        return None
    optimum = max(landscape.key(np.array(values)) for values in itertools.product(*map(range, problem.sizes)))
    start = np.zeros(problem.variable_count, np.int32)
    board = Board([start], Found(landscape.key(start), start), [1])
    board.ticks_left = 1e9
    for step in itertools.islice(KINDS[name].run(tables, board), steps):
        if step.found is not None:
            assert step.found.key == landscape.key(step.found.values)
            board.best = max(board.best, step.found, key=lambda found: found.key)
        assert step.ceiling is None or optimum < landscape.feasible_floor or step.ceiling >= optimum
        if board.best.key == optimum and name == "weighting":
            break
    return board.best.key, optimum


@pytest.mark.parametrize("name", KINDS)
@given(plain_problems())
def test_keys_and_proofs_are_true(name, plain):
    found = best_key_found(plain.build(), name, 6)
    assert found is None or found[0] <= found[1]


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(("seed", "hard"), [(0, 0), (1, 0), (2, 0.1), (3, 0.1)])
def test_each_engine_finds_the_optimum_of_a_small_problem(name, seed, hard):
    found, optimum = best_key_found(random_plain(seed, variables=8, constraints=30, hard=hard).build(), name, 300)
    assert found == optimum


def test_the_boolean_pair_annealer_finds_the_largest_cut():
    edges = [(u, v) for u in range(12) for v in range(u) if (u * v + u + 2 * v) % 3]
    found, optimum = best_key_found(cut_problem(12, edges), "annealing", 300)
    assert found == optimum
