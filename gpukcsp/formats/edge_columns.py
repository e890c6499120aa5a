"""Which columns of an edge list hold the vertices and the weight, and whether a header says so."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import shown
from gpukcsp.formats.cells import CellGrid, Row
from gpukcsp.formats.text import Text

NUMBER = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_AMOUNT = re.compile(rf"{NUMBER}|[+-]?[0-9][0-9., ]*+|\{{.*")
_MOST_TITLE_ROWS = 20
_PLAIN_END_TITLES = (
    ("source", "target"),
    ("source", "destination"),
    ("origin", "destination"),
    ("src", "dst"),
    ("src", "dest"),
    ("src", "tgt"),
    ("from", "to"),
    ("row", "col"),
)
_END_TITLES = (  # the later ones are also likely as names of vertices
    *_PLAIN_END_TITLES,
    *(("start", "end"), ("tail", "head"), ("parent", "child"), ("u", "v"), ("i", "j"), ("nodea", "nodeb")),
    *((stem + "1", stem + "2") for stem in ("node", "vertex", "id", "v")),
)
_WEIGHT_TITLES = ("weight", "weights", "edgeweight", "w", "wt", "value", "cost", "capacity", "length", "distance")
_OTHER_TITLES = ("", "unnamed0", "index", "id", "key", "type", "label", "time", "timestamp", "date", "year")
_NUMBERED_COLUMNS = (("0", "1"), ("0", "1", "2"))  # the header that pandas writes for columns with no names
_NAME_THE_COLUMNS = "make the first line a header that names the columns source, target and, if there is one, weight"


class Columns(NamedTuple):
    ends: tuple[int, int] = (0, 1)
    weight: int | None = 2
    header: Row | None = None


def columns_of(text: Text, rows: CellGrid, from_spreadsheet: bool) -> Columns:
    """A first row that may be an edge or a header is refused in a spreadsheet's file, and gets a warning in others."""
    _refuse_adjacency_matrix(text, rows)
    for place, row in enumerate(rows.rows(slice(_MOST_TITLE_ROWS))):
        if names_both_ends(row) and _may_be_header(row, rows):
            if _has_numbers(rows.rows(slice(place))):
                raise text.error("this header stands below edges; it must come first", row.line)
            if place:
                text.warn("the lines above this header were not read", row.line)
            return _by_header(text, row, rows.rows(slice(place + 1, None)))
    first, body = rows[0], rows.rows(slice(1, None))
    if body and _is_header(text, first, body, from_spreadsheet):
        return _by_header(text, first, body)
    if from_spreadsheet:
        _warn_of_pandas_numbering(text, rows)
    return Columns()


def names_both_ends(row: Row) -> bool:
    """Whether it has two titles such as source and target."""
    return _titled_ends(row, _PLAIN_END_TITLES) is not None


def _is_number(cell: str) -> bool:
    return _AMOUNT.fullmatch(cell) is not None


def _names_in(rows: CellGrid) -> list[str]:
    """The distinct words of the first two columns."""
    return [rows.words[it] for it in np.flatnonzero(np.bincount(np.append(rows.column(0), rows.column(1)))).tolist()]


def _has_numbers(rows: Iterable[Row]) -> bool:
    return any(len(row.cells) > 1 and all(map(_is_number, row.cells)) for row in rows)


def _titles(row: Row) -> list[str]:
    """Return the titles without case, punctuation, and endings such as that of source_id."""
    plain = (re.sub(r"[\W_]", "", cell.casefold()) for cell in row.cells)
    return [re.sub(r"(?<=..)(?:nodeid|node|vertex|id|name)$", "", title) for title in plain]


def _titled_ends(row: Row, known: tuple[tuple[str, str], ...]) -> tuple[int, int] | None:
    titles = _titles(row)
    return next(((titles.index(a), titles.index(b)) for a, b in known if a in titles and b in titles), None)


def _may_be_header(row: Row, rows: CellGrid) -> bool:
    """It has no number, and none of its cells is a vertex elsewhere."""
    words = set(row.cells) - {""}
    if len(row.cells) < 2 or any(map(_is_number, words)):
        return False
    return words.isdisjoint(_names_in(rows.rows(~rows.equals(row))))


def _is_header(text: Text, first: Row, body: CellGrid, from_spreadsheet: bool) -> bool:
    cells = first.cells
    if not cells[0] and len(cells) > 2:  # pandas and R leave the column of row numbers unnamed
        return cells[1:] in _NUMBERED_COLUMNS or not any(map(_is_number, cells))
    if from_spreadsheet and cells in _NUMBERED_COLUMNS and not any(map(_is_number, _names_in(body))):
        return True
    if not _may_be_header(first, body):
        return False
    if any(map(_is_number, body[0].cells[2 : len(cells)])):
        return True
    names = _names_in(body)
    if all(map(_is_number, names)):
        if not _titled_ends(first, _END_TITLES):
            text.warn("this line was taken as a header, since the vertices below it are numbers", first.line)
        return True
    stem = cells[0].rstrip("0123456789")
    if stem != cells[0] and any(name.rstrip("0123456789") == stem for name in names):  # v1 and v2, above v3
        return False
    if _titled_ends(first, _END_TITLES):
        text.warn("this line was taken as a header, and not as an edge", first.line)
        return True
    others_recur = len(names) < 2 * len(body)
    if from_spreadsheet and others_recur:
        raise text.error(
            f"this line may be a header or an edge, since its names stand nowhere else; {_NAME_THE_COLUMNS}", first.line
        )
    if from_spreadsheet or others_recur:
        text.warn("this line was read as an edge, though it may be a header: its names stand nowhere else", first.line)
    return False


def _by_header(text: Text, header: Row, body: CellGrid) -> Columns:
    titles = _titles(header)
    weight = next((titles.index(title) for title in _WEIGHT_TITLES if title in titles), None)
    others = [column for column in range(len(titles)) if column != weight]
    ends = _titled_ends(header, _END_TITLES)
    if ends is None:
        if len(others) > 2 and titles[others[0]] in ("", "unnamed0", "index"):
            others.pop(0)
        if len(others) < 2:
            raise text.error(f"an edge needs two columns of vertices; {_NAME_THE_COLUMNS}", header.line)
        ends = others[0], others[1]
        if len(others) > 2 + (weight is None):
            raise text.error(f"cannot tell which columns hold the vertices; {_NAME_THE_COLUMNS}", header.line)
    others = [column for column in others if column not in ends and titles[column] not in ("", "unnamed0")]
    if weight is None:
        weight = _untitled_weight(text, header, [it for it in others if titles[it] not in _OTHER_TITLES], body)
    if unread := [shown(header.cells[column]) for column in others if column != weight]:
        text.warn(f"these columns were not read: {', '.join(unread[:10])}", header.line)
    return Columns(ends, weight, header)


def _untitled_weight(text: Text, header: Row, candidates: list[int], body: CellGrid) -> int | None:
    numeric = [
        it
        for it in candidates
        if any(it < len(row.cells) and _is_number(row.cells[it]) for row in body.rows(slice(100)))
    ]
    if len(numeric) > 1:
        first, second = (shown(header.cells[column]) for column in numeric[:2])
        raise text.error(f"both {first} and {second} may be the weight; name that column weight", header.line)
    if numeric:
        text.warn(f"the column {shown(header.cells[numeric[0]])} was taken as the weight", header.line)
    return numeric[0] if numeric else None


def _warn_of_pandas_numbering(text: Text, rows: CellGrid) -> None:
    """The numbers that pandas gives to rows and columns look like vertices."""
    first = rows[0]
    if first.cells == ("0", "1", "2") or (
        first.cells == ("0", "1") and "0" not in _names_in(rows.rows(slice(1, None)))
    ):
        text.warn(
            f"this line was read as an edge, though it may number the columns; to be sure, {_NAME_THE_COLUMNS}",
            first.line,
        )
    elif len(rows) > 2 and all(len(row.cells) > 2 and row.cells[0] == str(at) for at, row in enumerate(rows)):
        text.warn(
            f"the first column was read as vertices, though it may number the rows; to be sure, {_NAME_THE_COLUMNS}",
            first.line,
        )


def _refuse_adjacency_matrix(text: Text, rows: CellGrid) -> None:
    if len(rows) < 3 or rows.widths[-1] != len(rows):
        return
    cells = [row.cells for row in rows]
    corner, column_labels = cells[0][: 1 - len(cells)], cells[0][1 - len(cells) :]
    is_labelled = not any(map(_is_number, corner)) and column_labels == tuple(row[0] for row in cells[1:])
    is_symmetric = cells == list(zip(*cells, strict=False))
    if is_labelled or (is_symmetric and all(not row[at].strip("0.e+") for at, row in enumerate(cells))):
        cause = "this is an adjacency matrix, and no edge list; list its edges, or use Problem.from_graph in Python"
        raise text.error(cause, rows[0].line)
