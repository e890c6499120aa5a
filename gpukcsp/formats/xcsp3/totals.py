"""The constraints that put a condition on a total. Each gives one, or one for each of its values or bins."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.xcsp3.parts import Parts, weighted, weighted_items
from gpukcsp.formats.xcsp3.terms import Condition, TermParser, comparison, words_of
from gpukcsp.problem.rules import expressions as e
from gpukcsp.problem.rules.book import BYTES_PER_RULE, RuleBook
from gpukcsp.problem.rules.expressions import Expression
from gpukcsp.problem.rules.linear import linear_terms
from gpukcsp.problem.sums import Sum, limits_of
from gpukcsp.runtime.limits import MAX_RULE_TERMS, TooLarge, require_memory


class Total(NamedTuple):
    items: list[Expression]
    condition: Condition

    def expression(self) -> Expression:
        return self.condition.test(e.total(self.items))

    def row(self, book: RuleBook) -> Sum | None:
        """None if an item is on several variables, or if the condition is no range."""
        _, relation, goal, span = self.condition
        if goal is None and (span is None or span[0] > span[1]):
            return None
        if (linear := linear_terms(self.items if goal is None else [*self.items, e.negative(goal)], book)) is None:
            return None
        row, constant = linear
        if span is None:
            low, high = limits_of(relation, -constant)
            return row._replace(low=low, high=high)
        within = row._replace(low=span[0] - constant, high=span[1] - constant)
        return within if relation == "in" else within.negated()


def _sum(parts: Parts, terms: TermParser) -> Iterator[Total]:
    condition = terms.condition(parts.take("condition"))
    yield Total(weighted_items(parts, terms), condition)


def _matches(items: list[Expression], values: list[Expression]) -> list[Expression]:
    if len(items) * len(values) > MAX_RULE_TERMS and any(value.operation != "constant" for value in values):
        raise TooLarge(f"it has more than {MAX_RULE_TERMS:,} terms")
    require_memory(BYTES_PER_RULE * len(items) * len(values), "comparing each item with each value")
    return [e.any_of(e.equal(value, item) for value in values) for item in items]


def _count(parts: Parts, terms: TermParser) -> Iterator[Total]:
    items, values = terms.items(parts.take("list")), terms.items(parts.take("values"))
    yield Total(_matches(items, values), terms.condition(parts.take("condition")))


def _cardinality(parts: Parts, terms: TermParser) -> Iterator[Total]:
    items, values = terms.items(parts.take("list")), terms.items(parts.take("values"))
    conditions: list[Condition] = []
    for word in words_of(parts.take("occurs")):
        if ".." in word and "[" not in word:
            span, _, times = word.partition("x")
            conditions += [terms.condition(f"(in,{span})")] * len(terms.items(f"0x{times or 1}"))
        else:
            conditions += [comparison("eq", goal) for goal in terms.items(word)]
    if len(conditions) != len(values):
        raise InputError(f"there are {len(conditions)} entries of <occurs> for {len(values)} values")
    for value, condition in zip(values, conditions, strict=True):
        yield Total(_matches(items, [value]), condition)
    if parts.is_set("closed"):
        yield Total(_matches(items, values), comparison("ge", e.constant(len(items))))


def _knapsack(parts: Parts, terms: TermParser) -> Iterator[Total]:
    items = terms.items(parts.take("list"))
    limit = parts.take("limit").strip() if parts.has("limit") else parts.take("condition").strip()
    for tag, condition in (
        ("weights", limit if limit[:1] == "(" else f"(le,{limit})"),
        ("profits", parts.take("condition")),
    ):
        yield Total(weighted(items, terms.items(parts.take(tag))), terms.condition(condition))


def _bin_packing(parts: Parts, terms: TermParser) -> Iterator[Total]:
    items, sizes = terms.items(parts.take("list")), terms.items(parts.take("sizes"))
    if any(item.operation != "variable" for item in items) or any(
        size.operation != "constant" or size.numbers[0] < 0 for size in sizes
    ):
        raise InputError("<binPacking> needs a list of variables, and sizes that are numbers from 0 up")
    for place, condition in _conditions_of_bins(parts, terms, items, sizes):
        yield Total(weighted(_matches(items, [e.constant(place)]), sizes), condition)


def _conditions_of_bins(
    parts: Parts, terms: TermParser, items: list[Expression], sizes: list[Expression]
) -> Iterator[tuple[int, Condition]]:
    for tag, relation in (("limits", "le"), ("loads", "eq")):
        if parts.has(tag):
            return enumerate(comparison(relation, goal) for goal in terms.items(parts.take(tag)))
    if parts.has("conditions"):
        listed = re.split(r"(?<=\))\s*(?=\()", parts.take("conditions").strip())
        return enumerate(map(terms.condition, listed), parts.start("startIndex"))
    content = parts.take("condition")
    condition = terms.condition(content)
    # One condition for all applies only to the bins that are used, which makes no difference to an upper limit.
    if condition.relation not in ("le", "lt"):
        goal = condition.goal
        if condition.relation not in ("ge", "gt") or goal is None or goal.operation != "constant" or e.FALSE in sizes:
            raise InputError(f"the condition {shown(content.strip())} for all bins is not supported; give <conditions>")
        highest_refused = goal.numbers[0] - (condition.relation == "ge")
        condition = terms.condition(f"(notin,1..{highest_refused})" if highest_refused > 0 else "(ge,0)")
    places = sorted({value for item in items for value in terms.domains[item.numbers[0]].tolist()})
    return ((place, condition) for place in places)


TOTALS = {"sum": _sum, "count": _count, "cardinality": _cardinality, "knapsack": _knapsack, "binPacking": _bin_packing}
