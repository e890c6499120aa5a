"""A walker's present assignment and its best one, which is saved by copying only what changed."""

from typing import NamedTuple

import numpy as np

from gpukcsp.runtime.arrays import Bools, Int32s, Int64s, UInt32s
from gpukcsp.runtime.compiled.jit import inlined
from gpukcsp.scheduling.task import Found

KEY, BEST_KEY, _UNSAVED = range(3)  # the entries of `marks`


class Trace(NamedTuple):
    values: Int32s
    best_values: Int32s
    unsaved: UInt32s  # the variables that changed since the last save
    is_unsaved: Bools
    marks: Int64s


def new_trace(values: Int32s, key: int) -> Trace:
    count = len(values)
    return Trace(values, values.copy(), np.zeros(count, np.uint32), np.zeros(count, bool), np.array([key, key, 0]))


def best_of(trace: Trace) -> Found:
    return Found(int(trace.marks[BEST_KEY]), trace.best_values.copy())


@inlined
def set_value(variable: int, value: int, trace: Trace) -> None:
    trace.values[variable] = value
    if not trace.is_unsaved[variable]:
        trace.is_unsaved[variable] = True
        trace.unsaved[trace.marks[_UNSAVED]] = variable
        trace.marks[_UNSAVED] += 1


@inlined
def save_if_best(trace: Trace) -> None:
    marks = trace.marks
    if marks[KEY] > marks[BEST_KEY]:
        for at in range(marks[_UNSAVED]):
            variable = trace.unsaved[at]
            trace.best_values[variable] = trace.values[variable]
            trace.is_unsaved[variable] = False
        marks[BEST_KEY], marks[_UNSAVED] = marks[KEY], 0
