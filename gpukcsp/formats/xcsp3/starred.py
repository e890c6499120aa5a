"""Overlapping rows with wildcards, rewritten as the disjoint leaves of a decision tree."""

from collections import defaultdict

import numpy as np

from gpukcsp.problem.tables import UNTESTED
from gpukcsp.runtime.arrays import Integers
from gpukcsp.runtime.limits import TooLarge

_MOST_STEPS = 2_000_000


def disjoint_rows(rows: Integers, scope: list[int], sizes: list[int]) -> tuple[Integers, list[int]]:
    """Disjoint rows that match just what `rows` match, and their scope, in which no variable stands twice."""
    rows, scope, sizes = _merge_columns(rows, scope, sizes)
    patterns = rows.tolist()
    last_tested = [max((at for at, value in enumerate(row) if value != UNTESTED), default=-1) for row in patterns]
    leaves: list[tuple[int, ...]] = []
    pending: list[tuple[tuple[int, ...], list[int]]] = [((), list(range(len(patterns))))] if patterns else []
    steps, most = 0, _MOST_STEPS + 20 * rows.size
    while pending:
        prefix, alive = pending.pop()
        column = len(prefix)
        if any(last_tested[row] < column for row in alive):
            leaves.append(prefix + (UNTESTED,) * (len(scope) - column))
            steps += len(scope)
            continue
        by_value = defaultdict(list)
        for row in alive:
            by_value[patterns[row][column]].append(row)
        anything = by_value.pop(UNTESTED, [])
        values = [UNTESTED] if not by_value else range(sizes[column]) if anything else list(by_value)
        steps += len(alive) + len(values) * (len(anything) + 4)
        if steps > most:
            raise TooLarge("the starred tuples overlap in too many ways to be separated; split this table")
        pending += [((*prefix, value), by_value.get(value, []) + anything) for value in values]
    return np.array(leaves, np.int32).reshape(len(leaves), len(scope)), scope


def _merge_columns(rows: Integers, scope: list[int], sizes: list[int]) -> tuple[Integers, list[int], list[int]]:
    rows, first = rows.copy(), dict[int, int]()
    for column, variable in enumerate(scope):
        earlier = first.setdefault(variable, column)
        if earlier != column:
            one, other = rows[:, earlier], rows[:, column]
            agree = (one == other) | (one == UNTESTED) | (other == UNTESTED)
            rows[:, earlier] = np.maximum(one, other)
            rows = rows[agree]
    columns = list(first.values())
    return rows[:, columns], list(first), [sizes[column] for column in columns]
