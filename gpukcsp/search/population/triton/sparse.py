"""The sweep of sparse spins: a tile of variables of one colour at a time."""

from collections.abc import Mapping

import numpy as np
import torch
import triton
import triton.language as tl

from gpukcsp.runtime.arrays import parts_needed
from gpukcsp.search.population.model import SpinModel
from gpukcsp.search.population.triton.common import (
    LANES,
    RANGES,
    Layout,
    Tiling,
    add_to_totals,
    noise_at,
    rows_at,
    span_of,
    stages_of,
    tile_items,
)

_STAGE_LINKS = 2**16  # so that a launch can end after a short time


def sparse_layout(model: SpinModel, tile: Mapping[str, int]) -> Layout:
    (start, partners, weights), order = model.links, model.visits.order
    degrees = np.diff(start)[order]
    tiling = Tiling(stages_of(model.visits, (degrees + tile["LINKS"]) / _STAGE_LINKS), tile["TILE"])
    highest_degree = tiling.largest(degrees)
    narrow = {
        "first_tile": tiling.first_tile,
        "first_visit": tiling.first_item,
        "highest_degree": highest_degree,
        "order": order,
        "partners": partners,
        "couplings": weights,
        "bias": model.bias,
    }
    return Layout(
        sweep_sparse_spins,
        {"link_start": start.astype(np.int64), **{name: array.astype(np.int32) for name, array in narrow.items()}},
        {"variables": len(order), **tile},
        stage_steps=tiling.totals(7 + 2 * parts_needed(highest_degree, tile["LINKS"])),
        state_type=torch.int8,
    )


@triton.jit(do_not_specialize=[*RANGES, "variables"])
def sweep_sparse_spins(
    state: tl.tensor,
    totals: tl.tensor,
    table: tl.tensor,
    keys: tl.tensor,
    sweeps: tl.tensor,
    first_sweep: tl.tensor,
    end_sweep: tl.tensor,
    first_stage: tl.tensor,
    end_stage: tl.tensor,
    first_tile: tl.tensor,
    first_visit: tl.tensor,
    highest_degree: tl.tensor,
    order: tl.tensor,
    link_start: tl.tensor,
    partners: tl.tensor,
    couplings: tl.tensor,
    bias: tl.tensor,
    variables: tl.tensor,
    TILE: tl.constexpr,
    LINKS: tl.constexpr,
    MEASURES: tl.constexpr,
) -> None:
    """Links are read LINKS at a time, so that their loads overlap."""
    block = tl.program_id(0).to(tl.int64)
    state += block * variables * LANES
    doubled = tl.zeros((LANES,), tl.int64)
    for sweep in range(first_sweep, end_sweep):
        key = tl.load(keys + block * sweeps + sweep)
        for stage in range(first_stage, end_stage):
            for tile in range(tl.load(first_tile + stage), tl.load(first_tile + stage + 1)):
                visits, inside = tile_items(first_visit, tile, TILE)
                u = tl.load(order + visits, inside, 0)
                begin, degree = span_of(link_start, u, inside)
                alone = tl.load(bias + u, inside, 0)[:, None]
                field = alone + tl.zeros((TILE, LANES), tl.int32)
                for first_link in range(0, tl.load(highest_degree + tile), LINKS):
                    for link in tl.static_range(LINKS):
                        exists, at = link < degree - first_link, begin + first_link + link
                        spins = tl.load(rows_at(state, tl.load(partners + at, exists, 0)), exists[:, None], 0)
                        field += tl.load(couplings + at, exists, 0)[:, None] * spins.to(tl.uint8).to(tl.int32)
                own = tl.load(rows_at(state, u), inside[:, None], 0).to(tl.int32)
                if MEASURES:
                    doubled += tl.sum((own * (field + alone)).to(tl.int64), 0)
                else:
                    flips = (1 - 2 * own) * field > noise_at(table, key, u)
                    tl.store(rows_at(state, u), tl.where(flips, 1 - own, own).to(tl.int8), inside[:, None])
            tl.debug_barrier()  # the next stage reads what other threads wrote
    if MEASURES:
        add_to_totals(totals, doubled)
