"""Mini-buckets as a prover, with ever larger tables, and then with branching."""

import math
from collections.abc import Generator

import numpy as np

from gpukcsp.bounds.buckets.branching import Branching, ShiftedTables
from gpukcsp.bounds.buckets.elimination import Elimination
from gpukcsp.bounds.buckets.residues import residues
from gpukcsp.bounds.buckets.tables import CostTable, bucket_seconds
from gpukcsp.bounds.shift import Proof
from gpukcsp.bounds.state import Prover, ProverState
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.limits import memory_budget
from gpukcsp.scheduling.task import Declined
from gpukcsp.search.elimination import kernels
from gpukcsp.search.elimination.engine import PrimalGraph, empty_plan

_LARGEST_BRANCHING_TABLE = 2**19  # more branches gain more than larger tables, which leave the cache
_FIRST_PATIENCE, _PATIENCE_GROWTH = 8, 1.5  # the time for branching between orders, in set-ups of an order
_WIDEST_PLAN = kernels.Limits(2**60, 2**62, noise=0.0)
_MOST_CROWDED = 0.1  # of the variables, that would not fit even that
BUCKETS_SET_UP_SHARE = 0.15
LARGEST_RESIDUE = 2**12  # a sparse table that would be larger is left out of the mini-buckets
FIRST_BUCKET_TABLE, BUCKET_TABLE_GROWTH, LARGEST_BUCKET_TABLE = 2**13, 8, 2**22
MOST_DECODED_ENTRIES = 2**25  # of messages that are kept for decoding
BYTES_PER_BUCKET_ENTRY = 256  # the parts of one bucket, and the messages that wait


def bucket_orders(variables: int) -> int:
    """How many to try. One takes time in the square of the variables."""
    return max(1, min(32, int(3e7 / (variables + 1) ** 2)))


def buckets_set_up_seconds(variables: int, tables: int) -> float:
    return 2e-9 * variables**2 * bucket_orders(variables) + 3e-5 * tables


def buckets_bytes() -> float:
    return min(LARGEST_BUCKET_TABLE * BYTES_PER_BUCKET_ENTRY, memory_budget() / 4)


def mini_buckets(state: ProverState) -> Prover:
    """The bounds of different orders lie far apart, so a fresh order with the latest shift gets a try now and then."""
    problem = state.landscape.problem
    set_up_seconds = buckets_set_up_seconds(problem.variable_count, problem.variable_count + problem.constraint_count)
    if set_up_seconds >= BUCKETS_SET_UP_SHARE * state.task.seconds_left:
        raise Declined("an elimination order would take too long to find")
    best = yield from _with_growing_tables(state, largest_table=math.inf)
    patience = _FIRST_PATIENCE * (set_up_seconds + costs.PROVING_SLICE_SECONDS)
    while best is not None:
        yield from best.proofs(patience)
        if best.is_exact or (rival := (yield from _with_growing_tables(state, _LARGEST_BRANCHING_TABLE))) is None:
            return
        best = max(best, rival, key=lambda branching: branching.least_loss)
        patience *= _PATIENCE_GROWTH


def _with_growing_tables(state: ProverState, largest_table: float) -> Generator[Proof, None, Branching | None]:
    """Run one order with ever larger tables. Return its branch and bound, or None if the last run was exact."""
    problem, order = state.landscape.problem, _best_order(state)
    if order is None:
        raise Declined("the treewidth is far too large")
    checked, turn, sizes = state.shifted, np.argsort(order), problem.sizes[order].tolist()
    parts = residues(state.network, checked, LARGEST_RESIDUE)
    tables = [_in_turn(variables, table, turn) for variables, table in parts if table.size > 1]
    yield Proof(buckets_set_up_seconds(problem.variable_count, len(tables)))
    table_limit, growth, message_entries, least_loss = FIRST_BUCKET_TABLE, BUCKET_TABLE_GROWTH, 0, 0
    largest_table = min(largest_table, buckets_bytes() / BYTES_PER_BUCKET_ENTRY)
    while True:
        elimination = Elimination(sizes, tables, table_limit)
        decodes = growth * message_entries <= min(MOST_DECODED_ENTRIES, memory_budget() / 32)
        least_loss = max(least_loss, checked.least_loss + (yield from elimination.run(keep_messages=decodes)))
        yield Proof(bucket_seconds(len(tables), 0), least_loss, elimination.decoded()[turn] if decodes else None)
        if not elimination.was_split:
            return None
        arithmetic, message_entries = elimination.arithmetic, elimination.message_entries
        next_seconds = bucket_seconds(arithmetic.calls, growth * arithmetic.entries)
        if growth * table_limit > largest_table or next_seconds > state.task.seconds_left / 3:
            residue = ShiftedTables(sizes, tables, checked.least_loss)
            return Branching(residue, min(table_limit, _LARGEST_BRANCHING_TABLE), elimination, least_loss)
        table_limit *= growth


def _best_order(state: ProverState) -> Int64s | None:
    """Of a few of the elimination engine's plans, the one with the smallest tables. None if the graph is too dense."""
    structure, sizes = PrimalGraph.of(state.landscape), state.landscape.problem.sizes
    if structure is None:
        return None
    region, local = structure.movable, np.full(len(sizes), kernels.OUTSIDE)
    local[region] = np.arange(len(region))
    work, random, plans = empty_plan(len(region)), state.task.random.integers(1, 2**63, 1, np.uint64), []
    for _ in range(bucket_orders(len(sizes))):
        free, _ = kernels.plan(structure.graph, sizes, region, local, _WIDEST_PLAN, work, random)
        if free < (1 - _MOST_CROWDED) * len(region):
            return None
        order = work.order[:free]
        neighbours = np.bitwise_count(work.adjacent[order].view(np.uint64)).sum(axis=1, dtype=np.int64)
        plans.append(((-free, int(np.square(neighbours).sum())), region[order]))
    order = np.concatenate([np.flatnonzero(sizes == 1), min(plans, key=lambda plan: plan[0])[1]])
    return np.concatenate([order, np.setdiff1d(region, order)])


def _in_turn(variables: list[int], table: Int64s, turn: Int64s) -> CostTable:
    """Number the variables by their turns, and leave out those that have one value."""
    turns = turn[variables][np.array(table.shape) > 1]
    return CostTable(tuple(sorted(turns.tolist())), table.squeeze().transpose(np.argsort(turns)).ravel())
