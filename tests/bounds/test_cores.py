"""RC2 in slices: it reports often, whatever the weights, and depends on little of python-sat's example."""

import sys
from functools import partial
from random import Random
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import independent_set, pigeonhole, random_plain
from processes import sleep_after_reporting
from provers import check_prover, state_of
from pysat.examples.rc2 import RC2, RC2Stratified
from texts import read

from gpukcsp.bounds.provers import cores_method
from gpukcsp.bounds.sat import cores, prover
from gpukcsp.runtime.budget import Budget, clock


class Enough(Exception):
    pass


def python_calls_before_reports(problem, count):
    """The most calls of functions, built-in ones too, before one of the first few reports."""
    network, calls = state_of(problem).network, [0]

    def note_call(*_):
        calls[-1] += 1

    def report(_):
        if len(calls) == count:
            raise Enough
        calls.append(0)

    solver = cores._SlicedCores(cores.Encoding(network, only_hard=False), report)
    sys.setprofile(note_call)
    try:
        with pytest.raises(Enough):
            solver.run()
    finally:
        sys.setprofile(None)
    return max(calls)


def test_many_distinct_weights_do_not_stall_it():
    random = Random(1)
    clauses = ([it * random.choice((1, -1)) for it in random.sample(range(1, 501), 3)] for _ in range(4000))
    problem = read("p.wcnf", "".join(f"{10**6 + at} {a} {b} {c} 0\n" for at, (a, b, c) in enumerate(clauses)))
    assert python_calls_before_reports(problem, 4) < 4000**2 / 20


def test_nor_do_many_at_most_ones(monkeypatch):
    monkeypatch.setattr("gpukcsp.bounds.sat.cores.AT_MOST_ONE_GROUP", 100)
    problem = independent_set(3000, [(u, u + 1) for u in range(2999)]).build()
    assert python_calls_before_reports(problem, 2) < 3000**2 / 10


@given(st.integers(0, 2**48))
def test_at_most_ones_in_small_groups_still_reach_the_optimum(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpukcsp.bounds.sat.cores.AT_MOST_ONE_GROUP", 3)
        bound, optimum = check_prover("cores", random_plain(seed, 6, hard=0.05))
    assert bound == optimum


@given(st.dictionaries(st.integers(1, 12) | st.integers(1, 10**4), st.integers(0, 9), min_size=1), st.data())
def test_the_levels_of_weights_are_those_of_rc2(counts, data):
    start = data.draw(st.integers(0, len(counts)))

    def level_by(next_level):
        clauses = {weight: [None] * count for weight, count in counts.items()}
        state = SimpleNamespace(blop=sorted(counts)[::-1], wstr=clauses, levl=start, sdiv=len(counts) / 2, bstr=3)
        next_level(state)
        return state.levl

    assert level_by(cores._SlicedCores.next_level) == level_by(RC2Stratified.next_level)


def test_it_is_sliced_however_rc2_calls_its_solver(monkeypatch):
    monkeypatch.setattr(RC2, "_call_oracle", lambda self, assumptions, **_: self.oracle.solve(assumptions=assumptions))
    plain = pigeonhole(12)
    plain.constraints = [(scope, dict.fromkeys(rows, -1), 0) for scope, rows, _ in plain.constraints]
    assert python_calls_before_reports(plain.build(), 4)


def test_a_release_without_a_method_that_is_overridden_is_named(monkeypatch):
    monkeypatch.delattr(RC2Stratified, "finish_level")
    with pytest.raises(ImportError, match="python-sat has no RC2Stratified.finish_level"):
        check_prover("cores", random_plain(0))


@pytest.mark.parametrize("seed", range(8))
def test_the_solver_that_keeps_its_budget_on_windows_reaches_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(cores, "sys", SimpleNamespace(platform="win32"))
    bound, optimum = check_prover("cores", random_plain(seed, 6, hard=0.05))
    assert bound == optimum and cores._solver_name() == "cadical195"


def test_under_a_deadline_a_child_that_overruns_its_slice_is_ended_and_started_again(monkeypatch):
    starts, real_now = [], clock.now
    monkeypatch.setattr(
        prover,
        "ChildWork",
        {prover.Proof: lambda *_: starts.append(0) or partial(sleep_after_reporting, first=prover.Proof(0.0))},
    )
    state = state_of(random_plain(0).build())
    state.task.budget, state.task.seconds_left = Budget.of(10**9), 300
    steps = cores_method(state.shared).start(state.task)
    next(steps), next(steps)
    monkeypatch.setattr(clock, "now", lambda: 100 * real_now() - 99 * began)
    began = real_now()
    assert next(steps).stalled and len(starts) == 1
    assert not next(steps).stalled and not state.task.budget.expired()
    monkeypatch.setattr(clock, "now", real_now)
    next(steps)
    steps.close()
    assert len(starts) == 2
