"""Whole solves under sums, in each form of the problem."""

import itertools
import json

import numpy as np
import pytest
from oracle import Plain, PlainSum, check_against_enumeration, check_solve, random_plain, wild_sums, with_sums

import gpukcsp
from gpukcsp.solving.stages import forms

pytestmark = pytest.mark.usefixtures("without_enumeration")


@pytest.fixture
def without_tables(monkeypatch):
    monkeypatch.setattr(forms, "with_tables_for_sums", lambda *_: None)


@pytest.mark.parametrize("seed", range(16))
def test_short_sums_are_solved_to_the_end(seed):
    plain = wild_sums(seed)
    score, optimum = check_against_enumeration(plain, gpukcsp.solve(plain.build(), samples=8, seed=1, threads=1))
    assert optimum[1] or float(score[0]) == pytest.approx(float(optimum[0]))


@pytest.mark.parametrize("seed", range(16, 28))
def test_no_bound_is_false_without_the_tables(seed, without_tables):
    options = [{"engines": "exchanges"}, {"polish": False, "sdp": "lowrank"}, {"polish": False}][seed % 3]
    check_solve(wild_sums(seed, arity=2 + seed % 2), **options)


def assignment(jobs=30, machines=4):
    random = np.random.default_rng(0)
    loads, costs = random.integers(5, 26, (2, jobs, machines))
    tables = [([job], {(at,): -int(costs[job, at]) for at in range(machines)}, 0) for job in range(jobs)]
    rows = [
        PlainSum({job: {at: int(loads[job, at])} for job in range(jobs)}, high=int(0.7 * loads[:, at].sum() / machines))
        for at in range(machines)
    ]
    return Plain([machines] * jobs, tables, "min", rows)


def test_highs_is_named_for_its_proof_and_a_seed_repeats_the_run():
    plain = assignment()
    results = [gpukcsp.solve(plain.build(), samples=200, seed=1, threads=threads) for threads in (1, 3)]
    assert results[0] == results[1] and results[0].assignment == results[1].assignment
    assert (results[0].status, results[0].bound_by, results[0].warnings) == ("optimal", "highs", ())
    assert plain.score(list(results[0].assignment.values())) == (results[0].objective, 0)


def test_an_infeasible_count_is_proved_so_and_named_with_its_miss():
    builder = gpukcsp.ProblemBuilder()
    for name in range(60):
        builder.add_variable(name, 3)
    for value in range(3):
        builder.add_count(range(60), [value], low=21, hard=True, name=f"enough {value}")
    result = gpukcsp.solve(builder.build(), samples=8, seed=1)
    (row,) = json.loads(result.to_json())["violated"]
    assert result.status == "infeasible" and row["name"].startswith("enough") and row["missed_by"] >= 3


def test_top_is_filled_although_no_single_move_keeps_the_sum(without_tables):
    random = np.random.default_rng(0)
    tables = [([u, v], {(1, 1): int(random.integers(-9, 10))}, 0) for u, v in itertools.combinations(range(12), 2)]
    plain = Plain([2] * 12, tables, sums=[PlainSum({u: {1: 1} for u in range(12)}, 5, 5)])
    result = gpukcsp.solve(plain.build(), samples=8, seed=1, top=20, engines="exchanges", sdp="none")
    chosen = ([int(u in it) for u in range(12)] for it in itertools.combinations(range(12), 5))
    scores = [(it.objective, it.hard_violations) for it in result.top]
    assert scores[:5] == sorted(map(plain.score, chosen), reverse=True)[:5]
    assert scores == [plain.score(list(it.assignment.values())) for it in result.top] and not scores[19][1]


def test_an_engine_that_knows_no_sums_works_on_their_tables_or_says_that_it_cannot():
    short = with_sums(random_plain(1), 1)
    result = gpukcsp.solve(short.build(), samples=8, seed=1, engines="weighting")
    assert not result.warnings and result.objective == short.optimum()[0]
    result = gpukcsp.solve(assignment().build(), samples=8, seed=1, engines="weighting", sdp="none")
    assert "the weighting engine does not suit this problem, and was left out" in result.warnings
