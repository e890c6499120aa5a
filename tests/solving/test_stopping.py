"""What ends a run: a proof, a target, the callback, the clock and Ctrl-C."""

import os
import signal
import threading

import numpy as np
import pytest
from oracle import check_against_enumeration, cut_problem, hard_to_prove, independent_set, pigeonhole, random_plain

import gpukcsp

pytestmark = pytest.mark.usefixtures("without_enumeration")


def test_the_run_stops_as_soon_as_the_bound_proves_the_optimum():
    result = gpukcsp.solve(cut_problem(5, [(u, (u + 1) % 5) for u in range(5)]), samples=10**12, polish=False, seed=1)
    assert (result.status, result.stopped, result.objective, result.bound) == ("optimal", "optimal", 4, 4)
    assert result.samples < 10**6 and result.relaxation.bound == pytest.approx(4.5225, abs=1e-3)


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


@pytest.mark.parametrize(("stage", "sdp"), [("relax", "scs"), ("round", "none")])
def test_ctrl_c_returns_the_best_so_far_and_leaves_no_child(stage, sdp):
    problem, handler = hard_to_prove(), signal.default_int_handler
    signal.signal(signal.SIGINT, handler)  # a shell's background job starts with the signal ignored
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


def test_large_tables_of_real_costs_are_proved_optimal():
    random, builder = np.random.default_rng(0), gpukcsp.ProblemBuilder("min")
    tables = 20 * random.random((3, 150, 150))
    least = (tables[0][:, :, None] + tables[1][None] + tables[2].T[:, None]).min()
    for variable in range(3):
        builder.add_variable(variable, 150)
    for variable, table in enumerate(tables):
        builder.add_scores([variable, (variable + 1) % 3], dict(np.ndenumerate(table)))
    builder.add_scores([], {}, default=10)
    result = gpukcsp.solve(builder.build(), time_limit=600, seed=1)
    assert (result.status, result.stopped, result.objective) == ("optimal", "optimal", pytest.approx(least + 10))


def test_a_search_that_has_nothing_left_to_try_says_so():
    problem = independent_set(30, [(u, (u + step) % 30) for u in range(30) for step in (1, 7, 11, 12)]).build()
    result = gpukcsp.solve(problem, time_limit=600, seed=1, sdp="none", engines="propagation")
    assert (result.status, result.stopped) == ("feasible", "exhausted")


def test_the_violated_constraints_are_not_listed_after_the_deadline_but_when_asked_for(monkeypatch):
    problem, named = pigeonhole(6).build(), []
    monkeypatch.setattr(gpukcsp.Problem, "constraint_name", lambda _, index: named.append(index) or f"c{index}")
    result = gpukcsp.solve(problem, time_limit=0, seed=1)
    assert result.hard_violations and not named
    assert result.violated == problem.violated(result.assignment) and len(result.violated) == result.hard_violations
