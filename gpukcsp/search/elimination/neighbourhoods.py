"""Many random neighbourhoods in one call, since most take only microseconds."""

from typing import NamedTuple

from gpukcsp.runtime.arrays import Int32s, Int64s, UInt64s
from gpukcsp.runtime.compiled.jit import kernel
from gpukcsp.search.chance import below, fraction
from gpukcsp.search.elimination.kernels import (
    OUTSIDE,
    Buckets,
    Graph,
    IndexedClauses,
    Limits,
    Plan,
    choose_region,
    eliminate,
    plan,
)

_REGION_TICKS = 1000  # besides planning and eliminating


class Neighbourhoods(NamedTuple):
    graph: Graph
    clauses: IndexedClauses
    sizes: Int64s
    movable: Int64s  # the variables that have a choice
    region: Int64s
    local: Int64s  # each variable's place in the region
    work: Plan
    tables: Buckets


class RegionLimits(NamedTuple):
    smallest_table: int
    largest_table: int
    all_entries: int
    most_failures: int
    only_whole: bool  # make one attempt on all the variables, and none on a part of them


@kernel
def improve(
    space: Neighbourhoods, sizes: RegionLimits, values: Int32s, failures: int, random: UInt64s, most_ticks: int
) -> tuple[int, int, int, bool]:
    """Return the rise in the key, the ticks, the failures in a row, and whether a region was the whole problem."""
    total_rise = ticks = 0
    is_whole = False
    while ticks < most_ticks and failures <= sizes.most_failures and not is_whole:
        most, limits = len(space.region), Limits(sizes.largest_table, sizes.all_entries, 0.0)
        if not sizes.only_whole:  # the longer nothing is found, the larger the tables
            table = max(sizes.smallest_table, int(16 * 2 ** (fraction(random) * min(12.0, 4 + failures / 8))))
            limits = Limits(min(table, sizes.largest_table), sizes.all_entries, 4 ** (3 * fraction(random) - 1.5))
            most = min(most, int(2 ** (6 + 6 * fraction(random))))
        centre = space.movable[below(random, len(space.movable))]
        region = space.region[
            : choose_region(space.graph, space.sizes, centre, most, space.region, space.local, random)
        ]
        free, planning_ticks = plan(space.graph, space.sizes, region, space.local, limits, space.work, random)
        is_whole = free == len(space.movable)
        rise = solving_ticks = 0
        if is_whole or not sizes.only_whole:
            rise, solving_ticks = eliminate(
                space.clauses, region, space.local, free, space.work, space.tables, values, random
            )
        for u in region:
            space.local[u] = OUTSIDE
        total_rise += rise
        ticks += planning_ticks + solving_ticks + _REGION_TICKS
        failures = 0 if rise else failures + 1
        if sizes.only_whole:
            break
    return total_rise, ticks, failures, is_whole
