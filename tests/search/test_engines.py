"""Every engine alone: what it finds has the key that it claims, what it proves is true, and it finds the optimum."""

import io
import itertools

import numpy as np
import pytest
from engines import best_key_found
from hypothesis import given
from oracle import cut_problem, plain_problems, random_plain

from gpukcsp import ProblemBuilder, read
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.scheduling.task import Found, TaskState
from gpukcsp.search import ENGINES
from gpukcsp.search.backtracking import kernel as backtracking_kernel
from gpukcsp.search.elimination.neighbourhoods import improve
from gpukcsp.search.engines import Engines, priors_of
from gpukcsp.search.fusion.kernels import breed
from gpukcsp.search.population.numba.terms import sweep
from gpukcsp.search.precompile import compile_engines
from gpukcsp.search.weighting import kernel as weighting_kernel


@pytest.mark.parametrize("name", ENGINES)
@given(plain_problems())
def test_keys_and_proofs_are_true(name, plain):
    problem = plain.build()
    landscape = Landscape(problem, rank(problem))
    has_choice = len({landscape.key(np.array(values, int)) for values in plain.assignments()}) > 1
    suits = has_choice and (name != "clauses" or (landscape.weights > 0).any())
    assert best_key_found(problem, name, 6) is not None or not suits, "the engine declined"


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("seed", range(12))
def test_keys_and_proofs_are_true_where_constraints_overlap(name, seed):
    plain = random_plain(seed, variables=5, sizes=(1, 2, 3), arities=(1, 2, 3, 4), constraints=9, hard=seed % 3 / 8)
    found, optimum = best_key_found(plain.build(), name, 60)
    is_infeasible = plain.optimum()[1] > 0
    assert found == optimum or (name in ("backtracking", "propagation") and is_infeasible)  # they break nothing hard


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize(("seed", "hard"), [(0, 0), (1, 0), (2, 0.1), (3, 0.1)])
def test_each_engine_finds_the_optimum_of_a_small_problem(name, seed, hard):
    found, optimum = best_key_found(random_plain(seed, variables=8, constraints=30, hard=hard).build(), name, 300)
    assert found == optimum


@pytest.mark.parametrize("name", ["annealing", "population", "fusion"])
def test_the_annealers_find_the_largest_cut(name):
    edges = [(u, v) for u in range(12) for v in range(u) if (u * v + u + 2 * v) % 3]
    found, optimum = best_key_found(cut_problem(12, edges), name, 300)
    assert found == optimum


def best_of_fusion(problem, steps):
    landscape, start = Landscape(problem, rank(problem)), np.zeros(problem.variable_count, np.int32)
    state = TaskState([start], Found(landscape.key(start), start), [1])
    state.ticks_left = 1e10
    engine = Engines(landscape).prepare("fusion")(state)
    found = [step.found for step in itertools.islice(engine, steps) if step.found]
    assert all(it.key == landscape.key(it.values) for it in found)
    return max(found, key=lambda it: it.key).values


@pytest.mark.parametrize("size", [2, 7], ids=["spins", "dense tables"])
def test_fusion_finds_the_optimum_of_a_ladder(size):
    random, builder, length = np.random.default_rng(0), ProblemBuilder(), 400 if size == 2 else 12
    rungs, rails = random.integers(-9, 10, (length, size, size)), random.integers(-9, 10, (length, 2, size, size))
    best = np.zeros((size, size), int)  # by dynamic programming, for each pair of values on the last rung
    for at in range(length):
        for side in range(2):
            builder.add_variable((at, side), size)
            if at:
                builder.add_scores([(at - 1, side), (at, side)], dict(np.ndenumerate(rails[at, side])))
        builder.add_scores([(at, 0), (at, 1)], dict(np.ndenumerate(rungs[at])))
        along = rails[at, 0][:, None, :, None] + rails[at, 1][None, :, None, :]
        best = rungs[at] + (best[:, :, None, None] + along * bool(at)).max(axis=(0, 1))
    problem = builder.build()
    assert problem.score(best_of_fusion(problem, 400)).objective == best.max()


def test_precompiling_makes_the_very_kernels_that_a_search_calls():
    kernels = (backtracking_kernel.backtrack, weighting_kernel.weigh, improve, breed, sweep)
    compile_engines()
    assert all(kernel.signatures for kernel in kernels)
    for name in ENGINES:
        best_key_found(random_plain(2, variables=8, constraints=30, hard=0.1).build(), name, 20)
    assert [len(kernel.signatures) for kernel in kernels] == [1] * len(kernels)


def chain_with_long_range_couplings(length):
    """Returns it with its optimum. The weak couplings all agree with the strong ones' optimum."""
    random = np.random.default_rng(0)
    hidden, (u, v) = random.integers(2, size=length), np.triu_indices(length, 1)
    weights = np.where(v == u + 1, random.integers(1000, 10**6, len(u)), 1) * np.where(hidden[u] == hidden[v], -1, 1)
    lines = "".join(f"{edge[0] + 1} {edge[1] + 1} {edge[2]}\n" for edge in zip(u, v, weights, strict=True))
    return read(io.StringIO(f"{length} {len(u)}\n{lines}"), format="gset"), hidden


def test_fusion_turns_the_stretches_of_a_chain_whose_weak_couplings_join_all_spins():
    problem, hidden = chain_with_long_range_couplings(300)
    assert "fusion" in priors_of(Landscape(problem, rank(problem)), 10)
    assert problem.score(best_of_fusion(problem, 60).tolist()) == problem.score(hidden.tolist())


def test_fusion_settles_hubs_that_their_leaves_hold_fast():
    """The leaves of each star follow its hub, so the best cut is that of the small graph of hubs, plus every spoke."""
    random, hubs, leaves = np.random.default_rng(0), 12, 40
    pairs = [pair for pair in itertools.combinations(range(hubs), 2) if random.random() < 0.5]
    spokes = [(hub, hubs + hub * leaves + leaf) for hub in range(hubs) for leaf in range(leaves)]
    problem = cut_problem(hubs * (1 + leaves), pairs + spokes)
    claims = priors_of(Landscape(problem, rank(problem)), 10)
    assert claims["fusion"] > 2 * claims["population"]
    best = max(sum(sides[u] != sides[v] for u, v in pairs) for sides in itertools.product((0, 1), repeat=hubs))
    assert problem.score(best_of_fusion(problem, 100).tolist()).objective == best + len(spokes)
