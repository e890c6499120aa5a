"""The blocks of spins on which several parents agree, and the problem of which blocks to flip."""

from typing import NamedTuple

import numpy as np

from gpukcsp.layouts.spins import Links, SpinGraph
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.runtime.compiled.jit import helper, kernel
from gpukcsp.scheduling.task import Found

_UNSEEN = -1


class Coarsening(NamedTuple):
    """The coarse graph has a spin for each block, which says whether to flip that block of the first parent."""

    graph: SpinGraph
    block_of: Int32s  # per variable


class CoarseningScratch(NamedTuple):
    """Each array has an entry for each variable."""

    pattern: Int32s  # a bit for each parent that differs from the first
    members: Int32s  # block by block
    place: Int64s  # of a block's link from the block that is being summed


def coarsened(graph: SpinGraph, parents: list[Found]) -> Coarsening:
    """There may be up to 31 parents."""
    count, (start, partners, weights) = len(graph.bias), graph.links
    scratch = CoarseningScratch(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, np.int64))
    links = Links(np.empty_like(start), np.empty_like(partners), np.empty_like(weights))
    bias, block_of = np.empty(count, np.int64), np.empty(count, np.int32)
    values = np.array([parent.values for parent in parents], np.int32)
    blocks = _coarsen(graph.links, graph.bias, values, scratch, block_of, links, bias)
    used = links.start[blocks]
    coarse = Links(links.start[: blocks + 1], links.partners[:used], links.weights[:used])
    return Coarsening(SpinGraph(coarse, bias[:blocks], parents[0].key), block_of)


@helper
def _label_blocks(links: Links, parents: Int32s, scratch: CoarseningScratch, block_of: Int32s) -> int:
    """Find the connected sets of equal pattern, breadth first, and return their number."""
    pattern, members, place = scratch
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
            for at in range(links.start[u], links.start[u + 1]):
                v = links.partners[at]
                if block_of[v] == _UNSEEN and pattern[v] == pattern[u]:
                    members[reached], block_of[v] = v, blocks
                    reached += 1
        blocks += 1
    return blocks


@kernel
def _coarsen(
    links: Links,
    bias: Int64s,
    parents: Int32s,
    scratch: CoarseningScratch,
    block_of: Int32s,
    coarse: Links,
    coarse_bias: Int64s,
) -> int:
    blocks = _label_blocks(links, parents, scratch, block_of)
    first, members, place = parents[0], scratch.members, scratch.place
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
