"""Edge lists and Matrix Market files, as graphs to cut. Each unordered pair counts once, and self-loops are dropped."""

import ast
import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens, without_comments, without_remarks
from gpukcsp.problem.graphs import cut_constraints
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Number, Weights, as_weight, as_weights
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.limits import require_domains

BANNER = re.compile(rb"\s*%+[ \t]*MatrixMarket\b(.*)", re.IGNORECASE)
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_WEIGHT = re.compile(rf"({_NUMBER})|\{{\s*['\"]weight['\"]:\s*({_NUMBER})\s*\}}")
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+(?=\()")


def _weight(given: str) -> Number:
    """From a number, or from networkx's dictionary of attributes."""
    if (match := _WEIGHT.fullmatch(given)) and len(given) < 120:
        word = match[1] or match[2]
        return as_weight(int(word) if word.lstrip("+-").isdigit() else float(word))
    try:
        attributes = ast.literal_eval(_NUMPY_SCALAR.sub("", given)) if given.startswith("{") else None
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        attributes = None
    if not isinstance(attributes, dict):
        raise InputError(f"expected a weight, or attributes such as {{'weight': 2}}, but found {shown(given)}")
    return as_weight(attributes.get("weight", 1))


def parse_list(text: Text, colors: int) -> Problem:
    numbers: dict[str, int] = {}
    ends, weights, lines, line, widths = list[int](), list[Number](), list[int](), 0, dict[int, int]()
    with text.locating(lambda: line):
        for line, content in enumerate(without_remarks(without_comments(text, b"%")).with_names().split("\n"), start=1):
            words = content.split(None, 2)
            if not words:
                continue
            if len(words) < 2:
                raise InputError("expected an edge: two vertices, and perhaps a weight")
            rest = [] if len(words) < 3 else [words[2].strip()] if words[2][0] == "{" else words[2].split()
            widths.setdefault(min(len(rest), 2), line)
            ends += (numbers.setdefault(words[0], len(numbers)), numbers.setdefault(words[1], len(numbers)))
            weights.append(_weight(rest[0]) if rest and rest[0] != "{}" else 1)
            lines.append(line)
        if not lines:
            raise InputError("the file holds only comments")
    if 2 in widths:
        text.warn("the columns after the weight were not read", widths[2])
    if 0 in widths and len(widths) > 1:
        text.warn("this edge has no weight, though others do; it weighs 1", widths[0])
    names, edges = list(numbers), np.array(ends, np.int64).reshape(-1, 2)
    if len(names) > 1 and names[1] == str(len(lines) - 1) and len(lines) > 9:
        text.warn("this line was read as an edge, though it may count the vertices and the edges", lines[0])
    if all(name.isascii() and name.isdigit() for name in names):
        order = sorted(range(len(names)), key=lambda at: (len(names[at]), names[at]))
        names, edges = [names[at] for at in order], np.argsort(order)[edges]
    return _graph(text, len(names), names, edges, as_weights(weights), colors, lines.__getitem__)


def parse_matrix_market(text: Text, colors: int) -> Problem:
    banner = BANNER.match(text.data)
    kinds = banner[1].decode().lower().split() if banner else []
    allowed = (("matrix",), ("coordinate",), ("pattern", "integer", "real", "double"), ("general", "symmetric"))
    if banner is None or len(kinds) != len(allowed):
        raise text.error("expected the header '%%MatrixMarket matrix coordinate FIELD SYMMETRY'", 1)
    for kind, choices in zip(kinds, allowed, strict=True):
        if kind not in choices:
            cause = f"a Matrix Market file that is {shown(kind)} is no graph; it must be {' or '.join(choices)}"
            raise text.error(cause, text.line_at(banner.end()))
    tokens = Tokens(without_comments(text, b"%"))
    starts = tokens.line_starts()
    rows, columns, declared = (
        tokens.integer(at, f"the number of {it}") for at, it in enumerate(("rows", "columns", "entries"))
    )
    if starts[1] != 3 or rows != columns:
        raise tokens.error(0, "expected the line 'ROWS COLUMNS ENTRIES' of a square matrix")
    require_domains(rows, rows * colors)
    lines, is_pattern = starts[1:-1], kinds[2] == "pattern"
    tokens.refuse(
        np.diff(starts[1:]) != 3 - is_pattern, lines, "expected a row and a column" + " and a value" * (not is_pattern)
    )
    if len(lines) != declared:
        tokens.warn(0, f"the header declares {declared} entries, but the file has {len(lines)}; it may be cut short")
    indices = lines[:, None] + np.arange(2)
    ends = tokens.integers(indices, "a row or a column")
    tokens.refuse((ends < 1) | (ends > rows), indices, f"{{}} is outside 1..{rows}")
    weights = np.ones(len(lines), np.int64) if is_pattern else tokens.weights(lines + 2, "a value")
    return _graph(text, rows, None, ends - 1, weights, colors, lambda at: tokens.line(lines[at]))


def _graph(
    text: Text,
    vertices: int,
    names: Sequence[Hashable] | None,
    edges: Int64s,
    weights: Weights,
    colors: int,
    line_of: Callable[[int], int],
) -> Problem:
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
