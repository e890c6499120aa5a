"""The conflict of an infeasible problem, against brute force."""

import itertools
import json
import sys
from dataclasses import replace

import pytest
import texts
from hypothesis import given, settings
from oracle import Plain, pigeonhole, plain_problems, random_plain, wild_sums, with_sums

import gpukcsp


def broken_sets(plain, name_of="c{}".format, fixed=()):
    """For each assignment, the names of the hard constraints that it breaks."""
    kept = (values for values in plain.assignments() if all(values[u] == value for u, value in dict(fixed).items()))
    return {frozenset(name_of(at) for at, case in enumerate(plain.cases(values)) if case is None) for values in kept}


def check_conflict(result, broken):
    """Return whether there was a conflict."""
    if frozenset() in broken:
        assert (result.conflict, result.conflict_is_minimal) == (None, None)
        return False
    conflict = set(result.conflict)
    assert result.status == "infeasible" and len(conflict) == len(result.conflict) and result.conflict_is_minimal
    assert all(conflict & names for names in broken)
    assert all(any(conflict & names == {name} for names in broken) for name in conflict)
    return True


def tight(seed):
    plain = random_plain(seed, 6, sizes=(2, 2, 3), arities=(2, 2, 3), constraints=14, hard=0.7)
    return with_sums(plain, seed, seed % 3, weights=(None, None, 2))


def solved(plain, **options):
    return gpukcsp.solve(plain.build(), seed=1, **options)


@settings(max_examples=60)
@given(plain_problems(constraints=9))
def test_a_conflict_cannot_hold_and_every_name_in_it_is_needed(plain):
    check_conflict(solved(plain), broken_sets(plain))


def test_conflicts_of_tables_and_sums():
    plains = [*map(tight, range(48)), *map(wild_sums, range(20))]
    results = [(plain, solved(plain)) for plain in plains]
    conflicts = [(plain, it.conflict) for plain, it in results if check_conflict(it, broken_sets(plain))]
    assert sum(len(names) > 2 for _, names in conflicts) >= 8
    assert sum(len(names) > 1 and int(names[-1][1:]) >= len(plain.constraints) for plain, names in conflicts) >= 3


def test_the_constraints_of_one_name_stand_or_fall_together():
    infeasible = 0
    for plain in map(tight, range(0, 24, 3)):
        builder = gpukcsp.ProblemBuilder()
        for variable, size in enumerate(plain.sizes):
            builder.add_variable(variable, size)
        for place, (scope, rows, default) in enumerate(plain.constraints):
            builder.add_scores(scope, rows, default=default, name=("rule", place % 5))
        result = gpukcsp.solve(builder.build(), seed=1)
        infeasible += check_conflict(result, broken_sets(plain, lambda place: ("rule", place % 5)))
    assert infeasible >= 3


def test_a_conflict_holds_under_the_fixed_values():
    caused_by_fixing = 0
    for seed in range(16):
        plain, fixed = random_plain(seed, 6, arities=(2, 3), constraints=16, hard=0.5), {0: 1, 3: 0}
        if check_conflict(solved(plain, fixed=fixed), broken_sets(plain, fixed=fixed)):
            caused_by_fixing += frozenset() in broken_sets(plain)
    assert caused_by_fixing >= 3


def test_a_limit_on_the_total_cost_is_named():
    unary = "1 {} 0 1\n0 3\n"
    forbids_ones = "2 {} 0 1\n1 1 5\n"
    tables = [*map(unary.format, range(4)), *map(forbids_ones.format, ["0 1", "0 3", "2 3"])]
    result = gpukcsp.solve(texts.read("p.wcsp", "p 4 2 7 5\n2 2 2 2\n" + "".join(tables)), seed=1)
    assert result.conflict == ["c4", "c6", "total cost below top (5)"] and result.conflict_is_minimal


def hidden_clique(slots, bystanders):
    """One exam too many share students, among others that are in no difficulty."""
    clique = pigeonhole(slots)
    clash = clique.constraints[0][1]
    others = [([u, u - step], clash, 0) for u in range(slots + 1, slots + 1 + bystanders) for step in (1, 3)]
    tables = [it for pair in itertools.zip_longest(others, clique.constraints) for it in pair if it]
    expected = [f"c{place}" for place, (scope, _, _) in enumerate(tables) if max(scope) <= slots]
    return Plain([slots] * (slots + 1 + bystanders), tables), expected


def test_a_clique_is_found_in_a_problem_too_large_to_enumerate():
    plain, expected = hidden_clique(4, 40)
    result = solved(plain, samples=8)
    assert (result.conflict, result.conflict_is_minimal) == (expected, True)


def test_with_no_child_processes_the_conflict_is_still_found(monkeypatch):
    monkeypatch.setattr(sys, "executable", None)
    plain, expected = hidden_clique(3, 12)
    result = solved(plain, samples=8, time_limit=300)
    assert (result.conflict, result.conflict_is_minimal) == (expected, True)
    assert any("the conflict may be larger" in warning for warning in result.warnings)


def test_with_no_time_left_every_hard_constraint_is_named():
    plain, _ = hidden_clique(3, 2)
    plain = replace(plain, constraints=[*plain.constraints, ([0], {(0,): 1}, 0)])
    result = solved(plain, callback=lambda progress: progress.stage == "conflict")
    assert result.status == "infeasible" and result.conflict_is_minimal is False
    assert result.conflict == [f"c{place}" for place in range(len(plain.constraints) - 1)]


@pytest.mark.parametrize("is_feasible", [False, True])
def test_the_document_and_the_notebook_show_the_conflict(is_feasible):
    builder = gpukcsp.ProblemBuilder()
    builder.add_variables(["a", "b"], 2)
    builder.add_clause({"a": 1}, hard=True, name=("on", "a"))
    builder.add_sum({"a": {1: 1}, "b": {1: 1}}, high=int(is_feasible), hard=True, name="budget")
    result = gpukcsp.solve(builder.build())
    document = json.loads(result.to_json())
    expected = (None, None) if is_feasible else ([["on", "a"], "budget"], True)
    assert (document["conflict"], document["conflict_is_minimal"]) == expected
    assert ("budget" in result._repr_html_()) != is_feasible
