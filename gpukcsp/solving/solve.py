"""`solve`: relax, round and polish within a time limit, and never lose the best answer.

This module imports no heavy library, so that an interrupt while they load still gets an answer.
"""

import contextlib
import math
import subprocess
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpukcsp.errors import InputError, checked_seed, one_of, real_number, shown, whole_number
from gpukcsp.problem.fixing import UNSET, Fixing, partial_indices
from gpukcsp.problem.model import Assignment, Problem, require_problem
from gpukcsp.rounding import SAMPLINGS
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget, OutOfTime, clock
from gpukcsp.runtime.children import ChildFailed, child_running
from gpukcsp.runtime.files import PathLike
from gpukcsp.runtime.libraries import load_blas_first
from gpukcsp.runtime.limits import MAX_TOP, memory_budget
from gpukcsp.runtime.progress import Callback
from gpukcsp.search import ENGINES
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.result import Result
from gpukcsp.solving.run import Run, Setup

if TYPE_CHECKING:
    import torch

    from gpukcsp.relaxation.model import Relaxation
    from gpukcsp.rounding.schemes import Scheme
    from gpukcsp.solving.job import Job

_LEAST_SEARCH_SHARE = 0.9  # of the time limit


def solve(
    problem: Problem,
    *,
    time_limit: float | None = None,
    samples: int | None = None,
    target: float | None = None,
    gap: float | None = None,
    seed: int | None = None,
    scheme: "Scheme" = "auto",
    sdp: str = "auto",
    rank: int | None = None,
    relaxation: "Relaxation | PathLike | None" = None,
    device: "str | torch.device" = "auto",
    backend: str = "auto",
    threads: int | None = None,
    polish: bool = True,
    top: int = 1,
    initial: Assignment | None = None,
    callback: Callback | None = None,
    distributed: bool = False,
    sampling: str = "auto",
    engines: str | Sequence[str] | None = None,
    fixed: Assignment | None = None,
) -> Result:
    """Find a good assignment, and prove how far from the optimum it can be.

    time_limit: seconds, not counting imports and one-time compilation; 10 if neither this nor `samples` is given.
    samples: roundings to draw. With no time limit all work is fixed, and the same seed gives the same result.
    target: stop as soon as the objective is this good.
    gap: stop as soon as the result's `gap` is at most this; 0.05 is 5%.
    scheme: as for `Rounder`, or adaptive, which rounds as `Rounder.adapt` does.
    backend, threads: as for `Rounder`. sdp, rank, device: as for `relax`.
    sampling: independent or paired, as for `Rounder`. auto is paired where the scheme is auto too and that pays.
    relaxation: a Relaxation, or the path of a saved one, to use in place of solving one.
    polish: False returns the best rounding as it is.
    engines: polish with these alone: population, annealing, fusion, elimination, weighting, propagation, backtracking,
        clauses or exchanges. Give a list, or names with commas between them.
    top: how many distinct assignments to keep in the result's `top`.
    initial: an assignment to start from, by names or as value indices; the result is never worse. It may name only some
        variables. Of equally good answers, the one that changes fewer of them is preferred.
    fixed: names and values of variables to hold. The bound and the status are then those of the restricted problem.
    callback: called on this thread with a `Progress`, at each stage and about 20 times a second; a true return
        value stops the run. Ctrl-C stops it too. Either way the best answer so far is returned.
    distributed: share the work among the processes of torch.distributed, which must all make this call.
    """
    require_problem(problem)
    target = None if target is None else real_number("the target", target)
    if isinstance(target, float) and math.isnan(target):
        raise InputError(f"the target must be a number, not {shown(target)}")
    gap = None if gap is None else real_number("the gap", gap)
    if gap is not None and not gap >= 0:
        raise InputError(f"the gap must be 0 or more, not {shown(gap)}")
    if scheme == "adaptive" and sampling == "paired":
        raise InputError("adaptive rounding draws independent samples, so --sampling paired does not go with it")
    options = SolveOptions(
        samples=None if samples is None else whole_number("the number of samples", samples, 1),
        seed=checked_seed(seed),
        scheme=scheme,
        sdp=sdp,
        rank=rank,
        relaxation=relaxation,
        device=device,
        backend=backend,
        threads=threads,
        distributed=distributed,
        sampling=one_of("sampling", sampling, SAMPLINGS),
        polish=bool(polish),
        top=whole_number("top", top, 1, MAX_TOP),
        engines=_checked_engines(engines, bool(polish)),
    )
    began = clock.now()
    budget = Budget.of(costs.DEFAULT_SECONDS if time_limit is None and samples is None else time_limit)
    closing_seconds = costs.answer_seconds(problem.entry_count)  # the answer is scored again at the end
    budget = budget.within(max(budget.remaining() - closing_seconds, _LEAST_SEARCH_SHARE * budget.remaining()))
    fixing = Fixing(problem, partial_indices(problem, fixed))
    if relaxation is not None and fixing.problem is not problem:
        raise InputError("a given relaxation is of the whole problem, so --relaxation does not go with --fixed")
    given = partial_indices(problem, initial)
    start = fixing.narrowed(given) if (given != UNSET).any() else None
    incumbent = Incumbent(fixing.problem.with_hidden, options.top, target, began, gap, start)
    run = Run(incumbent, options, budget, began, callback)
    if start is not None:
        run.starts = [np.maximum(start, 0)]
        incumbent.offer(run.starts[0], "initial")
    try:
        _start_and_solve(problem, fixing.problem, options, run)
    except OutOfTime:
        pass
    except KeyboardInterrupt:
        budget.stop.set()
    except Exception as error:
        if incumbent.best is None or not run.survives(error):
            raise
    return run.result(problem, fixing)


def _checked_engines(engines: str | Sequence[str] | None, polish: bool) -> tuple[str, ...] | None:
    if engines is None:
        return None
    if not polish:
        raise InputError("the engines are those of polish, so --engines does not go with --no-polish")
    names = [name.strip() for name in engines.split(",")] if isinstance(engines, str) else engines
    if not isinstance(names, Collection) or not len(names):
        raise InputError(f"the engines must be some of {', '.join(ENGINES)}, not {shown(engines)}")
    return tuple(dict.fromkeys(one_of("engine", name, ENGINES) for name in names))


def _start_and_solve(as_given: Problem, problem: Problem, options: SolveOptions, run: Run) -> None:
    def start() -> "Job":
        with clock.stopped():
            load_blas_first()
            from gpukcsp.solving import course  # noqa: F401  (its libraries load here, where Ctrl-C need not wait)
            from gpukcsp.solving.job import start_job

            return start_job(problem, options, run.budget, "auto", run.warnings.append)

    job = Budget(stop=run.budget.stop).guard(start, run.poll)
    from gpukcsp.runtime.threads import single_threaded_libraries
    from gpukcsp.solving.course import Course

    machine, team = job.machine, job.team
    run.setup = lambda: Setup(job.seed, str(machine.device), machine.backend.name, machine.backend.bf16, team.size)
    with single_threaded_libraries(), contextlib.ExitStack() as children:

        def compile_for_polish() -> None:
            """If some kernels are not in the cache, those for polish are missing too."""
            own_bytes = costs.solve_bytes(problem.entry_count, problem.literal_count)
            if own_bytes + 2 * costs.LIBRARY_BYTES > memory_budget():  # compiling takes memory in both
                return
            try:
                children.enter_context(
                    child_running("gpukcsp.search.precompile", subprocess.DEVNULL, subprocess.DEVNULL)
                )
            except ChildFailed as error:
                run.warnings.append(f"the kernels are compiled without a helper, which takes longer: {error}")

        if options.polish and machine.threads > 1 and team.rank == 0:
            run.on_compiling = compile_for_polish
        Course(as_given, problem, options, job, run).follow()
        run.poll()
    team.leave()
