"""Mini-buckets with moment matching (Dechter and Rish; Ihler, Flerova, Dechter and Otten), with ever more room.

Variables are numbered here by their turn to be eliminated. No check covers this, so it is all in integers, and every
division rounds down.
"""

import math
from collections.abc import Generator

import numpy as np

from gpukcsp.bounds.buckets.residues import residues
from gpukcsp.bounds.buckets.tables import Arithmetic, CostTable
from gpukcsp.bounds.shift import Proof
from gpukcsp.bounds.state import Prover, ProverState
from gpukcsp.layouts.network import FORBIDDEN
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.runtime.limits import memory_budget
from gpukcsp.scheduling.task import Declined
from gpukcsp.search.elimination import kernels
from gpukcsp.search.elimination.engine import PrimalGraph, empty_plan

_HOPELESS = FORBIDDEN // 2  # more than any assignment without violations loses
_WIDEST_PLAN = kernels.Limits(2**60, 2**62, noise=0.0)
_MOST_CROWDED = 0.1  # of the variables, that would not fit even that


def buckets_bytes() -> float:
    return min(costs.LARGEST_BUCKET_ROOM * costs.BYTES_PER_BUCKET_ROOM, memory_budget() / 8)


def mini_buckets(state: ProverState) -> Prover:
    problem = state.landscape.problem
    set_up_seconds = costs.buckets_set_up_seconds(
        problem.variable_count, problem.variable_count + problem.constraint_count
    )
    if set_up_seconds >= costs.BUCKETS_SET_UP_SHARE * state.task.seconds_left:
        raise Declined("an elimination order would take too long to find")
    order = _best_order(state)
    if order is None:
        raise Declined("the treewidth is far too large")
    checked, turn = state.shifted, np.argsort(order)
    parts = residues(state.network, checked, costs.LARGEST_RESIDUE)
    tables = [_in_turn(variables, table, turn) for variables, table in parts if table.size > 1]
    yield Proof(costs.buckets_set_up_seconds(problem.variable_count, len(tables)))
    room, growth, message_entries = costs.FIRST_BUCKET_ROOM, costs.BUCKET_ROOM_GROWTH, 0
    while True:
        elimination = _Elimination(problem.sizes[order].tolist(), tables, room)
        decodes = growth * message_entries <= min(costs.MOST_DECODED_ENTRIES, memory_budget() / 32)
        residual = yield from elimination.run(keep_messages=decodes)
        values = elimination.decoded()[turn] if decodes else None
        yield Proof(costs.bucket_seconds(len(tables), 0), checked.least_loss + residual, values)
        arithmetic, message_entries, room = elimination.arithmetic, elimination.message_entries, room * growth
        next_seconds = costs.bucket_seconds(arithmetic.calls, growth * arithmetic.entries)
        fits = room <= min(costs.LARGEST_BUCKET_ROOM, memory_budget() / costs.BYTES_PER_BUCKET_ROOM)
        if not elimination.was_split or not fits or next_seconds > state.task.seconds_left / 2:
            return


def _best_order(state: ProverState) -> Int64s | None:
    """Of a few of the elimination engine's plans, the one with the smallest tables. None if the graph is too dense."""
    structure, sizes = PrimalGraph.of(state.landscape), state.landscape.problem.sizes
    if structure is None:
        return None
    region, local = structure.movable, np.full(len(sizes), kernels.OUTSIDE)
    local[region] = np.arange(len(region))
    work, random, plans = empty_plan(len(region)), state.task.random.integers(1, 2**63, 1, np.uint64), []
    for _ in range(costs.bucket_orders(len(sizes))):
        free, _ = kernels.plan(structure.graph, sizes, region, local, _WIDEST_PLAN, work, random)
        if free < (1 - _MOST_CROWDED) * len(region):
            return None
        order = work.order[:free]
        neighbours = np.bitwise_count(work.adjacent[order].view(np.uint64)).sum(axis=1, dtype=np.int64)
        plans.append(((-free, int(np.square(neighbours).sum())), region[order]))
    order = np.concatenate([np.flatnonzero(sizes == 1), min(plans, key=lambda plan: plan[0])[1]])
    return np.concatenate([order, np.setdiff1d(region, order)])


def _in_turn(variables: list[int], table: Int64s, turn: Int64s) -> CostTable:
    """Without the variables that have one value."""
    turns = turn[variables][np.array(table.shape) > 1]
    return CostTable(tuple(sorted(turns.tolist())), table.squeeze().transpose(np.argsort(turns)).ravel())


class _Elimination:
    def __init__(self, sizes: list[int], tables: list[CostTable], room: int) -> None:
        self.arithmetic = Arithmetic(sizes, max(room, *(len(table.costs) for table in tables)))
        self._room, self.was_split, self.message_entries = room, False, 0
        self._buckets: list[list[CostTable]] = [[] for _ in sizes]
        for table in tables:
            self._buckets[table.scope[0]].append(table)

    def run(self, keep_messages: bool) -> Generator[Proof, None, int]:
        """Returns a lower bound on the tables' sum."""
        arithmetic, total, reported = self.arithmetic, 0, 0.0
        for variable, bucket in enumerate(self._buckets):
            parts = [self._summed(part) for part in self._split(bucket)]
            if not keep_messages:
                bucket.clear()
            if len(parts) > 1:
                self.was_split = True
                self._match(parts)
            for part in parts:
                message = part.costs.reshape(arithmetic.sizes[variable], -1).min(axis=0)
                message[message >= _HOPELESS] = FORBIDDEN
                self.message_entries += len(message)
                if len(part.scope) > 1:
                    self._buckets[part.scope[1]].append(CostTable(part.scope[1:], message))
                else:
                    total += int(message[0])
            seconds = costs.bucket_seconds(arithmetic.calls, arithmetic.entries) - reported
            if seconds > costs.PROVING_SLICE_SECONDS or variable == len(self._buckets) - 1:
                reported += seconds
                yield Proof(seconds)
        return total

    def _split(self, bucket: list[CostTable]) -> list[list[CostTable]]:
        """Largest first, each table joins the part that it widens least, if that leaves the part within the room."""
        parts: list[tuple[set[int], list[CostTable]]] = []
        size_of = self.arithmetic.size_of
        for table in sorted(bucket, key=lambda table: -len(table.costs)):
            chosen, least = None, math.inf
            for part in parts:
                widening = size_of(set(table.scope) - part[0])
                if widening < least and (widening == 1 or widening * size_of(part[0]) <= self._room):
                    chosen, least = part, widening
            if chosen is None:
                parts.append(chosen := (set(), []))
            chosen[0].update(table.scope)
            chosen[1].append(table)
        return [tables for _, tables in parts]

    def _summed(self, tables: list[CostTable]) -> CostTable:
        """Smallest first, so that most additions are made before the sum has grown to its full size."""
        arithmetic, total = self.arithmetic, self.arithmetic.filled((), 0)
        for table in reversed(tables):
            if not set(table.scope) <= set(total.scope):
                wider = arithmetic.filled(tuple(sorted({*total.scope, *table.scope})), 0)
                if total.scope:
                    arithmetic.add(wider, total)
                total = wider
            arithmetic.add(total, table)
        return total

    def _match(self, parts: list[CostTable]) -> None:
        """Move costs between the parts until they agree on the variables that all of them have."""
        arithmetic = self.arithmetic
        common = tuple(sorted(set.intersection(*(set(part.scope) for part in parts))))
        minima = [arithmetic.minimum(part, common).costs for part in parts]
        total = np.sum(minima, axis=0)
        share = np.where(total >= _HOPELESS, FORBIDDEN, total // len(parts))
        for part, own in zip(parts, minima, strict=True):
            arithmetic.add(part, CostTable(common, share - own))

    def decoded(self) -> Int32s:
        """In the opposite order, each variable takes its best value given the later ones."""
        sizes = self.arithmetic.sizes
        values = [0] * len(sizes)
        for variable in reversed(range(len(sizes))):
            total = np.zeros(sizes[variable], np.int64)
            for scope, table in self._buckets[variable]:
                column = 0
                for other in scope[1:]:
                    column = column * sizes[other] + values[other]
                total += table[column :: len(table) // sizes[variable]]
            values[variable] = int(total.argmin())
        return np.array(values, np.int32)
