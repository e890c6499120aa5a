"""The paper's relaxation by cvxpy and SCS, for small problems.

SCS runs in a child process: it swallows Ctrl-C, and neither its set-up nor cvxpy's can be stopped from outside.
"""

import contextlib
import time
from functools import partial

import numpy as np
import torch

from gpukcsp.relaxation.paper.certificate import Multipliers
from gpukcsp.relaxation.paper.lowrank import TOLERANCE, LowRank
from gpukcsp.relaxation.paper.program import Program, Solution
from gpukcsp.relaxation.paper.scs_model import Answer, Request, solve_as_child
from gpukcsp.runtime.arrays import Float64s
from gpukcsp.runtime.budget import Budget, Effort
from gpukcsp.runtime.children import reports_of_child
from gpukcsp.runtime.limits import require_memory
from gpukcsp.runtime.threads import Pool

SCS_SHARE = 0.9  # the rest is for repairing and certifying its answer
SCS_ITERATIONS = 5000
BYTES_PER_SCS_ENTRY = 1500  # of the semidefinite blocks: cvxpy's model and SCS's factorisation


def require_room(literal_count: int, block_entries: float = 0) -> None:
    needed = BYTES_PER_SCS_ENTRY * (float(literal_count) ** 2 + block_entries)
    require_memory(needed, "SCS on this problem", "use --sdp lowrank")


def solve_scs(program: Program, pool: Pool, effort: Effort, seed: int, iterations: int = SCS_ITERATIONS) -> Solution:
    problem, budget = program.problem, effort.budget
    require_room(problem.literal_count, sum(float(group.rows.size) * group.rows.shape[1] for group in program.groups))
    deadline = time.time() + SCS_SHARE * budget.remaining() if budget.timed else None
    groups = [(group.rows, group.wanted, group.weights) for group in program.groups]
    answer = _ask_child(Request(problem.sizes, groups, iterations, deadline), budget)

    # The low-rank solver's tools repair the vectors, value them and certify; it takes no steps here.
    tools = LowRank(program, torch.device("cpu"), pool, effort, seed)
    rows = _factor(np.eye(problem.literal_count) if answer is None else answer.gram, problem.largest_domain)
    point = tools.manifold.nearby(torch.from_numpy(np.c_[rows, np.full(len(rows), 1e-9)]))
    states = [tools.evaluate(point, 10.0**-power, Budget()) for power in range(1, 8)]
    best = max(states, key=lambda state: state.value)
    if answer is not None:
        mixes = [
            np.einsum("cij,cj->ci", np.reshape(dual, (*group.rows.shape, -1)), group.wanted).ravel()
            for dual, group in zip(answer.clause_duals, program.groups, strict=True)
        ]
        tools.prove(Multipliers(np.concatenate(mixes), answer.blocks, answer.diagonal), best.value, tighten=False)
    if tools.bound > (1 + TOLERANCE) * best.value:
        tools.certify(best, tighten=True)
    return tools.solution(best)


def _factor(gram: Float64s, least_rank: int) -> Float64s:
    eigenvalues, vectors = np.linalg.eigh((gram + gram.T) / 2)
    rank = max(least_rank, int((eigenvalues > 1e-6 * eigenvalues[-1]).sum()))
    return vectors[:, -rank:] * np.sqrt(np.maximum(eigenvalues[-rank:], 0))


def _ask_child(request: Request, budget: Budget) -> Answer | None:
    with contextlib.closing(reports_of_child(partial(solve_as_child, request), budget)) as answers:
        return next(answers)
