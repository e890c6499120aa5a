"""The engines: which suit a problem, and the tables that all lanes share."""

from collections.abc import Callable
from functools import cached_property, partial

from gpukcsp.search.annealing.engine import annealing
from gpukcsp.search.annealing.merging import merging
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.search.backtracking.engine import Network, backtracking
from gpukcsp.search.elimination.engine import Structure, elimination
from gpukcsp.search.landscape import Board, Engine, Landscape
from gpukcsp.search.weighting.engine import Nogoods, weighting

ENGINES = ("annealing", "elimination", "merging", "weighting", "backtracking")


def priors_of(landscape: Landscape) -> dict[str, float]:
    """The engines to use, in the order in which they join, with their first claims on the time."""
    problem = landscape.problem
    if problem.clauses.longest > 3 and len(problem.clauses) > 20 * problem.constraint_count:
        return {"backtracking": 1, "annealing": 1, "weighting": 1, "elimination": 1}  # wide tables hide the slope
    if problem.has_hard:
        return {"annealing": 1, "elimination": 1, "weighting": 1, "backtracking": 0.5}
    if problem.clauses.longest <= 2 and problem.largest_domain == 2:
        return {"annealing": 1, "elimination": 0.03, "merging": 2}
    return {"annealing": 1, "elimination": 0.15, "weighting": 0.6, "backtracking": 0.15}


class Engines:
    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self._landscape)

    def prepare(self, name: str) -> Callable[[Board], Engine] | None:
        """Lay out an engine's tables, and return what starts it on a lane. None if it does not suit the problem."""
        match name:
            case "annealing":
                return partial(annealing, self._moves)
            case "merging" if graph := self._moves.spin_graph:
                return partial(merging, self._moves, graph)
            case "elimination" if structure := Structure.of(self._landscape):
                return partial(elimination, structure)
            case "weighting" if nogoods := Nogoods.of(self._landscape):
                return partial(weighting, nogoods)
            case "backtracking" if network := Network.of(self._landscape):
                return partial(backtracking, network)
        return None
