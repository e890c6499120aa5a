"""Fills the kernel cache for the search engines. A first run starts it on a spare core, beside its own compiling."""

import gc
import itertools

import numpy as np

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.generators import generate
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime.children import end_with_parent
from gpukcsp.scheduling.task import Found, TaskState
from gpukcsp.search.engines import Engines

_STEPS = 16  # enough for each engine to reach all its kernels


def compile_engines() -> None:
    problem, hidden = generate(variables=6, domain=3, arity=3, clauses=20, seed=0)
    landscape, start = Landscape(problem, rank(problem)), hidden.astype(np.int32)
    for name in (
        "fusion",
        "backtracking",
        "population",
        "weighting",
        "elimination",
    ):  # the run itself needs them in the opposite order
        state = TaskState([start], Found(landscape.key(start), start), [0])
        start_engine = Engines(landscape).prepare(name)
        assert start_engine is not None
        list(itertools.islice(start_engine(state), _STEPS))


if __name__ == "__main__":
    end_with_parent()
    gc.disable()
    compile_engines()
