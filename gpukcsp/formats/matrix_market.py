"""Matrix Market files, as graphs to cut."""

import re

import numpy as np

from gpukcsp.errors import shown
from gpukcsp.formats.graphs import simple_cut_problem
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens, without_comments
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Weights, as_weights
from gpukcsp.runtime.arrays import Bools, Int64s, first_occurrences
from gpukcsp.runtime.limits import require_domains

BANNER = re.compile(rb"\s*%+[ \t]*MatrixMarket\b(.*)", re.IGNORECASE)


def parse(text: Text, colors: int) -> Problem:
    banner = BANNER.match(text.data)
    kinds = banner[1].decode().lower().split() if banner else []
    allowed = (
        ("matrix",),
        ("coordinate",),
        ("pattern", "integer", "unsigned-integer", "real", "double"),
        ("general", "symmetric"),
    )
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
    ends, weights, kept = _with_repeats_added(ends - 1, weights, rows, is_symmetric=kinds[3] == "symmetric")
    if not kept.all():
        tokens.warn(lines[~kept][0], f"{len(kept) - kept.sum()} entries are listed again; as in scipy, they were added")
    lines = lines[kept]
    return simple_cut_problem(text, rows, None, ends, weights, colors, lambda at: tokens.line(lines[at]))


def _with_repeats_added(ends: Int64s, weights: Weights, rows: int, is_symmetric: bool) -> tuple[Int64s, Weights, Bools]:
    """Add up the repeated entries, and say which entries are left."""
    places = np.sort(ends, axis=1) if is_symmetric else ends
    keys = places[:, 0] * rows + places[:, 1]
    kept = first_occurrences(keys)
    if kept.all():
        return ends, weights, kept
    entry = np.unique(keys, return_inverse=True)[1]
    sums = np.zeros(len(keys), object)  # Python's integers cannot overflow
    np.add.at(sums, entry, weights.astype(object))
    return ends[kept], as_weights(sums[entry[kept]]), kept
