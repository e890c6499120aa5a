"""Constraints gathered one by one, as tables or as rules. Rules of one shape share their tree."""

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.numbers import INT64_SAFE, Number, Weights, as_weights
from gpukcsp.problem.rules.expressions import FALSE, TRUE, Expression, fails, truth
from gpukcsp.problem.rules.tree import Tree, tree_of
from gpukcsp.problem.sums import Overflow, Sum, Sums, sums_of
from gpukcsp.problem.tables import UNTESTED, Constraints, Tables, assemble, single_rows, soft
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s, Integers, owners_of
from gpukcsp.runtime.limits import TooLarge, require_memory

Gain = Number | None  # None forbids
BYTES_PER_RULE = 400  # of its scope, its default and its name, as Python objects


@contextlib.contextmanager
def naming_the_rule(what: str) -> Iterator[None]:
    """Say which rule it is, if one turns out too large."""
    try:
        yield
    except TooLarge as error:
        raise TooLarge(f"{what} is too large: {error.cause}") from None


def index_domains(sizes: Sequence[int]) -> list[Int64s]:
    """The values 0, 1, ..., as one array for each size."""
    by_size = {size: np.arange(size) for size in set(sizes)}
    return [by_size[size] for size in sizes]


def require_room_for_pairs(groups: Sequence[Sequence[Expression]], domains: Sequence[Int64s]) -> None:
    """Refuse at once if a rule for each pair within a group would not fit the memory. Making them could take hours."""
    sizes = (len(domains[item.numbers[0]]) if item.operation == "variable" else 1 for it in groups for item in it)
    rule_bytes = BYTES_PER_RULE + 2 * costs.BYTES_PER_BUILT_LITERAL * min(sizes, default=0)
    pairs = sum(math.comb(len(group), 2) for group in groups)
    require_memory(pairs * rule_bytes, f"a rule for each of its {pairs:,} pairs")


@dataclass
class _Uses:
    tree: Tree
    constraints: list[int] = field(default_factory=list)
    scopes: list[list[int]] = field(default_factory=list)
    factors: list[Number] = field(default_factory=list)


@dataclass(slots=True)
class _Table:
    constraint: int
    scope: Sequence[int]
    rows: Integers
    gains: Sequence[Gain]


class Rule(NamedTuple):
    """A constraint of the book, which `repeat` can put on other variables."""

    uses: _Uses
    scope: list[int]
    factor: Number
    stake: int


class Function(NamedTuple):
    """An expression on at most one variable: a constant, and what some values add to it."""

    constant: int
    variable: int
    values: list[int]
    amounts: list[int]


class RuleBook:
    def __init__(self, domains: list[Int64s], divisor: int = 1, as_tables: bool = False) -> None:
        """`domains` has each variable's values, and may grow. Every gain is divided by `divisor` at the end.

        as_tables: every sum is written out as a table.
        """
        self._as_tables = as_tables
        self._sums: list[tuple[int, Sum]] = []
        self._conjunctions: list[Tables] = []
        self.domains, self._divisor = domains, divisor
        self._defaults: list[Gain] = []
        self._stakes: list[Number] = []
        self._shapes: dict[tuple[Expression, Expression, tuple[int, ...]], _Uses] = {}
        self._tables: dict[int, list[_Table]] = defaultdict(list)
        self._kinds: dict[bytes, int] = {}  # of domain
        self._kind_of: dict[int, int] = {}  # by the array's id
        self._literals = self._literals_allowed = 0

    def __len__(self) -> int:
        return len(self._defaults)

    def add_table(
        self, scope: Sequence[int], rows: Integers, gains: Sequence[Gain], default: Gain, stake: int = 0
    ) -> None:
        self._tables[len(scope)].append(_Table(len(self._defaults), scope, rows, gains))
        self._note(default, stake, rows.size + len(scope))

    def require(self, condition: Expression) -> Rule:
        return self.add_cost(FALSE, 0, truth(condition))

    def charge(self, condition: Expression, cost: int) -> Rule:
        """The cost is paid when the condition fails."""
        return self.add_cost(fails(condition), cost, stake=cost)

    def add_sum(self, row: Sum | None, condition: Callable[[], Expression], cost: int | None = None) -> None:
        """Add a constraint that is hard, or has this cost. It is kept as its row if it has one that cannot overflow."""
        overflow = ""
        try:
            if row is not None and self.add_row(row if row.loss == cost else row._replace(loss=cost)):
                return
        except Overflow as error:
            overflow = f"{error.cause}, and "
        try:
            if cost is None:
                self.require(condition())
            else:
                self.charge(condition(), cost)
        except TooLarge as error:
            raise TooLarge(overflow + error.cause) from None

    def add_row(self, row: Sum) -> bool:
        """Return False if sums are to be tables. Raises Overflow."""
        if not self._as_tables:
            self._sums.append((len(self._defaults), row.checked()))
            self._note(0, 0, len(row.amounts))
        return not self._as_tables

    def add_conjunctions(self, start: Int64s, variables: Int64s, values: Integers, gains: Weights) -> None:
        """Add a constraint for each conjunction of these ragged arrays, which gains so much if it holds."""
        for tables in single_rows(start, variables, values, soft(self._divided(gains))):
            self._conjunctions.append(tables._replace(constraints=tables.constraints + len(self)))
        self._defaults += [0] * len(gains)
        self._stakes += [0] * len(gains)

    def add_cost(self, cost: Expression, factor: Number = 1, allowed: Expression = TRUE, stake: int = 0) -> Rule:
        """The gain is −factor·cost. The variables are tested in the order in which they first stand."""
        rule = Rule(*self._shape_of(allowed, cost), factor, stake)
        self.repeat(rule, rule.scope)
        return rule

    def repeat(self, rule: Rule, scope: list[int]) -> None:
        """Add the rule on these variables, which must be distinct, and have the domains of its own."""
        uses, _, factor, stake = rule
        uses.constraints.append(len(self._defaults))
        uses.scopes.append(scope)
        uses.factors.append(-factor)
        tree = uses.tree
        self._note(None if tree.default_forbidden else -factor * tree.default_cost, stake, tree.rows.size + len(scope))

    def values_of(self, expression: Expression) -> set[int]:
        """All that it can take, and perhaps 0."""
        tree = self._shape_of(TRUE, expression)[0].tree
        return {tree.default_cost, *tree.costs.tolist()}

    def function_of(self, expression: Expression) -> Function | None:
        """None if the expression is on several variables."""
        places: dict[int, int] = {}
        _renumbered(expression, places)
        if len(places) > 1:
            return None
        uses, scope = self._shape_of(TRUE, expression)
        tree, results = uses.tree, uses.tree.costs.tolist()
        if not scope or (tree.rows == UNTESTED).any():
            return Function(results[0] if results else tree.default_cost, 0, [], [])
        changes = [result - tree.default_cost for result in results]
        return Function(tree.default_cost, scope[0], tree.rows[:, 0].tolist(), changes)

    def _shape_of(self, allowed: Expression, cost: Expression) -> tuple[_Uses, list[int]]:
        places: dict[int, int] = {}
        allowed, cost = _renumbered(allowed, places), _renumbered(cost, places)
        domains = [self.domains[number] for number in places]
        shape = (allowed, cost, tuple(map(self._kind, domains)))
        uses = self._shapes.get(shape)
        if uses is None:
            uses = self._shapes[shape] = _Uses(tree_of(allowed, cost, domains))
        return uses, list(places)

    def _kind(self, domain: Int64s) -> int:
        if id(domain) not in self._kind_of:
            self._kind_of[id(domain)] = self._kinds.setdefault(domain.tobytes(), len(self._kinds))
        return self._kind_of[id(domain)]

    def _note(self, default: Gain, stake: int, literals: int) -> None:
        self._defaults.append(default)
        self._stakes.append(stake)
        self._literals += literals
        if self._literals > self._literals_allowed:
            require_memory(costs.BYTES_PER_BUILT_LITERAL * self._literals, "expanding the tables")
            self._literals_allowed = self._literals + costs.TABLE_BATCH_ENTRIES

    @property
    def stakes(self) -> Weights:
        return as_weights(self._stakes)

    @property
    def _sizes(self) -> Int64s:
        return np.array(list(map(len, self.domains)), np.int64)

    @property
    def sums(self) -> Sums:
        return sums_of(self._sizes, self._sums)

    def constraints(self) -> Constraints:
        return assemble(self._sizes, self.defaults(), self.tables())

    def defaults(self) -> Outcomes:
        return self._outcomes(self._defaults)

    def _outcomes(self, gains: list[Gain]) -> Outcomes:
        if (whole := np.array(gains)).dtype == np.int64:
            return soft(self._divided(as_weights(whole)))
        forbidden = np.array([gain is None for gain in gains], bool)
        return Outcomes(self._divided(as_weights([gain or 0 for gain in gains])), forbidden)

    def tables(self) -> Iterator[Tables]:
        yield from self._conjunctions
        for arity, members in self._tables.items():
            scopes = np.array([it.scope for it in members], np.int64).reshape(len(members), arity)
            table, rows = (
                owners_of(np.array([len(it.rows) for it in members])),
                np.concatenate([it.rows for it in members]),
            )
            outcomes = self._outcomes(list(itertools.chain.from_iterable(it.gains for it in members)))
            yield Tables(np.array([it.constraint for it in members]), scopes, table, rows, outcomes)
        for uses in (it for it in self._shapes.values() if it.constraints):
            tree, count = uses.tree, len(uses.constraints)
            gain = self._divided(_products(as_weights(uses.factors), as_weights(tree.costs)))
            scopes = np.array(uses.scopes, np.int64).reshape(count, tree.rows.shape[1])
            table, rows = owners_of(np.full(count, len(tree.rows))), np.tile(tree.rows, (count, 1))
            yield Tables(
                np.array(uses.constraints), scopes, table, rows, Outcomes(gain, np.tile(tree.forbidden, count))
            )

    def _divided(self, gains: Weights) -> Weights:
        return gains if self._divisor == 1 else (gains / self._divisor).astype(np.float64)


def _renumbered(expression: Expression, places: dict[int, int]) -> Expression:
    operation, operands, numbers, is_truth, terms = expression
    if operation == "variable":
        return Expression(operation, (), (places.setdefault(numbers[0], len(places)),))
    if not operands:
        return expression
    return Expression(operation, tuple([_renumbered(it, places) for it in operands]), numbers, is_truth, terms)


def _products(factors: Weights, leaf_costs: Weights) -> Weights:
    """Multiply each number with each, without overflow."""
    if float(np.abs(factors).max()) * float(np.abs(leaf_costs).max(initial=0)) >= INT64_SAFE:
        factors, leaf_costs = factors.astype(object), leaf_costs.astype(object)
    return np.outer(factors, leaf_costs).ravel()
