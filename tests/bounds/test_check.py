"""No proposal, however faulty, gets a false bound past the check; and pruning loses nothing better."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Plain, independent_set
from provers import any_plain, proofs_of, sparse_plain, state_of

from gpukcsp.bounds.check import check, refutes
from gpukcsp.bounds.pruning import promising_literals
from gpukcsp.bounds.shift import Shift, no_shift
from gpukcsp.layouts.network import DenseTables, LiteralSets, variable_of
from gpukcsp.runtime.arrays import starts_of
from gpukcsp.scheduling.task import Found

SEEDS = st.integers(0, 2**48)


@given(SEEDS, st.sampled_from([30, 38, 40, 45, 62]), st.booleans())
def test_any_shift_gives_a_true_bound(seed, bits, near_a_good_one):
    plain, random = any_plain(seed), np.random.default_rng(seed)
    problem = plain.build()
    state, (objective, violations) = state_of(problem), plain.optimum()
    if near_a_good_one:
        proofs_of("messages", state)

    def noisy(amounts):
        return amounts + random.integers(-(2**bits), 2**bits, len(amounts)) * (random.random(len(amounts)) < 0.3)

    lengths, good = random.integers(1, 4, 5), state.shifted.shift
    cliques = LiteralSets(starts_of(lengths), random.integers(problem.literal_count, size=lengths.sum()))
    shift = Shift(noisy(good.dense), noisy(good.listed), noisy(good.nogood_prices), cliques, noisy(0 * lengths))
    bound = state.landscape.ranking.gain_bound(state.cases.ceiling(check(state.network, shift).least_loss))
    assert violations or (bound is not None and not plain.excludes(problem.signed(bound), objective))


def test_a_set_that_is_no_clique_gets_no_price():
    def bound(edges, literals):
        state = state_of(independent_set(3, edges).build())
        cliques = LiteralSets(np.array([0, len(literals)]), np.array(literals))
        shift = no_shift(state.network)._replace(cliques=cliques, clique_prices=state.network.unary[:1])
        return state.landscape.ranking.gain_bound(state.cases.ceiling(check(state.network, shift).least_loss))

    assert bound([(0, 1), (1, 2), (0, 2)], [1, 3, 5]) == 1
    assert bound([(0, 1), (1, 2)], [1, 3, 5]) == 3
    assert bound([(0, 1)], [1, 3, 3]) == 3


def shared_with(state, best):
    state.task.after_turn()
    state.shared.subproblem.best = best
    return state.shared


@given(SEEDS, st.sampled_from(["messages", "linear"]))
def test_pruning_keeps_every_better_assignment(seed, prover):
    plain = any_plain(seed)
    state = state_of(plain.build())
    proofs_of(prover, state)
    landscape = state.landscape
    every = [Found(landscape.key(np.array(values)), np.array(values)) for values in plain.assignments()]
    feasible = sorted((it for it in every if it.key >= landscape.feasible_floor), key=lambda it: -it.key)
    for best in feasible[:6] if state.best_shift else []:
        alive = promising_literals(shared_with(state, best))
        assert all(alive[landscape.truth(it.values)].all() for it in feasible[:6] if it.key > best.key or it is best)


def test_pruning_rules_values_out():
    plain = sparse_plain(3)
    plain.constraints = [([u], {(0,): 5}, 0) for u in range(6)]
    state, values = state_of(plain.build()), np.zeros(6, np.int32)
    proofs_of("messages", state)
    assert (
        promising_literals(shared_with(state, Found(state.landscape.key(values), values))).sum() == 6 < sum(plain.sizes)
    )


def bound_after(plain, **amounts):
    """With these parts of a shift, in multiples of the loss of one unit of weight."""
    state = state_of(plain.build())
    unit = round(state.cases.grain / state.landscape.ranking.scale.unit)
    parts = {name: it if name == "cliques" else np.array(it) * unit for name, it in amounts.items()}
    least_loss = check(state.network, no_shift(state.network)._replace(**parts)).least_loss
    return state.landscape.ranking.gain_bound(state.cases.ceiling(least_loss))


def test_a_nogoods_price_is_at_most_its_cost():
    plain = Plain([2] * 3, [*(([u], {(1,): 10}, 0) for u in range(3)), ([0, 1, 2], {(1, 1, 1): -1}, 0)])
    assert plain.optimum()[0] == 29
    assert [bound_after(plain, nogood_prices=[price]) for price in (0, 1, 10)] == [30, 29, 29]


def test_a_nogoods_price_is_not_negative():
    plain = Plain([2] * 3, [*(([u], {(0,): 10}, 0) for u in range(3)), ([0, 1, 2], {(1, 1, 1): -1}, 0)])
    assert bound_after(plain, nogood_prices=[-5]) == plain.optimum()[0] == 30


def test_a_cliques_price_is_not_negative():
    plain = Plain([2] * 2, [*(([u], {(0,): 10, (1,): 1}, 0) for u in range(2)), ([0, 1], {(1, 1): None}, 0)])
    pair = LiteralSets(np.array([0, 2]), np.array([1, 3]))
    assert bound_after(plain, cliques=pair, clique_prices=[-5]) == plain.optimum()[0] == 20


@pytest.mark.parametrize(
    "third",
    [
        ([0, 1], {(1, 1): -1}, 0),
        ([0, 1, 2], {(1, 1, 1): None}, 0),
        ([0, 1], {(1, 1): -1, (0, 1): -2, (0, 0): None}, 0),
        ([0, 1, 2], {(1, 1, 1): None, (0, 0, 0): -1, (0, 1, 0): -2}, 0),
    ],
    ids=["a soft pair", "a hard triple", "a soft row of a table", "a hard row of a wider table"],
)
def test_only_a_forbidden_pair_makes_a_clique(third):
    plain = Plain([2] * 3, [*(([u], {(1,): 10}, 0) for u in range(2)), third])
    pair = LiteralSets(np.array([0, 2]), np.array([1, 3]))
    assert bound_after(plain, cliques=pair, clique_prices=[9]) == 20 >= plain.optimum()[0]


def test_values_of_one_variable_join_a_clique_in_any_order():
    tables = [([0], {(1,): 1, (2,): 1}, 0), ([1], {(1,): 1}, 0), ([1, 0], {(1, 1): None, (1, 2): None}, 0)]
    for literals in itertools.permutations([1, 2, 6]):
        clique = LiteralSets(np.array([0, 3]), np.array(literals))
        assert bound_after(Plain([5, 5], tables), cliques=clique, clique_prices=[1]) == 1


@given(SEEDS, st.sampled_from([2**63 - 1, 2**62, 2**61, 2**60]))
def test_amounts_at_the_end_of_the_range_do_not_overflow(seed, size):
    plain, random = any_plain(seed), np.random.default_rng(seed)
    network = state_of(plain.build()).network
    sets = LiteralSets(np.arange(41), np.full(40, random.integers(len(network.unary))))
    nothing = no_shift(network)._replace(cliques=sets, clique_prices=np.zeros(40, np.int64))
    for part, sign in itertools.product(("dense", "listed", "nogood_prices", "clique_prices"), (1, -1)):
        checked = check(network, nothing._replace(**{part: np.full(len(getattr(nothing, part)), sign * size)}))
        assert checked.least_loss == bound_in_python_integers(network, checked.shift)


def bound_in_python_integers(network, shift):
    """The formula of docs/bounds.md, by enumerating each table."""
    unary, owner = network.unary.tolist(), variable_of(network).tolist()
    total = 0
    for (start, literals), prices in ((network.nogoods, shift.nogood_prices), (shift.cliques, shift.clique_prices)):
        for (begin, end), price in zip(itertools.pairwise(start.tolist()), prices.tolist(), strict=True):
            total -= price * (end - begin - 1 if prices is shift.nogood_prices else 1)
            for literal in literals[begin:end]:
                unary[literal] += price
    for tables, amounts in ((network.dense, shift.dense.tolist()), (network.listed, shift.listed.tolist())):
        edges = tables.edges
        for literal, amount in zip(edges.literal, amounts, strict=True):
            unary[literal] += amount
        for table, (begin, end) in enumerate(itertools.pairwise(edges.first_edge)):
            moved = {edges.literal[at]: amounts[at] for at in range(edges.first_slot[begin], edges.first_slot[end])}
            rows = list(itertools.product(*(range(*network.first[u : u + 2]) for u in edges.variable[begin:end])))
            total += min(
                cost_of(tables, table, at, row) - sum(moved.get(it, 0) for it in row) for at, row in enumerate(rows)
            )
    return total + sum(min(it for it, u in zip(unary, owner, strict=True) if u == variable) for variable in set(owner))


def cost_of(tables, table, place, literals):
    if isinstance(tables, DenseTables):
        return int(tables.costs[tables.first_cost[table] + place])
    tested = (
        (row, tables.edges.literal[tables.row_slots[tables.row_start[row] : tables.row_start[row + 1]]])
        for row in range(*tables.first_row[table : table + 2])
    )
    return min(int(tables.costs[row]) for row, own in tested if set(own) <= set(literals))


@given(SEEDS)
def test_the_check_is_the_formula_and_refutes_only_what_is_infeasible(seed):
    plain, random = any_plain(seed), np.random.default_rng(seed)
    state = state_of(plain.build())
    proofs_of("messages", state)
    good = state.shifted.shift
    noisy = good._replace(
        dense=good.dense + random.integers(-(2**40), 2**40, len(good.dense)),
        listed=good.listed + random.integers(-(2**40), 2**40, len(good.listed)),
    )
    for shift in (good, noisy):
        checked = check(state.network, shift)
        assert checked.least_loss == bound_in_python_integers(state.network, checked.shift)
        assert not refutes(state.network, shift) or plain.optimum()[1]


def test_a_long_table_does_not_overflow_either():
    count = 40
    for tables in ([(range(count), {(1,) * count: 5}, 0)], [(range(count), {(1,) * count: -5}, 0)]):
        network = state_of(Plain([2] * count, tables).build()).network
        nothing = no_shift(network)
        for size in (2**62, -(2**62)):
            shift = nothing._replace(listed=nothing.listed + size, nogood_prices=nothing.nogood_prices + size)
            checked = check(network, shift)
            assert checked.least_loss <= 0
            assert sum(abs(amount) for amount in checked.shift.listed.tolist()) < 2**62


def test_nor_do_the_prices_of_very_many_hard_nogoods():
    network, copies = state_of(independent_set(2, [(0, 1)]).build()).network, 2**20
    nogoods = LiteralSets(2 * np.arange(copies + 1), np.tile(network.nogoods.literals, copies))
    network = network._replace(nogoods=nogoods, nogood_costs=network.nogood_costs.repeat(copies))
    checked = check(network, no_shift(network)._replace(nogood_prices=network.nogood_costs))
    assert checked.unary.min() >= 0 > checked.least_loss


def test_nor_does_the_sum_of_all_the_terms():
    network = state_of(Plain([2] * 24, [([u], {(1,): 1}, 0) for u in range(24)]).build()).network
    singles = LiteralSets(np.arange(25), 2 * np.arange(24))
    checked = check(network, no_shift(network)._replace(cliques=singles, clique_prices=np.full(24, 2**59)))
    assert checked.least_loss == -24 * 2**59


def test_soft_nogoods_refute_nothing():
    plain = Plain([2] * 2, [([0], {(0,): None}, 0), ([1], {(0,): None}, 0), ([0, 1], {(1, 1): -1}, 0)])
    network = state_of(plain.build()).network
    shift = no_shift(network)._replace(nogood_prices=network.nogood_costs)
    assert check(network, shift).least_loss > 0 and not refutes(network, shift)
