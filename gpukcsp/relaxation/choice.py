"""Choosing a solver for the relaxation, and what each would need."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from gpukcsp.errors import InputError, one_of, whole_number
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Number
from gpukcsp.relaxation.pairwise.mixing import BYTES_PER_PAIRWISE_ENTRY, sweep_seconds
from gpukcsp.relaxation.paper import lowrank, scs
from gpukcsp.relaxation.paper.lowrank import BYTES_PER_LOW_RANK_ENTRY, step_overhead_seconds
from gpukcsp.relaxation.paper.objective import clause_step_seconds
from gpukcsp.relaxation.paper.program import BYTES_PER_PROGRAM_ENTRY
from gpukcsp.relaxation.paper.scs import BYTES_PER_SCS_ENTRY
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float64s, Int64s

SOLVERS = ("auto", "scs", "lowrank", "pairwise", "none")
SECONDS_PER_PAIR = 6e-7  # to lay out the pairwise program
SECONDS_PER_CLAUSE_ENTRY = 3e-7  # to lay out the paper's
BYTES_PER_PAIR = 200


@dataclass(frozen=True)
class SolverOptions:
    sdp: str
    rank: int | None
    seed: int
    device: torch.device
    threads: int
    needs_clause_values: bool = False  # "auto" then keeps to the paper's program
    bound_to_beat: Number = math.inf  # as a gain: stop as soon as it is clear that this cannot be done

    def checked(self, problem: Problem) -> "SolverOptions":
        """Refuse what cannot work before anything large is allocated."""
        one_of("relaxation solver", self.sdp, SOLVERS)
        if self.sdp == "scs":
            scs.require_room(problem.literal_count)
        if self.rank is None:
            return self
        rank = whole_number("the rank", self.rank, 1)
        if self.sdp in ("scs", "none"):
            raise InputError(f"--rank is for the lowrank and pairwise solvers, not for {self.sdp}")
        least = min(2, problem.largest_domain) if self.solver_for(problem) == "pairwise" else problem.largest_domain
        return replace(self, rank=lowrank.checked_rank(rank, least, problem.literal_count))

    def solver_for(self, problem: Problem) -> str:
        if self.sdp != "auto":
            return self.sdp
        return "pairwise" if problem.clauses.longest <= 2 and not self.needs_clause_values else "lowrank"


def _reduced_sizes(problem: Problem) -> tuple[Float64s, Int64s]:
    """Without making the reduction: about how many conjunctions each clause stands for there, and their width."""
    clauses = problem.clauses
    widths = clauses.reduce(np.add, problem.sizes[problem.variable_of])
    # A clause that is worse than its default brings up to `width − length` prefixes, shared with its siblings.
    worse = (problem.listed.gain < problem.default.gain[clauses.constraint]) | problem.listed.forbidden
    siblings = np.diff(problem.first_clause)[clauses.constraint]
    return 1 + worse * (widths - clauses.lengths) / 3 / np.sqrt(siblings), widths


def memory_estimates(problem: Problem) -> dict[str, float]:
    """Rough bytes for each solver that suits the problem, at the rank that it would start from."""
    counts, widths = _reduced_sizes(problem)
    literals, rank = problem.literal_count, max(costs.FIRST_RANK, problem.largest_domain)
    program = 2 * BYTES_PER_PROGRAM_ENTRY * float(counts @ widths)  # the certificate has a copy
    estimates = {
        "none": 0.0,
        "lowrank": program + BYTES_PER_LOW_RANK_ENTRY * literals * rank,
        "scs": BYTES_PER_SCS_ENTRY * (literals**2 + float(counts @ np.square(widths, dtype=float))),
    }
    if problem.clauses.longest <= 2:
        vectors = BYTES_PER_PAIRWISE_ENTRY * costs.FIRST_RANK * literals
        estimates["pairwise"] = BYTES_PER_PAIR * len(problem.clauses) + vectors
    return estimates


def useful_seconds(problem: Problem, solver: str, rank: int | None = None) -> float:
    """A model of the least time in which a solver gives something of use."""
    pairs, literals = len(problem.clauses), problem.literal_count
    if solver == "pairwise":
        sweep = sweep_seconds(2 * pairs, literals, rank or costs.USEFUL_RANK)
        return SECONDS_PER_PAIR * pairs + costs.USEFUL_STEPS * sweep
    rank = rank or max(costs.USEFUL_RANK, problem.largest_domain)
    counts, widths = _reduced_sizes(problem)
    distinct, inverse = np.unique(widths, return_inverse=True)
    step = sum(
        clause_step_seconds(count, float(width), rank)
        for count, width in zip(np.bincount(inverse, counts), distinct, strict=True)
    )
    step += step_overhead_seconds(literals, rank, problem.largest_domain)
    return SECONDS_PER_CLAUSE_ENTRY * float(counts @ widths) + costs.USEFUL_STEPS * step
