"""The Booleans that took part in recent conflicts, in a heap (VSIDS)."""

from typing import NamedTuple

import numpy as np
from numba import int64

from gpukcsp.runtime.arrays import Float64s, Int32s, Int64s, UInt32s
from gpukcsp.runtime.compiled.jit import helper, inlined

_OUTSIDE = -1
_LARGEST = 1e100


class Activities(NamedTuple):
    activity: Float64s  # per Boolean; one with none is never in the heap
    heap: UInt32s
    place: Int32s  # per Boolean
    size: Int64s  # one entry, as is the next
    increment: Float64s


def no_activities(count: int) -> Activities:
    place = np.full(count, _OUTSIDE, np.int32)
    return Activities(np.zeros(count), np.zeros(count, np.uint32), place, np.zeros(1, np.int64), np.ones(1))


@inlined
def _sift_up(boolean: int, at: int, order: Activities) -> None:
    activity, heap, place = order.activity, order.heap, order.place
    while at > 0 and activity[heap[(at - 1) >> 1]] < activity[boolean]:
        heap[at] = heap[(at - 1) >> 1]
        place[heap[at]], at = at, (at - 1) >> 1
    heap[at], place[boolean] = boolean, at


@inlined
def put_back(boolean: int, order: Activities) -> None:
    if order.place[boolean] == _OUTSIDE and order.activity[boolean] > 0:
        order.size[0] += 1
        _sift_up(boolean, order.size[0] - 1, order)


@inlined
def pop_most_active(order: Activities) -> int:
    activity, heap, place = order.activity, order.heap, order.place
    order.size[0] -= 1
    size, at = order.size[0], 0
    top, last = heap[0], heap[size]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and activity[heap[child + 1]] > activity[heap[child]]
        if activity[heap[child]] <= activity[last]:
            break
        heap[at] = heap[child]
        place[heap[at]], at = at, child
    heap[at], place[last] = last, at
    place[top] = _OUTSIDE
    return int64(top)


@inlined
def bump(boolean: int, order: Activities) -> None:
    order.activity[boolean] += order.increment[0]
    if order.place[boolean] != _OUTSIDE:
        _sift_up(boolean, int64(order.place[boolean]), order)


@helper
def decay(factor: float, order: Activities) -> None:
    order.increment[0] /= factor
    if order.increment[0] > _LARGEST:
        order.increment[0] /= _LARGEST
        for boolean in range(len(order.activity)):
            order.activity[boolean] /= _LARGEST


@helper
def forget_activities(order: Activities) -> None:
    order.size[0], order.increment[0] = 0, 1.0
    for boolean in range(len(order.activity)):
        order.activity[boolean], order.place[boolean] = 0.0, _OUTSIDE
