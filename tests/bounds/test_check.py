"""No proposal, however faulty, gets a false bound past the check; and pruning loses nothing better."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from oracle import independent_set
from provers import any_plain, desk_of, proofs_of, sparse_plain

from gpukcsp.bounds.check import check
from gpukcsp.bounds.network import LiteralSets, Shift, no_shift
from gpukcsp.bounds.pruning import promising_literals
from gpukcsp.runtime.arrays import starts_of
from gpukcsp.search.landscape import Found

SEEDS = st.integers(0, 2**48)


@given(SEEDS, st.sampled_from([30, 38, 40, 45, 62]), st.booleans())
def test_any_shift_gives_a_true_bound(seed, bits, near_a_good_one):
    plain, random = any_plain(seed), np.random.default_rng(seed)
    problem = plain.build()
    desk, (objective, violations) = desk_of(problem), plain.optimum()
    if near_a_good_one:
        proofs_of("messages", desk)

    def noisy(amounts):
        return amounts + random.integers(-(2**bits), 2**bits, len(amounts)) * (random.random(len(amounts)) < 0.3)

    lengths, good = random.integers(1, 4, 5), desk.shifted.shift
    cliques = LiteralSets(starts_of(lengths), random.integers(problem.literal_count, size=lengths.sum()))
    shift = Shift(noisy(good.dense), noisy(good.listed), noisy(good.nogood_prices), cliques, noisy(0 * lengths))
    bound = desk.landscape.ranking.gain_bound(desk.cases.ceiling(check(desk.network, shift).least_loss))
    assert violations or (bound is not None and not plain.excludes(problem.signed(bound), objective))


def test_a_set_that_is_no_clique_gets_no_price():
    def bound(edges, literals):
        desk = desk_of(independent_set(3, edges).build())
        cliques = LiteralSets(np.array([0, len(literals)]), np.array(literals))
        shift = no_shift(desk.network)._replace(cliques=cliques, clique_prices=desk.network.unary[:1])
        return desk.landscape.ranking.gain_bound(desk.cases.ceiling(check(desk.network, shift).least_loss))

    assert bound([(0, 1), (1, 2), (0, 2)], [1, 3, 5]) == 1
    assert bound([(0, 1), (1, 2)], [1, 3, 5]) == 3
    assert bound([(0, 1)], [1, 3, 3]) == 3


@given(SEEDS, st.sampled_from(["messages", "linear"]))
def test_pruning_keeps_every_better_assignment(seed, prover):
    plain = any_plain(seed)
    desk = desk_of(plain.build())
    proofs_of(prover, desk)
    landscape = desk.landscape
    every = [Found(landscape.key(np.array(values)), np.array(values)) for values in plain.assignments()]
    feasible = sorted((it for it in every if it.key >= landscape.feasible_floor), key=lambda it: -it.key)
    for best in feasible[:6] if desk.regrets else []:
        alive = promising_literals(desk, best)
        assert all(alive[landscape.truth(it.values)].all() for it in feasible[:6] if it.key > best.key or it is best)


def test_pruning_rules_values_out():
    plain = sparse_plain(3)
    plain.constraints = [([u], {(0,): 5}, 0) for u in range(6)]
    desk, values = desk_of(plain.build()), np.zeros(6, np.int32)
    proofs_of("messages", desk)
    assert promising_literals(desk, Found(desk.landscape.key(values), values)).sum() == 6 < sum(plain.sizes)
