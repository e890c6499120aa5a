import json
import os
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import Plain, cut_problem, plain_problems, random_plain, same_score

import gpukcsp
from gpukcsp import InputError
from gpukcsp.runtime.budget import clock


def hard_to_prove(seed=1):
    return gpukcsp.generate(40, 3, 3, 500, max_weight=9, seed=seed)[0]


def check_against_enumeration(plain, result):
    optimum, score = plain.optimum(), plain.score(list(result.assignment.values()))
    assert same_score((result.objective, result.hard_violations), score)
    assert optimum[1] or not plain.excludes(result.bound, optimum[0])
    assert (result.status in ("optimal", "feasible")) == (score[1] == 0)
    assert result.status != "infeasible" or optimum[1]
    if result.status == "optimal":
        assert score[0] == (optimum[0] if isinstance(result.objective, int) else pytest.approx(optimum[0], rel=1e-8))
    return score, optimum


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


def test_the_run_stops_as_soon_as_the_bound_proves_the_optimum():
    result = gpukcsp.solve(cut_problem(5, [(u, (u + 1) % 5) for u in range(5)]), samples=10**12, polish=False, seed=1)
    assert (result.status, result.stopped, result.objective, result.bound) == ("optimal", "optimal", 4, 4)
    assert result.samples < 10**6 and result.relaxation.bound == pytest.approx(4.5225, abs=1e-3)


def test_top_lists_the_best_distinct_assignments():
    plain = random_plain(5)
    result = gpukcsp.solve(plain.build(), samples=20_000, seed=1, top=6)
    assert [it.objective for it in result.top] == sorted(plain.score(it)[0] for it in plain.assignments())[:-7:-1]
    assert len({tuple(it.assignment.values()) for it in result.top}) == 6


@pytest.mark.parametrize("polish", [False, True])
def test_a_long_top_is_true_distinct_and_in_order(polish):
    problem = hard_to_prove()
    top = gpukcsp.solve(problem, samples=4000, seed=1, top=3000, sdp="none", polish=polish).top
    objectives = [it.objective for it in top]
    assert objectives == sorted(objectives, reverse=True) and len({tuple(it.assignment.values()) for it in top}) == 3000
    assert all(problem.score(it.assignment).objective == it.objective for it in top[::50])
    if not polish:
        drawn = gpukcsp.Rounder(problem, None, "random")(4000, seed=1)[1]
        assert objectives == drawn.sort(descending=True).values[:3000].tolist()


def test_scoring_a_long_top_ends_with_the_time(monkeypatch):
    scores, scored = gpukcsp.Problem.scores, []

    def at_a_millisecond_each(problem, rows):
        scored.append(len(rows))
        return scores(problem, rows)

    monkeypatch.setattr(gpukcsp.Problem, "scores", at_a_millisecond_each)
    monkeypatch.setattr(clock, "now", lambda: sum(scored) / 1000)
    result = gpukcsp.solve(hard_to_prove(), time_limit=3, samples=40_000, top=30_000, sdp="none", polish=False)
    assert result.seconds.total < 4 and len(result.top) > 2000 and "`top`" in result.warnings[0]


def test_an_initial_assignment_is_never_made_worse():
    problem, hidden = gpukcsp.generate(60, 4, 6, 300, planted=0.3, seed=1)
    result = gpukcsp.solve(problem, samples=10, sdp="none", polish=False, initial=hidden)
    assert result.objective == problem.score(hidden).objective > result.best_rounded


def test_a_target_stops_the_run():
    result = gpukcsp.solve(hard_to_prove(), samples=10**12, target=150, seed=1, sdp="none")
    assert result.stopped == "target" and result.objective >= 150


def test_the_callback_sees_every_stage_and_can_stop_the_run():
    seen = []

    def watch(progress):
        seen.append(progress)
        return progress.stage == "polish"

    result = gpukcsp.solve(hard_to_prove(), samples=100, seed=1, callback=watch)
    assert result.stopped == "interrupt" and {"relax", "round", "polish"} <= {it.stage for it in seen}
    assert (seen[-1].best, seen[-1].bound) == (result.best_rounded, result.bound)


@pytest.mark.parametrize("sdp", ["auto", "scs", "lowrank"])
def test_with_no_time_at_all_a_valid_answer_still_comes_back(sdp):
    plain = random_plain(1)
    check_against_enumeration(plain, gpukcsp.solve(plain.build(), time_limit=0, sdp=sdp))


def test_a_relaxation_that_cannot_pay_is_skipped_with_a_warning():
    result = gpukcsp.solve(gpukcsp.generate(2000, 8, 6, 30_000, seed=1)[0], time_limit=0.5)
    assert result.relaxation.solver == "none" and result.bound == 30_000 and "trivial" in result.warnings[0]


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


@pytest.mark.parametrize(("stage", "sdp"), [("relax", "scs"), ("round", "none")])
def test_ctrl_c_returns_the_best_so_far_and_leaves_no_child(stage, sdp):
    problem, handler = hard_to_prove(), signal.getsignal(signal.SIGINT)
    press = threading.Timer(0.5, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT))

    def watch(progress):
        if progress.stage == stage and press.ident is None:
            press.start()

    result = gpukcsp.solve(problem, samples=10**12, sdp=sdp, callback=watch)
    assert result.stopped == "interrupt" and problem.score(result.assignment).objective == result.objective
    assert signal.getsignal(signal.SIGINT) is handler
    for thread in threading.enumerate():
        if thread.name == "gpukcsp-stage":
            thread.join()
    with pytest.raises(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time_limit": -1}, "time limit"),
        ({"samples": 0.5}, "number of samples"),
        ({"seed": 2**64}, "seed"),
        ({"sdp": "pairwise"}, "at most two variables"),
        ({"rank": 2}, "at least the largest domain"),
        ({"rank": 10**9}, "GB of memory"),
        ({"initial": {"0": 1}}, "1"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        gpukcsp.solve(hard_to_prove(), **options)
