"""Solves that enumerate."""

import itertools
import json

import numpy as np
import pytest
from gpu_simulator import simulated_gpu
from hypothesis import given
from hypothesis import strategies as st
from oracle import Plain, check_top, plain_problems, wild_plain, wild_sums
from texts import BEYOND_TABLES, read, scores

import gpukcsp
from gpukcsp.kernels.numba.backend import NumbaBackend

TINY = gpukcsp.generate(8, 3, 3, 60, seed=1)[0]


@given(
    st.one_of(
        plain_problems(), st.builds(wild_plain, st.integers(0, 2**32)), st.builds(wild_sums, st.integers(0, 2**32))
    ),
    st.sampled_from([1, 2, 9]),
)
def test_a_tiny_problem_is_proved_and_its_top_is_exact_whatever_the_weights(plain, top):
    result = check_top(plain, top)
    assert result.top_is_exact and result.status in ("optimal", "infeasible")
    assert result.hard_violations == plain.optimum()[1] and not result.samples


def test_more_near_ties_than_are_scored_exactly_prove_nothing_false():
    fine = [([u], {(1,): 1 + u}, 0) for u in range(1, 11)]
    result = check_top(Plain([2] * 11, [([0], {(1,): 2**80}, 0), *fine]), top=3, samples=8)
    assert "enumeration" in result.methods


def test_a_tiny_solve_runs_nothing_else():
    result = gpukcsp.solve(TINY, seed=1)
    assert (list(result.methods), result.found_by, result.bound_by) == (["enumeration"], "enumeration", "search")
    assert (result.objective, result.stopped) == (max(scores(TINY))[0], "optimal")
    assert json.loads(result.to_json())["top_is_exact"] is True


@pytest.mark.parametrize("options", [{"samples": 3000}, {"samples": 3000, "time_limit": 600}])
def test_samples_are_still_drawn(options):
    result = gpukcsp.solve(TINY, seed=1, scheme="random", sdp="none", **options)
    drawn = gpukcsp.Rounder(TINY, None, "random")(3000, seed=1)[1]
    assert (result.samples, result.best_rounded, result.status) == (3000, drawn.max(), "optimal")


@pytest.mark.parametrize("options", [{"polish": False}, {"engines": "annealing"}])
def test_there_is_none_without_polish_or_with_named_engines(options):
    assert "enumeration" not in gpukcsp.solve(TINY, samples=8, seed=1, **options).methods


def test_a_named_relaxation_is_still_solved():
    assert gpukcsp.solve(TINY, seed=1, sdp="lowrank").relaxation.solver == "lowrank"


def subset_sums(count, length):
    """Independent knapsacks with an equality, where local search is blind, and each one's feasible profits."""
    random, builder, profits = np.random.default_rng(0), gpukcsp.ProblemBuilder(), []
    subsets = np.array(list(itertools.product(range(2), repeat=length)))
    for knapsack in range(count):
        names, (sizes, values) = [(knapsack, item) for item in range(length)], random.integers(1, 300, (2, length))
        builder.add_variables(names, 2)
        builder.add_score_tables([[name] for name in names], np.outer(values, [0, 1]))
        load = sizes[::2].sum()
        builder.add_sum(dict(zip(names, sizes, strict=True)), low=load, high=load, hard=True)
        profits.append(np.sort((subsets @ values)[subsets @ sizes == load])[::-1][:6].tolist())
    return builder.build(), profits


@pytest.mark.parametrize("options", [{"time_limit": 600}, {"samples": 8, "sdp": "none"}])
def test_components_with_sums_are_enumerated_apart(options):
    problem, profits = subset_sums(count=4, length=15)
    result = gpukcsp.solve(problem, top=6, seed=1, **options)
    assert [it.objective for it in result.top] == sorted(map(sum, itertools.product(*profits)), reverse=True)[:6]
    assert result.top_is_exact and result.status == "optimal"


def test_a_longer_enumeration_follows_rounding_and_is_the_same_on_any_threads():
    problem = gpukcsp.generate(25, 2, 3, 400, seed=1)[0]
    one, other = (gpukcsp.solve(problem, samples=64, sdp="none", top=4, seed=1, threads=it) for it in (1, 3))
    assert one.top == other.top and one.top_is_exact and one.samples == 64 and "population" in one.methods


def test_a_small_component_is_enumerated_beside_a_large_one():
    small, large = (gpukcsp.generate(count, 2, 3, 400, seed=1)[0] for count in (14, 60))
    builder = gpukcsp.ProblemBuilder.from_problem(large)
    builder.add_variables(range(14), 2)
    for literals in small.clauses.literals.reshape(-1, 3).tolist():
        builder.add_clause(dict(divmod(literal, 2) for literal in literals))
    result = gpukcsp.solve(builder.build(), samples=8, sdp="none", seed=1)
    assert "enumeration" in result.methods and result.bound <= 400 + gpukcsp.solve(small).objective


@pytest.mark.parametrize(("name", "content"), BEYOND_TABLES.values(), ids=BEYOND_TABLES)
@pytest.mark.parametrize("top", [3, 30])
def test_files_with_more_than_tables_are_listed_exactly(name, content, top):
    problem = read(name, content)
    result = gpukcsp.solve(problem, top=top)
    expected = sorted(objective for objective, violations in scores(problem) if not violations)[:top]
    assert [it.objective for it in result.top if not it.hard_violations] == expected and result.top_is_exact


def test_it_runs_on_the_gpu():
    pytest.importorskip("triton")
    problem = gpukcsp.generate(5, 3, 2, 12, seed=1)[0]
    with simulated_gpu() as gpu:
        result = gpukcsp.solve(problem, top=3, time_limit=600)
    assert (result.backend, result.warnings, list(result.methods)) == ("triton", (), ["enumeration"]) and gpu.reports
    assert [it.objective for it in result.top] == sorted(score[0] for score in scores(problem))[:-4:-1]


def test_the_solve_goes_on_if_memory_runs_out_in_it(monkeypatch):
    score = NumbaBackend.score

    def fails_on_the_whole_space(self, clauses, planes, count, hits=None):
        if count == 3**8:
            raise MemoryError("no room")
        return score(self, clauses, planes, count, hits)

    monkeypatch.setattr(NumbaBackend, "score", fails_on_the_whole_space)
    result = gpukcsp.solve(TINY, samples=64, seed=1)
    assert result.objective == max(scores(TINY))[0] and result.warnings == ("memory ran out in enumeration: no room",)
