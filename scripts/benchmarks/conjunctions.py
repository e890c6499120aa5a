"""Random long conjunctions with nothing planted, beside a plain greedy pass and CP-SAT."""

import functools
import math
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpukcsp
from benchmarks import peers
from benchmarks.answers import checked, reached_by
from benchmarks.measure import Instance, Plan, versions
from benchmarks.relaxation import shape_words
from benchmarks.report import met, table
from benchmarks.rounding import rates
from gpukcsp import Problem, Result

_SECONDS = 10
_SEEDS = (1, 2, 3)
_LEAST_RATE = 1 / 5  # of packing, against random
_RATE_RELAXATION_SECONDS = 3


class Case(NamedTuple):
    shape: tuple[int, int, int, int]
    least: int | None = None  # None asks for no worse than without clause moves and packing
    least_unpolished: int | None = None
    max_weight: int = 1

    @property
    def name(self) -> str:
        return shape_words(self.shape) + (f", weights to {self.max_weight:,}" if self.max_weight > 1 else "")

    def problem(self, seed: int) -> Problem:
        return gpukcsp.generate(*self.shape, max_weight=self.max_weight, seed=seed)[0]


_CASES = (
    Case((300, 8, 12, 3000), 20, 18),
    Case((500, 2, 24, 10_000), 23, 20),
    Case((200, 113, 8, 2000), 20, 18),
    Case((2000, 16, 6, 40_000), 360, 280),
    Case((1000, 4, 8, 20_000), 190, 135),
    Case((200, 4, 4, 5000)),
    Case((1000, 4, 8, 20_000), max_weight=100),
)


def greedy_pass(problem: Problem) -> list[int]:
    """Take each clause that agrees with those taken, heaviest first. Equal ones come in a random order already."""
    variables, start = problem.variable_of[problem.clauses.literals], problem.clauses.start
    values, chosen = problem.clauses.literals - problem.first_literal[variables], {}
    for clause in np.argsort(-problem.listed.gain, kind="stable"):
        entries = slice(start[clause], start[clause + 1])
        wanted = dict(zip(variables[entries].tolist(), values[entries].tolist(), strict=True))
        if all(chosen.get(variable, value) == value for variable, value in wanted.items()):
            chosen |= wanted
    return [chosen.get(variable, 0) for variable in range(problem.variable_count)]


def _by_cp_sat(problem: Problem, seconds: float) -> float:
    with tempfile.TemporaryDirectory() as folder:
        gpukcsp.write(problem, path := Path(folder, "problem.json"))
        score = reached_by(peers.cp_sat, Instance(path, None, math.nan, None), problem, seconds).score
    return 0 if score is None else score.objective


class Objectives(NamedTuple):
    greedy: float
    cp_sat: float
    without: float  # clause moves and packing
    without_unpolished: float
    default: float
    unpolished: float
    bound: float


def _objectives(case: Case, seed: int, plan: Plan) -> Objectives:
    problem, seconds = case.problem(seed), plan.seconds(_SECONDS)

    def solved(polish: bool) -> Result:
        return gpukcsp.solve(problem, time_limit=seconds, seed=seed, polish=polish, device=plan.device)

    with (
        mock.patch("gpukcsp.rounding.schemes.suits_packing", return_value=False),
        mock.patch("gpukcsp.search.engines.suitability_of_clause_moves", return_value=0.0),
    ):
        results = [solved(polish=True), solved(polish=False)]
    results += [solved(polish=True), solved(polish=False)]
    ours = (checked(problem, it.assignment).objective for it in results)
    return Objectives(
        problem.score(greedy_pass(problem)).objective, _by_cp_sat(problem, seconds), *ours, results[2].bound
    )


def _answers_row(case: Case, plan: Plan) -> list[object]:
    runs = [_objectives(case, seed, plan) for seed in _SEEDS]
    median = Objectives(*map(statistics.median, zip(*runs, strict=True)))
    least, least_unpolished = case.least or median.without, case.least_unpolished or median.without_unpolished
    return [
        case.name,
        median.greedy,
        median.cp_sat or "none",
        f"**{median.default}** ({', '.join(str(run.default) for run in runs)})",
        f"{median.unpolished} ({', '.join(str(run.unpolished) for run in runs)})",
        f"{median.without}, {median.without_unpolished}",
        median.bound,
        f"{least}, {least_unpolished}",
        met(median.default >= least and median.unpolished >= least_unpolished),
    ]


def _rates_row(case: Case, plan: Plan) -> list[object]:
    problem = case.problem(_SEEDS[0])
    relaxation = gpukcsp.relax(problem, time_limit=_RATE_RELAXATION_SECONDS, seed=1, device=plan.device)
    rounders = {"random": ("random", None), "packing": ("packing", None), "with vectors": ("packing", relaxation)}
    samplings = {
        name: functools.partial(gpukcsp.Rounder(problem, vectors, scheme).to(plan.device).best, seed=1)
        for name, (scheme, vectors) in rounders.items()
        if vectors is None or vectors.rank
    }
    found = rates(samplings, plan, least=2**12, turns=5)
    ratios = [found[name] / found["random"] for name in found if name != "random"]
    cells = [f"{found[name]:,.0f}" if name in found else "" for name in rounders]
    return [case.name, *cells, f"{min(ratios):.0%}", met(min(ratios) >= _LEAST_RATE)]


def measure(plan: Plan) -> Iterator[str]:
    peers_and_ours = ["Greedy pass", "CP-SAT", "Default solve", "`--no-polish`", "Both without `clauses` and `packing`"]
    yield table(
        ["Nothing planted", *peers_and_ours, "Bound", "Target: both", "Met"], (_answers_row(it, plan) for it in _CASES)
    )
    yield (
        f"The satisfied weight: medians over three instances, with each in brackets. {plan.seconds(_SECONDS):g} s for "
        f"each solver; {versions('ortools')}."
    )
    headers = [
        "Samples a second",
        "`random`",
        "`packing`",
        "with vectors",
        "The slower ÷ `random`",
        f"Met: at least {_LEAST_RATE:.0%}",
    ]
    yield table(headers, (_rates_row(it, plan) for it in _CASES))
