"""toulbar2's cost functions that are given by a keyword, in wcsp and cfn files."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from gpukcsp.errors import InputError, shown
from gpukcsp.problem.rules import expressions as e
from gpukcsp.problem.rules.book import RuleBook, naming_the_rule, require_room_for_pairs
from gpukcsp.problem.rules.expressions import Expression
from gpukcsp.problem.sums import Sum
from gpukcsp.runtime.limits import TooLarge

ON_PAIRS = (">=", ">", "<=", "<", "=", "disj", "sdisj")
_KNOWN = (*ON_PAIRS, "salldiff", "alldiff", "knapsack", "knapsackp", "knapsackv", "clique")


class Parameters(Protocol):
    """Each call takes the next one."""

    def word(self) -> str: ...

    def integer(self) -> int: ...

    def cost(self) -> int: ...

    def variable(self) -> int: ...

    def value(self, variable: int) -> int: ...


def add_function(book: RuleBook, keyword: str, scope: Sequence[int], given: Parameters, top: int) -> None:
    """A cost of `top` or more is forbidden."""
    if keyword not in _KNOWN:
        raise InputError(f"the cost function {shown(keyword)} is not supported; these are: {', '.join(_KNOWN)}")
    if keyword in ON_PAIRS and len(scope) != 2:
        raise InputError(f"{shown(keyword)} needs two variables, not {len(scope)}")
    if keyword == "knapsack":
        _add_knapsack(book, scope, given.integer(), [given.integer() for _ in scope])
        return
    variables = [e.variable(number) for number in scope]
    with naming_the_rule(f"the cost function {shown(keyword)}"):
        if keyword in ON_PAIRS:
            allowed, cost = _on_pair(keyword, variables[0], variables[1], given)
            book.add_cost(cost, allowed=e.all_of([allowed, e.less(cost, e.constant(top))]))
        elif keyword == "salldiff":
            _add_all_different(book, variables, given.word(), _not_negative(given.cost()), top)
        elif keyword == "alldiff":
            exempt = [e.constant(given.integer()) for _ in range(_count(given))]
            if given.integer():
                raise InputError("an alldiff with delta costs is not supported")
            require_room_for_pairs([variables], book.domains)
            for pair in itertools.combinations(variables, 2):
                book.require(e.unequal_unless(*pair, exempt))
        elif keyword in ("knapsackp", "knapsackv"):
            capacity, terms = given.integer(), _checked_terms(book, _weighted_values(keyword, scope, given))
            row = Sum([it[0] for it in terms], [it[1] for it in terms], [it[2] for it in terms], low=capacity)
            book.add_sum(row, lambda: e.at_least(_load(book, terms), e.constant(capacity)))
        else:
            if (most := given.integer()) != 1:
                raise InputError(f"a clique must allow 1 of its values, not {most}")
            listed = [[e.constant(given.integer()) for _ in range(given.integer())] for _ in variables]
            book.require(e.at_most(e.total(map(e.among, variables, listed)), e.TRUE))


def _add_knapsack(book: RuleBook, scope: Sequence[int], capacity: int, weights: list[int]) -> None:
    sizes = [len(book.domains[number]) for number in scope]
    if sizes and max(sizes) > 2:
        raise InputError("the variables of a knapsack must have two values")

    def condition() -> Expression:
        heaviest_first = sorted(zip(weights, scope, strict=True), key=lambda pair: -abs(pair[0]))
        loads = (e.product([e.constant(weight), e.variable(number)]) for weight, number in heaviest_first)
        return e.at_least(e.total(loads), e.constant(capacity))

    row = Sum(scope, (1,) * len(scope), weights, capacity)
    if 1 in sizes:
        free = [place for place, size in enumerate(sizes) if size == 2]
        row = Sum([scope[place] for place in free], [1] * len(free), [weights[place] for place in free], capacity)
    try:
        book.add_sum(row, condition)
    except TooLarge:
        with naming_the_rule("the cost function 'knapsack'"):
            raise


def _count(given: Parameters) -> int:
    if (count := given.integer()) < 0:
        raise InputError(f"the count {count} is negative")
    return count


def _weighted_values(keyword: str, scope: Sequence[int], given: Parameters) -> Iterator[tuple[int, int, int]]:
    """Each a variable, a value and a weight. knapsackp lists them variable by variable, and knapsackv all at once."""
    if keyword == "knapsackp":
        for variable in scope:
            yield from ((variable, given.value(variable), given.integer()) for _ in range(_count(given)))
        return
    members = set(scope)
    for _ in range(_count(given)):
        if (variable := given.variable()) not in members:
            raise InputError(f"variable {variable} has a weight, but is not in the knapsack's scope")
        yield variable, given.value(variable), given.integer()


def _checked_terms(book: RuleBook, weighted_values: Iterable[tuple[int, int, int]]) -> list[tuple[int, int, int]]:
    terms = []
    for variable, value, weight in weighted_values:
        if not 0 <= value < len(book.domains[variable]):
            raise InputError(f"the value {value} is outside the domain of variable {variable}")
        terms.append((variable, value, weight))
    return terms


def _load(book: RuleBook, weighted_values: Iterable[tuple[int, int, int]]) -> Expression:
    """The variables that matter most come first, to settle it soon."""
    tables: dict[int, list[int]] = {}
    for variable, value, weight in weighted_values:
        if variable not in tables:
            tables[variable] = [0] * len(book.domains[variable])
        tables[variable][value] += weight
    widest_first = sorted(tables, key=lambda variable: min(tables[variable]) - max(tables[variable]))
    return e.total(e.looked_up(tables[variable], e.variable(variable)) for variable in widest_first)


def _not_negative(cost: int) -> int:
    if cost < 0:
        raise InputError(f"the cost {cost} is negative")
    return cost


def _on_pair(keyword: str, x: Expression, y: Expression, given: Parameters) -> tuple[Expression, Expression]:
    """What is allowed, and the cost."""
    if keyword in ("disj", "sdisj"):
        x_length, y_length = given.integer(), given.integer()
        apart = e.any_of([e.at_least(x, e.plus(y, y_length)), e.at_least(y, e.plus(x, x_length))])
        if keyword == "disj":
            return e.TRUE, e.product([e.fails(apart), e.constant(_not_negative(given.cost()))])
        x_last, y_last = e.constant(given.integer()), e.constant(given.integer())
        dropped = [e.equal(x, x_last), e.equal(y, y_last)]
        allowed = e.all_of([e.at_most(x, x_last), e.at_most(y, y_last), e.any_of([*dropped, apart])])
        return allowed, e.total(e.product([it, e.constant(_not_negative(given.cost()))]) for it in dropped)
    shortfall = e.difference(e.plus(y, given.integer()), x)
    gap = {">": shortfall, "<": e.negative(shortfall), "=": e.applied("size", shortfall)}[keyword[0]]
    gap = e.plus(gap, int(keyword in ("<", ">")))
    return e.at_most(gap, e.constant(given.cost())), e.most([gap, e.FALSE])


def _add_all_different(book: RuleBook, variables: list[Expression], measure: str, cost: int, top: int) -> None:
    if measure not in ("var", "dec", "decbi"):
        raise InputError(f"salldiff is measured by var, dec or decbi, not by {shown(measure)}")
    require_room_for_pairs([variables], book.domains)
    if measure == "var" and cost < top:
        for place, variable in enumerate(variables[1:], start=1):  # each repeat of a value pays once
            book.charge(e.fails(e.among(variable, variables[:place])), cost)
        return
    for pair in itertools.combinations(variables, 2):
        if cost < top:
            book.charge(e.unequal(*pair), cost)
        else:
            book.require(e.unequal(*pair))
