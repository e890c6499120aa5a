"""Cuts and colourings of graphs."""

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.problem.matrices import Entries, Foreign, entries_of
from gpukcsp.problem.numbers import Weights, as_weights
from gpukcsp.problem.tables import Constraints, assemble, equal_values, soft
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.limits import require_domains


def cut_constraints(vertices: int, edges: Int64s, weights: Weights, colors: int) -> Constraints:
    """Each edge gains its weight if its ends differ."""
    require_domains(vertices, vertices * colors)
    return assemble(
        np.full(vertices, colors), soft(weights), [equal_values(edges, colors, np.zeros(len(edges), np.int64))]
    )


def coloring_constraints(vertices: int, edges: Int64s, weights: Weights, colors: int) -> Constraints:
    """Each edge costs its weight if its ends agree."""
    require_domains(vertices, vertices * colors)
    return assemble(
        np.full(vertices, colors), soft(np.zeros(len(edges), np.int64)), [equal_values(edges, colors, -weights)]
    )


def edges_of(graph: Foreign) -> Entries:
    """Of a networkx graph, or of an adjacency matrix that is symmetric or fills one triangle."""
    if hasattr(graph, "nodes") and hasattr(graph, "edges"):
        numbers, edges = (
            {node: number for number, node in enumerate(graph.nodes)},
            list(graph.edges(data="weight", default=1)),
        )
        ends = np.array([(numbers[one], numbers[other]) for one, other, _ in edges], np.int64).reshape(-1, 2)
        return Entries(list(numbers), ends, as_weights([weight for _, _, weight in edges]))
    names, ends, weights = entries_of(graph, "an adjacency matrix")
    above, below = ends[:, 0] < ends[:, 1], ends[:, 0] > ends[:, 1]
    if not (above.any() and below.any()):
        return Entries(names, ends, weights)
    upper = dict(zip(map(tuple, ends[above].tolist()), weights[above].tolist(), strict=True))
    lower = dict(zip(map(tuple, ends[below, ::-1].tolist()), weights[below].tolist(), strict=True))
    if upper != lower:
        (one, other), _ = min(upper.items() ^ lower.items())
        pair = shown((names[one], names[other]))
        raise InputError(f"an adjacency matrix must be symmetric, or fill one triangle; it differs at {pair}")
    return Entries(names, ends[~below], weights[~below])
