"""What an expression can still be, for many partial assignments at once. Variables get their values in turn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.numbers import INT64_SAFE, Weights
from gpukcsp.problem.rules.expressions import Expression
from gpukcsp.problem.rules.operations import OPERATIONS, Operation, Span, looking_up
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Int32s, Int64s
from gpukcsp.runtime.limits import MAX_RULE_BRANCHES, MAX_RULE_ROWS, MAX_WEIGHT, TooLarge, require_memory

_NEVER = 2**62
_OPEN_TERM_WORK = 6  # against a term that is known
_CALL_WORK = 600  # entries that take as long as one call of NumPy
_TERMS_BETWEEN_CHECKS = 4  # of the memory
BYTES_PER_RULE_VALUE = 24  # of a term at a branch: in this turn, in the one before, and a copy


def too_large_a_rule() -> TooLarge:
    return TooLarge(
        f"its table would need more than {MAX_RULE_ROWS:,} rows, or {MAX_RULE_BRANCHES:,} cases to find them"
    )


@dataclass(eq=False)
class Term:
    operation: Operation | None  # None for a variable or a constant
    operands: list["Term"]
    first: int  # of its variables
    last: int
    untouched: Span  # before any of them has a value


class Outlook(NamedTuple):
    span: Span
    needs_next: Bools | bool  # whether the next variable can matter


class TermEvaluator:
    """The terms of expressions on the variables 0, 1, ..., in int64 if no term can overflow that."""

    def __init__(self, expressions: Sequence[Expression], domains: Sequence[Int64s]) -> None:
        self._domains, self._largest, self.dtype = domains, 0, np.dtype(object)
        self._made: list[Term] = []
        self._variables: dict[int, Term] = {}  # one for all mentions, since each term's values are kept
        self._tables: list[tuple[Term, Weights]] = []
        self.roots = [self._term(expression) for expression in expressions]
        if self._largest < INT64_SAFE:
            self.dtype = np.dtype(np.int64)
            for term, table in self._tables:
                term.operation = looking_up(table.astype(np.int64))
        for term in self._made:
            term.untouched = Span(*(end.astype(self.dtype) for end in term.untouched))

    def _term(self, expression: Expression) -> Term:
        if expression.operation == "variable" and expression.numbers[0] in self._variables:
            return self._variables[expression.numbers[0]]
        numbers, operands = np.array(expression.numbers, object), [self._term(it) for it in expression.operands]
        if expression.operation == "constant":
            term = Term(None, [], _NEVER, -1, Span(numbers, numbers))
        elif expression.operation == "variable":
            number, domain = expression.numbers[0], self._domains[expression.numbers[0]]
            span = Span(*(np.array([int(end)], object) for end in (domain.min(), domain.max())))
            term = self._variables[number] = Term(None, [], number, number, span)
        else:
            operation = looking_up(numbers) if len(numbers) else OPERATIONS[expression.operation]
            span = Span(*(end.astype(object) for end in operation.span(*(it.untouched for it in operands))))
            term = Term(operation, operands, min(it.first for it in operands), max(it.last for it in operands), span)
            if len(numbers):
                self._tables.append((term, numbers))
        self._largest = max(self._largest, term.untouched.high[0], -term.untouched.low[0], *abs(numbers))
        if self._largest > MAX_WEIGHT:
            raise TooLarge(f"a number in it can pass {MAX_WEIGHT:g}")
        self._made.append(term)
        return term


class Turn:
    """The partial assignments in which variable `number` has just taken `values`."""

    def __init__(
        self, number: int, values: Weights, known: dict[Term, Weights], parents: Int32s, most_work: float
    ) -> None:
        """`known` has the values of terms in the turn before, at the places `parents`."""
        self._number, self._values, self._most_work = number, values, most_work
        self._require_room_for(len(known))
        self._known = {term: earlier[parents] for term, earlier in known.items()}
        self.known: dict[Term, Weights] = {}  # the terms that later turns need
        self.work = 0

    def _require_room_for(self, terms: int) -> None:
        entry_bytes = costs.BYTES_PER_WORD if self._values.dtype == object else BYTES_PER_RULE_VALUE
        require_memory(terms * len(self._values) * entry_bytes, "its decision tree")

    def _spend(self, work: int) -> None:
        self.work += work
        if self.work > self._most_work:
            raise too_large_a_rule()

    def outlook(self, term: Term) -> Outlook:
        if term.first > self._number:
            return Outlook(term.untouched, term.first == self._number + 1)
        if term.last <= self._number:
            value = self.known[term] = self._value(term)
            if len(self.known) % _TERMS_BETWEEN_CHECKS == 0:
                self._require_room_for(len(self.known) + _TERMS_BETWEEN_CHECKS)
            return Outlook(Span(value, value), False)
        assert term.operation is not None
        self._spend(_OPEN_TERM_WORK * (len(self._values) + _CALL_WORK))
        outlooks = [self.outlook(operand) for operand in term.operands]
        span = term.operation.span(*(it.span for it in outlooks))
        needs_next = outlooks[0].needs_next | outlooks[-1].needs_next
        return Outlook(span, needs_next is not False and needs_next & (span.low != span.high))

    def _value(self, term: Term) -> Weights:
        if term.first == _NEVER:
            return term.untouched.low
        self._spend(len(self._values) + _CALL_WORK)
        if term in self._known:
            return self._known[term]
        if term.operation is None:
            return self._values
        value = term.operation.exact(*map(self._value, term.operands))
        return value.astype(self._values.dtype, copy=False)
