"""Graphs: Gset/rudy files for Max-k-Cut, and DIMACS .col files for colouring."""

import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from gpukcsp.errors import shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens, without_comments
from gpukcsp.problem.graphs import coloring_constraints, cut_constraints
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Weights
from gpukcsp.runtime.arrays import Int64s, first_occurrences
from gpukcsp.runtime.limits import require_domains

_NUMBER_OR_ATTRIBUTES = re.compile(r"[+-]?\.?[0-9]|\{")
_DIALECTS = (
    "a diagonal entry points to a QUBO, and nothing says of which dialect: choose --format biqmac (minimised), "
    "--format mqlib (maximised) or --format qpbo. If this is a graph to cut, say so with --format gset"
)


def parse_gset(text: Text, colors: int, says_graph: bool) -> Problem:
    """Each edge line is a constraint; one that is a self-loop is never cut.

    says_graph: the file's name or the user chose this format, and not just its layout.
    """
    tokens = Tokens(without_comments(text, b"#%cC"))
    starts = tokens.line_starts()
    opens_with_edge = len(starts) > 1 and starts[1] > 2 and _NUMBER_OR_ATTRIBUTES.match(tokens.word(2))
    if opens_with_edge and tokens.values[1] != len(starts) - 2:
        raise tokens.error(0, "the line 'n m' is missing; for an edge list without one, use --format edges")
    vertices, declared = tokens.integer(0, "the number of vertices"), tokens.integer(1, "the number of edges")
    require_domains(vertices, vertices * colors)
    if starts[1] < 2:
        raise tokens.error(0, "the first line must give the numbers of vertices and of edges")
    if starts[1] > 2:
        tokens.warn(2, f"ignored {shown(tokens.word(2))} after the numbers of vertices and edges")
    lines = starts[1:-1]
    tokens.refuse(np.diff(starts[1:]) != 3, lines, "expected an edge: two vertices and a weight")
    edges = _edges(tokens, lines, vertices, declared)
    if not says_graph:
        tokens.refuse(edges[:, 0] == edges[:, 1], lines, _DIALECTS)
    if len(edges) != declared:
        tokens.warn(0, f"the header declares {declared} edges, but the file has {len(edges)}")
    weights = tokens.weights(lines + 2, "a weight")
    return Problem(*cut_constraints(vertices, edges, weights, colors), labels=Labels(first_number=1), stakes=weights)


def parse_col(text: Text, colors: int | None) -> Problem:
    tokens = Tokens(without_comments(text, b"cC"))
    starts = tokens.line_starts()
    if tokens.word(0).lower() != "p" or tokens.word(1).lower() not in ("edge", "edges", "col") or starts[1] != 4:
        raise tokens.error(0, "expected the header 'p edge VERTICES EDGES'")
    if colors is None:
        raise text.error("a colouring file does not say how many colours to use; give --colors N")
    vertices, declared = tokens.integer(2, "the number of vertices"), tokens.integer(3, "the number of edges")
    require_domains(vertices, vertices * colors)
    lines = starts[1:-1]
    kind = tokens.initials(lines)
    tokens.refuse((kind != ord("e")) & (kind != ord("n")), lines, "expected a line 'e VERTEX VERTEX', but found {}")
    tokens.refuse(np.diff(starts[1:]) != 3, lines, "expected two numbers after {}")
    if (kind == ord("n")).any():
        tokens.warn(lines[kind == ord("n")][0], "ignored the vertex weights ('n' lines), which colouring does not use")
    lines = lines[kind == ord("e")]
    edges = np.sort(_edges(tokens, lines + 1, vertices, declared), axis=1)
    loops = edges[:, 0] == edges[:, 1]
    if loops.any():
        tokens.warn(lines[loops][0], f"dropped {loops.sum()} self-loop(s), which no colouring could satisfy")
    edges = edges[~loops]
    edges = edges[first_occurrences(edges[:, 0] * vertices + edges[:, 1])]
    if declared not in (len(lines), 2 * len(lines), len(lines) // 2, len(edges), 2 * len(edges)):
        tokens.warn(0, f"the header declares {declared} edges, but the file has {len(lines)}; it may be cut short")
    labels, stakes = Labels(first_number=1), np.ones(len(edges), np.int64)
    constraints = coloring_constraints(vertices, edges, stakes, colors)
    return Problem(*constraints, sense="min", labels=labels, stakes=stakes)


def _edges(tokens: Tokens, first: Int64s, vertices: int, declared: int) -> Int64s:
    if declared and not len(first):
        raise tokens.error(0, f"the header declares {declared} edges, but none follow; the file may be cut short")
    indices = first[:, None] + np.arange(2)
    ends = tokens.integers(indices, "a vertex")
    tokens.refuse((ends < 1) | (ends > vertices), indices, f"vertex {{}} is outside 1..{vertices}")
    return ends - 1


def simple_cut_problem(
    text: Text,
    vertices: int,
    names: Sequence[Hashable] | None,
    edges: Int64s,
    weights: Weights,
    colors: int,
    line_of: Callable[[int], int],
) -> Problem:
    """Each unordered pair counts once, with its last weight, and self-loops are dropped."""
    loops = edges[:, 0] == edges[:, 1]
    if loops.any():
        text.warn(f"dropped {loops.sum()} self-loop(s), which no cut can cross", line_of(int(loops.argmax())))
    pairs = np.minimum(*edges.T) * vertices + np.maximum(*edges.T)
    from_end, pair_of = np.unique(pairs[::-1], return_index=True, return_inverse=True)[1:]
    last = (len(pairs) - 1 - from_end)[pair_of[::-1]]
    overruled = (weights != weights[last]) & ~loops
    if overruled.any():
        cause = f"{overruled.sum()} edge(s) are listed again with another weight, and the last one counts"
        text.warn(cause, line_of(int(overruled.argmax())))
    kept = (last == np.arange(len(pairs))) & ~loops
    constraints = cut_constraints(vertices, edges[kept], weights[kept], colors)
    return Problem(*constraints, labels=Labels(names, first_number=1), stakes=weights[kept])
