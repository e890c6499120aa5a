"""The SDP solvers: against SCS, against known values, and on planted instances."""

from collections.abc import Iterator

import gpukcsp
from benchmarks.measure import NO_INSTANCES, Plan, in_fresh_process, timed
from benchmarks.report import TARGET_HEADERS, met, table

Row = list[str]
_SMALL_SHAPES = ((12, 2, 3, 60), (10, 3, 2, 50), (14, 4, 4, 80), (8, 6, 3, 40), (16, 2, 6, 100))
_SCS_START_SECONDS = 2  # for its process to load cvxpy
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
    ours, fast = timed(gpukcsp.relax, problem, sdp="lowrank")
    tries = []
    for multiple in (3, 4, 5):  # SCS itself gets nine tenths of a time limit
        limit = (multiple * fast + _SCS_START_SECONDS) / 0.9
        theirs, slow = timed(gpukcsp.relax, problem, sdp="scs", time_limit=limit)
        tries.append(f"{gap(theirs):.2%} after {slow:.1f} s ({slow / fast:.1f} times)")
        if gap(theirs) <= gap(ours):
            break
    measured = f"gap {gap(ours):.2%} in {fast:.1f} s; SCS, start-up included: {', '.join(tries)}"
    verdict = met(gap(theirs) > gap(ours) and slow >= 5 * fast)
    yield [f"against SCS, {shape_words(shape)}", measured, "5 times its speed to equal accuracy", verdict]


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


def measure_planted(plan: Plan) -> Iterator[str]:
    def row(shape: tuple[int, ...], planted: float, polish: bool, seconds: int, share: float) -> Row:
        n, d, k, m = shape
        shape = (plan.size(n), d, k, plan.size(m)) if n > 100 else shape
        options = {"time_limit": plan.seconds(seconds), "polish": polish, "device": plan.device}
        (hidden, found, value, bound), peak = in_fresh_process(solve_planted, shape, planted, options)
        return [
            f"{shape_words(shape)}, {planted:.0%} planted",
            "full" if polish else "rounding alone",
            *(f"{round(number, 1):,g}" for number in (hidden, found, value, bound)),
            f"{peak:.2f} GB",
            f"{share:.0%} in {seconds} s, under 2 GB" + ", and the SDP value too" * (d > 100),
            met(found >= share * hidden and peak < 2 and (d <= 100 or value >= share * hidden)),
        ]

    cases = (
        ((24, 3, 4, 200), 0.25, False, 2, 1.0),
        ((1000, 4, 8, 20_000), 0.06, False, 30, 1.0),
        ((40, 113, 8, 600), 0.05, False, 60, 0.9),
        ((10_000, 4, 4, 200_000), 0.1, False, 90, 0.85),
        ((10_000, 4, 4, 200_000), 0.1, True, 90, 0.99),
    )
    headers = ["Instance", "Stages", "Planted", "Found", "SDP value", "Bound", "Memory", "Target", "Met"]
    yield table(headers, (row(*case) for case in cases))
