"""What a solve tells of its methods, and how it spends a long time limit."""

import contextlib
import itertools
import json
import math
import re

import numpy as np
import pytest
from oracle import hard_to_prove
from processes import run

import gpukcsp
from gpukcsp.runtime import children, costs
from gpukcsp.scheduling.scheduler import Scheduler
from gpukcsp.solving.passes import pass_seconds

pytestmark = pytest.mark.usefixtures("without_enumeration")


def test_the_methods_account_for_every_improvement(caplog):
    with caplog.at_level("INFO", "gpukcsp"):
        result = gpukcsp.solve(hard_to_prove(), samples=2000, seed=1)
    methods, changes = result.methods, list(itertools.pairwise(result.history))
    assert {"free_shift", "shifting", "sdp", "rounding", "annealing"} <= methods.keys()
    assert sum(it.answer for it in methods.values()) == sum(old.best != new.best for old, new in changes)
    assert sum(it.bound for it in methods.values()) == sum(old.bound != new.bound for old, new in changes)
    assert result.found_by not in ("rounding", "trivial") and methods[result.found_by].seconds > 0
    assert f"{result.found_by} improves the answer to {result.objective}" in caplog.messages
    assert json.loads(result.to_json()).items() >= {"found_by": result.found_by, "methods": methods}.items()


def test_an_answer_that_nothing_beats_stays_that_of_its_finder():
    problem, hidden = gpukcsp.generate(60, 4, 6, 300, planted=0.3, seed=1)
    options = {"samples": 10, "scheme": "random", "sdp": "none", "polish": False}
    assert gpukcsp.solve(problem, initial=hidden, **options).found_by == "initial"
    assert gpukcsp.solve(problem, **options).found_by == "rounding"


def test_verbose_logs_to_standard_error(tmp_path):
    gpukcsp.write(gpukcsp.generate(40, 3, 12, 500, seed=1)[0], tmp_path / "p.json")
    done = run(
        "solve",
        tmp_path / "p.json",
        "--samples",
        64,
        "--seed",
        1,
        "--verbose",
        "--json",
        "--engines",
        "annealing,propagation",
    )
    for words in ("rounding starts", "propagation declines: ", "improves the bound", "improves the answer"):
        assert words in done.stderr
    assert json.loads(done.stdout)["found_by"] in done.stderr


@pytest.mark.parametrize(
    ("limit", "expected"), [(1, []), (30, []), (31, [10]), (131, [10, 40]), (3600, [10, 40, 160, 640]), (math.inf, [])]
)
def test_passes_grow_and_the_last_is_the_longest(limit, expected):
    assert pass_seconds(limit) == [*expected, math.inf]


def test_a_long_run_polishes_early_and_comes_back_to_what_it_skipped(monkeypatch):
    monkeypatch.setattr(costs, "DEFAULT_SECONDS", 0.2)
    monkeypatch.setattr(costs, "ALWAYS_AFFORDABLE_SECONDS", 0)
    monkeypatch.setattr("gpukcsp.relaxation.relax.useful_seconds", lambda *_: 0.1)  # too long for the first pass alone
    stages = []

    def watch(progress):
        if stages[-1:] != [progress.stage]:
            stages.append(progress.stage)
        return progress.stage == "polish" and progress.bound_by == "sdp"

    result = gpukcsp.solve(hard_to_prove(), time_limit=3600, seed=1, callback=watch)
    assert stages[1:7] == ["relax", "round", "polish"] * 2
    assert result.relaxation.solver == "lowrank" and result.warnings == ()
    assert result.samples == sum(it.samples for it in result.schemes.values())


def test_with_no_time_for_any_layout_the_descent_gives_the_answer(monkeypatch):
    monkeypatch.setattr("gpukcsp.solving.stages.rounding.rounding_set_up_seconds", lambda _: 1e3)
    result = gpukcsp.solve(hard_to_prove(), time_limit=15, sdp="none", callback=lambda it: it.stage == "polish")
    assert (result.found_by, result.samples, result.best_rounded) == ("descent", 0, None)
    assert "skipped rounding" in result.warnings[0]


def test_polish_does_not_wait_for_the_end_of_a_long_rounding(monkeypatch):
    monkeypatch.setattr("gpukcsp.solving.pipeline._EARLY_POLISH_SECONDS", 0.5)
    options = {"samples": 10**12, "scheme": "random", "sdp": "none", "threads": 2, "engines": "annealing"}
    result = gpukcsp.solve(hard_to_prove(), time_limit=3600, target=300, seed=1, **options)
    assert (result.stopped, result.found_by) == ("target", "annealing") and result.best_rounded < 300


def test_children_that_would_pass_the_memory_limit_do_not_start(monkeypatch):
    """A slow child is ended and started again, so what counts is how many are alive at once."""
    alive, counts, warned = [], [0], []
    child_running = children.child_running

    @contextlib.contextmanager
    def counted_child(*given):
        with child_running(*given) as child:
            alive.append(child)
            counts.append(len(alive))
            try:
                yield child
            finally:
                alive.remove(child)

    def overheard_scheduler(budget, threads, warn, *rest):
        return Scheduler(budget, threads, lambda message: warn(message) or warned.append(message), *rest)

    def stated_caps(warnings):
        return [int(cap) for cap in re.findall(r"restricted_mip runs on at most (\d+)", " ".join(warnings))]

    def has_reached_its_cap(_):
        return any(max(counts) >= cap for cap in stated_caps(warned))

    monkeypatch.setattr(children, "child_running", counted_child)
    monkeypatch.setattr("gpukcsp.solving.pipeline.Scheduler", overheard_scheduler)
    random, builder = np.random.default_rng(0), gpukcsp.ProblemBuilder()
    for name in range(200):
        builder.add_variable(name, 2)
        builder.add_clause({name: 1}, weight=int(random.integers(500, 600)))
    for _ in range(20):
        builder.add_sum(dict(enumerate(random.integers(1, 1000, 200).tolist())), high=25_000, hard=True)
    options = {"time_limit": 60, "samples": 64, "threads": 32, "sdp": "none", "seed": 1}
    with gpukcsp.memory_limit((costs.LIBRARY_BYTES + 3.5 * costs.CHILD_BYTES) / 1e9):
        result = gpukcsp.solve(builder.build(), callback=has_reached_its_cap, **options)
    assert stated_caps(result.warnings) == [max(counts)]
    assert 1 <= max(counts) <= 3  # the engines may have reserved some of the memory


def test_without_polish_a_run_ends_once_its_samples_are_drawn_and_its_provers_have_stalled():
    result = gpukcsp.solve(
        hard_to_prove(), samples=64, time_limit=3600, polish=False, sdp="lowrank", rank=8, threads=64, seed=1
    )
    assert (result.stopped, result.samples) == ("samples", 64) and "buckets" in result.methods
