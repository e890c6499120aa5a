"""The engines: which suit a problem, and the tables that all lanes share."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpukcsp.runtime import costs
from gpukcsp.search.annealing.engine import annealing
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.search.backtracking.engine import Network, backtracking
from gpukcsp.search.elimination.engine import Structure, elimination
from gpukcsp.search.fusion.blocks import block_fusion
from gpukcsp.search.fusion.pool import pool_fusion
from gpukcsp.search.landscape import Board, Engine, Landscape
from gpukcsp.search.population.engine import population
from gpukcsp.search.population.model import Model, model_of
from gpukcsp.search.population.numba.backend import numba_sweeper
from gpukcsp.search.population.walkers import Sweeper
from gpukcsp.search.weighting.engine import Nogoods, weighting


def priors_of(landscape: Landscape, seconds: float) -> dict[str, float]:
    """The engines for a search this long, in the order in which they join, with their first claims on the time."""
    problem, clauses = landscape.problem, landscape.problem.clauses
    if landscape.is_on_spins:
        is_dense = costs.spins_are_dense(problem.variable_count, 2 * problem.constraint_count)
        return {"population": 1, "elimination": 0.03} | ({} if is_dense else {"fusion": 1.2})
    if clauses.longest <= 2 and problem.literal_count > 8 * problem.variable_count < len(clauses) / 40:
        priors = {
            "fusion": 2,
            "annealing": 0.2,
            "elimination": 0.3,
            "weighting": 0.3,
            "backtracking": 0.15,
        }  # dense tables
    elif clauses.longest > 3 and len(clauses) > 20 * problem.constraint_count:
        priors = {"backtracking": 1, "annealing": 1, "weighting": 1, "elimination": 1}  # wide tables hide the slope
    elif problem.has_hard:
        priors = {
            "annealing": 1,
            "elimination": 1,
            "weighting": 1,
            "backtracking": 0.5,
            "population": 0.4,
            "fusion": 0.3,
        }
    else:
        priors = {
            "annealing": 0.6,
            "elimination": 0.15,
            "weighting": 0.6,
            "population": 1,
            "backtracking": 0.15,
            "fusion": 0.15,
        }
    rest_literals = float(np.square(clauses.lengths).sum())
    if (
        costs.term_block_ticks(problem.literal_count, 0, int(rest_literals), 0) * costs.FEWEST_POPULATION_SWEEPS
        > seconds / costs.TICK_SECONDS
    ):
        priors.pop("population", None)
    if rest_literals > costs.LONGEST_FUSED_CLAUSE * len(clauses.literals):
        priors.pop("fusion", None)
    return priors


class Engines:
    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape

    @cached_property
    def model(self) -> Model:
        return model_of(self._landscape)

    @cached_property
    def _sweeper(self) -> Sweeper:
        return numba_sweeper(self.model)

    def prepare(self, name: str) -> Callable[[Board], Engine] | None:
        """Lay out an engine's tables, and return what starts it on a lane. None if it does not suit the problem."""
        landscape = self._landscape
        match name:
            case "population":
                return partial(population, landscape, self._sweeper)
            case "annealing":
                return partial(annealing, Moves(landscape))
            case "fusion" if graph := landscape.spin_graph:
                return partial(block_fusion, graph, self._sweeper)
            case "fusion":
                return partial(pool_fusion, landscape, landscape.terms)
            case "elimination" if structure := Structure.of(landscape):
                return partial(elimination, structure)
            case "weighting" if nogoods := Nogoods.of(landscape):
                return partial(weighting, nogoods)
            case "backtracking" if network := Network.of(landscape):
                return partial(backtracking, network)
        return None
