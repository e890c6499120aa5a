"""toulbar2's cost functions that are given by a keyword, in wcsp and cfn files."""

import itertools
from collections.abc import Sequence
from typing import Protocol

from gpukcsp.errors import InputError, shown
from gpukcsp.problem.rules import expressions as e
from gpukcsp.problem.rules.book import RuleBook, naming_the_rule
from gpukcsp.problem.rules.expressions import Expression

ON_PAIRS = (">=", ">", "<=", "<", "=", "disj", "sdisj")
_KNOWN = (*ON_PAIRS, "salldiff", "knapsack", "clique")


class Parameters(Protocol):
    """Each call takes the next one."""

    def word(self) -> str: ...

    def integer(self) -> int: ...

    def cost(self) -> int: ...


def add_function(book: RuleBook, keyword: str, scope: Sequence[int], given: Parameters, top: int) -> None:
    """A cost of `top` or more is forbidden."""
    if keyword not in _KNOWN:
        raise InputError(f"the cost function {shown(keyword)} is not supported; these are: {', '.join(_KNOWN)}")
    if keyword in ON_PAIRS and len(scope) != 2:
        raise InputError(f"{shown(keyword)} needs two variables, not {len(scope)}")
    variables = [e.variable(number) for number in scope]
    with naming_the_rule(f"the cost function {shown(keyword)}"):
        if keyword in ON_PAIRS:
            allowed, cost = _on_pair(keyword, variables[0], variables[1], given)
            book.add_cost(cost, allowed=e.all_of([allowed, e.less(cost, e.constant(top))]))
        elif keyword == "salldiff":
            _add_all_different(book, variables, given.word(), _not_negative(given.cost()), top)
        elif keyword == "knapsack":
            capacity, weights = given.integer(), [given.integer() for _ in variables]
            heaviest_first = sorted(zip(weights, variables, strict=True), key=lambda pair: -abs(pair[0]))
            if any(len(book.domains[number]) > 2 for number in scope):
                raise InputError("the variables of a knapsack must have two values")
            load = e.total(e.product([e.constant(weight), variable]) for weight, variable in heaviest_first)
            book.require(e.at_least(load, e.constant(capacity)))
        else:
            if (most := given.integer()) != 1:
                raise InputError(f"a clique must allow 1 of its values, not {most}")
            listed = [[e.constant(given.integer()) for _ in range(given.integer())] for _ in variables]
            book.require(e.at_most(e.total(map(e.among, variables, listed)), e.TRUE))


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
    return e.at_most(gap, e.constant(given.integer())), e.most([gap, e.FALSE])


def _add_all_different(book: RuleBook, variables: list[Expression], measure: str, cost: int, top: int) -> None:
    if measure not in ("var", "dec", "decbi"):
        raise InputError(f"salldiff is measured by var, dec or decbi, not by {shown(measure)}")
    if measure == "var" and cost < top:
        for place, variable in enumerate(variables[1:], start=1):  # each repeat of a value pays once
            book.charge(e.fails(e.among(variable, variables[:place])), cost)
        return
    for pair in itertools.combinations(variables, 2):
        if cost < top:
            book.charge(e.unequal(*pair), cost)
        else:
            book.require(e.unequal(*pair))
