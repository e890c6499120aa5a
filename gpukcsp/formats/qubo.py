"""QUBO and Ising files. Each has lines `i j q`; the dialects differ in their headers, and in what a pair counts for."""

import re
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens, without_comments
from gpukcsp.problem.model import Problem, Sense
from gpukcsp.problem.numbers import INT64_SAFE, as_weights
from gpukcsp.problem.quadratic import SPINS, Quadratic, quadratic_constraints, quadratic_labels
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.limits import require_domains

DIALECTS = ("qubo", "coo", "biqmac", "mqlib", "orlib", "qpbo")
VARTYPE = re.compile(rb"^[ \t]*#.*?vartype[ \t]*[=:][ \t]*(\w*)", re.MULTILINE | re.IGNORECASE)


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
        labels, ends = np.unique(ends, return_inverse=True)
        count, names, ends = len(labels), list(map(str, labels.tolist())), ends.reshape(-1, 2)
    else:
        count = header.variables
        require_domains(count, 2 * count)
        tokens.refuse((ends < 0) | (ends >= count), indices, f"variable {{}} is outside {first}..{count - 1 + first}")
    _warn_of_repeats(tokens, lines, ends, count)
    weights = tokens.weights(lines + 2, "a coefficient")
    if first:  # these dialects list one triangle of a symmetric matrix
        weights = as_weights(weights * (1 + (ends[:, 0] != ends[:, 1])))
    sense = sense or header.sense
    constraints = quadratic_constraints(Quadratic(count, ends, weights), sense, header.spins)
    return Problem(*constraints, sense=sense, labels=quadratic_labels(count, names, header.spins, first))


def _warn_of_repeats(tokens: Tokens, lines: Int64s, ends: Int64s, count: int) -> None:
    repeated = np.ones(len(ends), bool)
    repeated[np.unique(np.minimum(*ends.T) * count + np.maximum(*ends.T), return_index=True)[1]] = False
    if repeated.any():
        tokens.warn(
            lines[repeated][0], f"{repeated.sum()} pair(s) of variables are listed again; their terms were added"
        )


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
    mark = VARTYPE.search(text.data)
    if mark is None:
        if needed:
            text.warn("there is no line '# vartype=BINARY' or '# vartype=SPIN', so the values were taken as 0 and 1", 1)
        return None
    if mark[1].upper() not in (b"BINARY", b"SPIN"):
        raise text.error(f"the vartype must be BINARY or SPIN, not {shown(mark[1].decode())}", text.line_at(mark.end()))
    return SPINS if mark[1].upper() == b"SPIN" else None
