"""Fixed variables, a partial start, and answers that stay close to it."""

import io
import itertools
import logging
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Plain, cut_problem, no_enumeration, random_plain, same_score, wild_sums, with_sums
from samples import SAMPLES
from texts import read

import gpukcsp
from gpukcsp import InputError
from gpukcsp.solving import staying_close


def some_values(plain, seed, share):
    random = Random(seed)
    return {u: random.randrange(size) for u, size in enumerate(plain.sizes) if random.random() < share}


def changes(values, initial):
    return sum(values[name] != value for name, value in initial.items())


def check_fixed(plain, fixed, **options):
    result = gpukcsp.solve(plain.build(), fixed=fixed, seed=1, **options)
    inside = [plain.score(it) for it in plain.assignments() if not changes(it, fixed)]
    optimum, violations = min(inside, key=plain.order)
    for it in result.top:
        assert not changes(it.assignment, fixed)
        assert same_score((it.objective, it.hard_violations), plain.score(it.assignment))
    assert violations or not plain.excludes(result.bound, optimum)
    assert result.status == ("infeasible" if violations else "optimal")
    assert violations or result.objective == pytest.approx(optimum, rel=1e-8)


@given(st.integers(0, 2**32), st.sampled_from([0.3, 1]))
def test_the_answer_bound_and_status_are_those_of_the_restricted_problem(seed, share):
    plain = wild_sums(seed)
    check_fixed(plain, some_values(plain, seed, share), top=3, initial=some_values(plain, seed + 1, 0.7))


@pytest.mark.parametrize("scheme", ["auto", "gaussian"])
def test_the_restricted_problem_is_relaxed_rounded_and_polished(scheme, without_enumeration):
    check_fixed(random_plain(1, constraints=30), {0: 1, 3: 0}, samples=64, scheme=scheme)


def test_a_hidden_variable_still_follows_the_others():
    problem = read(
        "p.xml",
        '<instance format="XCSP3" type="COP"><variables><array id="x" size="[3]">0..5</array></variables>'
        "<constraints><allDifferent>x[]</allDifferent></constraints>"
        '<objectives><minimize type="maximum">x[]</minimize></objectives></instance>',
    )
    result = gpukcsp.solve(problem, fixed={"x[1]": 4}, initial={"x[0]": 3, "x[1]": 0, "x[2]": 3}, top=13)
    assert [it.objective for it in result.top] == [4] * 12 + [5] and result.assignment["x[1]"] == 4
    assert 3 in result.assignment.values() and len(result.assignment) == 3


def tied_plain(seed):
    """With few and small weights, many answers tie."""
    plain = random_plain(seed, 6, constraints=4, hard=0.2)
    return with_sums(replace(plain, sense=("max", "min")[seed % 2]), seed, count=seed % 3)


def check_fewest_changes(seed, share, **options):
    plain = tied_plain(seed)
    initial = some_values(plain, seed, share)
    result = gpukcsp.solve(plain.build(), initial=initial, seed=1, **options)

    def standing(values):
        return plain.order(plain.score(values)), changes(values, initial)

    if result.status != "infeasible":
        assert standing(result.assignment) == min(map(standing, plain.assignments()))


@given(st.integers(0, 2**32), st.sampled_from([0.5, 1]))
def test_of_the_best_answers_the_nearest_is_returned(seed, share):
    check_fewest_changes(seed, share)


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_the_other_methods_find_the_nearest_too(seed, without_enumeration):
    check_fewest_changes(seed, 1, samples=8, sdp="none")


def timetable(exams=80, slots=8):
    random = np.random.default_rng(0)
    old = random.integers(slots, size=exams).tolist()
    clashes = [pair for pair in itertools.combinations(range(exams), 2) if random.random() < 0.1]
    apart = [
        (pair, {(slot, slot): None for slot in range(slots)}, 0) for pair in clashes if old[pair[0]] != old[pair[1]]
    ]
    return Plain([slots] * exams, [*apart, ([0], {(old[0],): None}, 0)]).build(), dict(enumerate(old))


def test_one_exam_moves_and_no_more_on_any_threads(caplog):
    problem, old = timetable()
    with caplog.at_level(logging.INFO, "gpukcsp"):
        one, other = (gpukcsp.solve(problem, initial=old, samples=64, seed=1, sdp="none", threads=it) for it in (1, 3))
    assert (one.status, changes(one.assignment, old), one.found_by) == ("optimal", 1, "fewest_changes")
    assert one.assignment == other.assignment
    assert caplog.messages[-2:] == ["fewest_changes starts", "fewest_changes finds as good an answer with 1 change(s)"]


def test_on_a_large_problem_only_the_changed_variables_are_reconsidered(monkeypatch):
    monkeypatch.setattr(staying_close, "engine_set_up_seconds", lambda _: 1e9)
    problem, old = timetable()
    result = gpukcsp.solve(problem, initial=old, time_limit=60, seed=1, sdp="none")
    assert result.status == "optimal" and changes(result.assignment, old) < 10


def test_colours_are_renamed_to_agree_with_the_start():
    best, initial = np.array([0, 0, 1, 1, 2, 2], np.int32), np.array([1, 1, 2, 0, 0, -1])
    assert staying_close.relabelled(cut_problem(6, [], colors=3), initial, best).tolist() == [1, 1, 2, 2, 0, 0]


def test_a_partial_start_is_completed_well():
    problem, hidden = gpukcsp.generate(60, 4, 6, 300, planted=0.3, seed=1)
    known = dict(itertools.islice(problem.named(problem.indices(hidden)).items(), 54))
    with no_enumeration():
        result = gpukcsp.solve(problem, initial=known, samples=8, sdp="none", seed=1)
    assert result.objective >= problem.score(hidden).objective and result.found_by == "completion"


@pytest.mark.parametrize(
    ("suffix", "text", "expected"),
    [
        ("json", '{"café": "blue"}', {"café": "blue"}),
        ("wcnf", "v -3 1", {"1": 1, "3": 0}),
        ("opb", "v -x2", {"x2": 0}),
        ("xml", "<instantiation><list>x[0] x[2]</list><values>* 3</values></instantiation>", {"x[2]": 3}),
    ],
)
def test_a_file_may_name_only_some_variables_where_that_is_asked_for(suffix, text, expected):
    problem = read(f"p.{suffix}", SAMPLES[suffix])
    assert gpukcsp.read_solution(problem, io.StringIO(text), partial=True) == expected
    with pytest.raises(InputError):
        gpukcsp.read_solution(problem, io.StringIO(text))
