"""Every prover, alone, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Plain, independent_set, pigeonhole, plain_problems, random_plain
from provers import PROVERS, any_plain, check_prover, gain_bound_of, proofs_of, sparse_plain, state_of

import gpukcsp
from gpukcsp.bounds.free import free_ceiling
from gpukcsp.bounds.linear.prover import solved_by_simplex
from gpukcsp.bounds.sat.prover import satisfying, unsatisfiable_cores

SEEDS = st.integers(0, 2**48)
EVERY = ["free", *PROVERS]


@pytest.mark.parametrize("name", EVERY)
@given(SEEDS)
def test_no_bound_excludes_the_optimum_of_a_wild_problem(name, seed):
    check_prover(name, any_plain(seed))


@pytest.mark.parametrize("name", EVERY)
@given(plain_problems())
def test_nor_that_of_a_degenerate_one(name, plain):
    check_prover(name, plain)


@pytest.mark.parametrize("name", ["cores", "buckets", "buckets after messages", "branching"])
@given(SEEDS)
def test_complete_provers_reach_the_optimum(name, seed):
    plain = sparse_plain(seed) if seed % 2 else random_plain(seed, 6, hard=0.1)
    bound, optimum = check_prover(name, plain)
    assert bound == optimum or plain.build().largest_domain == 1


@given(SEEDS)
def test_the_sat_solver_settles_feasibility(seed):
    plain = sparse_plain(seed)
    state = state_of(plain.build())
    proofs = proofs_of("satisfying", state)
    feasible = plain.optimum()[1] == 0
    if feasible:
        assert plain.score(proofs[-1].values.tolist())[1] == 0
    assert feasible == (gain_bound_of(state, proofs) is not None)


@pytest.mark.parametrize("name", ["messages", "linear"])
@pytest.mark.parametrize("seed", range(5))
def test_shifting_is_exact_on_a_tree_and_decodes_its_optimum(name, seed):
    random = np.random.default_rng(seed)
    rows = list(itertools.product(range(3), repeat=2))
    tables = [
        ([int(random.integers(u)), u], {row: int(random.integers(10**6)) for row in rows}, 0) for u in range(1, 7)
    ]
    plain = Plain([3] * 7, tables)
    state = state_of(plain.build())
    bound = gain_bound_of(state, proofs_of(name, state))
    assert bound == plain.optimum()[0]
    assert name == "linear" or plain.score(state.best_shift.values.tolist())[0] == bound


def test_cliques_close_the_gap_that_pairs_leave():
    problem = independent_set(8, itertools.combinations(range(8), 2)).build()
    by_messages, by_cliques = state_of(problem), state_of(problem)
    assert gain_bound_of(by_messages, proofs_of("messages", by_messages)) == 4
    assert gain_bound_of(by_cliques, list(solved_by_simplex(by_cliques))) == 1


def test_the_free_shift_gives_each_variable_its_heaviest_value():
    random = np.random.default_rng(0)
    variables = np.array([random.permutation(30)[:4] for _ in range(500)])
    values, weights = random.integers(3, size=(500, 4)), 4 * random.integers(1, 9, 500)
    loads = np.zeros((30, 3), int)
    np.add.at(loads, (variables, values), weights[:, None] // 4)
    landscape = state_of(gpukcsp.Problem.from_clauses([3] * 30, variables, values, weights)).landscape
    assert landscape.ranking.gain_bound(free_ceiling(landscape)) == loads.max(axis=1).sum() // 4 * 4


def test_a_sparse_table_on_many_variables_is_never_expanded():
    tables = [(list(range(60)), {(value,) * 60: 5 + value for value in range(3)}, 0), ([0], {(2,): -4}, 0)]
    state = state_of(Plain([3] * 60, tables).build())
    assert state.network.entries < 1000
    assert gain_bound_of(state, proofs_of("messages", state)) == 6


def test_the_sat_solvers_work_in_their_child_processes():
    state = state_of(pigeonhole(7).build())
    assert gain_bound_of(state, list(satisfying(state))) is None
    state = state_of(independent_set(9, [(u, (u + 1) % 9) for u in range(9)]).build())
    assert gain_bound_of(state, list(unsatisfiable_cores(state))) == 4
