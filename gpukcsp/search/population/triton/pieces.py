"""Shares the terms of a general sweep out among the rows of a GPU's tiles.

A dense problem has few variables of each colour, and a hub has far more terms than its neighbours, so a row for each
variable would leave most rows idle. A row takes a *piece* instead: some adjacent terms, or tables, of one literal.
It leaves their gain in the piece's *slot*. A literal's slots are adjacent, and the next stage uses them again.
"""

from typing import NamedTuple

import numpy as np

from gpukcsp.layouts.terms import Terms
from gpukcsp.runtime.arrays import Int64s, owners_of, parts_needed, positions_in, starts_of
from gpukcsp.search.population.triton.common import Tiling

_TABLES = 0  # the kind of a piece of tables; a piece of terms has a kind from 1, which rises with their length
_KINDS = 64


class _Runs(NamedTuple):
    """For each literal, its tables, and its terms of each kind."""

    literal: Int64s
    kind: Int64s
    first: Int64s  # term or table
    length: Int64s


class Pieces(NamedTuple):
    """They are in the order of their tiles. A tile's pieces have one stage and one kind, and about one size."""

    literal: Int64s
    first: Int64s  # term or table
    length: Int64s
    slot: Int64s
    longest_rest: Int64s  # 0 for tables
    tiling: Tiling
    first_tile: Int64s  # of each stage
    first_slot: Int64s  # of each literal
    slot_count: Int64s


def _runs(terms: Terms, reads: int) -> _Runs:
    """A literal's terms rise in length. Those of one kind need within a factor of two as many rounds of `reads`."""
    first_term, first_table = terms.conjunctions.first_term, terms.tables.first_table
    kinds = 1 + np.ceil(np.log2(parts_needed(terms.conjunctions.rest_length, reads))).astype(np.int64)
    owners = owners_of(np.diff(first_term))
    starts = np.flatnonzero((np.diff(owners, prepend=-1) != 0) | (np.diff(kinds, prepend=-1) != 0))
    of_terms = _Runs(owners[starts].astype(np.int64), kinds[starts], starts, np.diff(starts, append=len(kinds)))
    tabled = np.flatnonzero(np.diff(first_table)[terms.variable_of])
    variables = terms.variable_of[tabled]
    of_tables = _Runs(tabled, np.full(len(tabled), _TABLES), first_table[variables], np.diff(first_table)[variables])
    return _Runs(*map(np.concatenate, zip(of_terms, of_tables, strict=True)))


def _piece_counts(runs: _Runs, batch: Int64s, rows: int) -> Int64s:
    """Cut a batch of few runs so that it fills one tile. In a large batch, only the longest runs are cut."""
    number = np.unique(batch, return_inverse=True)[1]
    spare_rows = np.maximum(rows - np.bincount(number), rows // 2)
    longest = np.ceil(np.bincount(number, runs.length) / spare_rows).astype(np.int64)
    return parts_needed(runs.length, longest[number])


def pieces_of(terms: Terms, stage_of_literal: Int64s, stages: int, rows: int, reads: int) -> Pieces:
    runs = _runs(terms, reads)
    batch_of_run = stage_of_literal[runs.literal] * _KINDS + runs.kind
    counts = _piece_counts(runs, batch_of_run, rows)
    run, place = owners_of(counts), positions_in(counts)
    first, end = (runs.first[run] + runs.length[run] * at // counts[run] for at in (place, place + 1))
    literal, batch = runs.literal[run], batch_of_run[run]

    stage = stage_of_literal[literal]
    by_literal, slot = np.lexsort((literal, stage)), np.empty(len(run), np.int64)
    slot[by_literal] = positions_in(np.bincount(stage, minlength=stages))
    first_slot = np.full(len(stage_of_literal), len(run))
    np.minimum.at(first_slot, literal, slot)

    longest_rest, has_terms = np.zeros(len(run), np.int64), runs.kind[run] != _TABLES
    longest_rest[has_terms] = terms.conjunctions.rest_length[end[has_terms] - 1]

    order = np.lexsort((end - first, batch))
    batches, sizes = np.unique(batch, return_counts=True)
    tiling = Tiling(starts_of(sizes), rows)
    return Pieces(
        literal=literal[order],
        first=first[order],
        length=(end - first)[order],
        slot=slot[order],
        longest_rest=longest_rest[order],
        tiling=tiling,
        first_tile=tiling.first_tile[np.searchsorted(batches, np.arange(stages + 1) * _KINDS)],
        first_slot=first_slot,
        slot_count=np.bincount(literal, minlength=len(stage_of_literal)),
    )
