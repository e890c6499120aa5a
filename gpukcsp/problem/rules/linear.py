"""Totals of expressions as sums, where each summand is on one variable at most."""

from collections.abc import Iterable, Iterator

from gpukcsp.problem.rules.book import Function, RuleBook
from gpukcsp.problem.rules.expressions import Expression
from gpukcsp.problem.sums import Sum
from gpukcsp.runtime.arrays import Int64s


def summands(expression: Expression, factor: int) -> Iterator[tuple[Expression, int]]:
    """The parts that add up to factor·expression, each with its own factor."""
    operation, operands = expression.operation, expression.operands
    numbers = [place for place, operand in enumerate(operands) if operand.operation == "constant"]
    if operation in ("add", "negate"):
        for operand in operands:
            yield from summands(operand, factor if operation == "add" else -factor)
    elif operation == "multiply" and numbers:
        yield from summands(operands[1 - numbers[0]], factor * operands[numbers[0]].numbers[0])
    else:
        yield expression, factor


def linear_terms(items: Iterable[Expression], book: RuleBook) -> tuple[Sum, int] | None:
    """The terms of the items' total, and its constant. None if a summand is on several variables."""
    variables, values, amounts, constant = list[int](), list[int](), list[int](), 0
    for summand, factor in (pair for item in items for pair in summands(item, 1)):
        if summand.operation == "constant":
            constant += factor * summand.numbers[0]
            continue
        function: Function | None
        if summand.operation == "variable":
            function = Function(0, summand.numbers[0], *nonzero_values(book.domains[summand.numbers[0]]))
        elif (function := book.function_of(summand)) is None:
            return None
        constant += factor * function.constant
        variables += [function.variable] * len(function.values)
        values += function.values
        amounts += [factor * amount for amount in function.amounts]
    return Sum(variables, values, amounts), constant


def nonzero_values(domain: Int64s) -> tuple[list[int], list[int]]:
    """Return their places, and the values."""
    return domain.nonzero()[0].tolist(), domain[domain != 0].tolist()
