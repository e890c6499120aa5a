"""One program takes one block of walkers through all the sweeps of a launch, a tile of variables at a time.

With MEASURES, a kernel moves nothing, and writes each walker's total: for spins, twice that.
"""

import triton
import triton.language as tl

from gpukcsp.search.population import noise

_LANES = tl.constexpr(noise.LANES)
_FIRST_MULTIPLIER = tl.constexpr(noise.FIRST_MULTIPLIER)
_SECOND_MULTIPLIER = tl.constexpr(noise.SECOND_MULTIPLIER)
_FOLD = tl.constexpr(noise.FOLD)
_SPARE_BITS = tl.constexpr(32 - noise.TABLE_BITS)
DIGIT_BITS = 7  # dense couplings come as digits in bytes, which tensor cores multiply exactly
_DIGIT_BITS = tl.constexpr(DIGIT_BITS)
_LOWEST = tl.constexpr(-(2**31) + 1)


@triton.jit
def _noise_at(table: tl.tensor, key: tl.tensor, sites: tl.tensor) -> tl.tensor:
    """[sites, lanes]."""
    mixed = (sites.to(tl.uint32) ^ key.to(tl.uint32)) * _FIRST_MULTIPLIER
    offsets = (((mixed ^ (mixed >> _FOLD)) * _SECOND_MULTIPLIER) >> _SPARE_BITS).to(tl.int32)
    return tl.load(table + offsets[:, None] + tl.arange(0, _LANES)[None, :])


@triton.jit
def _rows(state: tl.tensor, variables: tl.tensor) -> tl.tensor:
    return state + variables.to(tl.int64)[:, None] * _LANES + tl.arange(0, _LANES)[None, :]


@triton.jit
def _span(starts: tl.tensor, rows: tl.tensor, wanted: tl.tensor) -> tuple[tl.tensor, ...]:
    """Where these rows of a ragged array begin, and their lengths."""
    begin = tl.load(starts + rows, wanted, 0)
    return begin, (tl.load(starts + rows + 1, wanted, 0) - begin).to(tl.int32)


@triton.jit(do_not_specialize=["variables", "colours", "sweeps"])
def sweep_sparse_spins(
    state: tl.tensor,
    totals: tl.tensor,
    table: tl.tensor,
    keys: tl.tensor,
    order: tl.tensor,
    first_of_colour: tl.tensor,
    link_start: tl.tensor,
    partners: tl.tensor,
    couplings: tl.tensor,
    bias: tl.tensor,
    variables: tl.tensor,
    colours: tl.tensor,
    sweeps: tl.tensor,
    TILE: tl.constexpr,
    MEASURES: tl.constexpr,
) -> None:
    block = tl.program_id(0).to(tl.int64)
    state += block * variables * _LANES
    doubled = tl.zeros((_LANES,), tl.int64)
    for sweep in range(sweeps):
        key = tl.load(keys + block * sweeps + sweep)
        for colour in range(colours):
            end = tl.load(first_of_colour + colour + 1)
            for place in range(tl.load(first_of_colour + colour), end, TILE):
                inside = place + tl.arange(0, TILE) < end
                u = tl.load(order + place + tl.arange(0, TILE), inside, 0)
                begin, degree = _span(link_start, u, inside)
                alone = tl.load(bias + u, inside, 0)[:, None]
                field = alone + tl.zeros((TILE, _LANES), tl.int32)
                for link in range(tl.max(degree)):
                    v = tl.load(partners + begin + link, link < degree, 0)
                    weight = tl.load(couplings + begin + link, link < degree, 0)
                    field += weight[:, None] * tl.load(_rows(state, v)).to(tl.int32)
                own = tl.load(_rows(state, u)).to(tl.int32)
                if MEASURES:
                    doubled += tl.sum((own * (field + alone)).to(tl.int64), 0)
                else:
                    flips = (1 - 2 * own) * field > _noise_at(table, key, u)
                    tl.store(_rows(state, u), tl.where(flips, 1 - own, own).to(tl.int8), inside[:, None])
            tl.debug_barrier()  # the next colour reads what other threads wrote
    if MEASURES:
        tl.store(totals + block * _LANES + tl.arange(0, _LANES), doubled)


@triton.jit(do_not_specialize=["variables", "width", "sweeps"])
def sweep_dense_spins(
    state: tl.tensor,
    totals: tl.tensor,
    table: tl.tensor,
    keys: tl.tensor,
    digits: tl.tensor,
    diagonal_tiles: tl.tensor,
    bias: tl.tensor,
    variables: tl.tensor,
    width: tl.tensor,
    sweeps: tl.tensor,
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
    DIGITS: tl.constexpr,
    MEASURES: tl.constexpr,
) -> None:
    """A matrix product gives the fields of a tile. They are then kept up to date while its spins are visited in turn.

    digits: [DIGITS, width, width], highest first. diagonal_tiles: [width, TILE].
    """
    block, rows, inner = tl.program_id(0).to(tl.int64), tl.arange(0, TILE), tl.arange(0, DEPTH)
    state += block * variables * _LANES
    doubled = tl.zeros((_LANES,), tl.int64)
    for sweep in range(sweeps):
        key = tl.load(keys + block * sweeps + sweep)
        for first in range(0, variables, TILE):
            u = first + rows
            field = tl.zeros((TILE, _LANES), tl.int32)
            for digit in range(DIGITS):
                field = field << _DIGIT_BITS
                row_starts = digits + (digit * width + u).to(tl.int64)[:, None] * width
                for at in range(0, width, DEPTH):
                    spins = tl.load(_rows(state, at + inner), (at + inner < variables)[:, None], 0)
                    field = tl.dot(tl.load(row_starts + at + inner[None, :]), spins, field, out_dtype=tl.int32)
            alone = tl.load(bias + u, u < variables, 0)[:, None]
            field += alone
            own = tl.load(_rows(state, u), (u < variables)[:, None], 0).to(tl.int32)
            if MEASURES:
                doubled += tl.sum((own * (field + alone)).to(tl.int64), 0)
            else:
                thresholds = _noise_at(table, key, u)
                for turn in range(TILE):
                    steps = tl.where((rows == turn)[:, None] & ((1 - 2 * own) * field > thresholds), 1 - 2 * own, 0)
                    own += steps
                    field += tl.load(diagonal_tiles + (first + turn) * TILE + rows)[:, None] * tl.sum(steps, 0)[None, :]
                tl.store(_rows(state, u), own.to(tl.int8), (u < variables)[:, None])
                tl.debug_barrier()
    if MEASURES:
        tl.store(totals + block * _LANES + tl.arange(0, _LANES), doubled)


@triton.jit(do_not_specialize=["variables", "colours", "sweeps", "per_unit", "per_violation"])
def sweep_terms(
    state: tl.tensor,
    totals: tl.tensor,
    table: tl.tensor,
    keys: tl.tensor,
    order: tl.tensor,
    first_of_colour: tl.tensor,
    first: tl.tensor,
    unary_soft: tl.tensor,
    unary_hard: tl.tensor,
    first_term: tl.tensor,
    rest_start: tl.tensor,
    rest_length: tl.tensor,
    leads: tl.tensor,
    term_soft: tl.tensor,
    term_hard: tl.tensor,
    rest_variables: tl.tensor,
    rest_values: tl.tensor,
    first_table: tl.tensor,
    partners: tl.tensor,
    table_start: tl.tensor,
    is_hard: tl.tensor,
    entries: tl.tensor,
    variables: tl.tensor,
    colours: tl.tensor,
    sweeps: tl.tensor,
    per_unit: tl.tensor,
    per_violation: tl.tensor,
    TILE: tl.constexpr,
    MEASURES: tl.constexpr,
) -> None:
    block = tl.program_id(0).to(tl.int64)
    state += block * variables * _LANES
    total = tl.zeros((_LANES,), tl.int64)
    for sweep in range(sweeps):
        key = tl.load(keys + block * sweeps + sweep)
        for colour in range(colours):
            end = tl.load(first_of_colour + colour + 1)
            for place in range(tl.load(first_of_colour + colour), end, TILE):
                inside = place + tl.arange(0, TILE) < end
                u = tl.load(order + place + tl.arange(0, TILE), inside, 0)
                base, size = _span(first, u, inside)
                own_tables, table_count = _span(first_table, u, inside)
                chosen = tl.load(_rows(state, u))
                highest = tl.full((TILE, _LANES), 0 if MEASURES else _LOWEST, tl.int32)
                for value in range(tl.max(size)):
                    literal, exists = base + value, value < size
                    alone = (
                        tl.load(unary_soft + literal, exists, 0) * per_unit
                        + tl.load(unary_hard + literal, exists, 0) * per_violation
                    )
                    gain = alone[:, None] + tl.zeros((TILE, _LANES), tl.int32)

                    own_terms, term_count = _span(first_term, literal, exists)
                    for step in range(tl.max(term_count)):
                        term, counts = own_terms + step, step < term_count
                        if MEASURES:
                            counts = counts & (tl.load(leads + term, counts, 0) != 0)
                        weight = (
                            tl.load(term_soft + term, counts, 0) * per_unit
                            + tl.load(term_hard + term, counts, 0) * per_violation
                        )
                        rest, length = tl.load(rest_start + term, counts, 0), tl.load(rest_length + term, counts, 0)
                        worth = weight[:, None] + tl.zeros((TILE, _LANES), tl.int32)
                        for at in range(tl.max(length)):
                            v = tl.load(rest_variables + rest + at, at < length, 0)
                            wanted = tl.load(rest_values + rest + at, at < length, 0)
                            worth = tl.where(
                                (at < length)[:, None] & (tl.load(_rows(state, v)) != wanted[:, None]), 0, worth
                            )
                        gain += worth

                    for step in range(tl.max(table_count)):
                        pair, counts = own_tables + step, exists & (step < table_count)
                        v = tl.load(partners + pair, counts, 0)
                        if MEASURES:
                            counts = counts & (v > u)
                        price = tl.where(tl.load(is_hard + pair, counts, 0) != 0, per_violation, per_unit)
                        column = entries + tl.load(table_start + pair, counts, 0) + value
                        gain += price[:, None] * tl.load(
                            column[:, None] + tl.load(_rows(state, v)) * size[:, None], counts[:, None], 0
                        )

                    if MEASURES:
                        highest = tl.where(chosen == value, gain, highest)
                    else:
                        gain += _noise_at(table, key, literal)
                        wins = exists[:, None] & (gain >= highest)
                        chosen, highest = tl.where(wins, value, chosen), tl.where(wins, gain, highest)
                if MEASURES:
                    total += tl.sum(highest.to(tl.int64), 0)
                else:
                    tl.store(_rows(state, u), chosen, inside[:, None])
            tl.debug_barrier()  # the next colour reads what other threads wrote
    if MEASURES:
        tl.store(totals + block * _LANES + tl.arange(0, _LANES), total)
