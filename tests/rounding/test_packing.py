"""The packing scheme: against a plain greedy pass, sample by sample and in law, and on planted problems."""

import collections
import zlib
from fractions import Fraction

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from oracle import Plain, cut_problem, greedy_packing, long_conjunctions, plain_problems, random_vectors

import gpukcsp
from gpukcsp import Rounder
from gpukcsp.kernels.planes import values_of
from gpukcsp.rounding.packing import PackingRule, suits_packing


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


def test_it_joins_auto_in_a_solve_and_gets_most_samples_but_not_in_a_rounder():
    problem = gpukcsp.generate(60, 4, 8, 300, seed=1)[0]
    relaxation = gpukcsp.Relaxation.from_vectors(problem, *random_vectors(problem, 40, 0, 0.1))
    for options in ({"relaxation": relaxation}, {"sdp": "none"}):
        result = gpukcsp.solve(problem, samples=20_000, seed=1, polish=False, **options)
        assert result.schemes["packing"].samples > 10_000
        assert result.objective == result.schemes["packing"].best > result.schemes["random"].best + 5
        assert list(gpukcsp.solve(problem, samples=1, seed=1, polish=False, **options).schemes) == ["packing"]
    assert not any(isinstance(it, PackingRule) for it in Rounder(problem, relaxation, "auto").modules())


def test_it_stays_out_of_auto_without_rare_conjunctions_or_where_the_reduction_would_be_vast():
    assert not suits_packing(cut_problem(4, [(0, 1), (1, 2)]))
    assert not suits_packing(gpukcsp.generate(20, 2, 2, 50, seed=1)[0])
    plain = long_conjunctions(0, variables=40, sizes=(5000,), constraints=200)
    assert suits_packing(plain.build())
    plain.constraints += [([u, v], {(0, 0): None}, 0) for u in range(40) for v in range(u)]
    assert not suits_packing(plain.build())


def test_plain_torch_leaves_it_out_of_auto_only_where_a_batch_would_take_too_much_of_the_time(monkeypatch):
    problem = gpukcsp.generate(20, 3, 4, 50, seed=1)[0]
    options = {"samples": 64, "seed": 1, "polish": False, "sdp": "none", "time_limit": 100}
    assert "packing" in gpukcsp.solve(problem, backend="torch", **options).schemes
    monkeypatch.setattr("gpukcsp.kernels.torch.packing._WAVE_SECONDS", 10.0)
    assert "packing" not in gpukcsp.solve(problem, backend="torch", **options).schemes
    assert "packing" in gpukcsp.solve(problem, backend="numba", **options).schemes


@pytest.mark.parametrize(("variables", "expected"), [(20, 1512099200), (100, 977145768), (3000, 1420951571)])
def test_the_samples_of_a_seed_stay_as_released(variables, expected):
    clause = np.arange(3 * variables)[:, None]
    scopes = (clause * 7 + np.arange(5) * (1 + clause % 3)) % variables
    problem = gpukcsp.Problem.from_clauses([3] * variables, scopes, (clause // 4 + scopes**2) % 3, 1 + clause[:, 0] % 5)
    values = Rounder(problem, None, "packing")(40, seed=1, start=1000)[0]
    assert zlib.crc32(values.numpy().astype(np.uint8).tobytes()) == expected
