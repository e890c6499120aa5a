import json
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import (
    Plain,
    check_against_enumeration,
    hard_to_prove,
    plain_problems,
    random_plain,
)

import gpukcsp
from gpukcsp import InputError

pytestmark = pytest.mark.usefixtures("without_enumeration")


@given(plain_problems(), st.booleans(), st.sampled_from(["auto", "none", "lowrank"]))
def test_answers_bounds_and_statuses_agree_with_enumeration(plain, polish, sdp):
    result = gpukcsp.solve(plain.build(), samples=3, seed=1, polish=polish, sdp=sdp, threads=1)
    score, optimum = check_against_enumeration(plain, result)
    if polish and not optimum[1]:
        assert result.status == "optimal" or score[0] == pytest.approx(optimum[0])
    assert json.loads(result.to_json())["objective"] == result.objective


@pytest.mark.parametrize(("seed", "hard"), [(0, 0), (1, 0.1), (2, 0.3), (3, 0.9)])
def test_small_problems_are_solved_and_proved(seed, hard):
    plain = random_plain(seed, constraints=40, hard=hard)
    result = gpukcsp.solve(plain.build(), time_limit=60, seed=seed)
    check_against_enumeration(plain, result)
    assert result.status == ("infeasible" if plain.optimum()[1] else "optimal")
    assert len(result.violated) == result.hard_violations


def test_an_initial_assignment_is_never_made_worse():
    problem, hidden = gpukcsp.generate(60, 4, 6, 300, planted=0.3, seed=1)
    result = gpukcsp.solve(problem, samples=10, scheme="random", sdp="none", polish=False, initial=hidden)
    assert result.objective == problem.score(hidden).objective > result.best_rounded


def test_a_relaxation_that_cannot_pay_is_skipped_with_a_warning():
    result = gpukcsp.solve(gpukcsp.generate(2000, 8, 6, 30_000, seed=1)[0], time_limit=0.5)
    assert result.relaxation.solver == "none" and result.relaxation.bound == 30_000 and "trivial" in result.warnings[0]


@pytest.mark.parametrize("factor", [1e-6, 10**6])
def test_scaling_the_weights_changes_nothing(factor):
    plain = random_plain(3, variables=60, constraints=400, hard=0.02)
    scaled = Plain(
        plain.sizes,
        [
            (scope, {row: gain and gain * factor for row, gain in rows.items()}, default * factor)
            for scope, rows, default in plain.constraints
        ],
    )
    first, second = (gpukcsp.solve(it.build(), samples=500, seed=1, sdp="none") for it in (plain, scaled))
    assert second.assignment == first.assignment and second.objective == pytest.approx(first.objective * factor)


def test_runs_leave_no_trace_and_do_not_disturb_each_other():
    def solve(seed, threads=2):
        result = gpukcsp.solve(hard_to_prove(seed), samples=3000, seed=7, threads=threads)
        return result.assignment, result.best_sample, result.relaxation, result.schemes

    def state():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    torch.set_num_threads(2)
    before, first, second = state(), solve(1), solve(2)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(solve, [1, 2], [1, 3])) == [first, second]
    torch.set_default_dtype(torch.float64)
    try:
        assert solve(1) == first
        assert state() == before and torch.get_num_threads() == 2
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_num_threads(1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time_limit": -1}, "time limit"),
        ({"samples": 0.5}, "number of samples"),
        ({"seed": 2**64}, "seed"),
        ({"sdp": "pairwise"}, "at most two variables"),
        ({"rank": 2}, "at least the largest domain"),
        ({"rank": 10**9}, "GB of memory"),
        ({"initial": {"0": 7}}, "outside the domain"),
        ({"fixed": {"nobody": 1}}, "no variable 'nobody'"),
        ({"fixed": [0, 1]}, "40 whole value indices"),
        ({"fixed": {"0": 1}, "relaxation": "r.npz"}, "does not go with --fixed"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        gpukcsp.solve(hard_to_prove(), **options)
