"""The quality of answers at equal time: against the peers, and against our own stages."""

import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import NamedTuple

import gpukcsp
from benchmarks import peers
from benchmarks.measure import NO_INSTANCES, Instance, Plan, in_fresh_process, versions
from benchmarks.relaxation import shape_words
from benchmarks.report import TARGET_HEADERS, met, table
from gpukcsp import Problem, Score
from gpukcsp.errors import import_extra
from gpukcsp.formats.reading import CUT_GRAPHS

_SECONDS = 10
_PEERS = {"toulbar2": peers.toulbar2, "CP-SAT": peers.cp_sat, "annealer": peers.annealer}
_LOCAL_SEARCHES = {"VNS": peers.vns, "PILS": peers.pils}  # toulbar2's; each uses one core
_COLUMNS = (*_PEERS, *_LOCAL_SEARCHES)
_ABLATED_FILES = 8
_ABLATED_SHAPES = (
    ((200, 4, 4, 5000), 0),
    ((300, 8, 12, 3000), 0),
    ((500, 2, 24, 10_000), 0),
    ((1000, 4, 8, 20_000), 0),
    ((2000, 16, 6, 40_000), 0),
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


class Reached(NamedTuple):
    score: Score | None
    bound: float | None


def reached_by(peer: Callable[..., peers.Answer], instance: Instance, problem: Problem, seconds: float) -> Reached:
    try:
        (values, bound), _ = in_fresh_process(peer, instance, seconds)
    except BrokenProcessPool:
        print(f"warning: {peer.__name__} crashed on {instance.name}", file=sys.stderr)
        return Reached(None, None)
    return Reached(None if values is None else checked(problem, values), bound)


def _is_proved(reached: Reached) -> bool:
    score, bound = reached
    return score is not None and bound is not None and not score.hard_violations and abs(score.objective - bound) < 1e-6


class Outcome(NamedTuple):
    lost: bool
    won: bool
    broken: bool  # where a peer is feasible
    best_known: bool
    cut_shortfall: float
    bound_as_good: bool | None  # None on a cut graph


def _compared(instance: Instance, problem: Problem, ours: Reached, theirs: list[Reached]) -> Outcome:
    own, rival = gain(problem, ours.score), max(gain(problem, it.score) for it in theirs)
    known, slop = (
        problem.signed(instance.best_known) - instance.uncertainty,
        0 if problem.integral else 1e-3,
    )  # manifests round reals
    own_bound = problem.signed(ours.bound)
    rival_bound = min((problem.signed(it.bound) for it in theirs if it.bound is not None), default=math.inf)
    if own_bound < max(known, rival) - slop:
        raise AssertionError(f"the bound {ours.bound} excludes a known answer for {instance.name}")
    is_cut = problem.format in CUT_GRAPHS
    return Outcome(
        lost=own < rival - slop / 1000,
        won=own > rival + slop / 1000,
        broken=own == -math.inf < rival,
        best_known=own >= known - slop,
        cut_shortfall=1 - own / known if is_cut else 0,
        bound_as_good=None if is_cut else own_bound <= rival_bound + slop,
    )


def _answer_and_bound(problem: Problem, reached: Reached) -> str:
    if reached.bound is None:
        return words(reached.score)
    return f"{words(reached.score)} ({words(Score(round(reached.bound) if problem.integral else reached.bound, 0))})"


def _summary(outcomes: list[Outcome]) -> list[list[object]]:
    def share(label: str, flags: list[bool], least: float) -> list[object]:
        count, total = sum(flags), len(flags)
        return [label, f"{count} of {total}, {count / max(total, 1):.0%}", f"{least:.0%}", met(count >= least * total)]

    broken, shortfall = sum(it.broken for it in outcomes), max(it.cut_shortfall for it in outcomes)
    bounds = [it.bound_as_good for it in outcomes if it.bound_as_good is not None]
    return [
        share("no worse than the best peer", [not it.lost for it in outcomes], 0.9),
        share("better than every peer", [it.won for it in outcomes], 0.25),
        share("the best known value", [it.best_known for it in outcomes], 0.7),
        share("a bound no worse than the best peer's, cut graphs aside", bounds, 0.5),
        ["hard violations where a peer is feasible", broken, 0, met(not broken)],
        ["furthest from the best known cut", f"{shortfall:.2%}", "0.5%", met(shortfall <= 5e-3)],
    ]


def against_peers(plan: Plan) -> Iterator[str]:
    if plan.folder is None:
        yield NO_INSTANCES
        return
    in_fresh_process(_require_peers)
    seconds, outcomes = plan.seconds(_SECONDS), []

    def row(instance: Instance) -> list[str]:
        problem = instance.read()
        result = gpukcsp.solve(problem, time_limit=seconds, seed=1, device=plan.device)
        ours = Reached(checked(problem, result.assignment), result.bound)
        names = [name for name in _PEERS if instance.colors == 2 or name != "annealer"]
        theirs = {name: reached_by(_PEERS[name], instance, problem, seconds) for name in names}
        if not _is_proved(theirs["toulbar2"]):
            with ThreadPoolExecutor(min(len(_LOCAL_SEARCHES), os.cpu_count() or 1)) as pool:
                runs = pool.map(lambda peer: reached_by(peer, instance, problem, seconds), _LOCAL_SEARCHES.values())
                theirs |= dict(zip(_LOCAL_SEARCHES, runs, strict=True))
        outcome = _compared(instance, problem, ours, list(theirs.values()))
        outcomes.append(outcome)
        verdicts = {"**lost**": outcome.lost, "won": outcome.won, "weaker bound": outcome.bound_as_good is False}
        return [
            f"{instance.name} ({problem.sense})",
            f"{instance.best_known:.10g}",
            _answer_and_bound(problem, ours),
            f"{result.bound_by}, {result.seconds.total:.1f} s",
            *(_answer_and_bound(problem, theirs[name]) if name in theirs else "" for name in _COLUMNS),
            ", ".join(verdict for verdict, holds in verdicts.items() if holds),
        ]

    yield table(["Instance", "Best known", "gpukcsp", "Bound by, and time", *_COLUMNS, ""], map(row, plan.instances()))
    yield table(TARGET_HEADERS, _summary(outcomes))
    yield (
        f"Each solver's answer, with its bound in brackets. {seconds:g} s each, seed 1; "
        f"{versions('pytoulbar2', 'ortools', 'dwave-samplers')}."
    )


def in_subfolder(name: str, plan: Plan) -> Iterator[str]:
    """The same on a subfolder that has its own manifest."""
    if plan.within(name).folder is None:
        yield f"These rows were not run: name a folder with `--instances` that has a subfolder `{name}`."
        return
    yield from against_peers(plan.within(name))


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
