"""Who runs when, on a fake clock with fake tasks."""

import itertools
import logging
import math
from functools import partial
from random import Random

import numpy as np
import pytest
from simulation import Simulation, answer

from gpukcsp.runtime.budget import OutOfTime
from gpukcsp.runtime.children import ChildFailed
from gpukcsp.scheduling.scheduler import BATCH_TURNS
from gpukcsp.scheduling.task import Declined

MANY = {"most_tasks": math.inf}


@pytest.fixture
def simulate(monkeypatch):
    return partial(Simulation, monkeypatch)


def improving(state, number):
    return {"found": answer(state.best.key + 1)}


def raising(error):
    def report(state, number):
        raise error

    return report


@pytest.mark.parametrize("threads", [1, 2, 16])
def test_every_thread_is_busy_and_time_follows_the_claims(simulate, threads):
    it = simulate(threads, 60)
    it.add(it.method("large", claim=3, **MANY), it.method("small", 0.037, **MANY), claim=2)
    it.add(it.method("other", **MANY))
    it.run()
    shares = [it.seconds(name) / (60 * threads) for name in ("large", "small", "other")]
    assert shares == pytest.approx([1 / 2, 1 / 6, 1 / 3], abs=0.02)
    assert it.most_at_once("large", "small", "other") == threads


def test_a_method_gets_only_as_many_tasks_as_its_share_needs(simulate):
    it = simulate(64, 10)
    it.add(it.method("main", claim=15, **MANY), it.method("minor", **MANY))
    it.run()
    assert len(it.states["main"]) >= 60 and len(it.states["minor"]) <= 6


def test_no_two_tasks_share_a_seed(simulate):
    it = simulate(8, 2)
    it.add(it.method("one", **MANY), it.method("other", **MANY))
    it.run()
    draws = [state.random.integers(2**62) for states in it.states.values() for state in states]
    assert len(set(draws)) == len(draws) >= 8


def test_every_task_hears_of_the_best_answer_within_a_few_turns(simulate):
    it, heard = simulate(4, 5), {}

    def listen(state, number):
        if state.best.key == 50:
            heard.setdefault(id(state), it.now)
        return {}

    it.add(
        it.method("finder", report=lambda *_: {"found": answer(50)} if it.now > 2 else {}),
        it.method("listener", report=listen, claim=3, most_tasks=3),
    )
    it.run()
    assert (it.subproblem.best.key, it.subproblem.found_by) == (50, "finder")
    assert len(heard) == 3 and all(2 < at < 2.3 for at in heard.values())


def test_offspring_go_to_the_method_that_takes_them_and_each_only_once(simulate):
    it, taken = simulate(4, 2), []

    def leave(state, number):
        state.leave_offspring([np.array([number, 0])])
        return {}

    def take(state, number):
        taken.extend(int(state.offspring.pop()[0]) for _ in range(len(state.offspring)))
        return {}

    it.add(it.method("parent", report=leave), it.method("fusion", report=take, takes_offspring=True, **MANY))
    it.run()
    assert len(set(taken)) == len(taken) > 0.9 * len(it.spans["parent"])
    assert not it.states["parent"][0].offspring


def test_the_method_that_improves_the_answer_gets_up_to_five_times_its_claim(simulate):
    it = simulate(1, 60)
    it.add(it.method("loser", seeks_answers=True), it.method("winner", report=improving, seeks_answers=True))
    it.run()
    assert 4.3 < it.seconds("winner") / it.seconds("loser") <= 5.1


def test_a_long_step_holds_up_no_other_thread(simulate):
    it = simulate(2, 10)
    it.add(it.method("quick"))
    it.add(it.method("slow", 3.0))
    it.run()
    assert it.seconds("quick") > 9.9 and it.seconds("slow") > 9


def test_nobody_waits_for_a_device_and_it_takes_no_thread(simulate):
    it = simulate(2, 10)
    it.add(it.method("engine", **MANY))
    it.add(it.method("device", 3.3, threads=0))
    it.run()
    assert it.seconds("engine") > 19.9 and it.seconds("device") > 9.8
    assert it.now < 10.2


def stalls_after_doubling(state, number):
    return {"stalled": number >= 31 and number & (number + 1) == 0}


def test_a_stalled_method_comes_back_after_ever_longer_delays(simulate):
    it = simulate(2, 600)
    it.add(it.method("engine", 0.1, **MANY))
    it.add(it.method("prover", report=stalls_after_doubling))
    it.run()
    pauses = it.pauses("prover", longer_than=1)
    assert len(pauses) >= 7 and all(later > 1.2 * earlier for earlier, later in itertools.pairwise(pauses))
    assert 0.05 * 1200 < it.seconds("prover") < 0.3 * 1200


def test_provers_get_more_time_with_more_threads(simulate):
    def proving_seconds(threads):
        it = simulate(threads, 10)
        it.add(it.method("engine", 0.05, **MANY))
        it.add(*(it.method(name, report=stalls_after_doubling) for name in "abc"), claim=0.7)
        it.run()
        return sum(map(it.seconds, "abc")), it.most_at_once(*"abc")

    (few, _), (many, at_once) = proving_seconds(2), proving_seconds(64)
    assert few < 4 and many > 20 and at_once == 3


def test_a_run_with_only_stalled_methods_ends(simulate):
    it = simulate(2, 600)
    it.add(it.method("prover", report=stalls_after_doubling, first_delay=100))
    it.run()
    assert it.now == pytest.approx(0.32)


def test_a_method_waits_for_the_one_that_it_follows_and_until_it_is_wanted(simulate):
    it = simulate(4, 3)
    it.add(
        it.method("first", report=stalls_after_doubling),
        it.method("second", follows="first"),
        it.method("late", first_delay=4 * 1.0),
        it.method("optional", is_wanted=lambda: it.now > 2),
    )
    it.run()
    began = [it.spans[name][0][0] for name in ("second", "late", "optional")]
    assert began == pytest.approx([0.32, 1, 2], abs=0.1)


def test_an_easy_problem_is_done_before_later_methods_are_laid_out(simulate):
    it = simulate(8, 10)
    it.add(it.method("exact", report=lambda *_: {"found": answer(5), "ceiling": 5}), it.method("costly"))
    it.run()
    assert it.subproblem.is_solved and it.subproblem.bound_by == "exact" and not it.states["costly"]


def test_a_task_can_plan_with_the_time_that_it_will_get(simulate):
    it, plans = simulate(1, 40), []

    def plan(state, number):
        plans.append((it.now, state.ticks_left * 3e-9, state.progress))
        return {}

    it.add(it.method("planner", report=plan), it.method("other", claim=3))
    it.run()
    assert all(
        left == pytest.approx((40 - now) / 4, abs=0.2) and progress == pytest.approx(now / 40, abs=0.01)
        for now, left, progress in plans[1:]
    )


def test_tasks_keep_within_the_memory_and_a_capped_child_is_reported(simulate):
    it = simulate(64, 5, memory=1e9)
    it.add(it.method("solver", memory=2e8, uses_child=True, **MANY), it.method("late", memory=3e8, first_delay=64))
    it.add(it.method("huge", memory=2e9, uses_child=True, first_delay=0), claim=100)
    it.run()
    assert [len(it.states[name]) for name in ("solver", "late", "huge")] == [3, 1, 0]
    assert "huge was left out" in it.warnings[0] and "solver runs on at most 3 thread(s)" in it.warnings[1]


def test_a_method_declines_a_feature_that_it_does_not_name(simulate, caplog):
    it = simulate(2, 1)
    with caplog.at_level(logging.INFO, "gpukcsp"):
        it.add(it.method("boolean", supports=frozenset({"hard constraints"})), it.method("general"))
        it.run()
    assert caplog.messages == ["boolean declines: it does not support non-Boolean variables", "general starts"]
    assert list(it.scheduler.seconds) == ["general"]


@pytest.mark.parametrize(
    ("error", "warning"),
    [(Declined("no"), None), (OutOfTime(), None), (MemoryError(), "memory ran out"), (ChildFailed("killed"), "killed")],
)
def test_the_others_go_on_without_a_method_that_fails(simulate, error, warning):
    it = simulate(2, 5)
    it.add(it.method("failing", report=raising(error), **MANY), it.method("sound", **MANY))
    it.run()
    assert len(it.spans["failing"]) == 1 and it.seconds("sound") > 9.9
    assert [warning in given for given in it.warnings] == [True] * bool(warning)


def test_a_further_task_that_declines_does_not_end_the_first(simulate):
    it = simulate(4, 5)
    it.add(
        it.method(
            "prover",
            report=lambda state, number: raising(Declined("late"))(state, number) if state.starts_taken else {},
            **MANY,
        )
    )
    it.run()
    assert it.seconds("prover") > 4.9 and it.now > 4.9


def test_a_fault_of_ours_is_raised_and_every_task_is_closed(simulate):
    it = simulate(2, 5)
    it.add(it.method("sound"), it.method("faulty", report=raising(ZeroDivisionError())))
    with pytest.raises(ZeroDivisionError):
        it.run()
    assert sorted(it.closed) == ["faulty", "sound"]


def test_a_required_method_goes_first_and_runs_however_late_it_is(simulate):
    it = simulate(2, 1)
    it.add(it.method("engine", **MANY))
    stage = it.method("stage", 0.2, report=lambda state, number: {} if number < 6 else None, threads=2)
    it.scheduler.complete(it.subproblem, stage)
    assert it.seconds("stage") == pytest.approx(1.4) and not it.spans["engine"]


def test_a_required_method_that_overruns_is_left_behind(simulate):
    it = simulate(2, 1)
    with pytest.raises(OutOfTime):
        it.scheduler.complete(it.subproblem, it.method("stuck", 500.0))
    assert 1.5 <= it.now < 2


def untimed_trace(simulate, threads, noise_seed):
    it, noise, trace = simulate(threads, None), Random(noise_seed), []

    def report(state, number):
        trace.append((state.best.key, round(state.progress, 9), round(state.ticks_left)))
        return {
            "found": answer(state.best.key + int(state.random.integers(-20, 3))),
            "stalled": number == 50 and state in it.states["a"],
        }

    it.add(*(it.method(name, report=report, slowness=lambda: noise.uniform(0.1, 9), **MANY) for name in "abc"))
    it.run()
    return it, trace


def test_with_no_deadline_neither_the_clock_nor_the_threads_change_a_run(simulate):
    (first, trace), (second, other) = untimed_trace(simulate, 1, 1), untimed_trace(simulate, 64, 2)
    assert trace == other and first.subproblem.best.key == second.subproblem.best.key > 10
    assert len(trace) == pytest.approx(10 / 0.01, rel=0.05)
    assert second.most_at_once(*"abc") == second.scheduler._runner.threads == BATCH_TURNS
