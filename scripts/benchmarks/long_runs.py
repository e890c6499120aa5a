"""What a long time limit gives: a good answer early, and a better bound late. Also a short limit on a large problem."""

from collections.abc import Iterator

import numpy as np

import gpukcsp
from benchmarks.answers import gain, words
from benchmarks.measure import NO_INSTANCES, Instance, Plan, timed
from benchmarks.report import met, table
from gpukcsp import Problem, Result, Score

_EARLY_FILES = ("CELAR6-SUB0", "scpcyc10", "graph11", "G55")
_BOUNDED_FILES = ("CELAR6-SUB0", "s3v70c1000-1", "ram_k3_n11.ra1", "scen06")
_HOUR, _EARLY, _SHORT = 3600, 8, 2  # seconds
_DEFAULT, _LONG = 10, 120
_QUBO_VARIABLES, _QUBO_LIMITS, _QUBO_SHORTFALL = 3000, (1, 3, 60), 0.02


def _score(result: Result) -> Score:
    return Score(result.objective, result.hard_violations)


def _early_answer(instance: Instance, plan: Plan) -> list[object]:
    problem, options = instance.read(), {"seed": 1, "device": plan.device}
    short = _score(gpukcsp.solve(problem, time_limit=plan.seconds(_SHORT), **options))
    early = _score(
        gpukcsp.solve(problem, time_limit=_HOUR, callback=lambda it: it.seconds >= plan.seconds(_EARLY), **options)
    )
    return [
        f"{instance.name} ({problem.sense})",
        words(short),
        words(early),
        met(gain(problem, early) >= gain(problem, short)),
    ]


def _later_bound(instance: Instance, plan: Plan) -> list[object]:
    problem = instance.read()
    default, long = (
        gpukcsp.solve(problem, time_limit=plan.seconds(seconds), seed=1, device=plan.device)
        for seconds in (_DEFAULT, _LONG)
    )
    cells = [
        f"{it.bound} ({it.bound_by})" + f", optimal in {it.seconds.total:.0f} s" * (it.status == "optimal")
        for it in (default, long)
    ]
    is_better = problem.signed(long.bound) < problem.signed(default.bound)
    return [
        f"{instance.name} ({problem.sense})",
        long.objective,
        *cells,
        "optimal already" if default.status == "optimal" else met(is_better),
    ]


def _dense_qubo(plan: Plan) -> Iterator[list[object]]:
    size = plan.size(_QUBO_VARIABLES)
    matrix = np.triu(np.random.default_rng(1).integers(-100, 101, (size, size)))
    limits = [plan.seconds(limit) for limit in _QUBO_LIMITS]
    # Each solve gets a fresh problem, whose derived arrays are not cached.
    runs = [timed(gpukcsp.solve, Problem.from_qubo(matrix), time_limit=it, seed=1, device=plan.device) for it in limits]
    for limit, (result, seconds) in zip(limits, runs, strict=True):
        shortfall, must_be_close = 1 - result.objective / runs[-1][0].objective, limit == limits[1]
        target = "in time" + f", within {_QUBO_SHORTFALL:.0%}" * must_be_close
        is_met = seconds <= 1.1 * limit + 0.2 and (shortfall <= _QUBO_SHORTFALL or not must_be_close)
        yield [
            f"{limit:g} s",
            f"{seconds:.2f} s",
            result.objective,
            f"{shortfall:.2%}",
            result.found_by,
            target,
            met(is_met),
        ]


def measure(plan: Plan) -> Iterator[str]:
    instances = {it.name: it for it in plan.all_instances()}
    yield table(
        [
            "Answer",
            f"Limit of {plan.seconds(_SHORT):g} s",
            f"{plan.seconds(_EARLY):g} s into a limit of an hour",
            "Met: no worse",
        ],
        (_early_answer(instances[name], plan) for name in _EARLY_FILES if name in instances),
    )
    yield table(
        ["Bound", "Answer", *(f"Limit of {plan.seconds(it):g} s" for it in (_DEFAULT, _LONG)), "Met: better"],
        (_later_bound(instances[name], plan) for name in _BOUNDED_FILES if name in instances),
    )
    first = f"Dense QUBO, n={plan.size(_QUBO_VARIABLES):,} (min): limit"
    yield table([first, "Took", "Answer", "Short of the last", "Found by", "Target", "Met"], _dense_qubo(plan))
    yield "One run each, seed 1. " + ("" if plan.folder else NO_INSTANCES)
