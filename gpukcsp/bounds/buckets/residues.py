"""What a shift leaves in each part of a network, as dense tables whose least cost is 0.

An assignment without violations loses at least the shift's bound plus these. So one that is too large can be left out.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gpukcsp.bounds.check import Checked, shifted
from gpukcsp.layouts.network import FORBIDDEN, LiteralSets, Network, sets_among, shapes_of, variable_of
from gpukcsp.runtime.arrays import Int64s

Residue = tuple[list[int], Int64s]  # variables, and an array with an axis for each


def residues(network: Network, checked: Checked, largest: int) -> Iterator[Residue]:
    shift = checked.shift
    for variable, (begin, end) in enumerate(itertools.pairwise(network.first.tolist())):
        yield [variable], _lowered(checked.unary[begin:end])
    edges = network.dense.edges
    for shape in shapes_of(network.dense):
        for table, costs in zip(shape.tables, shifted(shape, shift), strict=True):
            yield edges.variable[edges.first_edge[table] : edges.first_edge[table + 1]].tolist(), _lowered(costs)
    yield from _listed(network, shift.listed, largest)
    for nogood, variables, holding in _counts(network, network.nogoods, largest):
        price, cost = shift.nogood_prices[nogood], network.nogood_costs[nogood]
        missing = len(variables) - holding
        yield variables, np.minimum(np.where(missing == 0, cost - price, price * (missing - 1)), FORBIDDEN)
    priced = np.flatnonzero(shift.clique_prices)
    for clique, variables, holding in _counts(network, sets_among(shift.cliques, priced), largest):
        yield variables, np.where(holding == 0, min(shift.clique_prices[priced[clique]], FORBIDDEN), 0)


def _lowered(costs: Int64s) -> Int64s:
    return np.minimum(costs - costs.min(), FORBIDDEN)


def _along(axis: int, value: int) -> tuple[slice | int, ...]:
    return (*[slice(None)] * axis, value)


def _counts(network: Network, sets: LiteralSets, largest: int) -> Iterator[tuple[int, list[int], Int64s]]:
    """For each set that is small enough: its number, its variables, and how many of its literals hold."""
    sizes, owners = np.diff(network.first).tolist(), variable_of(network)[sets.literals]
    members = list(zip(owners.tolist(), (sets.literals - network.first[owners]).tolist(), strict=True))
    for number, (begin, end) in enumerate(itertools.pairwise(sets.start.tolist())):
        variables = sorted({variable for variable, _ in members[begin:end]})
        shape = [sizes[variable] for variable in variables]
        if _fits(shape, largest):
            holding = np.zeros(shape, np.int64)
            for variable, value in members[begin:end]:
                holding[_along(variables.index(variable), value)] += 1
            yield number, variables, holding


def _listed(network: Network, shift: Int64s, largest: int) -> Iterator[Residue]:
    listed, edges, sizes = network.listed, network.listed.edges, np.diff(network.first)
    edge_of = np.repeat(np.arange(len(edges.table)), np.diff(edges.first_slot))
    axis_of = (edge_of - edges.first_edge[edges.table[edge_of]]).tolist()
    value_of = (edges.literal - network.first[edges.variable[edge_of]]).tolist()
    for table, (begin, end) in enumerate(itertools.pairwise(edges.first_edge.tolist())):
        variables = edges.variable[begin:end]
        if not len(variables) or not _fits(sizes[variables].tolist(), largest):
            continue
        default = listed.first_row[table + 1] - 1
        costs = np.full(sizes[variables], listed.costs[default])
        for row in range(listed.first_row[table], default):
            place: list[slice | int] = [slice(None)] * len(variables)
            for slot in listed.row_slots[listed.row_start[row] : listed.row_start[row + 1]].tolist():
                place[axis_of[slot]] = value_of[slot]
            costs[tuple(place)] = listed.costs[row]
        for slot in range(edges.first_slot[begin], edges.first_slot[end]):
            costs[_along(axis_of[slot], value_of[slot])] -= shift[slot]
        yield variables.tolist(), _lowered(costs)


def _fits(shape: list[int], largest: int) -> bool:
    return len(shape) <= 32 and math.prod(shape) <= largest  # variables with one value add axes but no size
