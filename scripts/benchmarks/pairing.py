"""What paired samples buy: the best score against time, beside that of independent ones."""

import functools
import statistics
from collections.abc import Iterator

import gpukcsp
from benchmarks.measure import Plan
from benchmarks.relaxation import shape_words
from benchmarks.report import met, table
from benchmarks.rounding import rates
from gpukcsp.diagnostics.workloads import random_cut

_SEEDS = range(20)
_SECONDS = (0.01, 0.05, 0.25)
_SAMPLINGS = ("independent", "paired")
_NOISE = 2  # standard errors


def problems() -> Iterator[tuple[str, gpukcsp.Problem]]:
    for shape, planted in (((200, 4, 4, 5000), 0), ((1000, 4, 4, 20_000), 0.04), ((40, 3, 3, 2000), 0)):
        kind = f"{planted:.0%} planted" if planted else "random"
        yield f"{shape_words(shape)}, {kind}", gpukcsp.generate(*shape, planted=planted, seed=1)[0]
    yield "Max-Cut, 2,000 vertices, 20,000 edges", random_cut()


def rows_for(name: str, problem: gpukcsp.Problem, plan: Plan) -> Iterator[list[str]]:
    relaxation = gpukcsp.relax(problem, time_limit=plan.seconds(3), device=plan.device)
    rounders = {it: gpukcsp.Rounder(problem, relaxation, "auto", sampling=it).to(plan.device) for it in _SAMPLINGS}
    speeds = rates({it: functools.partial(rounder.best, seed=0) for it, rounder in rounders.items()}, plan, 2**14, 3)
    for seconds in map(plan.seconds, _SECONDS):
        cells, means, variance = [], [], 0.0
        for sampling, rounder in rounders.items():
            count = max(1, round(speeds[sampling] * seconds))
            bests = [rounder.best(count, seed=seed).objective for seed in _SEEDS]
            error = statistics.stdev(bests) / len(bests) ** 0.5
            means.append(statistics.mean(bests))
            variance += error**2
            cells += [f"{count:,}", f"{means[-1]:,.1f} ± {error:.1f}"]
        yield [name, f"{1000 * seconds:g} ms", *cells, met(means[1] >= means[0] - _NOISE * variance**0.5)]
        name = ""


def measure(plan: Plan) -> Iterator[str]:
    headers = ["Problem", "Time", "Independent samples", "Best", "Paired samples", "Best", "Met: no worse"]
    yield table(headers, (row for name, problem in problems() for row in rows_for(name, problem, plan)))
    yield f"The `auto` scheme. Means over {len(_SEEDS)} seeds, with their standard errors."
