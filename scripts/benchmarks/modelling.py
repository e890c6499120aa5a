"""Everyday modelling: small problems, tables from arrays, changes to an answer, and conflicts. All are generated."""

import itertools
import statistics
from collections.abc import Iterator

import numpy as np

import gpukcsp
from benchmarks.measure import Plan, timed
from benchmarks.report import TARGET_HEADERS, met, table
from gpukcsp import Problem, ProblemBuilder, Result

_MOST_TINY_SECONDS, _MOST_BUILDING_SECONDS = 0.01, 0.5
_SURELY_ENUMERATED = 20  # variables; the larger sizes show the reach
_PIXELS, _LABELS = 200, 8
_SECONDS = 10


def _solve(problem: Problem, plan: Plan, **options: object) -> Result:
    return gpukcsp.solve(problem, time_limit=plan.seconds(_SECONDS), seed=1, device=plan.device, **options)


def _tiny(plan: Plan) -> list[object]:
    """Each call has a problem of its own, so nothing is cached."""
    problems = [gpukcsp.generate(8, 3, 3, 60, seed=seed)[0] for seed in range(plan.size(200))]
    runs = [timed(gpukcsp.solve, problem, device=plan.device) for problem in problems]
    median, proved = statistics.median(it[1] for it in runs), sum(it[0].status == "optimal" for it in runs)
    return [
        "A default solve of `generate(8, 3, 3, 60)`, in a loop",
        f"median {1000 * median:.1f} ms; {proved} of {len(runs)} proved optimal",
        f"{1000 * _MOST_TINY_SECONDS:g} ms, all proved",
        met(median <= _MOST_TINY_SECONDS and proved == len(runs)),
    ]


def _market_split(variables: int, plan: Plan) -> list[object]:
    """Two equations with large coefficients leave a few feasible assignments, far from each other."""
    random, builder = np.random.default_rng(variables), ProblemBuilder("min")
    builder.add_variables(range(variables), 2)
    builder.add_score_tables(np.arange(variables)[:, None], random.integers(100, size=(variables, 2)))
    hidden = random.integers(2, size=variables)
    for amounts in random.integers(2 ** (variables // 2 - 2), size=(2, variables)):
        builder.add_sum(dict(enumerate(amounts)), amounts @ hidden, amounts @ hidden, hard=True)
    result = _solve(builder.build(), plan, top=5)
    is_exact = result.status == "optimal" and result.top_is_exact
    return [
        f"The best 5 under two equations on {variables} Boolean variables",
        f"{result.seconds.total:.2f} s; {'proved' if is_exact else 'not proved'}",
        *(["proved", met(is_exact)] if variables <= _SURELY_ENUMERATED else ["", ""]),
    ]


def _potts(costs: np.ndarray) -> Problem:
    pixels, builder = np.arange(costs[..., 0].size).reshape(costs.shape[:2]), ProblemBuilder("min")
    builder.add_variables(range(pixels.size), _LABELS)
    builder.add_score_tables(pixels.reshape(-1, 1), costs.reshape(-1, _LABELS))
    for one, other in ((pixels[:-1], pixels[1:]), (pixels[:, :-1], pixels[:, 1:])):
        builder.add_score_tables(np.stack([one.ravel(), other.ravel()], 1), 10 * (1 - np.eye(_LABELS, dtype=int)))
    return builder.build()


def _denoising(noise: float, must_be_proved: bool, plan: Plan) -> list[object]:
    """Squares of one grey level each, under Gaussian noise. Under strong noise no prover closes the gap in time."""
    random, side = np.random.default_rng(1), plan.size(_PIXELS)
    image = np.kron(random.integers(_LABELS, size=(10, 10)), np.ones((side // 10, side // 10)))
    costs = np.rint(10 * (random.normal(image, noise)[..., None] - np.arange(_LABELS)) ** 2).astype(int)
    seconds = statistics.median(timed(_potts, costs)[1] for _ in range(5))
    result = _solve(_potts(costs), plan)
    outcome = "proved optimal" if result.status == "optimal" else f"a gap of {result.gap:.3%}"
    return [
        f"A Potts model of {side} × {side} pixels and {_LABELS} labels, noise of {noise} levels",
        f"built in {seconds:.2f} s; {outcome} after {result.seconds.total:.1f} s",
        f"{_MOST_BUILDING_SECONDS} s" + "; optimal" * must_be_proved,
        met(seconds <= _MOST_BUILDING_SECONDS and (result.status == "optimal" or not must_be_proved)),
    ]


def _exams(count: int, slots: int, clique: int = 0) -> Problem:
    """Each exam clashes with about six others, and dislikes two slots. The first `clique` all clash."""
    random, builder = np.random.default_rng(count), ProblemBuilder("min")
    builder.add_variables(range(count), slots)
    pairs = {tuple(sorted(pair)) for pair in random.integers(count, size=(3 * count, 2)).tolist() if pair[0] != pair[1]}
    pairs |= set(itertools.combinations(range(clique), 2))
    builder.add_score_tables(sorted(pairs), np.diag(np.full(slots, np.inf)))
    builder.add_score_tables(np.arange(count)[:, None], 1 * (random.random((count, slots)).argsort() < 2))
    return builder.build()


def _what_if(count: int, plan: Plan) -> list[object]:
    problem = _exams(count, 6)
    before = _solve(problem, plan).assignment
    fixed = {exam: (before[exam] + 1) % 6 for exam in range(3)}
    cells = []
    for result in (_solve(problem, plan, fixed=fixed), _solve(problem, plan, fixed=fixed, initial=before)):
        moved = sum(result.assignment[exam] != slot for exam, slot in before.items())
        cells.append(f"{moved:,} move; cost {result.objective:g}, {result.status}")
    return [f"{count:,} exams in 6 slots", *cells]


def _random_sat(variables: int) -> Problem:
    random, builder = np.random.default_rng(variables), ProblemBuilder()
    builder.add_variables(range(variables), 2)
    for _ in range(6 * variables):
        builder.add_table(random.choice(variables, 3, replace=False), forbidden=[random.integers(2, size=3)], hard=True)
    return builder.build()


def _conflicts(plan: Plan) -> Iterator[list[object]]:
    for title, problem in (
        ("6 exams that all clash, among 1,000 in 5 slots", _exams(1000, 5, clique=6)),
        ("13 exams that all clash, among 300 in 12 slots", _exams(300, 12, clique=13)),
        ("Random 3-SAT on 60 variables", _random_sat(60)),
        ("Random 3-SAT on 200 variables", _random_sat(200)),
    ):
        result = _solve(problem, plan)
        yield [
            title,
            f"{gpukcsp.describe(problem)['hard_constraints']:,}",
            result.status if result.conflict is None else f"{len(result.conflict):,}",
            "yes" if result.conflict_is_minimal else "no",
            f"{result.seconds.total:.1f}",
        ]


def measure(plan: Plan) -> Iterator[str]:
    small = [_tiny(plan), *(_market_split(size, plan) for size in (20, 28, 30))]
    yield table(TARGET_HEADERS, [*small, _denoising(0.4, True, plan), _denoising(0.7, False, plan)])
    yield table(
        ["Three exams are moved by `fixed`", "Solved afresh", "From `initial`"],
        (_what_if(plan.size(count), plan) for count in (100, 3000)),
    )
    yield table(["Infeasible problem", "Hard constraints", "In the conflict", "Minimal", "Seconds"], _conflicts(plan))
    yield f"One run each, seed 1, with a limit of {plan.seconds(_SECONDS):g} s. All the problems are generated."
