"""Default solves of the files on which a specialist of their family sets the target."""

import statistics
from collections.abc import Iterator

import gpukcsp
from benchmarks.answers import checked, gain, words
from benchmarks.measure import NO_INSTANCES, Instance, Plan
from benchmarks.report import met, table

_SECONDS = 10
_SEEDS = (1, 2, 3)
_TARGETS = {
    "graph11": 3400,
    "scen07": 345_000,
    "scen06": 3400,
    "scpnrg1-unicost": 64,
    "scpcyc10": 1835,
    "rail507": 179,
    "sts405": 337,
    "af-synthesis_stb_50_40_6": 116,
    "MinFill_R0_myciel6": 760,
    "TWComp_queen7_7_N49": 35,
    "ItalyInstance1.xml": 14,
    "BrazilInstance1.xml": 41,
    "timetabling-test4": 400,
    "ising2.5-300_5555": 8_579_363,
    "G64": 8744,
    "Promedas_12": 35.2,
}


def _row(instance: Instance, plan: Plan) -> list[object]:
    problem, target = instance.read(), _TARGETS[instance.name]
    results = [gpukcsp.solve(problem, time_limit=plan.seconds(_SECONDS), seed=it, device=plan.device) for it in _SEEDS]
    scores = [checked(problem, it.assignment) for it in results]
    median = sorted(scores, key=problem.order_of)[len(scores) // 2]
    is_always_feasible = not any(score.hard_violations for score in scores)
    return [
        f"{instance.name} ({problem.sense})",
        f"{instance.best_known:.10g}",
        ", ".join(map(words, scores)),
        words(median),
        words(gpukcsp.Score(statistics.median_low(it.bound for it in results), 0)),
        target,
        met(is_always_feasible and gain(problem, median) >= problem.signed(target)),
    ]


def measure(plan: Plan) -> Iterator[str]:
    if plan.folder is None:
        yield NO_INSTANCES
        return
    instances = {it.name: it for it in plan.all_instances()}
    yield table(
        ["Instance", "Best known", "Three seeds", "Median", "Median bound", "Target", "Met"],
        (_row(instances[name], plan) for name in _TARGETS if name in instances),
    )
    yield f"{plan.seconds(_SECONDS):g} s each, at the defaults."
