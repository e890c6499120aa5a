"""The SDP solvers: against SCS, against known values, and on planted instances."""

from collections.abc import Iterator
from typing import NamedTuple

import gpukcsp
from benchmarks.measure import NO_INSTANCES, Plan, in_fresh_process, timed
from benchmarks.report import TARGET_HEADERS, met, table

Row = list[str]
_SMALL_SHAPES = ((12, 2, 3, 60), (10, 3, 2, 50), (14, 4, 4, 80), (8, 6, 3, 40), (16, 2, 6, 100))
_SCS_FACTOR = 10
_ROUNDING = 5e-4  # of a manifest's values
_FAST_GRAPH_VERTICES, _FAST_GRAPH_EDGES = 1000, 15_000  # a dense graph of this size should take 2 s


def shape_words(shape: tuple[int, ...]) -> str:
    return "n={:,} d={} k={} m={:,}".format(*shape)


def gap(relaxation: gpukcsp.Relaxation) -> float:
    return abs(relaxation.bound / relaxation.value - 1)


def against_scs(plan: Plan) -> Iterator[Row]:
    differences = []
    for shape in _SMALL_SHAPES:
        problem = gpukcsp.generate(*shape, seed=1)[0]
        ours, theirs = (gpukcsp.relax(problem, sdp=sdp, device=plan.device) for sdp in ("lowrank", "scs"))
        differences.append(abs(ours.value / theirs.value - 1))
    worst = max(differences)
    yield [
        f"`lowrank` against `scs`, {len(differences)} small shapes",
        f"within {worst:.2%}",
        "0.5%",
        met(worst < 5e-3),
    ]

    shape = (30, 4, 3, 400)
    ours, seconds = timed(gpukcsp.relax, gpukcsp.generate(*shape, seed=1)[0], time_limit=3, device=plan.device)
    yield [shape_words(shape), f"gap {gap(ours):.2%} in {seconds:.1f} s", "1% in 3 s", met(gap(ours) < 0.01)]

    shape = shape if plan.quick else (50, 4, 4, 1000)
    problem = gpukcsp.generate(*shape, seed=1)[0]
    ours, fast = sorted((timed(gpukcsp.relax, problem, sdp="lowrank") for _ in range(3)), key=lambda run: run[1])[1]
    tries, outlasted = [], 0.0
    for multiple in (8, _SCS_FACTOR, 14):  # SCS itself gets nine tenths of a time limit
        limit = 1.02 * multiple * fast / 0.9
        theirs, slow = timed(gpukcsp.relax, problem, sdp="scs", time_limit=limit)
        tries.append(f"{gap(theirs):.2%} after {slow:.1f} s ({slow / fast:.1f} times)")
        if gap(theirs) <= gap(ours):
            break
        outlasted = slow
    measured = f"gap {gap(ours):.2%} in {fast:.1f} s; SCS, start-up included: {', '.join(tries)}"
    verdict = met(outlasted >= _SCS_FACTOR * fast)
    yield [f"against SCS, {shape_words(shape)}", measured, f"{_SCS_FACTOR} times its speed to equal accuracy", verdict]


def on_graphs(plan: Plan) -> Iterator[Row]:
    for instance in plan.instances():
        if instance.colors != 2:
            continue
        problem = instance.read()
        dense = problem.variable_count < _FAST_GRAPH_VERTICES and problem.constraint_count > _FAST_GRAPH_EDGES
        limit = 60 if instance.sdp is None else 2 if dense else 20
        ours, seconds = timed(gpukcsp.relax, problem, time_limit=plan.seconds(limit))
        base, what, most = (ours.value, "the value", 5e-3) if instance.sdp is None else (instance.sdp, "the SDP", 1e-3)
        above = 0 if base - _ROUNDING <= ours.bound < base else ours.bound / base - 1
        measured = f"bound {ours.bound:.4f}, {above:.3%} above {what}, in {seconds:.1f} s"
        yield [instance.name, measured, f"{most:.1%} in {limit} s", met(0 <= above < most and seconds < 1.1 * limit)]


def measure(plan: Plan) -> Iterator[str]:
    yield table(TARGET_HEADERS, [*against_scs(plan), *on_graphs(plan)])
    if plan.folder is None:
        yield NO_INSTANCES


def solve_planted(shape: tuple[int, ...], planted: float, options: dict[str, object]) -> tuple[float, ...]:
    problem, hidden = gpukcsp.generate(*shape, planted=planted, seed=1)
    result = gpukcsp.solve(problem, seed=1, **options)
    return problem.score(hidden).objective, result.objective, result.relaxation.value or 0, result.bound


class Planted(NamedTuple):
    shape: tuple[int, ...]
    planted: float
    polish: bool
    seconds: int
    share: float  # of the planted score, to be found
    gigabytes: int = 2
    bound_under: int | None = None


_PLANTED = (
    Planted((24, 3, 4, 200), 0.25, False, 2, 1.0),
    Planted((1000, 4, 8, 20_000), 0.06, False, 10, 1.0),
    Planted((40, 113, 8, 600), 0.05, False, 60, 0.9),
    Planted((10_000, 4, 4, 200_000), 0.1, False, 20, 0.99, bound_under=45_000),
    Planted((10_000, 4, 4, 200_000), 0.1, True, 10, 0.99, bound_under=55_000),
    Planted((50_000, 4, 4, 1_000_000), 0.1, False, 20, 0.99, gigabytes=3),
    Planted((50_000, 4, 4, 1_000_000), 0.1, False, 60, 0.99, gigabytes=3, bound_under=250_000),
)


def measure_planted(plan: Plan) -> Iterator[str]:
    def row(case: Planted) -> Row:
        n, d, k, m = case.shape
        shape = (plan.size(n), d, k, plan.size(m)) if n > 100 else case.shape
        options = {"time_limit": plan.seconds(case.seconds), "polish": case.polish, "device": plan.device}
        (hidden, found, value, bound), peak = in_fresh_process(solve_planted, shape, case.planted, options)
        targets = {
            f"{case.share:.0%} in {case.seconds} s": found >= case.share * hidden,
            f"under {case.gigabytes} GB": peak < case.gigabytes,
        }
        if d > 100:
            targets["the SDP value too"] = value >= case.share * hidden
        if case.bound_under:
            targets[f"a bound under {case.bound_under:,}"] = bound < case.bound_under
        return [
            f"{shape_words(shape)}, {case.planted:.0%} planted",
            "full" if case.polish else "rounding alone",
            *(f"{round(number, 1):,g}" for number in (hidden, found, value, bound)),
            f"{peak:.2f} GB",
            ", ".join(targets),
            met(all(targets.values())),
        ]

    headers = ["Instance", "Stages", "Planted", "Found", "SDP value", "Bound", "Memory", "Target", "Met"]
    yield table(headers, map(row, _PLANTED))
