"""Integer expressions over variables. Truth is 0 or 1. A few operations, those of operations.py, make all the rest."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpukcsp.runtime.limits import MAX_RULE_TERMS, TooLarge


class Expression(NamedTuple):
    operation: str
    operands: tuple["Expression", ...] = ()
    numbers: tuple[int, ...] = ()  # a constant, a variable's number, or a table to look up
    is_truth: bool = False
    terms: int = 1


def constant(number: int) -> Expression:
    return Expression("constant", (), (number,), number in (0, 1))


def variable(number: int) -> Expression:
    return Expression("variable", (), (number,))


FALSE, TRUE = constant(0), constant(1)


def _within_limit(terms: int) -> int:
    if terms > MAX_RULE_TERMS:
        raise TooLarge(f"it has more than {MAX_RULE_TERMS:,} terms")
    return terms


def applied(operation: str, *operands: Expression, is_truth: bool = False) -> Expression:
    terms = _within_limit(1 + sum(operand.terms for operand in operands))
    return Expression(operation, operands, (), is_truth, terms)


def _folded(operation: str, operands: Iterable[Expression], empty: Expression, is_truth: bool = False) -> Expression:
    """Fold the terms as a balanced tree, so that giving one variable a value touches few terms."""
    level, terms = [], 0
    for operand in operands:  # counted as they come, since there may be millions
        level.append(operand)
        terms = _within_limit(terms + operand.terms)
    level = level or [empty]
    while len(level) > 1:
        joined = [applied(operation, *level[at : at + 2], is_truth=is_truth) for at in range(0, len(level) - 1, 2)]
        level = joined + level[2 * len(joined) :]
    return level[0]


def total(terms: Iterable[Expression]) -> Expression:
    return _folded("add", terms, FALSE)


def product(factors: Iterable[Expression]) -> Expression:
    return _folded("multiply", (factor for factor in factors if factor != TRUE), TRUE)


def least(operands: Iterable[Expression]) -> Expression:
    return _folded("least", operands, FALSE)


def most(operands: Iterable[Expression]) -> Expression:
    return _folded("most", operands, FALSE)


def negative(operand: Expression) -> Expression:
    return applied("negate", operand)


def plus(operand: Expression, number: int) -> Expression:
    return total([operand, constant(number)]) if number else operand


def difference(first: Expression, second: Expression) -> Expression:
    return total([first, negative(second)])


def looked_up(table: Sequence[int], index: Expression) -> Expression:
    """An index outside the table gives the nearest entry."""
    return applied("look up", index)._replace(numbers=tuple(table))


def equal(first: Expression, second: Expression) -> Expression:
    return applied("equal", first, second, is_truth=True)


def at_most(first: Expression, second: Expression) -> Expression:
    return applied("at most", first, second, is_truth=True)


def at_least(first: Expression, second: Expression) -> Expression:
    return applied("at least", first, second, is_truth=True)


def truth(operand: Expression) -> Expression:
    return operand if operand.is_truth else equal(operand, TRUE)


def fails(operand: Expression) -> Expression:
    return equal(truth(operand), FALSE)


def unequal(first: Expression, second: Expression) -> Expression:
    return fails(equal(first, second))


def less(first: Expression, second: Expression) -> Expression:
    return fails(at_least(first, second))


def greater(first: Expression, second: Expression) -> Expression:
    return fails(at_most(first, second))


def all_of(conditions: Iterable[Expression]) -> Expression:
    return _folded("least", map(truth, conditions), TRUE, is_truth=True)


def any_of(conditions: Iterable[Expression]) -> Expression:
    return _folded("most", map(truth, conditions), FALSE, is_truth=True)


def among(operand: Expression, members: Iterable[Expression]) -> Expression:
    return any_of(equal(operand, member) for member in members)


def unequal_unless(first: Expression, second: Expression, exempt: Sequence[Expression]) -> Expression:
    return any_of([among(first, exempt), unequal(first, second)]) if exempt else unequal(first, second)


def all_equal(operands: Sequence[Expression]) -> Expression:
    return all_of(itertools.starmap(equal, itertools.pairwise(operands)))


def either(condition: Expression, if_true: Expression, if_false: Expression) -> Expression:
    return total([product([truth(condition), if_true]), product([fails(condition), if_false])])


COMPARISONS = {"lt": less, "le": at_most, "ge": at_least, "gt": greater, "eq": equal, "ne": unequal}
