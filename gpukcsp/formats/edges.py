"""Edge lists, as graphs to cut."""

import ast
import re

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.graphs import simple_cut_problem
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import without_comments, without_remarks
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Number, as_weight, as_weights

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


def parse(text: Text, colors: int) -> Problem:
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
    return simple_cut_problem(text, len(names), names, edges, as_weights(weights), colors, lines.__getitem__)
