"""toulbar2's wcsp format: cost functions in extension, and some by keyword."""

import array
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats import keywords
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens
from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import exact_sum, joined_weights
from gpukcsp.problem.rules.book import RuleBook, index_domains
from gpukcsp.problem.sums import NO_SUMS, Sums
from gpukcsp.problem.tables import Tables, assemble, batches_by_arity
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s, owners_of, positions_in, stable_order
from gpukcsp.runtime.limits import require_domains, require_memory

_HEADER = 5
_RUN = 256  # functions between looks for a run of one shape
_SHARED_DEFAULT_ARITY = 3  # up to here toulbar2 keeps a shared table's own default


class _Functions(NamedTuple):
    at: Int64s  # the token that opens each function
    arity: Int64s
    source: Int64s  # the function that lists its tuples: itself, unless it reuses a shared table


class _KeywordFunctions:
    def __init__(self, tokens: Tokens, sizes: Int64s, top: int, as_tables: bool) -> None:
        self._tokens, self._sizes, self._top, self._cursor = tokens, sizes, top, 0
        self._as_tables = as_tables
        self.places: list[int] = []  # the token that opens each
        self._owners: list[int] = []  # the same for each of the book's constraints

    @cached_property
    def _book(self) -> RuleBook:
        require_domains(len(self._sizes), int(exact_sum(self._sizes)))
        return RuleBook(index_domains(self._sizes.tolist()), as_tables=self._as_tables)

    def word(self) -> str:
        self._tokens.require(self._cursor + 1, "a cost function's parameters")
        self._cursor += 1
        return self._tokens.word(self._cursor - 1)

    def integer(self) -> int:
        self._cursor += 1
        return self._tokens.integer(self._cursor - 1, "a parameter", None)

    cost = variable = integer

    def value(self, variable: int) -> int:
        return self.integer()

    def read(self, position: int) -> int:
        """Returns the token after the function."""
        tokens, arity = self._tokens, self._tokens.integer(position, "the arity of a function with a keyword")
        scope_tokens = position + 1 + np.arange(arity)
        scope = tokens.values[scope_tokens]
        outside = (scope < 0) | (scope >= len(self._sizes))
        tokens.refuse(outside, scope_tokens, f"variable {{}} is outside 0..{len(self._sizes) - 1}")
        self._cursor = position + arity + 2
        with tokens.text.locating(lambda: tokens.line(position)):
            keywords.add_function(self._book, self.word(), scope.tolist(), self, self._top)
        self.places.append(position)
        self._owners += [position] * (len(self._book) - len(self._owners))
        return self._cursor

    def among_tables(
        self, table_places: Int64s, default: Outcomes, tables: Iterator[Tables]
    ) -> tuple[Outcomes, Iterator[Tables], Labels, Sums]:
        """All constraints in the file's order. Each is named after its function, which may have made several."""
        owners, own = np.concatenate([table_places, np.array(self._owners, np.int64)]), self._book.defaults()
        order = stable_order(owners)
        number, function = np.argsort(order), np.searchsorted(np.union1d(table_places, self.places), owners[order])
        names = {int(at): f"c{function[at]}" for at in np.flatnonzero(function != np.arange(len(function)))}
        renumbered = itertools.chain(
            (it._replace(constraints=number[it.constraints]) for it in tables),
            (it._replace(constraints=number[len(table_places) + it.constraints]) for it in self._book.tables()),
        )
        gain, forbidden = joined_weights([default.gain, own.gain]), np.concatenate([default.forbidden, own.forbidden])
        sums = self._book.sums
        sums = replace(sums, constraint=number[len(table_places) + sums.constraint])
        return Outcomes(gain[order], forbidden[order]), renumbered, Labels(constraint_names=names), sums


def parse(text: Text, as_tables: bool = False) -> Problem:
    tokens = Tokens(text)
    variables = tokens.integer(1, "the number of variables")
    tokens.integer(2, "the largest domain size", None)
    declared, top = tokens.integer(3, "the number of cost functions"), tokens.integer(4, "top", 1)
    tokens.require(_HEADER + variables, f"all {variables} domain sizes")
    size_tokens = np.arange(_HEADER, _HEADER + variables)
    sizes = np.abs(tokens.integers(size_tokens, "a domain size"))  # a negative one marks an interval, from 0
    tokens.refuse(sizes == 0, size_tokens, "a domain size must be at least 1")

    by_keyword = _KeywordFunctions(tokens, sizes, top, as_tables)
    functions = _find_functions(tokens, _HEADER + variables, declared, by_keyword)
    default, tables = _defaults(tokens, functions, top), _tables(tokens, functions, sizes, top)
    labels, sums = Labels(), NO_SUMS
    if by_keyword.places:
        default, tables, labels, sums = by_keyword.among_tables(functions.at, default, tables)
    del tokens, functions, by_keyword  # they are freed with the last table, before all are joined
    return Problem(*assemble(sizes, default, tables), sense="min", labels=labels, cost_limit=top, sums=sums)


def _defaults(tokens: Tokens, functions: _Functions, top: int) -> Outcomes:
    at, arity, source = functions
    return _outcomes(tokens, np.where(arity <= _SHARED_DEFAULT_ARITY, at[source], at) + arity + 1, top)


def _find_functions(tokens: Tokens, position: int, declared: int, by_keyword: _KeywordFunctions) -> _Functions:
    values, total = tokens.values.data, len(tokens)
    words = np.append(np.flatnonzero(~tokens.is_integer), total)
    end = int(words[np.searchsorted(words, position)])  # of the numbers from here on
    opens, found, stride, last = array.array("q"), 0, 0, position
    while found < declared and position < end:
        if stride and not len(opens) % _RUN:
            alike = _count_alike(tokens.values[:end], opens[-1], stride, declared - found - 1)
            opens.frombytes((position + stride * np.arange(alike, dtype=np.int64)).tobytes())
            position, found = position + alike * stride, found + alike
        arity, found, last = abs(values[position]), found + 1, position
        if position + arity + 2 == end < total and values[end - 1] == -1:
            position, stride = by_keyword.read(position), 0
            end = int(words[np.searchsorted(words, position)])
            continue
        opens.append(position)
        position += arity + 3
        if position > end:
            break
        if values[position - 1] > 0:
            position += values[position - 1] * (arity + 1)
        stride = position - last
    if position > end or (found < declared and end < total):
        raise _cut_short(tokens, end, last)
    if declared and not found:
        raise tokens.error(total, f"the header declares {declared} cost functions, but none follow")
    if found < declared:
        tokens.warn(total, f"the header declares {declared} cost functions, but the file ends after {found}")
    elif position < total:
        tokens.warn(position, f"{total - position} tokens after the {declared} declared cost functions were not read")

    at = np.frombuffer(opens, np.int64)
    arities = np.abs(tokens.values[at])
    count_at = at + arities + 2
    reuses = np.flatnonzero(tokens.values[count_at] < 0)
    shared = np.flatnonzero(tokens.values[at] < 0)
    number = -tokens.values[count_at[reuses]] - 1
    tokens.refuse(number >= np.searchsorted(shared, reuses), count_at[reuses], "{} names no earlier shared table")
    source = np.arange(len(at))
    source[reuses] = shared[number]
    while (source != source[source]).any():  # a reuse may itself be shared
        source = source[source]
    tokens.refuse(arities != arities[source], count_at, "the shared table {} has another arity")
    return _Functions(at, arities, source)


def _count_alike(values: Int64s, model: int, stride: int, most: int) -> int:
    """How many of the functions after the one at `model` have its arity and its count. One more token must follow."""
    most = min(most, (len(values) - 1 - model) // stride - 1)
    heads, counts = values[model::stride], values[model + abs(values[model]) + 2 :: stride]
    alike = 0
    while alike < most:
        own = slice(alike + 1, min(2 * alike + _RUN, most) + 1)
        differs = (heads[own] != heads[0]) | (counts[own] != counts[0])
        if differs.any():
            return alike + int(differs.argmax())
        alike = own.stop - 1
    return alike


def _cut_short(tokens: Tokens, end: int, last: int) -> InputError:
    if end == len(tokens):
        return tokens.error(end, f"the file ends inside the cost function that starts on line {tokens.line(last)}")
    return tokens.error(end, f"expected a whole number, but found {shown(tokens.word(end))}")


def _outcomes(tokens: Tokens, indices: Int64s, top: int) -> Outcomes:
    costs = tokens.exact_integers(indices, "a cost")
    tokens.refuse(costs < 0, indices, "the cost {} is negative")
    return Outcomes(-costs, costs >= top)


def _tables(tokens: Tokens, functions: _Functions, sizes: Int64s, top: int) -> Iterator[Tables]:
    at, arities, source = functions
    counts = tokens.values[at + arities + 2][source]
    require_memory(costs.BYTES_PER_BUILT_LITERAL * float(counts @ (arities + 1.0)), "applying the shared tables")
    for arity, members in batches_by_arity(arities, counts):
        columns = np.arange(arity)
        scope_tokens = at[members, None] + 1 + columns
        scopes = tokens.values.take(scope_tokens)
        outside = (scopes < 0) | (scopes >= len(sizes))
        tokens.refuse(outside, scope_tokens, f"variable {{}} is outside 0..{len(sizes) - 1}")
        origin, scope_sizes = at[source[members]], sizes.take(scopes)
        reuses = np.flatnonzero(source[members] != members)
        mismatch = scope_sizes[reuses] != sizes[tokens.values[origin[reuses, None] + 1 + columns]]
        tokens.refuse(mismatch, scope_tokens[reuses], "variable {} has another domain size than its shared table")

        table = owners_of(counts[members])
        row_at = origin[table] + arity + 3 + positions_in(counts[members]) * (arity + 1)
        value_tokens = row_at[:, None] + columns
        rows = tokens.values.take(value_tokens)
        outside = (rows < 0) | (rows >= scope_sizes.take(table, axis=0))
        tokens.refuse(outside, value_tokens, "the value {} is outside its variable's domain")
        yield Tables(members, scopes, table, rows, _outcomes(tokens, row_at + arity, top))
