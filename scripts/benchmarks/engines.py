"""What each engine of polish pays on: every file is solved without it."""

from collections import defaultdict
from collections.abc import Iterator

import gpukcsp
from benchmarks.answers import gain, words
from benchmarks.measure import NO_INSTANCES, Instance, Plan
from benchmarks.report import table
from gpukcsp import Score
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.search import ENGINES
from gpukcsp.search.engines import priors_of

_SECONDS = 5
_SLOWER, _LEAST_DELAY = 3, 0.5  # times, and seconds


def _losses(instance: Instance, plan: Plan) -> Iterator[tuple[str, str]]:
    """Each engine that the file gets, with what is lost without it, if anything."""
    problem, seconds = instance.read(), plan.seconds(_SECONDS)
    target = problem.signed(
        problem.signed(instance.best_known) - instance.uncertainty - (0 if problem.integral else 1e-3)
    )
    engines = list(priors_of(Landscape(problem.for_solving, rank(problem.for_solving)), seconds))

    def solved(chosen: list[str]) -> tuple[Score, float]:
        result = gpukcsp.solve(
            problem, time_limit=seconds, target=target, sdp="none", engines=chosen, seed=1, device=plan.device
        )
        return Score(result.objective, result.hard_violations), result.seconds.polish

    score, took = solved(engines)
    for name in engines:
        without, took_without = solved([other for other in engines if other != name])
        if gain(problem, without) < gain(problem, score):
            yield name, f"{instance.name} ({words(without)} for {words(score)})"
        elif took_without > max(_SLOWER * took, took + _LEAST_DELAY):
            yield name, f"{instance.name} ({took_without:.1f} s for {took:.1f} s)"
        else:
            yield name, ""


def measure(plan: Plan) -> Iterator[str]:
    if plan.folder is None:
        yield NO_INSTANCES
        return
    losses = defaultdict(list)
    for instance in plan.all_instances():
        for name, loss in _losses(instance, plan):
            losses[name].append(loss)
    rows = ([name, len(losses[name]), "; ".join(filter(None, losses[name]))] for name in ENGINES)
    yield table(
        ["Engine", "Files that get it", "Worse without it, or three times as slow to the best known value"], rows
    )
    yield f"{plan.seconds(_SECONDS):g} s each with `--sdp none`, seed 1, one run: small differences may be chance."
