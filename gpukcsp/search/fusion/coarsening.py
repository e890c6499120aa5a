"""The blocks of spins on which several parents agree, and the problem of which blocks to flip."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from gpukcsp.layouts.spins import Links, SpinGraph, doubled_gain
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.runtime.compiled.jit import helper, kernel
from gpukcsp.scheduling.task import Found

_UNSEEN = -1
_WEAK = 16  # a coupling so many times below its spin's strongest joins no block


class Coarsening(NamedTuple):
    """The coarse graph has a spin for each block, which says whether to flip that block of the first parent."""

    graph: SpinGraph
    block_of: Int32s  # per variable


class CoarseningScratch(NamedTuple):
    """Most arrays have an entry for each variable. The last three take the result."""

    pattern: Int32s  # a bit for each parent that differs from the first
    members: Int32s  # block by block
    place: Int64s  # of a block's link from the block that is being summed
    pair: Int32s  # twice as long, for two parents
    block_of: Int32s
    links: Links
    bias: Int64s


class Coarsener:
    """It works on one graph, or on any that is no larger."""

    def __init__(self, graph: SpinGraph) -> None:
        count, (start, partners, weights) = len(graph.bias), graph.links
        self._scratch = CoarseningScratch(
            pattern=np.empty(count, np.int32),
            members=np.empty(count, np.int32),
            place=np.empty(count, np.int64),
            pair=np.empty(2 * count, np.int32),
            block_of=np.empty(count, np.int32),
            links=Links(np.empty_like(start), np.empty_like(partners), np.empty_like(weights)),
            bias=np.empty(count, np.int64),
        )

    def coarsened(self, graph: SpinGraph, parents: Int32s, first_key: int) -> Coarsening:
        """parents: [up to 31, variables]."""
        scratch = self._scratch
        blocks = _coarsen(graph.links, graph.bias, parents, scratch)
        start, partners, weights = scratch.links
        links = Links(start[: blocks + 1].copy(), partners[: start[blocks]].copy(), weights[: start[blocks]].copy())
        return Coarsening(
            SpinGraph(links, scratch.bias[:blocks].copy(), first_key), scratch.block_of[: len(graph.bias)].copy()
        )

    def child(self, coarsening: Coarsening, first_parent: Int32s, flips: Int32s) -> Found:
        """Flip these blocks of the first parent, but only in the connected patches where that gains."""
        (graph, block_of), values = coarsening, np.empty_like(first_parent)
        pair = self._scratch.pair[: 2 * len(flips)].reshape(2, -1)
        gain = _flip_winning_patches(
            graph.links, graph.bias, flips, pair, self._scratch, block_of, first_parent, values
        )
        return Found(graph.constant + gain, values)


@helper
def _label_blocks(links: Links, parents: Int32s, scratch: CoarseningScratch) -> int:
    """Find the sets of equal pattern that strong couplings connect, breadth first, and return their number."""
    pattern, members, place, block_of = (
        scratch.pattern[: parents.shape[1]],
        scratch.members,
        scratch.place,
        scratch.block_of,
    )
    for u in range(len(pattern)):
        pattern[u], block_of[u], place[u] = 0, _UNSEEN, _UNSEEN
    for parent in range(1, len(parents)):
        for u in range(len(pattern)):
            pattern[u] |= (parents[parent, u] ^ parents[0, u]) << parent
    blocks = reached = visited = 0
    for root in range(len(pattern)):
        if block_of[root] != _UNSEEN:
            continue
        members[reached], block_of[root] = root, blocks
        reached += 1
        while visited < reached:
            u = members[visited]
            visited += 1
            strongest = 0
            for at in range(uint64(links.start[u]), uint64(links.start[u + 1])):
                strongest = max(strongest, abs(links.weights[at]))
            for at in range(uint64(links.start[u]), uint64(links.start[u + 1])):
                v = links.partners[at]
                if block_of[v] == _UNSEEN and pattern[v] == pattern[u] and abs(links.weights[at]) > strongest // _WEAK:
                    members[reached], block_of[v] = v, blocks
                    reached += 1
        blocks += 1
    return blocks


@kernel
def _coarsen(links: Links, bias: Int64s, parents: Int32s, scratch: CoarseningScratch) -> int:
    blocks = _label_blocks(links, parents, scratch)
    first, members, place = parents[0], scratch.members[: len(bias)], scratch.place
    block_of, coarse, coarse_bias = scratch.block_of, scratch.links, scratch.bias
    member = end = 0
    for block in range(blocks):
        begin = coarse.start[block] = end
        gain = 0  # from flipping this block alone
        while member < len(members) and block_of[members[member]] == block:
            u = members[member]
            member += 1
            sign = 1 - 2 * first[u]
            gain += sign * bias[u]
            for at in range(links.start[u], links.start[u + 1]):
                v, weight = links.partners[at], sign * links.weights[at]
                other, coupling = block_of[v], weight * (1 - 2 * first[v])
                gain += weight * first[v]
                if other == block:
                    gain += coupling * (u < v)
                    continue
                if place[other] == _UNSEEN:
                    place[other], coarse.partners[end], coarse.weights[end] = end, other, 0
                    end += 1
                coarse.weights[place[other]] += coupling
        coarse_bias[block], written, end = gain, end, begin
        for at in range(begin, written):
            place[coarse.partners[at]] = _UNSEEN
            if coarse.weights[at]:
                coarse.partners[end], coarse.weights[end] = coarse.partners[at], coarse.weights[at]
                end += 1
    coarse.start[blocks] = end
    return blocks


@kernel
def _flip_winning_patches(
    links: Links,
    bias: Int64s,
    flips: Int32s,
    pair: Int32s,
    scratch: CoarseningScratch,
    block_of: Int32s,
    parent: Int32s,
    child: Int32s,
) -> int:
    """From the better of these flips and none, turn whole patches of equal flips while that gains. Returns the gain."""
    gain = doubled_gain(links, bias, flips) // 2
    better = 0 if gain >= 0 else 1
    for block in range(len(flips)):
        pair[better, block], pair[1 - better, block] = flips[block], 0
    patches = _coarsen(links, bias, pair, scratch)
    between, field, turned = scratch.links, scratch.bias, scratch.members[:patches]
    for patch in range(patches):
        turned[patch] = 0
    gain, moved = max(gain, 0), True
    while moved:
        moved = False
        for patch in range(patches):
            sign = 1 - 2 * turned[patch]
            if sign * field[patch] > 0:
                turned[patch], moved = 1 - turned[patch], True
                gain += sign * field[patch]
                for at in range(between.start[patch], between.start[patch + 1]):
                    field[between.partners[at]] += sign * between.weights[at]
    for u in range(len(parent)):
        child[u] = parent[u] ^ pair[0, block_of[u]] ^ turned[scratch.block_of[block_of[u]]]
    return gain
