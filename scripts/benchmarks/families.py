"""Default solves of the files on which a specialist of their family sets the target."""

import math
import statistics
from collections.abc import Iterator

import gpukcsp
from benchmarks.answers import checked, words
from benchmarks.measure import NO_INSTANCES, Instance, Plan
from benchmarks.report import met, table

_SECONDS = 10
_SEEDS = (1, 2, 3)
_FEASIBLE = math.inf
_HIGHEST_COSTS = {
    "graph11": 3400,
    "scen07": 345_000,
    "scen06": 3400,
    "scpnrg1-unicost": 64,
    "scpcyc10": 1835,
    "af-synthesis_stb_50_40_6": 116,
    "timetabling-test4": _FEASIBLE,
}


def _row(instance: Instance, plan: Plan) -> list[object]:
    problem, highest = instance.read(), _HIGHEST_COSTS[instance.name]
    results = [gpukcsp.solve(problem, time_limit=plan.seconds(_SECONDS), seed=it, device=plan.device) for it in _SEEDS]
    scores = [checked(problem, it.assignment) for it in results]
    violations, cost = statistics.median_low((it.hard_violations, it.objective) for it in scores)
    return [
        instance.name,
        f"{instance.best_known:.10g}",
        ", ".join(map(words, scores)),
        words(gpukcsp.Score(cost, violations)),
        "feasible" if highest == _FEASIBLE else highest,
        met(not violations and cost <= highest),
    ]


def measure(plan: Plan) -> Iterator[str]:
    if plan.folder is None:
        yield NO_INSTANCES
        return
    instances = {it.name: it for it in plan.instances_with_hard()}
    yield table(
        ["Cost", "Best known", "Three seeds", "Median", "Target", "Met"],
        (_row(instances[name], plan) for name in _HIGHEST_COSTS if name in instances),
    )
    yield f"{plan.seconds(_SECONDS):g} s each, at the defaults."
