"""DIMACS cnf, and wcnf in its old, old partial and 2022 forms."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens, without_comments
from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Number, Weights, as_weights, float_above
from gpukcsp.problem.tables import assemble, single_rows, soft
from gpukcsp.runtime.arrays import Bools, Int64s, ranges, starts_of
from gpukcsp.runtime.limits import MAX_LITERALS, require_domains


class _Header(NamedTuple):
    weighted: bool
    tokens: int = 0
    variables: int | None = None
    clauses: int | None = None
    top: Number | None = None


def parse(text: Text, weighted: bool) -> Problem:
    """`weighted` says how to read a file with no header."""
    text = without_comments(text, b"cC")
    if b"%" in text.data and (trailer := re.search(rb"\n[ \t]*%", text.data)):  # SATLIB ends with "%" and "0"
        if text.data[trailer.end() :].split() not in ([], [b"0"]):
            text.warn("what follows the '%' line was not read", text.line_at(trailer.end()))
        text = replace(text, data=text.data[: trailer.start()])
    if b"x" in text.data and (parity := re.search(rb"(?m)^[ \t]*+x[ \t]*+-?[0-9]", text.data)):
        cause = "XOR clauses, which start with x, are not supported; write each as plain clauses"
        raise text.error(cause, text.line_at(parity.start()))
    tokens = Tokens(text)
    header = _header(tokens, weighted)
    first, end = _clause_spans(tokens, header)

    hard, cost = np.zeros(len(first), bool), np.ones(len(first), np.int64)
    if header.weighted:
        words = np.flatnonzero(~tokens.is_integer[first])
        hard[words] = tokens.initials(first[words]) == ord("h")
        weights = tokens.weights(first[~hard], "a weight or 'h'")
        tokens.refuse(weights < 0, first[~hard], "the weight {} is negative")
        cost = cost.astype(weights.dtype)
        cost[~hard] = weights
        if header.top is not None:
            hard |= _at_least(cost, header.top)
            if hard.all() and len(weights) and weights.min() != weights.max():
                tokens.warn(4, f"the weights differ, yet the top of {header.top} makes every clause hard")
        first = first + 1
    entries = ranges(first, end - first)
    literals = tokens.integers(entries, "a literal")
    variables = np.abs(literals) - 1
    tokens.refuse(variables >= MAX_LITERALS // 2, entries, f"the literal {{}} is past the limit of {MAX_LITERALS // 2}")
    count = int(variables.max(initial=-1)) + 1
    if header.variables is not None and count > header.variables:
        tokens.warn(
            entries[variables.argmax()], f"the header declares {header.variables} variables, but {count} is used"
        )
    if header.clauses is not None and header.clauses != len(first):
        tokens.warn(0, f"the header declares {header.clauses} clauses, but the file has {len(first)}")
    count = max(count, header.variables or 0)
    require_domains(count, 2 * count)
    del tokens, entries

    falsified = single_rows(starts_of(end - first), variables, literals < 0, Outcomes(-cost, hard))
    default = soft(np.zeros(len(first), np.int64))
    stakes = as_weights(np.where(hard, 0, cost))
    constraints = assemble(np.full(count, 2), default, falsified)
    return Problem(*constraints, sense="min", labels=Labels(first_number=1), stakes=stakes)


def _at_least(weights: Weights, top: Number) -> Bools:
    """NumPy would compare a large integer with a float as two floats."""
    if weights.dtype.kind == "i":
        return weights >= math.ceil(top)
    return weights >= (float_above(top) if weights.dtype.kind == "f" else top)


def _header(tokens: Tokens, weighted: bool) -> _Header:
    if not len(tokens) and weighted:  # the 2022 form has no header, so this is an instance
        tokens.warn(0, "the file holds no clause")
        return _Header(weighted=True)
    if not len(tokens):
        raise tokens.error(0, "the file holds only comments")
    if tokens.word(0).lower() != "p":
        if not weighted:
            raise tokens.error(0, "expected the header 'p cnf VARIABLES CLAUSES'; for a 2022 wcnf use --format wcnf")
        return _Header(weighted=True)
    kind = tokens.word(1).lower()
    if kind not in ("cnf", "wcnf"):
        raise tokens.error(1, f"expected 'p cnf' or 'p wcnf', but found {shown('p ' + kind)}")
    length = tokens.first_line_length()
    if length < 4:
        raise tokens.error(0, "the header must give the numbers of variables and of clauses")
    variables, clauses = tokens.integer(2, "the number of variables"), tokens.integer(3, "the number of clauses")
    require_domains(variables, 2 * variables)
    if length > (5 if kind == "wcnf" else 4):
        raise tokens.error(0, f"the header has a stray token, {shown(tokens.word(length - 1))}")
    if length == len(tokens) and clauses:
        raise tokens.error(0, f"the header declares {clauses} clauses, but none follow; the file may be cut short")
    top = tokens.weights(np.array([4]), "the weight of hard clauses").item() if length == 5 else None
    if top is not None and top <= 0:
        raise tokens.error(4, f"the weight of hard clauses must be positive, not {top}")
    return _Header(kind == "wcnf", length, variables, clauses, top)


def _clause_spans(tokens: Tokens, header: _Header) -> tuple[Int64s, Int64s]:
    """Each clause's first token, and the token that ends it."""
    zeros = np.flatnonzero(tokens.is_integer & (tokens.values == 0))
    end = zeros[zeros >= header.tokens]
    if header.weighted:
        # A zero that opens a clause is its weight, so in a run of zeros every other one is an end.
        marks = np.concatenate([[header.tokens - 1], end])
        run_start = np.maximum.accumulate(np.where(np.diff(marks, prepend=-3) > 1, marks, -1))
        end = marks[(marks - run_start) % 2 == 0][1:]
    unfinished = len(tokens) - (end[-1] + 1 if len(end) else header.tokens)
    if unfinished:
        if header.weighted and unfinished == 1:
            raise tokens.error(len(tokens) - 1, "the last clause has a weight and nothing else; the file is cut short")
        if not len(end) and not header.tokens:
            raise tokens.error(0, "no clause ends with 0, so this is not a wcnf file")
        tokens.warn(len(tokens) - 1, "the last clause lacks its closing 0; the file may be cut short")
        end = np.append(end, len(tokens))
    return np.concatenate([[header.tokens], end + 1])[:-1], end
