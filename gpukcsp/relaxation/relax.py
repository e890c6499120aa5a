"""Choosing a solver for the relaxation, and running it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from gpukcsp.errors import InputError, checked_seed, first_line, one_of, whole_number
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import float_above
from gpukcsp.relaxation.model import Relaxation, relaxation_of
from gpukcsp.relaxation.pairwise import mixing
from gpukcsp.relaxation.pairwise.program import solve_pairwise
from gpukcsp.relaxation.paper import lowrank, objective, scs
from gpukcsp.relaxation.paper.program import Program, Solution
from gpukcsp.runtime.arrays import Array
from gpukcsp.runtime.budget import Budget, Effort, OutOfTime, clock
from gpukcsp.runtime.devices import CPU, choose_device
from gpukcsp.runtime.limits import TooLarge, is_out_of_memory
from gpukcsp.runtime.progress import Progress
from gpukcsp.runtime.threads import Pool, single_threaded_libraries, thread_count

SOLVERS = ("auto", "scs", "lowrank", "pairwise", "none")
_MOST_UNTIMED_SECONDS = 60.0
_USEFUL_STEPS = 20  # of the low-rank solver; with fewer, neither the vectors nor the bound beat none at all
_USEFUL_SWEEPS = 20
_GPU_STEP_SECONDS = 4e-3  # modelled, for a step's 200 operations and 20 waits, however small the problem
_HOPED_GPU_SPEED_UP = 4


@dataclass(frozen=True)
class SolverOptions:
    sdp: str
    rank: int | None
    seed: int
    device: torch.device
    threads: int
    needs_clause_values: bool = False  # "auto" then keeps to the paper's program
    for_bound: bool = False  # stop as soon as it is clear that the trivial bound cannot be beaten

    def check(self, problem: Problem) -> None:
        """Refuse what cannot work before anything large is allocated."""
        one_of("relaxation solver", self.sdp, SOLVERS)
        if self.sdp == "scs":
            scs.require_room(problem.literal_count)
        if self.rank is not None:
            rank = whole_number("the rank", self.rank, 1)
            if self.sdp in ("scs", "none"):
                raise InputError(f"--rank is for the lowrank and pairwise solvers, not for {self.sdp}")
            least = 2 if _solver_for(problem, self) == "pairwise" else problem.largest_domain
            lowrank.checked_rank(rank, min(least, problem.largest_domain), problem.literal_count)


def relax(
    problem: Problem,
    *,
    sdp: str = "auto",
    rank: int | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    device: str | torch.device = "auto",
    threads: int | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Relaxation:
    """Solve a semidefinite relaxation of the problem, and prove a bound on its optimum.

    sdp: "lowrank" or "scs" for the paper's program, "pairwise" for constraints on at most two variables, "none" for
        the trivial bound, or "auto".
    rank: the dimension of the vectors; by default it follows the problem's size and the time.
    time_limit: seconds. Without one the work is fixed, so that the same seed gives the same relaxation.
    device: auto, cpu, cuda[:N] or mps.
    callback: as for `solve`.
    """
    budget = Budget.of(time_limit)
    warnings: list[str] = []
    chosen = choose_device(device, "auto", warnings.append)
    options = SolverOptions(sdp, rank, checked_seed(seed), chosen, thread_count(threads))
    began, bounds = clock.now(), list[float]()

    def poll() -> None:
        bound = problem.signed(bounds[-1]) if bounds else None
        if callback and callback(Progress("relax", clock.now() - began, bound=bound, compiling=clock.paused)):
            budget.stop.set()

    relaxation = relax_within(problem, options, budget, thoroughness=10, report=bounds.append, poll=poll)
    return replace(relaxation, warnings=(*warnings, *relaxation.warnings))


def relax_within(
    problem: Problem,
    options: SolverOptions,
    budget: Budget,
    thoroughness: float,
    share: float = 1.0,
    report: Callable[[float], None] = lambda bound: None,
    poll: Callable[[], None] = lambda: None,
) -> Relaxation:
    """Aim to take this share of the budget. `report` hears each new bound, as a gain.

    With no deadline, the work is fixed by the problem's size and `thoroughness`.
    """
    options.check(problem)
    options = replace(options, rank=None if options.rank is None else int(options.rank))
    own = budget.share(share)
    try:
        with single_threaded_libraries():
            return budget.guard(lambda: _relax(problem, options, own, thoroughness, report), poll)
    except OutOfTime:
        cause = "was stopped" if budget.stop.is_set() else "ran out of time"
        return no_relaxation(problem, f"the relaxation {cause} before it had a result")


def no_relaxation(problem: Problem, reason: str | None = None) -> Relaxation:
    """Independent vectors of equal length, which every scheme rounds as a random assignment, and the trivial bound."""
    slack = 1 / np.sqrt(problem.sizes[problem.variable_of])
    solution = Solution(np.zeros((len(slack), 0)), slack, None, None, float_above(problem.trivial_gain_bound))
    return relaxation_of(problem, "none", solution, (f"{reason}; the bound is the trivial one",) if reason else ())


def _solver_for(problem: Problem, options: SolverOptions) -> str:
    if options.sdp != "auto":
        return options.sdp
    return "pairwise" if problem.clauses.longest <= 2 and not options.needs_clause_values else "lowrank"


def _relax(
    problem: Problem, options: SolverOptions, budget: Budget, thoroughness: float, report: Callable[[float], None]
) -> Relaxation:
    solver = _solver_for(problem, options)
    if solver == "none":
        return no_relaxation(problem)
    needed = useful_seconds(problem, solver, options.rank)
    effort = Effort(budget, min(_MOST_UNTIMED_SECONDS, thoroughness * (0.5 + 25 * needed)))
    if budget.timed and solver == "lowrank" and options.device.type == "cuda":
        needed /= _HOPED_GPU_SPEED_UP
    if options.sdp == "auto" and needed > max(effort.seconds, 0.1):
        return no_relaxation(
            problem, f"skipped the relaxation, which needs about {needed:.2g} s to pay and has {effort.seconds:.2g} s"
        )
    warnings: list[str] = []
    try:
        solution = _solve(problem, solver, options, effort, report, warnings.append)
    except TooLarge as error:
        if options.sdp != "auto":
            raise
        return no_relaxation(problem, f"skipped the relaxation: {error}")
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return no_relaxation(problem, f"memory ran out in the relaxation: {first_line(error)}")
    return relaxation_of(problem, solver, solution, tuple(warnings))


def _reduced_sizes(problem: Problem) -> tuple[Array, Array]:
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
    rank = max(32, problem.largest_domain)
    estimates = {
        "none": 0.0,
        "lowrank": 100 * float(counts @ widths) + lowrank.BYTES_PER_ENTRY * problem.literal_count * rank,
        "scs": scs.BYTES_PER_ENTRY * (problem.literal_count**2 + float(counts @ np.square(widths, dtype=float))),
    }
    if problem.clauses.longest <= 2:
        estimates["pairwise"] = 200.0 * len(problem.clauses) + 60 * 32 * problem.literal_count
    return estimates


def useful_seconds(problem: Problem, solver: str, rank: int | None = None) -> float:
    """A model of the least time in which a solver gives something of use."""
    clauses, literals = problem.clauses, problem.literal_count
    if solver == "pairwise":
        return 6e-7 * len(clauses) + _USEFUL_SWEEPS * mixing.sweep_seconds(2 * len(clauses), literals, rank or 16)
    rank = rank or max(16, problem.largest_domain)
    counts, widths = _reduced_sizes(problem)
    distinct, inverse = np.unique(widths, return_inverse=True)
    step = sum(
        objective.step_seconds(count, float(width), rank)
        for count, width in zip(np.bincount(inverse, counts), distinct, strict=True)
    )
    return 3e-7 * float(counts @ widths) + _USEFUL_STEPS * (
        step + lowrank.overhead_seconds(literals, rank, problem.largest_domain)
    )


def _solve(
    problem: Problem,
    solver: str,
    options: SolverOptions,
    effort: Effort,
    report: Callable[[float], None],
    warn: Callable[[str], None],
) -> Solution:
    rank = options.rank
    ceiling = problem.trivial_gain_bound if options.for_bound else math.inf
    if solver == "pairwise":
        return solve_pairwise(problem, rank, effort, options.seed, report, ceiling)
    program = Program(problem)
    if not program.groups:
        idle = no_relaxation(problem)
        return Solution(
            np.zeros((problem.literal_count, rank or 0)),
            idle._slack,
            np.zeros(0),
            program.scale.gain(0),
            program.scale.gain_bound(0),
        )
    effort.budget.check()
    with Pool(options.threads) as pool:
        if solver == "scs":
            return scs.solve_scs(program, pool, effort, options.seed)
        # On MPS, triangular solves go one matrix at a time, so only a CUDA or ROCm GPU can be faster than the CPU.
        if options.device.type == "cuda" and useful_seconds(problem, solver, rank) > _USEFUL_STEPS * _GPU_STEP_SECONDS:
            try:
                on_gpu = lowrank.LowRank(program, options.device, pool, effort, options.seed)
                if effort.budget.timed:
                    on_gpu.measure_pace()
                if on_gpu.pace <= 1:
                    return on_gpu.solve(rank, report, warn, ceiling)
            except RuntimeError as error:
                warn(f"the relaxation moved to the CPU, since {options.device} failed: {first_line(error)}")
        return lowrank.LowRank(program, CPU, pool, effort, options.seed).solve(rank, report, warn, ceiling)
