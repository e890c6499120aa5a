"""The quality of answers at equal time: against the peers, and against our own stages."""

import math
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from pathlib import Path

import gpukcsp
from benchmarks import peers
from benchmarks.measure import NO_INSTANCES, Instance, Plan, in_fresh_process, versions
from benchmarks.relaxation import shape_words
from benchmarks.report import TARGET_HEADERS, met, table
from gpukcsp import Problem, Score
from gpukcsp.errors import import_extra

_SECONDS = 10
_PEERS = {"toulbar2": peers.toulbar2, "CP-SAT": peers.cp_sat, "annealer": peers.annealer}
_ABLATED_FILES = 8
_ABLATED_SHAPES = (
    ((200, 4, 4, 5000), 0),
    ((100, 4, 8, 2000), 0.05),
    ((1000, 4, 8, 20_000), 0.06),
    ((300, 8, 12, 3000), 0.1),
    ((500, 2, 24, 10_000), 0.05),
    ((10_000, 4, 4, 200_000), 0.1),
)


def words(score: Score | None) -> str:
    if score is None:
        return "none"
    number = f"{score.objective:.3f}" if isinstance(score.objective, float) else str(score.objective)
    return f"{score.hard_violations} violated" if score.hard_violations else number


def gain(problem: Problem, score: Score | None) -> float:
    return -math.inf if score is None or score.hard_violations else problem.signed(score.objective)


def checked(problem: Problem, assignment: object) -> Score:
    """Through a solution file, as `gpukcsp check` scores it."""
    with tempfile.TemporaryDirectory() as folder:
        gpukcsp.write_solution(problem, assignment, Path(folder, "answer.sol"))
        return problem.score(gpukcsp.read_solution(problem, Path(folder, "answer.sol")))


def peer_score(peer: Callable[..., peers.Values], instance: Instance, problem: Problem, seconds: float) -> Score | None:
    try:
        values, _ = in_fresh_process(peer, instance, seconds)
    except BrokenProcessPool:
        print(f"warning: {peer.__name__} crashed on {instance.name}", file=sys.stderr)
        return None
    return None if values is None else checked(problem, values)


def against_peers(plan: Plan) -> Iterator[str]:
    if plan.folder is None:
        yield NO_INSTANCES
        return
    in_fresh_process(_require_peers)
    seconds, outcomes = plan.seconds(_SECONDS), []

    def row(instance: Instance) -> list[str]:
        problem, cut = instance.read(), instance.colors == 2
        result = gpukcsp.solve(problem, time_limit=seconds, seed=1, device=plan.device)
        score = checked(problem, result.assignment)
        theirs = {
            name: peer_score(peer, instance, problem, seconds)
            for name, peer in _PEERS.items()
            if cut or name != "annealer"
        }
        ours, rival = gain(problem, score), max(gain(problem, it) for it in theirs.values())
        known, slop = problem.signed(instance.best_known), 0 if problem.integral else 1e-3  # manifests round reals
        if problem.signed(result.bound) < max(known - slop, rival - slop):
            raise AssertionError(f"the bound {result.bound} excludes a known answer for {instance.name}")
        short = 1 - ours / known if problem.format == "gset" else 0
        lost, won = ours < rival - slop / 1000, ours > rival + slop / 1000
        outcomes.append((lost, won, score.hard_violations > 0 and rival > -math.inf, ours >= known - slop, short))
        cells = [
            words(score),
            words(Score(result.bound, 0)),
            *(words(theirs[it]) if it in theirs else "" for it in _PEERS),
        ]
        return [
            f"{instance.name} ({problem.sense})",
            f"{instance.best_known:.10g}",
            *cells,
            "**lost**" if lost else "won" * won,
        ]

    yield table(["Instance", "Best known", "gpukcsp", "Our bound", *_PEERS, ""], map(row, plan.instances()))
    lost, won, broken, best, short = zip(*outcomes, strict=True)

    def share(label: str, count: int, least: float) -> list[str]:
        return [
            label,
            f"{count} of {len(lost)}, {count / len(lost):.0%}",
            f"{least:.0%}",
            met(count >= least * len(lost)),
        ]

    summary = [
        share("no worse than the best peer", len(lost) - sum(lost), 0.9),
        share("better than every peer", sum(won), 0.25),
        share("the best known value", sum(best), 0.7),
        ["hard violations where a peer is feasible", sum(broken), 0, met(not any(broken))],
        ["furthest from the best known cut", f"{max(short):.2%}", "0.5%", met(max(short) <= 5e-3)],
    ]
    yield table(TARGET_HEADERS, summary)
    yield f"{seconds:g} s each, seed 1; {versions('pytoulbar2', 'ortools', 'dwave-samplers')}."


def on_hard_files(plan: Plan) -> Iterator[str]:
    """The same on the subfolder `hard`, which played no part in choosing the defaults."""
    if plan.folder is None or not (plan.folder / "hard").is_dir():
        yield "The rows on hard instances were not run: name a folder with `--instances` that has a subfolder `hard`."
        return
    yield from against_peers(replace(plan, folder=plan.folder / "hard"))


def _require_peers() -> None:
    for module in ("pytoulbar2", "ortools", "dwave.samplers"):
        import_extra(module, "bench")


def ablation(plan: Plan) -> Iterator[str]:
    seconds = plan.seconds(_SECONDS)

    def row(name: str, problem: Problem, reference: float | None) -> list[str]:
        results = [
            gpukcsp.solve(problem, time_limit=seconds, seed=1, device=plan.device, **options)
            for options in ({}, {"polish": False}, {"sdp": "none"})
        ]
        scores = [Score(it.objective, it.hard_violations) for it in results]
        best = max(gain(problem, score) for score in scores)
        cells = [f"**{words(score)}**" if gain(problem, score) == best else words(score) for score in scores]
        bounds = [words(Score(results[at].bound, 0)) for at in (0, 2)]
        return [f"{name} ({problem.sense})", "" if reference is None else f"{reference:.10g}", *cells, *bounds]

    def rows() -> Iterator[list[str]]:
        for shape, planted in _ABLATED_SHAPES:
            problem, hidden = gpukcsp.generate(*shape, planted=planted, seed=1)
            name = shape_words(shape) + (f", {planted:.0%} planted" if planted else ", random")
            yield row(name, problem, problem.score(hidden).objective if planted else None)
        instances = plan.instances()
        for instance in instances[:: max(1, len(instances) // _ABLATED_FILES)]:
            yield row(instance.name, instance.read(), instance.best_known)

    stages = ["Full", "Rounding alone", "`--sdp none`", "Bound, full", "Bound, `--sdp none`"]
    yield table(["Instance", "Planted or best known", *stages], rows())
    yield f"{seconds:g} s each, seed 1. " + ("" if plan.folder else NO_INSTANCES)
