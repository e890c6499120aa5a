"""Small constraints as programs write them by the hundred thousand, read without building an expression for each.

Each method adds just what the general reader would. It returns False to leave it anything unusual or wrong.
"""

import functools
import itertools
import operator
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from gpukcsp.formats.xcsp3.terms import TermParser
from gpukcsp.formats.xcsp3.variables import Variables
from gpukcsp.problem.rules.book import Rule, RuleBook
from gpukcsp.problem.rules.linear import nonzero_values
from gpukcsp.problem.sums import Overflow, Sum, limits_of
from gpukcsp.runtime.arrays import Int64s, Integers

_NUMBER = r"-?[0-9]{1,9}+"
_NUMBERS = re.compile(rf"\s*+(?:{_NUMBER}(?:\s++|\Z))*+")
_CONDITION = re.compile(rf"\s*+\((lt|le|ge|gt|eq|ne),({_NUMBER})\)\s*+")
_NAME = re.compile(r"(?<![^\s(,])([A-Za-z][^\s(),]*+)(?!\s*\()")
_MOST_VALUES = 1000  # of a domain; a tuple with a later one is left to the general reader
_LONGEST_TUPLES = 400  # characters; more are quicker as arrays

Description = TypeVar("Description")


@functools.lru_cache
def _tuples_of_width(width: int) -> re.Pattern[str]:
    return re.compile(rf"\s*+(?:\({_NUMBER}(?:,{_NUMBER}){{{width - 1}}}\)\s*+)++")


@functools.lru_cache(2**12)
def _limits_in(condition: str) -> tuple[int | None, int | None] | None:
    comparison = _CONDITION.fullmatch(condition)
    return limits_of(comparison[1], int(comparison[2])) if comparison else None


def _places_in(domain: Int64s) -> dict[str, int]:
    """The place of each value, as it is written."""
    return {str(value): place for place, value in enumerate(domain[:_MOST_VALUES].tolist())}


def _by_variable(variables: Variables, describe: Callable[[Int64s], Description]) -> Callable[[int], Description]:
    """The variables of an array share their domain, which is described only once."""
    by_domain: dict[int, Description] = {}

    @functools.cache
    def description(variable: int) -> Description:
        domain = variables.domains[variable]
        if id(domain) not in by_domain:
            by_domain[id(domain)] = describe(domain)
        return by_domain[id(domain)]

    return description


class PlainConstraints:
    def __init__(self, variables: Variables, book: RuleBook, cost: int | None) -> None:
        """cost: of each constraint, or None if they are hard."""
        self._variables, self._book, self._cost = variables, book, cost
        self._rules: dict[tuple[object, ...], tuple[Rule, list[int]]] = {}
        self._places_in = _by_variable(variables, _places_in)
        self._nonzero = _by_variable(variables, nonzero_values)
        self._is_bit = _by_variable(variables, lambda domain: nonzero_values(domain) == ([1], [1]))

    def add(self, tags: tuple[str, ...], texts: Sequence[str]) -> bool:
        """The tags are the constraint's and its children's. The texts are theirs, or its own if it has none."""
        if tags == ("sum", "list", "coeffs", "condition"):
            return self._sum(texts[0], texts[1], texts[2])
        if tags == ("sum", "list", "condition"):
            return self._sum(texts[0], None, texts[1])
        if tags in (("extension", "list", "supports"), ("extension", "list", "conflicts")):
            return self._extension(tags[2] == "supports", texts[0], texts[1])
        return tags in (("intension",), ("intension", "function")) and self._intension(texts[0])

    def _scope(self, names: list[str]) -> list[int]:
        """It is empty unless each name is that of one variable."""
        try:
            return list(map(self._variables.index.__getitem__, names))
        except KeyError:
            return []

    def _intension(self, content: str) -> bool:
        """A rule that differs from an earlier one only in its variables is repeated."""
        pieces = _NAME.split(content)
        variables, domains = self._scope(pieces[1::2]), self._variables.domains
        if not variables:
            return False
        shape = (*pieces[::2], *map(variables.index, variables), *[id(domains[variable]) for variable in variables])
        if known := self._rules.get(shape):
            self._book.repeat(known[0], [variables[place] for place in known[1]])
            return True
        condition = (terms := TermParser(self._variables)).one(content)
        if terms.has_guards:
            return False
        rule = self._book.require(condition) if self._cost is None else self._book.charge(condition, self._cost)
        if set(rule.scope) <= set(variables):
            self._rules[shape] = rule, list(map(variables.index, rule.scope))
        return True

    def _extension(self, supports: bool, names: str, tuples: str) -> bool:
        scope = self._scope(names.split())
        if not scope or len(tuples) > _LONGEST_TUPLES or not _tuples_of_width(len(scope)).fullmatch(tuples):
            return False
        words = tuples.replace("(", " ").replace(")", " ").replace(",", " ").split()
        try:
            values = list(map(operator.getitem, itertools.cycle(map(self._places_in, scope)), words))
        except KeyError:
            return False
        add_listed_rows(self._book, scope, np.array(values, np.int32).reshape(-1, len(scope)), supports, self._cost)
        return True

    def _sum(self, names: str, factors: str | None, condition: str) -> bool:
        scope, limits = self._scope(names.split()), _limits_in(condition)
        if not scope or not limits or not (factors is None or _NUMBERS.fullmatch(factors)):
            return False
        amounts = [1] * len(scope) if factors is None else list(map(int, factors.split()))
        if len(amounts) != len(scope):
            return False
        variables, values, amounts = self._terms(scope, amounts)
        try:
            return self._book.add_row(Sum(variables, values, amounts, limits[0], limits[1], self._cost))
        except Overflow:
            return False

    def _terms(self, scope: list[int], factors: list[int]) -> tuple[list[int], list[int], list[int]]:
        if all(map(self._is_bit, scope)):
            return scope, [1] * len(scope), factors
        variables, values, amounts = list[int](), list[int](), list[int]()
        for variable, factor in zip(scope, factors, strict=True):
            places, numbers = self._nonzero(variable)
            variables += [variable] * len(places)
            values += places
            amounts += [factor * number for number in numbers]
        return variables, values, amounts


def add_listed_rows(book: RuleBook, scope: list[int], rows: Integers, supports: bool, cost: int | None) -> None:
    failing = None if cost is None else -cost
    listed, default = (0, failing) if supports else (failing, 0)
    book.add_table(scope, rows, [listed] * len(rows), default, stake=cost or 0)
