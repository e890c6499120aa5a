"""Clause moves: their books against a recount, their answers against a mixed-integer program, and when they join."""

import numpy as np
import pytest
import scipy.optimize
from oracle import cut_problem, greedy_packing, long_conjunctions, random_plain

import gpukcsp
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.search.clauses.walker import ClauseModel, ClauseWalker
from gpukcsp.search.engines import priors_of

KINDS = {
    "weighted": {},
    "mixed lengths": {"arities": (1, 2, 3, 5, 8)},
    "tables of allowed rows": {"rows": 3, "constraints": 20},
    "hard nogoods": {"hard": "nogoods"},
    "loose hard tables": {"hard": "loose tables"},
    "tight hard tables": {"hard": "tight tables"},
}
kinds = pytest.mark.parametrize("kind", KINDS)


def landscape_of(problem):
    return Landscape(problem, rank(problem))


def by_clause_moves(problem, **options):
    return gpukcsp.solve(problem, samples=1, seed=1, scheme="random", sdp="none", engines="clauses", **options)


def optimum_by_mip(plain):
    """A column for each literal, and one for each allowed row, which is at most each of its literals."""
    first = np.cumsum([0, *plain.sizes])
    gains, rows = (
        [0] * first[-1],
        [(dict.fromkeys(range(a, b), 1), 1, 1) for a, b in zip(first, first[1:], strict=False)],
    )
    for scope, table, default in plain.constraints:
        own = []
        for row, gain in table.items():
            literals = (first[scope] + row).tolist()
            if gain is None:
                rows.append((dict.fromkeys(literals, 1), 0, len(literals) - 1))
                continue
            own.append(len(gains))
            gains.append(gain)
            rows += [({own[-1]: 1, literal: -1}, -1, 0) for literal in literals]
        rows.append((dict.fromkeys(own, 1), int(default is None), 1))
    matrix = np.array([[entries.get(column, 0) for column in range(len(gains))] for entries, _, _ in rows])
    limits = scipy.optimize.LinearConstraint(matrix, [low for _, low, _ in rows], [high for _, _, high in rows])
    return round(-scipy.optimize.milp(-np.array(gains), constraints=limits, integrality=1, bounds=(0, 1)).fun)


@kinds
@pytest.mark.parametrize("seed", range(2))
def test_it_finds_the_optimum(kind, seed):
    plain = long_conjunctions(seed, **KINDS[kind])
    result = by_clause_moves(plain.build())
    assert plain.score(list(result.assignment.values())) == (optimum_by_mip(plain), 0)
    assert result.warnings == ()


@kinds
def test_the_kept_conjunctions_hold_and_the_key_counts_them_and_all_other_clauses(kind):
    landscape = landscape_of(long_conjunctions(5, **KINDS[kind]).build())
    model, random = ClauseModel.of(landscape), np.random.default_rng(0)
    values = np.zeros(landscape.problem.variable_count, np.int32)
    walker = ClauseWalker(model, values, np.array([1], np.uint64), random.logistic(size=256))
    walker.soften(6.0, least_penalty=1.0, drift=0.01)
    kept, movable, visited = walker._state.kept, model.moves.movable, set()
    for temperature in [3.0, 0.0, 1.0] * 20:
        walker.walk(temperature, 3000)
        holds = model.movable.reduce(np.logical_and, landscape.truth(values))
        assert holds[kept.is_kept].all()
        assert walker.key == landscape.key(values) - movable.weights[holds & ~kept.is_kept].sum() <= walker.best_key
        owners = model.movable.owners()
        for u, (first, count) in enumerate(zip(movable.first_user.tolist(), kept.user_count.tolist(), strict=False)):
            users = owners[(movable.variables == u) & kept.is_kept[owners]]
            assert sorted(kept.users[first : first + count]) == users.tolist()
            assert kept.variable_signatures[u] == np.bitwise_or.reduce(kept.clause_signatures[users])
        visited.add(values.tobytes())
    assert len(visited) > 20
    assert walker.best().key == landscape.key(walker.best().values) >= walker.best_key


@pytest.mark.parametrize("is_table", [False, True], ids=["nogoods", "allowed rows"])
@pytest.mark.parametrize("arity", [2, 3])
def test_a_move_takes_free_variables_out_of_its_way(arity, is_table):
    """With all zeros no single move gains, and the conjunction breaks a hard constraint on each of its variables."""
    builder = gpukcsp.ProblemBuilder()
    for u in range(6 * arity):
        builder.add_variable(u, 2)
    builder.add_clause(dict.fromkeys(range(6), 1), weight=7)
    for u in range(6):
        broken = (1,) + (0,) * (arity - 1)
        rows = {row: None if row == broken else 0 for row in np.ndindex((2,) * arity) if (row != broken) == is_table}
        builder.add_scores(range(u, 6 * arity, 6), rows, default=None if is_table else 0)
    problem = builder.build()
    model, zeros = ClauseModel.of(landscape_of(problem)), np.zeros(6 * arity, np.int32)
    walker = ClauseWalker(model, zeros, np.array([1], np.uint64), np.zeros(1))
    walker.walk(0.0, 10_000)
    assert problem.score(walker.best().values) == (7, 0)


def test_it_is_far_ahead_of_greedy_passes_and_repeatable_on_any_threads():
    plain = long_conjunctions(0, variables=200, sizes=(8,), arities=(6,), constraints=1000)
    heaviest_first = np.argsort([-max(rows.values()) for _, rows, _ in plain.constraints], kind="stable")
    chosen = greedy_packing(plain, heaviest_first)
    one, other = (by_clause_moves(plain.build(), threads=threads) for threads in (1, 3))
    assert one.objective > 1.15 * plain.score([chosen.get(u, 0) for u in range(200)])[0]
    assert one.assignment == other.assignment


def test_one_vast_weight_does_not_keep_the_rest_from_being_annealed():
    plain = long_conjunctions(0, variables=200, sizes=(8,), arities=(6,), constraints=1000)
    without = by_clause_moves(plain.build()).objective
    plain.constraints.append((list(range(6)), {(0,) * 6: 10**7}, 0))
    assert by_clause_moves(plain.build()).objective - 10**7 > 0.95 * without


def test_it_is_left_out_with_a_warning_where_no_clause_has_a_positive_weight():
    builder = gpukcsp.ProblemBuilder()
    for u in range(12):
        builder.add_variable(u, 2)
    for at in range(48):
        builder.add_table([(at + step) % 12 for step in (0, 1, 3, 7)], forbidden=[[at // 12 & 1, at // 24, 0, 0]])
    warnings = by_clause_moves(builder.build(), top=2).warnings
    assert "the clauses engine does not suit this problem, and was left out" in warnings


def share_of_the_time(problem):
    priors = priors_of(landscape_of(problem), 10.0)
    return priors.get("clauses", 0) / sum(priors.values())


def test_it_leads_where_single_moves_feel_no_slope():
    for shape in ((300, 8, 12, 300), (100, 2, 24, 1000), (300, 100, 2, 3000)):
        assert share_of_the_time(gpukcsp.generate(*shape, max_weight=9, seed=1)[0]) > 0.7
    for options in KINDS.values():
        assert share_of_the_time(long_conjunctions(1, variables=60, sizes=(5, 6), **options).build()) > 0.5


def test_it_gets_less_as_conjunctions_grow_denser_and_nothing_without_rare_ones():
    shares = [share_of_the_time(gpukcsp.generate(100, 4, 5, count, seed=1)[0]) for count in (100, 1000, 10_000)]
    assert shares[0] > shares[1] > shares[2] == 0
    assert share_of_the_time(cut_problem(4, [(0, 1), (1, 2)])) == share_of_the_time(random_plain(0).build()) == 0


def test_it_joins_for_hard_tables_of_few_rows():
    assert share_of_the_time(long_conjunctions(1, sizes=(5,), constraints=0, hard="tight tables").build()) > 0.2


def test_it_does_not_join_for_conjunctions_that_weigh_next_to_nothing():
    plain = long_conjunctions(1, variables=60, sizes=(5,))
    plain.constraints += [([u, u + 1], {(0, 0): -10_000}, 0) for u in range(59)]
    assert share_of_the_time(plain.build()) == 0


def test_one_vast_weight_elsewhere_does_not_keep_it_out():
    plain = long_conjunctions(1, variables=60, sizes=(5,))
    plain.constraints.append(([0, 1], {(0, 0): -(10**9)}, 0))
    assert share_of_the_time(plain.build()) > 0.5
