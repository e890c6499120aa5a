"""The per-clause-block program in cvxpy, solved by SCS. It runs in a child process of scs.py."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpukcsp.runtime.arrays import Bools, Float64s, Int32s, Int64s, owners_of


class Request(NamedTuple):
    sizes: Int64s
    groups: list[tuple[Int32s, Bools, Float64s]]  # rows, wanted, weights
    iterations: int
    deadline: float | None  # by time.time()


class Answer(NamedTuple):
    gram: Float64s
    blocks: Float64s  # this and the next as in certificate.Multipliers
    diagonal: Float64s
    clause_duals: list[Float64s]  # for each group


def solve_blocks(request: Request) -> Answer | None:
    """The Gram matrix and the dual values, as SCS left them; None if it left nothing."""
    import cvxpy as cp

    sizes = request.sizes
    order, variable_of = int(sizes.sum()), owners_of(sizes)
    gram = cp.Variable((order, order), PSD=True)
    flat = cp.vec(gram, order="C")
    membership = (variable_of == np.arange(len(sizes))[:, None]).astype(float)
    lengths = membership @ flat[np.arange(order) * (order + 1)] <= 1
    first, second = np.nonzero(np.triu(variable_of[:, None] == variable_of, 1))
    orthogonal = [flat[first * order + second] == 0] if len(first) else []
    blocks, objective = [], 0
    for rows, wanted, weights in request.groups:
        count, width = rows.shape
        values = cp.Variable(count)
        own = flat[(rows[:, :, None].astype(np.int64) * order + rows[:, None, :]).ravel()]
        outer = (wanted[:, :, None] & wanted[:, None, :]).ravel().astype(float)
        excess = own - cp.multiply(outer, values[np.repeat(np.arange(count), width * width)])
        blocks.append(cp.PSD(cp.reshape(excess, (count, width, width), order="C")))
        objective += weights @ values
    model = cp.Problem(cp.Maximize(objective), [lengths, *orthogonal, *blocks])
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        model.get_problem_data(cp.SCS)  # compiles the model, so that the time limit below covers only SCS
        options = {"max_iters": request.iterations, "eps_abs": 1e-4, "eps_rel": 1e-4}
        if request.deadline is not None:
            options["time_limit_secs"] = max(0.01, 0.8 * (request.deadline - time.time()))  # 0 would mean no limit
        model.solve(cp.SCS, **options)
    if gram.value is None or not np.isfinite(gram.value).all():
        return None
    multipliers = np.zeros((order, order))
    if orthogonal:
        multipliers[first, second] = multipliers[second, first] = orthogonal[0].dual_value / 2
    same_variable = variable_of[:, None] == variable_of
    clause_duals = [block.dual_value for block in blocks]
    return Answer(gram.value, multipliers[same_variable], np.atleast_1d(lengths.dual_value), clause_duals)


def solve_as_child(request: Request, report: Callable[[Answer | None], None]) -> None:
    report(solve_blocks(request))
