"""The objective, as constraints after all the others."""

from xml.etree.ElementTree import Element

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.xcsp3.parts import Parts, weighted_items
from gpukcsp.formats.xcsp3.terms import TermParser
from gpukcsp.problem.numbers import INT64_SAFE
from gpukcsp.problem.rules import expressions as e
from gpukcsp.problem.rules.book import RuleBook
from gpukcsp.problem.rules.expressions import Expression
from gpukcsp.problem.rules.linear import summands

_TYPES = ("expression", "sum", "product", "minimum", "maximum", "nValues")


def add_objective(element: Element, terms: TermParser, book: RuleBook) -> None:
    """A maximum or a minimum adds a variable to the book, which the caller must hide."""
    kind, sign = element.attrib.get("type", "expression"), 1 if element.tag == "minimize" else -1
    if kind not in _TYPES:
        raise InputError(f"an objective of type {shown(kind)} is not supported")
    parts = Parts(element, "list")
    items = [terms.one(parts.take("list"))] if kind == "expression" else weighted_items(parts, terms)
    parts.finish()
    if not items:
        raise InputError("the objective's list is empty")
    if terms.has_guards:
        book.require(terms.guarded(e.TRUE))
    if kind in ("minimum", "maximum"):
        _add_extreme(items, kind == "maximum", sign, book)
    elif kind == "nValues":
        for value in sorted(set().union(*map(book.values_of, items))):
            book.add_cost(e.among(e.constant(value), items), sign)
    else:
        for summand, factor in summands(e.product(items) if kind == "product" else e.total(items), sign):
            book.add_cost(summand, factor)


def _add_extreme(items: list[Expression], is_maximum: bool, sign: int, book: RuleBook) -> None:
    hidden = e.variable(len(book.domains))
    if is_maximum == (sign < 0):  # one good item is enough, and the hidden variable says which
        book.domains.append(np.arange(len(items)))
        for place, item in enumerate(items):
            book.add_cost(e.product([e.equal(hidden, e.constant(place)), item]), sign)
        return
    by_item = list(map(book.values_of, items))  # every item matters, and it is a limit on them all
    if is_maximum:
        lowest = max(map(min, by_item))
        values = sorted(value for value in set().union(*by_item) if value >= lowest)
    else:
        highest = min(map(max, by_item))
        values = sorted(value for value in set().union(*by_item) if value <= highest)
    if max(values[-1], -values[0]) >= INT64_SAFE:
        raise InputError("the values of this objective are too large")
    book.domains.append(np.array(values))
    for item in items:
        book.require((e.at_least if is_maximum else e.at_most)(hidden, item))
    book.add_cost(hidden, sign)
