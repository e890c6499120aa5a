"""Edge lists as networkx, pandas, SNAP and spreadsheets save them, as graphs to cut."""

import ast
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.cells import SPACES, SPREADSHEET_ERROR, CellGrid, table_of
from gpukcsp.formats.edge_columns import NUMBER, Columns, columns_of
from gpukcsp.formats.graphs import simple_cut_problem
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import without_lookalikes
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Number, Weights, as_weight, as_weights
from gpukcsp.runtime.arrays import Int64s, first_occurrences

SEPARATOR_OF_EXTENSION = {"csv": ",", "tsv": "\t"}
_LONGEST_NUMBER = 120
_WEIGHT = re.compile(rf"({NUMBER})|\{{\s*+['\"]weight['\"]:\s*+({NUMBER})\s*+\}}")
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w++(?=\()")
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]++,[0-9]++(?:[eE][+-]?[0-9]++)?")
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SEVERAL_NUMBERS = re.compile(rf"{NUMBER}(?:\s++{NUMBER})++")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060"))


def parse(text: Text, colors: int, extension: str, says_graph: bool) -> Problem:
    """says_graph: the file's name or the user chose this format, and not just its layout."""
    usual_separator = SEPARATOR_OF_EXTENSION.get(extension, "")
    rows = table_of(text, without_lookalikes(text).with_names(), usual_separator)
    if not rows:
        raise text.error("the file holds only comments", text.line_at(len(text.data)))
    columns = columns_of(text, rows, from_spreadsheet=rows.separator not in (SPACES, "\t") or bool(usual_separator))
    rows = _edge_rows(text, rows, columns)
    names, edges = _vertices(text, rows, columns)
    weights = _weights(text, rows, columns.weight)
    if columns.header is None:
        _question_counts(text, rows, says_graph)
    if not says_graph:
        _refuse_weighted_diagonal(text, rows, columns, edges)
    if columns.weight is not None and len(rows[0].cells) > columns.weight:
        _warn_of_repeated_rows(text, rows, edges, weights)
    return simple_cut_problem(text, len(names), names, edges, weights, colors, lambda edge: rows[edge].line)


def _edge_rows(text: Text, rows: CellGrid, columns: Columns) -> CellGrid:
    """Those below the header, if each has the cells that an edge needs."""
    header, (source, target) = columns.header, columns.ends
    if header is not None:
        rows = rows.rows((rows.lines > header.line) & ~rows.equals(header))
        if not rows:
            raise text.error("no edge follows this header", header.line)
    if lacking := rows.rows((rows.column(source) == 0) | (rows.column(target) == 0)):
        raise text.error("expected an edge: two vertices, and perhaps a weight", lacking[0].line)
    width = len(header.cells) if header else max(3, rows.widths.min())
    if (header or rows.separator == ",") and (wide := rows.rows(rows.widths > width)):
        cause = f"this row has {wide.widths[0]} cells, and not {width}; a cell that holds the separator needs quotes"
        raise text.error(cause, wide[0].line)
    if header is None and (wide := rows.rows(rows.widths > 3)):
        text.warn("the columns after the weight were not read", wide[0].line)
    return rows


class _Words(NamedTuple):
    """The distinct words of some cells, in the order in which they first stand."""

    words: list[str]
    first_lines: list[int]
    of_cells: Int64s


def _words_in(rows: CellGrid, columns: Sequence[int]) -> _Words:
    cells = np.stack([rows.column(column) for column in columns], axis=1).ravel()
    first_places = np.flatnonzero(first_occurrences(cells))
    number = np.zeros(len(rows.words), np.int64)
    number[cells[first_places]] = np.arange(len(first_places))
    words = [rows.words[it] for it in cells[first_places].tolist()]
    return _Words(words, rows.lines[first_places // len(columns)].tolist(), number[cells])


def _vertices(text: Text, rows: CellGrid, columns: Columns) -> tuple[list[str], Int64s]:
    """Their names, each as it is first spelled, and the edges [rows, 2]. Numbers are put in order."""
    names, lines, ends = _words_in(rows, columns.ends)
    if not all(name.isascii() and name.isdigit() and (name[0] != "0" or name == "0") for name in names):
        _question_names(text, names, lines, rows.separator)
        names, vertex_of_spelling = _distinct_names(text, names, lines)
        ends = vertex_of_spelling[ends]
    if all(name.isascii() and name.isdigit() for name in names):
        order = sorted(range(len(names)), key=lambda at: (len(names[at]), names[at]))
        names, ends = [names[at] for at in order], np.argsort(order)[ends]
    return names, ends.reshape(-1, 2)


def _question_names(text: Text, names: list[str], lines: list[int], separator: str) -> None:
    for name, line in zip(names, lines, strict=True):
        if name.endswith((",", ";")) if separator == SPACES else _SEVERAL_NUMBERS.fullmatch(name):
            raise text.error(f"{shown(name)} is no vertex; use one separator throughout the file", line)
        if SPREADSHEET_ERROR.match(name):
            raise text.error(f"{shown(name)} is no vertex, but a spreadsheet's error", line)
    words = list(itertools.islice((at for at, name in enumerate(names) if _whole_number(name) is None), 3))
    if 0 < len(words) < 3 <= len(names) - len(words):
        text.warn(f"{shown(names[words[0]])} was read as a vertex, though most are whole numbers", lines[words[0]])


def _whole_number(name: str) -> str | None:
    """In plain digits, if it is one such as 12.0 or 1.2e+01. Zeros in front stay, as in a postcode."""
    name = unicodedata.normalize("NFKC", name)
    if name.isdigit():
        return name
    is_number = len(name) < _LONGEST_NUMBER and _WEIGHT.fullmatch(name) and name[0] != "{"
    return f"{float(name):.0f}" if is_number and abs(float(name)) < 2**53 and float(name).is_integer() else None


def _distinct_names(text: Text, spellings: list[str], lines: list[int]) -> tuple[list[str], Int64s]:
    """Spellings that cannot be told apart on a screen are one vertex. So are 1 and 1.0, if all are whole numbers."""
    keys = list(itertools.takewhile(bool, map(_whole_number, spellings)))
    if len(keys) < len(spellings):
        keys = [it if it.isascii() else unicodedata.normalize("NFC", it.translate(_INVISIBLE)) for it in spellings]
    vertices: dict[str | None, int] = {}
    by_rough_spelling: dict[str, str] = {}
    names, has_warned = list[str](), False
    for name, key, line in zip(spellings, keys, lines, strict=True):
        if key not in vertices:
            vertices[key] = len(names)
            names.append(name)
            rough = unicodedata.normalize("NFKC", " ".join(name.split())).casefold().rstrip(".").lstrip("+0")
            if (twin := by_rough_spelling.setdefault(rough, name)) != name and not has_warned:
                text.warn(f"{shown(twin)} and {shown(name)} were read as two vertices", line)
                has_warned = True
    return names, np.array([vertices[key] for key in keys])


def _weights(text: Text, rows: CellGrid, column: int | None) -> Weights:
    if column is None:
        return np.ones(len(rows), np.int64)
    distinct, lines, places = _words_in(rows, [column])

    def first_line(word: str) -> int:
        return lines[distinct.index(word)]

    if "" in distinct and len(distinct) > 1:
        text.warn("this edge has no weight, though others do; it weighs 1", first_line(""))
    with_commas = [word for word in distinct if _DECIMAL_COMMA.fullmatch(word)]
    with_points = [word for word in distinct if "." in word and not word.startswith("{")]
    if with_commas and (with_points or all(map(_PERHAPS_THOUSANDS.fullmatch, with_commas))):
        cause = f"the comma in {shown(with_commas[0])} may mark decimals or thousands; write numbers such as 1234.5"
        raise text.error(cause, first_line(with_commas[0]))
    if rows.separator == ";" and with_points and all(map(_PERHAPS_THOUSANDS.fullmatch, with_points)):
        text.warn(f"the point in {shown(with_points[0])} was read as a decimal point", first_line(with_points[0]))
    weights = []
    with text.locating(lambda: first_line(word)):
        for word in distinct:
            weights.append(_weight(word.replace(",", ".") if _DECIMAL_COMMA.fullmatch(word) else word))
    return as_weights(weights)[places]


def _weight(given: str) -> Number:
    """Read a weight from a number, or from networkx's dictionary of attributes."""
    if given in ("", "{}"):
        return 1
    if len(given) < _LONGEST_NUMBER and (match := _WEIGHT.fullmatch(given)):
        word = match[1] or match[2]
        return as_weight(int(word) if word.lstrip("+-").isdigit() else float(word))
    try:
        attributes = ast.literal_eval(_NUMPY_SCALAR.sub("", given)) if given.startswith("{") else None
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        attributes = None
    if not isinstance(attributes, dict):
        raise InputError(
            f"expected a weight such as 1234.5, or attributes such as {{'weight': 2}}, but found {shown(given)}"
        )
    return as_weight(attributes.get("weight", 1))


def _question_counts(text: Text, rows: CellGrid, says_graph: bool) -> None:
    """The first line of a Gset or QUBO file is `n m`."""
    first = rows[0]
    if first.cells[1] != str(len(rows) - 1) or not first.cells[0].isdigit():
        return
    if not says_graph and len(first.cells) == 2 < len(rows[-1].cells):
        cause = "this line seems to count the vertices and the edges; remove it, or use --format edges if it is an edge"
        raise text.error(cause, first.line)
    if len(rows) > 9:
        text.warn("this line was read as an edge, though it may count the vertices and the edges", first.line)


def _refuse_weighted_diagonal(text: Text, rows: CellGrid, columns: Columns, edges: Int64s) -> None:
    for line, cells in rows.rows(edges[:, 0] == edges[:, 1]):
        weight = cells[columns.weight] if columns.weight is not None and columns.weight < len(cells) else ""
        if cells[columns.ends[0]].isdigit() and weight and not weight.startswith("{"):
            cause = "a diagonal entry points to a QUBO: choose --format coo, or --format edges for a graph to cut"
            raise text.error(cause, line)


def _warn_of_repeated_rows(text: Text, rows: CellGrid, edges: Int64s, weights: Weights) -> None:
    """A pair that is listed both ways is one edge, but a weighted row that stands twice may be meant to add up."""
    _, first, pair_of = np.unique(edges[:, 0] * edges.size + edges[:, 1], return_index=True, return_inverse=True)
    again = (first[pair_of] != np.arange(len(edges))) & (weights == weights[first[pair_of]])
    if again.any():
        text.warn(f"{again.sum()} edge(s) are listed again, and count once", rows[int(again.argmax())].line)
