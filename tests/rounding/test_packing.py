"""The packing scheme: against a plain greedy pass, sample by sample and in law, and on planted problems."""

import collections
from fractions import Fraction

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from oracle import Plain, greedy_packing, long_conjunctions, plain_problems, random_vectors

import gpukcsp
from gpukcsp import Rounder
from gpukcsp.kernels.planes import values_of


def conjunctions_of(plain):
    return [
        (dict(zip(scope, row, strict=True)), weight)
        for scope, rows, _ in plain.constraints
        for row, weight in rows.items()
    ]


def order_by_conflicts(plain):
    conjunctions = conjunctions_of(plain)

    def share(at):
        own, weight = conjunctions[at]
        rivals = sum(its * (other.get(u, value) != value) for other, its in conjunctions for u, value in own.items())
        return Fraction(weight, weight + rivals)

    return sorted(range(len(conjunctions)), key=share, reverse=True)


def test_each_sample_is_a_greedy_pass_with_some_clauses_put_off_and_the_rest_as_random_draws_it():
    plain = long_conjunctions(3, variables=40, arities=(2, 4, 5, 9), constraints=90)
    problem, order = plain.build(), order_by_conflicts(plain)
    rounder, indices = Rounder(problem, None, "packing"), torch.arange(500, 700)
    lots = rounder._sampler.rules[0].lots
    coins = values_of(rounder._backend().draw(lots, 7, indices), len(indices), lots.first).T[:, 40:].tolist()
    fills = Rounder(problem, None, "random")(200, seed=7, start=500)[0].tolist()
    samples = rounder(200, seed=7, start=500)[0].tolist()
    for sample, own_coins, fill in zip(samples, coins, fills, strict=True):
        places = sorted(range(len(order)), key=lambda place: own_coins[place % len(own_coins)])
        chosen = greedy_packing(plain, [order[place] for place in places])
        assert sample == [chosen.get(u, value) for u, value in enumerate(fill)]
    assert len(set(map(tuple, samples))) == 200


def chance_of_so_great_a_difference(sampling, delay):
    plain = long_conjunctions(1, variables=5, sizes=(2, 3), arities=(2, 3), constraints=7)
    order, random, expected = order_by_conflicts(plain), np.random.default_rng(0), collections.Counter()
    for _ in range(10_000):
        chosen = greedy_packing(plain, sorted(order, key=lambda _: random.random() < delay))
        expected[tuple(chosen.get(u, fill) for u, fill in enumerate(random.integers(plain.sizes).tolist()))] += 1
    rounder, blocks = Rounder(plain.build(), None, "packing", sampling=sampling), torch.arange(20_000)
    drawn = rounder._sampler.assignments(rounder._backend(), 1, 512 * blocks + blocks % 512)[0]
    ours = collections.Counter(map(tuple, drawn.tolist()))
    return scipy.stats.chi2_contingency([[expected[row], ours[row]] for row in expected | ours]).pvalue


@pytest.mark.parametrize("sampling", ["independent", "paired"])
def test_a_sample_has_the_law_of_the_plain_loop(sampling):
    assert chance_of_so_great_a_difference(sampling, delay=0.5) > 1e-4
    assert chance_of_so_great_a_difference(sampling, delay=0.4) < 1e-9


def test_the_samples_of_a_block_are_independent_so_that_estimates_have_true_intervals():
    problem = gpukcsp.generate(60, 4, 6, 300, seed=1)[0]
    by_block = Rounder(problem, None, "packing")(200 * 512, seed=1)[1].double().view(200, 512).numpy()
    assert scipy.stats.f_oneway(*by_block).pvalue > 1e-4


def test_two_rivals_win_as_often_as_the_coins_say_in_an_estimate():
    """The heavier comes first, and loses only if it alone is put off."""
    problem = Plain([2, 2, 2], [([0, 1], {(0, 0): 1}, 0), ([1, 2], {(1, 1): 2}, 0)]).build()
    table = gpukcsp.estimate(problem, scheme="packing", samples=40_000, seed=1, sdp="none", rare=True)
    assert table.hits.sum() == 40_000
    assert scipy.stats.binomtest(int(table.hits[0]), 40_000, 1 / 4).pvalue > 1e-4


@given(plain_problems())
def test_any_problem_is_packed_and_scored_exactly(plain):
    values, objectives = Rounder(plain.build(), None, "packing")(3, seed=1)
    for row, objective in zip(values.tolist(), objectives.tolist(), strict=True):
        assert objective == pytest.approx(float(plain.score(row)[0]), rel=1e-12, abs=0)


@pytest.mark.parametrize("largest_weight", [1, 1000])
def test_the_average_sample_is_about_as_good_as_the_heaviest_first_and_the_best_is_better(largest_weight):
    plain = long_conjunctions(0, variables=400, sizes=(8,), arities=(5,), constraints=1500)
    weights = np.random.default_rng(0).integers(1, largest_weight + 1, 1500).tolist()
    plain.constraints = [
        (scope, dict.fromkeys(rows, weights[at]), 0) for at, (scope, rows, _) in enumerate(plain.constraints)
    ]
    chosen = greedy_packing(plain, np.argsort(np.negative(weights), kind="stable"))
    greedy = plain.score([chosen.get(u, 0) for u in range(400)])[0]
    objectives = Rounder(plain.build(), None, "packing")(2000, seed=1)[1]
    assert objectives.double().mean() > 0.97 * greedy
    assert objectives.max() > 1.05 * greedy


@pytest.mark.parametrize(
    ("shape", "planted", "solver"), [((150, 4, 8, 2000), 0.04, "lowrank"), ((100, 8, 2, 1500), 0.25, "pairwise")]
)
def test_with_vectors_it_finds_a_planted_answer_that_it_misses_without(shape, planted, solver):
    problem, hidden = gpukcsp.generate(*shape, planted=planted, seed=1)
    result = gpukcsp.solve(problem, samples=16, seed=1, scheme="packing", polish=False)
    assert result.relaxation.solver == solver
    assert result.objective >= problem.score(hidden).objective > Rounder(problem, None, "packing").best(16, 1).objective


def test_a_saved_state_brings_its_order_along():
    problem = gpukcsp.generate(30, 3, 4, 200, seed=1)[0]
    one, other = (
        Rounder(problem, gpukcsp.Relaxation.from_vectors(problem, *random_vectors(problem, 20, seed, 0.1)), "packing")
        for seed in (1, 2)
    )
    assert not torch.equal(one(50, seed=1)[0], other(50, seed=1)[0])
    other.load_state_dict(one.state_dict())
    assert torch.equal(one(50, seed=1)[0], other(50, seed=1)[0])
