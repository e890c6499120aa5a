"""The lockstep annealer alone: against dwave-samplers on spins, and against our single walker elsewhere."""

import os
import re
import statistics
from collections.abc import Iterator

import torch

import gpukcsp
from benchmarks.measure import NO_INSTANCES, Instance, Plan, timed, versions
from benchmarks.peers import Ising
from benchmarks.report import met, table
from gpukcsp import Problem
from gpukcsp.diagnostics.workloads import dense_clauses, random_cut, spin_glass
from gpukcsp.errors import import_extra

_SEEDS = range(1, 6)
_PEER_SECONDS = 10
_RACED, _RATED = ("G14", "G22", "G55", "G70"), ("G22", "G55")
_SHORTFALLS = {"G14": 5e-4, "G22": 5e-4, "G55": 5e-4, "G70": 1e-3, "G72": 5e-4, "G81": 5e-4}
_RANDOM_CNF = r"s\dv\d+c|HG-|uf\d|t\dpm"
_RATE_FACTOR = 40
GPU_WALKERS = 2**15


def _alone(
    problem: Problem, engine: str, seconds: float, seeds: range, plan: Plan, target: float | None = None
) -> float:
    options = {
        "time_limit": plan.seconds(seconds),
        "sdp": "none",
        "engines": engine,
        "device": plan.device,
        "target": target,
    }
    return statistics.median(gpukcsp.solve(problem, seed=seed, **options).objective for seed in seeds)


def _race(name: str, problem: Problem, seconds: float, plan: Plan) -> list[object]:
    ours, peer = _alone(problem, "population", seconds, _SEEDS, plan), Ising(problem)
    theirs = statistics.median(problem.score(peer.best(plan.seconds(_PEER_SECONDS), seed)).objective for seed in _SEEDS)
    return [
        f"{name} ({problem.sense})",
        f"{ours} in {plan.seconds(seconds):g} s",
        theirs,
        met(problem.signed(ours) >= problem.signed(theirs)),
    ]


def updates_a_second(problem: Problem, threads: int, plan: Plan) -> float:
    """Of a whole call of the Annealer, at its own temperatures."""
    annealer = gpukcsp.Annealer(problem, threads=threads).to(plan.device)
    walkers = 64 * threads if plan.device == "cpu" else GPU_WALKERS
    starts, sweeps = torch.zeros((walkers, problem.variable_count), dtype=torch.int8), 32
    while (seconds := timed(annealer, starts, sweeps, seed=1)[1]) < plan.seconds(1 if plan.device == "cpu" else 10):
        sweeps *= 4
    return starts.numel() * sweeps / seconds


def _rates(instance: Instance, plan: Plan) -> Iterator[list[object]]:
    problem = instance.read()
    for threads in sorted({1, os.cpu_count() or 1}):
        ours = updates_a_second(problem, threads, plan)
        theirs = Ising(problem).sweeps_a_second(threads) * threads * problem.variable_count
        figures = [f"{rate / 1e6:,.0f} million" for rate in (ours, theirs)]
        yield [instance.name, threads, *figures, f"{ours / theirs:.0f}", met(ours >= _RATE_FACTOR * theirs)]


def _default_solve(instance: Instance, plan: Plan) -> list[object]:
    options = {"time_limit": plan.seconds(10), "device": plan.device, "target": instance.best_known}
    cuts = [gpukcsp.solve(instance.read(), seed=seed, **options).objective for seed in _SEEDS[:3]]
    short, allowed = 1 - statistics.median(cuts) / instance.best_known, _SHORTFALLS[instance.name]
    return [
        instance.name,
        f"{instance.best_known:g}",
        ", ".join(map(str, cuts)),
        f"{short:.3%}",
        f"{allowed:.2%}",
        met(short <= allowed),
    ]


def _beyond_spins(instances: dict[str, Instance], plan: Plan) -> Iterator[list[object]]:
    for instance in instances.values():
        if re.match(_RANDOM_CNF, instance.name):
            found = _alone(instance.read(), "population", 10, _SEEDS[:3], plan, instance.best_known)
            yield [instance.name, found, f"best known: {instance.best_known:g}", met(found <= instance.best_known)]
    problems = {name: instances[name].read() for name in ["G22, 3 colours"] if name in instances}
    for name, problem in {**problems, "n=200 d=4 k=4 m=5,000": dense_clauses()}.items():
        ours, single = (_alone(problem, engine, 5, _SEEDS[:3], plan) for engine in ("population", "annealing"))
        yield [f"{name}, {plan.seconds(5):g} s", ours, f"one walker: {single}", met(ours >= single)]


def measure(plan: Plan) -> Iterator[str]:
    import_extra("dwave.samplers", "bench")
    instances = {it.name: it for it in plan.all_instances()}
    glass = spin_glass(plan.size(2000))
    races = [(name, instances[name].read(), 1.5) for name in _RACED if name in instances]
    races.append((f"dense ±1 spin glass, n={glass.variable_count:,}", glass, 3))
    yield table(
        [
            "Median of five seeds",
            "`--sdp none --engines population`",
            f"dwave-samplers in {plan.seconds(_PEER_SECONDS):g} s",
            "Met: no worse",
        ],
        (_race(*race, plan) for race in races),
    )
    yield table(
        ["Updates a second", "Threads", "`Annealer`", "dwave-samplers", "Ratio", f"Met: at least {_RATE_FACTOR}"],
        (row for name in _RATED if name in instances for row in _rates(instances[name], plan)),
    )
    shapes = {
        "Max-Cut, 2,000 vertices, 20,000 edges": random_cut(),
        races[-1][0]: glass,
        "n=200 d=4 k=4 m=5,000": dense_clauses(),
    }
    yield table(
        [f"`Annealer` on {plan.device}", "Updates a second"],
        (
            [name, f"{updates_a_second(it, os.cpu_count() or 1, plan) / 1e6:,.0f} million"]
            for name, it in shapes.items()
        ),
    )
    yield table(
        ["Default solve", "Best known", "Three seeds", "Median short by", "Target", "Met"],
        (_default_solve(instances[name], plan) for name in _SHORTFALLS if name in instances),
    )
    yield table(
        ["Median of three seeds", "`--sdp none --engines population`", "Against", "Met"], _beyond_spins(instances, plan)
    )
    yield f"{versions('dwave-samplers')}. " + ("" if plan.folder else NO_INSTANCES)
