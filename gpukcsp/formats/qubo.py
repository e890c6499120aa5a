"""QUBO and Ising files. Each has lines `i j q`; the dialects differ in their headers, and in what a pair counts for."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens, without_comments
from gpukcsp.problem.model import Problem, Sense
from gpukcsp.problem.numbers import INT64_SAFE, Number, as_weights, as_written
from gpukcsp.problem.quadratic import SPINS, Quadratic, quadratic_constraints, quadratic_labels
from gpukcsp.runtime.arrays import Bools, Int64s, first_occurrences
from gpukcsp.runtime.limits import require_domains

DIALECTS = ("qubo", "coo", "biqmac", "mqlib", "orlib", "qpbo", "qs")
VARTYPE = re.compile(rb"^[ \t]*#.*?vartype[ \t]*[=:][ \t]*(\w*)", re.MULTILINE | re.IGNORECASE)
QS_MARK = re.compile(rb"^[ \t]*+[#c][ \t]*+(?:ObjectiveOffset\b|Vars[ \t]++Non-zeros\b)", re.MULTILINE | re.IGNORECASE)
_OFFSET = re.compile(rb"^[ \t]*+[#c][ \t]*+ObjectiveOffset\b[ \t:=]*+(.*)", re.MULTILINE | re.IGNORECASE)
MARKED_BYTES = 2**16  # at the top of a file, in which its marks are sought


class _Header(NamedTuple):
    lines: Int64s  # the first token of each term, and then the token after the last
    variables: int | None  # None: they are the labels that occur
    terms: int | None
    sense: Sense = "min"
    spins: tuple[int, int] | None = None


def parse(text: Text, dialect: str, sense: Sense | None) -> Problem:
    tokens = Tokens(without_comments(text, b"cC#%"))
    starts = tokens.line_starts()
    if not len(tokens):
        raise tokens.error(0, "the file holds only comments")
    header = _header(text, tokens, starts, dialect)
    if dialect == "qpbo" and sense not in (None, header.sense):
        raise tokens.error(1, f"the sign of this number makes the sense {header.sense}, which a flag cannot change")
    lines, first = header.lines[:-1], 0 if dialect in ("qubo", "coo") else 1
    tokens.refuse(np.diff(header.lines) != 3, lines, "expected a term: two variables and a number")
    if header.terms and not len(lines):
        raise tokens.error(0, f"the header declares {header.terms} terms, but none follow; the file may be cut short")
    if header.terms not in (None, len(lines)):
        tokens.warn(0, f"the header declares {header.terms} terms, but the file has {len(lines)}")
    indices = lines[:, None] + np.arange(2)
    ends, names = tokens.integers(indices, "a variable") - first, None
    if header.variables is None:
        tokens.refuse((ends < 0) | (ends >= INT64_SAFE), indices, "variable {} is negative, or too large")
        labels, ends = _renumbered(ends)
        count, names, ends = len(labels), list(map(str, labels.tolist())), ends.reshape(-1, 2)
    else:
        count = header.variables
        require_domains(count, 2 * count)
        tokens.refuse((ends < 0) | (ends >= count), indices, f"variable {{}} is outside {first}..{count - 1 + first}")
    weights = tokens.weights(lines + 2, "a coefficient")
    if (overruled := _overruled_terms(tokens, lines, ends, count, dialect)).any():
        ends, weights = ends[~overruled], as_weights(weights[~overruled])
    if first:  # these dialects list one triangle of a symmetric matrix
        weights = as_weights(weights * (1 + (ends[:, 0] != ends[:, 1])))
    sense = sense or header.sense
    constraints = quadratic_constraints(Quadratic(count, ends, weights, _offset(text)), sense, header.spins)
    return Problem(*constraints, sense=sense, labels=quadratic_labels(count, names, header.spins, first))


def _renumbered(labels: Int64s) -> tuple[Int64s, Int64s]:
    """The distinct labels, and each one's place among them. Small ones need no sorting."""
    if labels.max(initial=0) > labels.size:
        return np.unique(labels, return_inverse=True)
    is_used = np.bincount(labels.ravel()) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[labels]


def _overruled_terms(tokens: Tokens, lines: Int64s, ends: Int64s, count: int, dialect: str) -> Bools:
    """Repeated terms add up, but qbsolv keeps only the last of any entry, and MQLib the last on the diagonal."""
    repeated = ~first_occurrences(np.minimum(*ends.T) * count + np.maximum(*ends.T))
    if not repeated.any():
        return repeated
    overruled = ~first_occurrences((ends[:, 0] * count + ends[:, 1])[::-1])[::-1]
    overruled &= ends[:, 0] == ends[:, 1] if dialect == "mqlib" else dialect == "qubo"
    if overruled.any():
        solver = "MQLib" if dialect == "mqlib" else "qbsolv"
        tokens.warn(lines[overruled][0], f"{overruled.sum()} term(s) are listed again; as in {solver}, the last counts")
    if added := repeated.sum() - overruled.sum():
        tokens.warn(lines[repeated][0], f"{added} pair(s) of variables are listed again; their terms were added")
    return overruled


def _offset(text: Text) -> Number:
    """The constant that Zimpl and QOBLIB write in a comment."""
    marks = list(_OFFSET.finditer(text.data, 0, MARKED_BYTES))
    if not marks:
        return 0
    blank_lines = b"\n" * (text.line_at(marks[-1].start()) - 1)
    tokens = Tokens(replace(text, data=blank_lines + marks[-1][1]))
    if len(marks) > 1 or len(tokens) != 1:
        raise tokens.error(0, "expected one line '# ObjectiveOffset NUMBER'")
    return as_written(tokens.weights(np.zeros(1, np.int64), "the objective's offset").item(0))


def _header(text: Text, tokens: Tokens, starts: Int64s, dialect: str) -> _Header:
    if dialect == "coo":
        return _Header(starts, None, None, spins=_declared_spins(text, needed=True))
    if dialect == "qubo":
        if (tokens.word(0).lower(), tokens.word(1).lower(), starts[1]) != ("p", "qubo", 6):
            raise tokens.error(
                0, "expected the header 'p qubo 0 VARIABLES DIAGONALS PAIRS'; without one, use --format coo"
            )
        terms = tokens.integer(4, "the number of diagonal terms") + tokens.integer(5, "the number of pairs")
        return _Header(starts[1:], tokens.integer(3, "the number of variables"), terms, spins=_declared_spins(text))
    if dialect == "orlib":
        starts = _first_problem(tokens, starts)
    if len(starts) < 2 or starts[1] - starts[0] != 2:
        raise tokens.error(starts[0], "expected the header 'VARIABLES TERMS'")
    least = None if dialect == "qpbo" else 0
    count, terms = (
        tokens.integer(starts[0] + at, f"the number of {it}", least) for at, it in enumerate(("variables", "terms"))
    )
    sense: Sense = "max" if terms < 0 or dialect in ("mqlib", "orlib") else "min"
    return _Header(starts[1:], abs(count), abs(terms), sense, (1, -1) if count < 0 else None)  # in toulbar2's order


def _first_problem(tokens: Tokens, starts: Int64s) -> Int64s:
    if starts[1] != 1:
        raise tokens.error(0, "expected the number of problems, on a line of its own")
    problems, headers = tokens.integer(0, "the number of problems", 1), np.flatnonzero(np.diff(starts) == 2)
    if problems == 1 or len(headers) < 2:
        return starts[1:]
    tokens.warn(starts[headers[1]], f"only the first of the {problems} problems was read; the second starts here")
    return starts[1 : headers[1] + 1]


def _declared_spins(text: Text, needed: bool = False) -> tuple[int, int] | None:
    mark = VARTYPE.search(text.data, 0, text.data.find(b"\n", text.data.rfind(b"#") + 1) + 1 or len(text.data))
    if mark is None:
        if needed:
            text.warn("there is no line '# vartype=BINARY' or '# vartype=SPIN', so the values were taken as 0 and 1", 1)
        return None
    if mark[1].upper() not in (b"BINARY", b"SPIN"):
        raise text.error(f"the vartype must be BINARY or SPIN, not {shown(mark[1].decode())}", text.line_at(mark.end()))
    return SPINS if mark[1].upper() == b"SPIN" else None
