"""The <instantiation> in which XCSP3 solvers give a solution."""

import re
from collections.abc import Hashable, Mapping

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.xcsp3.tables import instantiation_values
from gpukcsp.formats.xcsp3.variables import INTEGER, cells_of
from gpukcsp.formats.xcsp3.xmltree import Document, text_of
from gpukcsp.problem.labels import Label
from gpukcsp.problem.model import Problem

_CELL = re.compile(r"([^\[\]]+)((?:\[[0-9]{1,18}\])+)")


def parse(problem: Problem, text: Text, partial: bool) -> dict[Label, Label]:
    """The last one in the text. A star, or no value at all for a variable that no constraint tests, is its first value.

    In a `partial` one those have no value.
    Some solvers list an array's holes, the cells that have no domain, and give them a star. Others leave them out.
    """
    data = re.sub(rb"(?m)^v\b", b"", text.data[text.data.rindex(b"<instantiation") :])
    root = Document(Text(text.name, b"".join(data.partition(b"</instantiation>")[:2]))).root
    parts = {child.tag: text_of(child) for child in root}
    first_values = problem.named(np.zeros(problem.variable_count, int))
    shapes = problem.labels.array_shapes or _shapes_by_names(first_values)
    cells = [
        cell
        for word in parts.get("list", "").split()
        for cell in ([word] if word in first_values else cells_of(word, shapes))
    ]
    values = instantiation_values(parts.get("values", ""))
    listed = cells if len(cells) == len(values) else [cell for cell in cells if cell in first_values]
    if len(listed) != len(values) or not all(re.fullmatch(INTEGER + r"|\*", value) for value in values):
        raise InputError(f"<values> must hold one whole number for each of the {len(listed)} listed variables")
    assignment = {} if partial else {name: first_values[name] for name in _untested(problem)}
    for cell, value in zip(listed, values, strict=True):
        if partial and value == "*":
            continue
        if cell in first_values:
            assignment[cell] = first_values[cell] if value == "*" else int(value)
        elif value != "*":
            raise InputError(f"{shown(cell)} has no domain, so its value must be *")
    return assignment


def _shapes_by_names(names: Mapping[Label, Label]) -> dict[str, tuple[int, ...]]:
    """Infer the arrays' shapes for a problem that came by way of another format."""
    shapes: dict[str, tuple[int, ...]] = {}
    for match in filter(None, (_CELL.fullmatch(str(name)) for name in names)):
        extents = tuple(int(index) + 1 for index in re.findall(r"[0-9]+", match[2]))
        shapes[match[1]] = tuple(map(max, extents, shapes.get(match[1], extents)))
    return shapes


def _untested(problem: Problem) -> list[Hashable]:
    solved = problem.with_hidden
    literals = np.concatenate([solved.clauses.literals, solved.sums.literals])
    uses = np.bincount(solved.variable_of[literals], minlength=solved.variable_count)
    is_idle = ((uses == 0) | (solved.sizes == 1))[: problem.variable_count]
    return [problem.names[variable] for variable in np.flatnonzero(is_idle).tolist()]
