"""The parts of a problem that can be enumerated apart, what that costs, and how their best lists are joined."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpukcsp.kernels.interface import BLOCK
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.model import Problem
from gpukcsp.runtime.arrays import Float64s, Int32s, Int64s, Integers, groups_of, owners_of, positions_in

_MOST_BITS = 60  # of a part's number of assignments
_UNDIVIDED_BITS = 16  # so few assignments are scored sooner than the components are found
_SMALL_COMPONENT_BITS = 6  # such components share a part, since each part needs a layout

# Seconds on one core, with the numba backend.
_PART_SECONDS = 1.5e-3
_LAYOUT_SECONDS = 1e-6  # for each entry
_ASSIGNMENT_SECONDS = 3e-9
_CLAUSE_SECONDS = 1.2e-12  # for each assignment and literal, and each bit of the weight
_SUM_SECONDS = 4e-12  # for each assignment, and each bit of each amount
_JOINING_SECONDS = 4e-7  # for each part and each answer that is kept


class Part(NamedTuple):
    """No clause or sum joins it to another."""

    variables: Int64s
    clauses: Int64s
    sums: Int64s
    assignment_count: int
    seconds_each: float


class Plan(NamedTuple):
    parts: list[Part]
    layout_seconds: float
    scoring_seconds: float

    def seconds(self, speed_up: float) -> float:
        """If scoring is so many times as fast as on one core."""
        return self.layout_seconds + self.scoring_seconds / speed_up


def least_seconds(problem: Problem) -> float:
    """However well the problem falls apart. This takes no pass over the clauses."""
    fewest_parts = float(np.log2(problem.sizes).sum()) / _MOST_BITS
    return _LAYOUT_SECONDS * (problem.entry_count + problem.literal_count) + _PART_SECONDS * fewest_parts


def plan_within(landscape: Landscape, keep: int, seconds: float, speed_up: float) -> Plan | None:
    """None if enumeration would take longer."""
    problem = landscape.problem
    if (layout_seconds := least_seconds(problem)) > seconds:
        return None
    bits = np.log2(problem.sizes)
    bits[problem.variable_count - problem.hides_last :] = 0  # a hidden variable follows the others
    is_undivided = problem.hides_last or bits.sum() <= _UNDIVIDED_BITS
    part_of = np.zeros(len(bits), np.int64) if is_undivided else _part_of_each_variable(problem, bits)
    part_bits = np.bincount(part_of, bits, minlength=1)
    layout_seconds += len(part_bits) * (_PART_SECONDS + 1e-8 * problem.literal_count)
    layout_seconds += (len(part_bits) - 1) * keep * _JOINING_SECONDS
    if part_bits.max() > _MOST_BITS or layout_seconds > seconds:
        return None
    parts = _parts(problem, landscape.weights, part_of, len(part_bits))
    plan = Plan(parts, layout_seconds, sum(max(it.assignment_count, BLOCK) * it.seconds_each for it in parts))
    return plan if plan.seconds(speed_up) <= seconds else None


def _part_of_each_variable(problem: Problem, bits: Float64s) -> Int64s:
    rows, count = (problem.clauses, problem.sums), problem.variable_count
    heads = np.concatenate([it.literals[it.start[it.owners()]] for it in rows])
    ends = problem.variable_of[heads], problem.variable_of[np.concatenate([it.literals for it in rows])]
    star = scipy.sparse.coo_array((np.ones(len(heads), bool), ends), (count, count))
    component = scipy.sparse.csgraph.connected_components(star, directed=False)[1]
    component_bits = np.bincount(component, bits)
    is_small = component_bits <= _SMALL_COMPONENT_BITS
    shared = np.cumsum(component_bits * is_small) // (_UNDIVIDED_BITS - _SMALL_COMPONENT_BITS)
    labels = np.where(is_small, shared, -1 - np.arange(len(is_small)))
    return np.unique(labels, return_inverse=True)[1][component]


def _parts(problem: Problem, weights: Int64s, part_of: Int64s, count: int) -> list[Part]:
    clauses, sums = problem.clauses, problem.sums
    of_literal = part_of[problem.variable_of]
    of_sum = np.zeros(len(sums), np.int64)  # any part may have a sum without entries
    of_sum[sums.owners()] = of_literal[sums.literals]
    members = [dict(groups_of(it)) for it in (part_of, of_literal[clauses.literals[clauses.start[:-1]]], of_sum)]
    clause_seconds = _CLAUSE_SECONDS * (clauses.lengths + 2 * np.bitwise_count(weights))
    sum_seconds = _SUM_SECONDS * (np.bincount(sums.owners(), np.bitwise_count(sums.amounts), len(sums)) + 40)
    passes, parts = 1 + (problem.hidden.size if problem.hidden else 0), []
    for part in range(count):
        variables, own_clauses, own_sums = (it.get(part, np.zeros(0, np.int64)) for it in members)
        sizes = problem.sizes[variables]
        seconds = clause_seconds[own_clauses].sum() + sum_seconds[own_sums].sum() + 4 * _CLAUSE_SECONDS * sizes.sum()
        assignment_count = math.prod(sizes[: len(sizes) - problem.hides_last].tolist())
        parts.append(Part(variables, own_clauses, own_sums, assignment_count, passes * _ASSIGNMENT_SECONDS + seconds))
    return parts


class Best(NamedTuple):
    """Best first."""

    keys: Int64s
    values: Int32s  # [assignments, variables]


def best_of_all(parts: list[Part], of_each: list[Best], keep: int) -> Best:
    """Join the parts' lists. The pair at the places i and j is no better than (i + 1)·(j + 1) − 1 others."""
    keys, choices = np.zeros(1, np.int64), []
    for own in of_each:
        counts = np.minimum(keep // np.arange(1, len(keys) + 1), len(own.keys))
        earlier, later = owners_of(counts), positions_in(counts)
        totals = keys[earlier] + own.keys[later]
        kept = np.argsort(-totals, kind="stable")[:keep]
        keys = totals[kept]
        choices.append((earlier[kept], later[kept]))
    values = np.zeros((len(keys), sum(len(it.variables) for it in parts)), np.int32)
    places: Integers = np.arange(len(keys))
    for part, own, (earlier, later) in zip(parts[::-1], of_each[::-1], choices[::-1], strict=True):
        values[:, part.variables], places = own.values[later[places]], earlier[places]
    return Best(keys, values)
