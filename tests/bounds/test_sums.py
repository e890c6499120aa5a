"""Bounds under sums, against enumeration and against scipy's linear program."""

import math

import numpy as np
import pytest
import scipy.optimize
from oracle import Plain, PlainSum, random_plain, wild_sums, with_sums
from provers import PROVERS_OF_SUMS, check_prover, proofs_of, sparse_plain, state_of

from gpukcsp.bounds import provers
from gpukcsp.bounds.check import check
from gpukcsp.bounds.integer import restricted
from gpukcsp.bounds.integer.program import IntegerProgram, Status
from gpukcsp.bounds.pruning import promising_literals
from gpukcsp.bounds.shift import no_shift


@pytest.mark.parametrize("name", ["free", *PROVERS_OF_SUMS])
def test_no_bound_is_false_on_wild_sums(name):
    for seed in range(120):
        check_prover(name, wild_sums(seed))


@pytest.mark.parametrize("name", ["linear", "first order"])
def test_a_soft_sum_whose_limit_no_load_comes_near_is_priced(name):
    hopeless, budget = PlainSum({0: {1: 1}}, low=2**55, weight=3), PlainSum({0: {1: 1}, 1: {1: 1}}, high=1)
    plain = Plain([2, 2], [([0], {(1,): 5}, 0), ([1], {(1,): 4}, 0)], sums=[hopeless, budget])
    assert check_prover(name, plain) == (5, 5)


def test_the_provers_that_know_no_sums_decline_them():
    shared = state_of(wild_sums(0).build()).shared
    methods = [provers.buckets_method(shared, False), provers.cores_method(shared), provers.satisfying_method(shared)]
    assert all(shared.landscape.features - method.supports == {"sums"} for method in methods)


@pytest.mark.parametrize("seed", range(30))
def test_any_prices_at_all_give_a_true_bound(seed):
    plain, random = wild_sums(seed), np.random.default_rng(seed)
    state, (objective, violations) = state_of(plain.build()), plain.optimum()
    rows = len(state.network.sums.limits)
    for size in (1e-9, 1.0, 1e6, 1e10, 1e12, 1e30, math.inf, math.nan):
        checked = check(state.network, no_shift(state.network)._replace(sum_prices=size * random.normal(size=rows)))
        bound = state.landscape.ranking.gain_bound(state.cases.ceiling(checked.least_loss))
        assert violations or not plain.excludes(state.landscape.problem.signed(bound), objective)


@pytest.mark.parametrize("seed", range(25))
def test_highs_proves_the_optimum_or_that_there_is_none(seed):
    plain = with_sums(random_plain(seed, 6, constraints=8, hard=0.05), seed, 4, weights=(None, None, 2, 5))
    bound, optimum = check_prover("highs", plain)
    assert bound == optimum


@pytest.mark.parametrize("seed", range(40))
def test_the_integer_program_gives_every_assignment_its_own_loss(seed):
    """HiGHS's proofs rest on this, since no exact check stands behind them."""
    tables = sparse_plain(seed) if seed % 2 else random_plain(seed, 6, constraints=8, hard=0.05)
    state = state_of(with_sums(tables, seed, 3, weights=(None, 2, 2, 5)).build())
    landscape, program = state.landscape, IntegerProgram(state.network, 2.0**state.cases.bits)
    highs = program.whole()
    for values in np.random.default_rng(seed).integers(tables.sizes, size=(12, 6)):
        program.restrict(highs, landscape.truth(values))
        highs.run()
        if (key := landscape.key(values)) >= landscape.feasible_floor:
            assert highs.getInfo().objective_function_value + program.constant == pytest.approx(
                landscape.ideal_key - key, abs=1e-3
            )
        else:
            assert highs.getModelStatus() == Status.kInfeasible or not landscape.problem.satisfiable_alone.all()


def test_highs_is_not_believed_where_its_tolerances_could_hide_a_step():
    plain = Plain(
        [2, 2], [([0], {(1,): 1}, 0), ([1], {(1,): 1}, 0)], sums=[PlainSum({0: {1: 10**12}, 1: {1: 1}}, high=10**12)]
    )
    assert all(proof.least_loss is None for proof in proofs_of("highs", state_of(plain.build())))


def knapsack(seed, items=30, rows=3):
    random = np.random.default_rng(seed)
    weights, profits = random.integers(1, 100, (rows, items)), random.integers(1, 100, items)
    sums = [PlainSum({u: {1: it} for u, it in enumerate(row)}, high=sum(row) // 3) for row in weights.tolist()]
    return (
        Plain([2] * items, [([u], {(1,): it}, 0) for u, it in enumerate(profits.tolist())], sums=sums),
        weights,
        profits,
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_of_a_knapsack_is_that_of_its_linear_program(seed):
    plain, weights, profits = knapsack(seed)
    state = state_of(plain.build())
    proofs_of("linear", state)
    expected = scipy.optimize.linprog(-profits, weights, weights.sum(axis=1) // 3, bounds=(0, 1))
    assert state.shared.subproblem.gain_bound == math.floor(-expected.fun + 1e-6)
    assert state.chances[1::2] == pytest.approx(expected.x, abs=1e-6)


def test_a_count_that_cannot_be_met_is_refuted_by_prices():
    ones = {u: {1: 1} for u in range(40)}
    state = state_of(Plain([2] * 40, [], sums=[PlainSum(ones, low=21), PlainSum(ones, high=20)]).build())
    proofs_of("linear", state)
    assert state.shared.subproblem.gain_bound == -math.inf


@pytest.mark.parametrize("seed", range(3))
def test_pruning_by_prices_keeps_every_better_assignment(seed):
    plain, _, _ = knapsack(seed, items=11)
    state = state_of(plain.build())
    proofs_of("linear", state)
    state.task.after_turn()
    feasible = sorted((it for it in plain.assignments() if not plain.score(it)[1]), key=plain.score, reverse=True)
    state.shared.subproblem.offer_values(np.array(feasible[3], np.int32), "test")
    alive = promising_literals(state.shared)
    better = [it for it in feasible if plain.score(it) > plain.score(feasible[3])]
    assert not alive.all() and all(alive[state.landscape.truth(np.array(it))].all() for it in better)


def test_restricted_programs_reach_the_optimum_of_a_knapsack():
    plain, weights, profits = knapsack(0, items=60)
    limits = scipy.optimize.LinearConstraint(weights, ub=weights.sum(axis=1) // 3)
    optimum = round(-scipy.optimize.milp(-profits, constraints=limits, integrality=1, bounds=(0, 1)).fun)
    state, found = state_of(plain.build()), []

    def report(finding):
        if finding.values is not None:
            found.append((plain.score(finding.values.tolist()), finding.values.tolist()))
        if len(found) > 30 or (found and max(found)[0] == (optimum, 0)):
            raise StopIteration
        return np.array(max(found)[1], np.int32) if found else None

    with pytest.raises(StopIteration):
        restricted.improve(state.network, 2.0**state.cases.bits, 0, False, report)
    assert max(found)[0] == (optimum, 0) and not any(violations for (_, violations), _ in found)
