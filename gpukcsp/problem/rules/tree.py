"""A rule's decision tree, which tests the variables in turn, skips those that cannot matter, and ends once settled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.numbers import Weights
from gpukcsp.problem.rules.evaluation import Term, TermEvaluator, Turn, too_large_a_rule
from gpukcsp.problem.rules.expressions import Expression
from gpukcsp.problem.tables import UNTESTED
from gpukcsp.runtime.arrays import Bools, Int32s, Int64s, owners_of, positions_in
from gpukcsp.runtime.limits import MAX_RULE_BRANCHES, MAX_RULE_ROWS, require_memory

RULE_TURN_FACTOR = 10  # one variable's turn may take this many times as much, since it may finish the tree
BYTES_PER_RULE_BRANCH = 60  # of its decision tree
BYTES_PER_RULE_ENTRY = 20  # of a table whose rows may leave variables untested


def most_rule_work(arity: int) -> int:
    """Array entries that one rule's tree may work on: about a second's worth, and a little for each variable."""
    return 250_000_000 + 50_000 * arity


class Tree(NamedTuple):
    """The leaves that differ from the commonest outcome."""

    rows: Int32s  # [rows, variables]
    costs: Weights
    forbidden: Bools
    default_cost: int
    default_forbidden: bool


class _Level(NamedTuple):
    """The branches that test one variable."""

    parents: Int32s  # among the open branches of the level before
    values: Int32s
    open: Int64s
    is_leaf: Bools
    costs: Weights
    forbidden: Bools


def tree_of(holds: Expression, cost: Expression, domains: Sequence[Int64s]) -> Tree:
    """Build the decision tree of expressions on the variables 0, 1, ..., whose values these are."""
    terms, levels, known = TermEvaluator([holds, cost], domains), list[_Level](), dict[Term, Weights]()
    needed, branches, work = np.zeros(1, bool), 0, 0
    most_work = most_rule_work(len(domains))
    for number, domain in enumerate([np.zeros(1, np.int64), *domains], start=-1):  # the root tests nothing
        counts = np.where(needed, len(domain), 1)
        branches += int(counts.sum())
        if branches > MAX_RULE_BRANCHES or work > most_work:
            raise too_large_a_rule()
        require_memory(BYTES_PER_RULE_BRANCH * branches, "its decision tree")
        parents, values = owners_of(counts), positions_in(counts).astype(np.int32)
        turn = Turn(number, domain.astype(terms.dtype)[values], known, parents, RULE_TURN_FACTOR * most_work)
        (truth, truth_needs), (price, price_needs) = map(turn.outlook, terms.roots)
        forbidden = np.broadcast_to(truth.high == 0, parents.shape)
        is_leaf = forbidden | ((truth.low == 1) & (price.low == price.high))
        values[~needed[parents]] = UNTESTED
        still_open = np.flatnonzero(~is_leaf)
        levels.append(_Level(parents, values, still_open, is_leaf, np.where(forbidden, 0, price.low), forbidden))
        if not len(still_open):
            break
        known, work = {term: value[still_open] for term, value in turn.known.items()}, work + turn.work
        needed = np.broadcast_to(truth_needs | price_needs, parents.shape)[still_open]
    return _unusual_leaves(levels, len(domains))


def _is(level: _Level, cost: int, forbidden: bool) -> Bools:
    return level.is_leaf & (level.forbidden == forbidden) & (level.costs == cost)


def _unusual_leaves(levels: list[_Level], arity: int) -> Tree:
    def literals_saved(outcome: tuple[int, bool]) -> int:
        return sum(depth * int(np.count_nonzero(_is(level, *outcome))) for depth, level in enumerate(levels, start=1))

    last = levels[-1]
    default = max(
        [(0, False), (0, True), (int(np.sort(last.costs[::7])[len(last.costs) // 14]), False)], key=literals_saved
    )
    listed = [np.flatnonzero(level.is_leaf & ~_is(level, *default)) for level in levels]
    count = sum(map(len, listed))
    if count > MAX_RULE_ROWS:
        raise too_large_a_rule()
    require_memory(BYTES_PER_RULE_ENTRY * count * arity, "its table")
    rows, places = np.full((count, arity), UNTESTED, np.int32), np.zeros(0, np.int64)
    for column in range(len(levels) - 2, -1, -1):  # from the deepest leaves back to the root
        level = levels[column + 1]
        branches = np.concatenate([level.open[places], listed[column + 1]])
        rows[: len(branches), column], places = level.values[branches], level.parents[branches]
    deepest_first = list(zip(levels, listed, strict=True))[::-1]
    leaf_costs = np.concatenate([level.costs[own] for level, own in deepest_first])
    return Tree(rows, leaf_costs, np.concatenate([level.forbidden[own] for level, own in deepest_first]), *default)
