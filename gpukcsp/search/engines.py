"""The engines: which suit a problem, and each as a method for the scheduler."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from gpukcsp.layouts.landscape import ANY_TABLES, WITH_SUMS, Feature, Landscape
from gpukcsp.problem.linearity import has_linear_objective
from gpukcsp.problem.model import Problem
from gpukcsp.runtime import costs
from gpukcsp.scheduling.task import Declined, Method, Step, Steps, TaskState, ticks_in
from gpukcsp.search.annealing.engine import annealing
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.search.backtracking.engine import ConstraintGraph, backtracking
from gpukcsp.search.clauses.engine import clause_moves
from gpukcsp.search.clauses.suitability import suitability_of_clause_moves
from gpukcsp.search.clauses.walker import ClauseModel
from gpukcsp.search.elimination.engine import PrimalGraph, elimination, elimination_bytes
from gpukcsp.search.exchanges.engine import exchanges
from gpukcsp.search.exchanges.walker import SumMoves
from gpukcsp.search.fusion.blocks import block_fusion
from gpukcsp.search.fusion.pool import pool_fusion
from gpukcsp.search.population.engine import population, population_bytes
from gpukcsp.search.population.model import Model, spins_are_dense, term_block_ticks
from gpukcsp.search.population.models import model_of
from gpukcsp.search.population.numba.backend import numba_sweeper
from gpukcsp.search.population.walkers import Sweeper
from gpukcsp.search.propagation.database import LEARNT_BYTES
from gpukcsp.search.propagation.engine import propagation
from gpukcsp.search.propagation.formula import Formula
from gpukcsp.search.weighting.cover import Cover
from gpukcsp.search.weighting.engine import Nogoods, weighting_for

_GENERAL = ("population", "annealing", "fusion", "exchanges")  # one of these runs however long its layout takes
_SUPPORTS: dict[str, frozenset[Feature]] = {  # the others support any tables
    "exchanges": WITH_SUMS,
    "population": WITH_SUMS,
}
_SAMPLED_COUPLINGS = 100_000
_BYTES_PER_WALKER_ENTRY = 40  # of a single walker's counters, at their peak

# The engines for each kind of problem, in the order in which they join, with their first claims on the time.
_PRIORS: dict[str, dict[str, float]] = {
    "sums": {"exchanges": 1, "population": 0.15},
    "sums, nonlinear, few values": {"exchanges": 1, "population": 1.2},
    "dense spins": {"population": 1, "elimination": 0.03},
    "spins": {"population": 1, "elimination": 0.03, "fusion": 1},
    "spins with hubs": {"population": 0.1, "elimination": 0.03, "fusion": 1},
    "cover": {"annealing": 0.3, "weighting": 2, "elimination": 0.15, "backtracking": 0.1},
    "dense tables": {
        "clauses": 4,
        "fusion": 2,
        "annealing": 0.2,
        "elimination": 0.3,
        "weighting": 0.3,
        "backtracking": 0.15,
    },
    # Under such tables, single moves rarely change the score.
    "wide tables": {"backtracking": 1, "clauses": 4, "annealing": 1, "weighting": 1, "elimination": 1},
    # A formula with auxiliary variables, in which a single flip nearly always breaks a clause.
    "encoded": {
        "propagation": 12,
        "annealing": 0.2,
        "weighting": 1,
        "elimination": 0.7,
        "backtracking": 0.2,
    },
    "hard": {
        "clauses": 16,
        "annealing": 1,
        "elimination": 1,
        "weighting": 1,
        "backtracking": 0.5,
        "fusion": 0.3,
        "population": 0.3,
        "propagation": 3,
    },
    # With no auxiliary variables a flip forces little, so the SAT solver has little to add to it.
    "selection": {"weighting": 4, "annealing": 0.5, "elimination": 0.5, "backtracking": 0.15, "propagation": 1},
    "soft, many values": {
        "clauses": 16,
        "annealing": 1.4,
        "elimination": 0.1,
        "weighting": 0.6,
        "backtracking": 0.1,
        "fusion": 0.1,
    },
    "soft": {
        "clauses": 16,
        "annealing": 0.5,
        "elimination": 0.15,
        "weighting": 0.6,
        "population": 2,
        "backtracking": 0.15,
        "fusion": 0.15,
    },
}
ENGINE_SET_UP_SHARE = 0.05  # a further engine joins only if its tables cost less
AMPLE_POPULATION_SWEEPS = 10_000  # with time for fewer, it gets less of the time
MOST_POPULATION_VALUES = 8  # on average; with more, few visits move, and a walker that keeps its gains is faster
HUB_DEGREE = 10  # times the median
LONGEST_FUSED_CLAUSE = 16  # on average; a move reads the whole of each of its clauses


def engine_set_up_seconds(clause_literals: int) -> float:
    return 100 * costs.TICK_SECONDS * clause_literals


def _is_selection(problem: Problem) -> bool:
    """Whether the variables are Boolean, each has a gain or a cost of its own, and all else is hard."""
    clauses = problem.clauses
    own = clauses.literals[clauses.start[:-1][clauses.lengths == 1]]
    has_own = np.bincount(problem.variable_of[own], minlength=problem.variable_count) > 0
    return problem.largest_domain == 2 and bool(has_own.all()) and has_linear_objective(problem)


def _is_encoded(problem: Problem) -> bool:
    """Whether most variables are Boolean, and most clauses are hard."""
    is_hard = problem.listed.forbidden
    return bool((problem.sizes == 2).mean() > 0.5 and 2 * is_hard.sum() > len(is_hard))


def _has_dense_couplings(landscape: Landscape) -> bool:
    """Couplings count by their strength: where it falls with distance, a complete graph acts like a lattice."""
    problem, stride = landscape.problem, 1 + len(landscape.weights) // _SAMPLED_COUPLINGS
    strengths = np.abs(landscape.weights[::stride][problem.clauses.lengths[::stride] > 1].astype(float))
    evenness = strengths.mean() ** 2 / np.square(strengths).mean() if strengths.any() else 1.0
    return spins_are_dense(problem.variable_count, int(2 * problem.constraint_count * min(1.0, 2 * evenness)))


def _has_hubs(problem: Problem) -> bool:
    uses = np.bincount(problem.variable_of[problem.clauses.literals], minlength=1)
    return bool(uses.max() > HUB_DEGREE * np.median(uses))


def _kind_of(landscape: Landscape) -> str:
    problem, clauses = landscape.problem, landscape.problem.clauses
    has_few_values = problem.literal_count <= MOST_POPULATION_VALUES * problem.variable_count
    if problem.sums:
        return "sums, nonlinear, few values" if has_few_values and not has_linear_objective(problem) else "sums"
    if landscape.is_on_spins:
        if _has_dense_couplings(landscape):
            return "dense spins"
        return "spins with hubs" if _has_hubs(problem) else "spins"
    if Cover.of(landscape):
        return "cover"
    if clauses.longest <= 2 and len(clauses) > costs.LEAST_TABLE_ROWS * problem.constraint_count:
        return "dense tables"
    if clauses.longest > 3 and len(clauses) > 20 * problem.constraint_count:
        return "wide tables"
    if problem.has_hard:
        return "selection" if _is_selection(problem) else "encoded" if _is_encoded(problem) else "hard"
    return "soft" if has_few_values else "soft, many values"


def priors_of(landscape: Landscape, seconds: float) -> dict[str, float]:
    """Return the claims of the engines that suit the problem, and that would get far enough in a search this long."""
    problem, clauses = landscape.problem, landscape.problem.clauses
    rest_literals = 0 if landscape.is_on_spins else int(np.square(clauses.lengths).sum())
    sweep_seconds = term_block_ticks(problem.literal_count, 0, rest_literals, 0) * costs.TICK_SECONDS
    sweeps = math.inf if landscape.is_on_spins else seconds / sweep_seconds
    worth = {
        "population": min(1, sweeps / AMPLE_POPULATION_SWEEPS) if sweeps >= costs.FEWEST_POPULATION_SWEEPS else 0,
        "fusion": rest_literals <= LONGEST_FUSED_CLAUSE * len(clauses.literals),
    }
    priors = _PRIORS[_kind_of(landscape)]
    if "clauses" in priors:
        worth["clauses"] = suitability_of_clause_moves(problem)
    claims = {name: claim * worth.get(name, 1) for name, claim in priors.items()}
    return {name: claim for name, claim in claims.items() if claim}


Starter = Callable[[TaskState], Steps]


class Engines:
    """The engines of one landscape. Each one's layout is built once, and shared by all its tasks."""

    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape
        self._starters: dict[str, Starter | None] = {}
        self._layout_seconds = engine_set_up_seconds(landscape.problem.entry_count)

    @cached_property
    def model(self) -> Model:
        return model_of(self._landscape)

    @cached_property
    def _sweeper(self) -> Sweeper:
        return numba_sweeper(self.model)

    def methods(self, seconds: float, named: Sequence[str] | None = None) -> list[Method]:
        """Return the engines that the user named, or else those that suit the problem and a search this long."""
        priors = priors_of(self._landscape, seconds)
        if named is not None:
            return [replace(self._method(name, priors.get(name, 0.5), True), is_named=True) for name in named]
        names = list(priors)
        essential = names[: 1 + min((names.index(name) for name in _GENERAL if name in names), default=0)]
        return [self._method(name, claim, name in essential) for name, claim in priors.items()]

    def _method(self, name: str, claim: float, is_essential: bool) -> Method:
        """Any other waits until the search has run for as long as its layout takes."""
        return Method(
            name=name,
            start=partial(self._steps, name, is_essential),
            supports=_SUPPORTS.get(name, ANY_TABLES),
            claim=claim,
            memory=self._task_bytes(name),
            most_tasks=math.inf,
            first_delay=0.0 if is_essential else self._layout_seconds,
            seeks_answers=True,
            takes_offspring=name == "fusion",
        )

    def _task_bytes(self, name: str) -> float:
        problem = self._landscape.problem
        walker = _BYTES_PER_WALKER_ENTRY * (problem.entry_count + problem.literal_count)
        match name:
            case "population" | "fusion":
                return population_bytes(problem)
            case "elimination":
                return elimination_bytes()
            case "propagation":
                return LEARNT_BYTES + 2 * walker
        return walker

    def _steps(self, name: str, is_essential: bool, state: TaskState) -> Steps:
        if name not in self._starters:
            if not is_essential and self._layout_seconds >= ENGINE_SET_UP_SHARE * state.seconds_left:
                raise Declined("its tables would take too long to lay out")
            self._starters[name] = self.prepare(name)
            if self._starters[name] is not None:
                yield Step(ticks_in(self._layout_seconds))
        starter = self._starters[name]
        if starter is None:
            raise Declined("it does not suit the problem's structure")
        yield from starter(state)

    def prepare(self, name: str) -> Starter | None:
        """Lay out an engine's tables, and return what starts a task. None if it does not suit the problem."""
        landscape = self._landscape
        if landscape.features - _SUPPORTS.get(name, ANY_TABLES) >= {"sums"}:
            return None
        match name:
            case "exchanges":
                return partial(exchanges, SumMoves(landscape))
            case "population":
                return partial(population, landscape, self._sweeper)
            case "annealing":
                return partial(annealing, Moves(landscape))
            case "clauses" if clause_model := ClauseModel.of(landscape):
                return partial(clause_moves, clause_model)
            case "fusion" if graph := landscape.spin_graph:
                return partial(block_fusion, graph, _has_hubs(landscape.problem), self._sweeper)
            case "fusion":
                return partial(pool_fusion, landscape, landscape.terms)
            case "elimination" if structure := PrimalGraph.of(landscape):
                return partial(elimination, structure)
            case "weighting":
                return weighting_for(landscape)
            case "propagation" if formula := Formula.of(Nogoods.of(landscape)):
                return partial(propagation, formula)
            case "backtracking" if constraints := ConstraintGraph.of(landscape):
                return partial(backtracking, constraints)
        return None
