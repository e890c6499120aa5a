"""The constraints that are rules. Each gives one condition, or one for each of its pairs."""

import itertools
from collections.abc import Callable, Iterator
from xml.etree.ElementTree import Element

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.xcsp3.parts import Parts
from gpukcsp.formats.xcsp3.terms import TermParser
from gpukcsp.formats.xcsp3.totals import TOTALS, Total
from gpukcsp.problem.rules import expressions as e
from gpukcsp.problem.rules.book import require_room_for_pairs
from gpukcsp.problem.rules.expressions import Expression

Conditions = Iterator[Expression]


def _intension(parts: Parts, terms: TermParser) -> Conditions:
    yield terms.one(parts.take("function"))


def _all_different(parts: Parts, terms: TermParser) -> Conditions:
    if parts.has("matrix"):
        rows = terms.matrix(parts.take("matrix"))
        lines = [*rows, *map(list, zip(*rows, strict=True))]
    else:
        lines = [terms.items(parts.take("list"))]
        while parts.has("list"):
            lines.append(terms.items(parts.take("list")))
        if len(lines) > 1:
            if parts.has("except") or len(set(map(len, lines))) > 1:
                raise InputError("lists that must differ need one length, and no <except>")
            require_room_for_pairs([[e.FALSE] * len(lines)], terms.domains)
            yield from (e.any_of(map(e.unequal, *pair)) for pair in itertools.combinations(lines, 2))
            return
    exempt = terms.items(parts.take("except")) if parts.has("except") else []
    require_room_for_pairs(lines, terms.domains)
    for line in lines:
        yield from (e.unequal_unless(*pair, exempt) for pair in itertools.combinations(line, 2))


def _ordered(parts: Parts, terms: TermParser) -> Conditions:
    items, operator = terms.items(parts.take("list")), parts.take("operator").strip()
    if operator not in ("lt", "le", "ge", "gt"):
        raise InputError(f"the operator of <ordered> must be lt, le, ge or gt, not {shown(operator)}")
    ends = items[:-1]
    if parts.has("lengths"):
        lengths = terms.items(parts.take("lengths"))
        if len(lengths) != len(ends):
            raise InputError(f"{len(items)} items need {len(ends)} lengths, not {len(lengths)}")
        ends = list(map(e.total, zip(ends, lengths, strict=True)))
    yield from map(e.COMPARISONS[operator], ends, items[1:])


def _element(parts: Parts, terms: TermParser) -> Conditions:
    fits = terms.condition(parts.take("condition") if parts.has("condition") else f"(eq,{parts.take('value')})").test
    if parts.has("matrix"):
        rows, indices = terms.matrix(parts.take("matrix")), terms.items(parts.take("index"))
        if len(indices) != 2:
            raise InputError("an <element> of a matrix needs two indices")
        row, column = (
            e.plus(indices[0], -parts.start("startRowIndex")),
            e.plus(indices[1], -parts.start("startColIndex")),
        )
        items, index = (
            [item for it in rows for item in it],
            e.total([e.product([row, e.constant(len(rows[0]))]), column]),
        )
        inside = [_within(row, len(rows)), _within(column, len(rows[0]))]
    else:
        items = terms.items(parts.take("list"))
        if not parts.has("index"):
            yield e.any_of(map(fits, items))
            return
        index = e.plus(terms.one(parts.take("index")), -parts.start("startIndex"))
        inside = [_within(index, len(items))]
    if items and all(item.operation == "constant" for item in items):
        yield e.all_of([*inside, fits(e.looked_up([item.numbers[0] for item in items], index))])
    else:
        cases = (e.all_of([e.equal(index, e.constant(place)), fits(item)]) for place, item in enumerate(items))
        yield e.all_of([*inside, e.any_of(cases)])


def _within(index: Expression, count: int) -> Expression:
    return e.all_of([e.at_least(index, e.FALSE), e.less(index, e.constant(count))])


RULES: dict[str, Callable[[Parts, TermParser], Iterator[Expression | Total]]] = {
    "intension": _intension,
    "allDifferent": _all_different,
    "ordered": _ordered,
    **TOTALS,
    "element": _element,
}


def conditions_of(element: Element, bind: Callable[[str], str], terms: TermParser) -> Iterator[Expression | Total]:
    """`bind` puts a group's arguments into a text."""
    parts = Parts(element, "function" if element.tag == "intension" else "list", bind)
    yield from RULES[element.tag](parts, terms)
    parts.finish()
