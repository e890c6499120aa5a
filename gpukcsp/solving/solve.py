"""`solve`: relax, round and polish within a time limit, and never lose the best answer.

This module imports no heavy library, so that an interrupt while they load still gets an answer.
"""

import contextlib
import subprocess
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gpukcsp.errors import DeviceFailure, InputError, checked_seed, first_line, real_number, shown, whole_number
from gpukcsp.problem.model import Problem
from gpukcsp.runtime.budget import Budget, OutOfTime, clock
from gpukcsp.runtime.children import child_running
from gpukcsp.runtime.limits import is_out_of_memory
from gpukcsp.runtime.progress import Progress
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.options import DEFAULT_SECONDS, Options
from gpukcsp.solving.result import Record, Result, Stopped

if TYPE_CHECKING:
    from gpukcsp.solving.stages import Stages


def solve(
    problem: Problem,
    *,
    time_limit: float | None = None,
    samples: int | None = None,
    target: float | None = None,
    seed: int | None = None,
    scheme: str = "auto",
    sdp: str = "auto",
    rank: int | None = None,
    relaxation: Any = None,
    device: Any = "auto",
    backend: str = "auto",
    threads: int | None = None,
    polish: bool = True,
    top: int = 1,
    initial: Any = None,
    callback: Callable[[Progress], object] | None = None,
    distributed: bool = False,
) -> Result:
    """Find a good assignment, and prove how far from the optimum it can be.

    time_limit: seconds, not counting imports and one-time compilation; 10 if neither this nor `samples` is given.
    samples: roundings to draw. With no time limit all work is fixed, and the same seed gives the same result.
    target: stop as soon as the objective is this good.
    scheme, backend, threads: as for `Rounder`. sdp, rank, device: as for `relax`.
    relaxation: a Relaxation, or the path of a saved one, to use in place of solving one.
    polish: False returns the best rounding as it is.
    top: how many distinct assignments to keep in the result's `top`.
    initial: an assignment to start from, by names or as value indices; the result is never worse.
    callback: called on this thread with a `Progress`, at each stage and about 20 times a second; a true return
        value stops the run. Ctrl-C stops it too. Either way the best answer so far is returned.
    distributed: share the work among the processes of torch.distributed, which must all make this call.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {shown(problem)}; files are read by gpukcsp.read")
    target = None if target is None else real_number("the target", target)
    if target != target:
        raise InputError(f"the target must be a number, not {shown(target)}")
    samples = None if samples is None else whole_number("the number of samples", samples, 1)
    options = Options(samples, checked_seed(seed), scheme, sdp, rank, relaxation, device, backend, threads, distributed)
    began = clock.now()
    budget = Budget.of(DEFAULT_SECONDS if time_limit is None and samples is None else time_limit)
    top = whole_number("top", top, 1, 10**6)
    incumbent = Incumbent(problem, top, target, began)
    if initial is not None:
        incumbent.offer(problem.indices(initial))
    run = _Run(incumbent, options, budget, began, callback)
    try:
        with contextlib.suppress(OutOfTime), run.children:
            run.go(bool(polish), top)
    except KeyboardInterrupt:
        budget.stop.set()
    except Exception as error:
        if incumbent.best is None or not run.survives(error):
            raise
    return run.result()


class _Run:
    def __init__(
        self,
        incumbent: Incumbent,
        options: Options,
        budget: Budget,
        began: float,
        callback: Callable[[Progress], object] | None,
    ) -> None:
        self.incumbent, self.options, self.callback = incumbent, options, callback
        self.budget, self.began = budget, began
        self.stage = "start"
        self.stages: Stages | None = None
        self.seconds = Record(read=0.0, relax=0.0, round=0.0, polish=0.0)
        self.children = contextlib.ExitStack()
        self._has_spare_core = False
        self._warnings: list[str] = []
        self._mishap: Stopped | None = None  # what ended the last stage that ran

    def survives(self, error: Exception) -> bool:
        """Note a lack of memory or the loss of a device. Until there is an answer, our own limit is a refusal."""
        if isinstance(error, InputError) and self.incumbent.best is None:
            return False
        if is_out_of_memory(error):
            self._mishap = "memory"
            self._warnings.append(f"memory ran out in the {self.stage} stage: {first_line(error)}")
        elif isinstance(error, DeviceFailure):
            self._mishap = "device"
            self._warnings.append(str(error))
        else:
            return False
        return True

    def poll(self) -> None:
        if self._has_spare_core and clock.paused:  # kernels are compiling, so those for polish are missing too
            self._has_spare_core = False
            with contextlib.suppress(OSError):
                self.children.enter_context(child_running("gpukcsp.search.precompile", *[subprocess.DEVNULL] * 2))
        if self.callback is None:
            return
        elapsed, samples = clock.now() - self.began, self.stages.samples_so_far if self.stages else 0
        fraction = None
        if self.budget.timed:
            fraction = min(1.0, elapsed / max(self.budget.deadline - self.began, 1e-9))
        elif self.stage == "round" and self.options.samples:
            fraction = min(1.0, samples / self.options.samples)
        best, violations = self.incumbent.best or (None, None)
        if self.callback(
            Progress(self.stage, elapsed, best, self.incumbent.bound, violations, samples, fraction, clock.paused)
        ):
            self.budget.stop.set()

    def go(self, polishes: bool, top: int) -> None:
        def start() -> "Stages":
            with clock.stopped():
                from gpukcsp.solving.job import Job
                from gpukcsp.solving.stages import Stages

                job = Job(self.incumbent.problem, self.options, self.budget, precision="auto")
            return Stages(job, self.incumbent, self.budget, polishes, top, self.poll)

        self.stages = stages = Budget(stop=self.budget.stop).guard(start, self.poll)
        self._has_spare_core = polishes and stages.job.threads > 1 and stages.job.team.rank == 0
        from gpukcsp.runtime.threads import single_threaded_libraries

        with single_threaded_libraries():
            for self.stage, stage in (("relax", stages.relax), ("round", stages.round), ("polish", stages.polish)):
                if self.stage == "polish" and not polishes:
                    break
                self.poll()
                reached = self.stage == "relax" and top == 1 and self.incumbent.reason_to_stop()
                late = self.budget.stop.is_set() or (self.stage == "polish" and self.budget.expired())
                if all(stages.job.team.gather(reached)) or (late and stages.job.team.size == 1):
                    break
                began, self._mishap = clock.now(), None
                try:
                    stage()
                except Exception as error:
                    if not self.survives(error):
                        raise
                finally:
                    self.seconds[self.stage] = clock.now() - began
            self.poll()
        stages.job.team.leave()

    def result(self) -> Result:
        interrupted, out_of_time = self.budget.stop.is_set(), self.budget.expired()
        self.budget.stop.set()  # ends any stage that was left behind
        stages, problem = self.stages, self.incumbent.problem
        final, ranked = self.incumbent.final()
        best, values = ranked[0]
        stopped: Stopped
        if interrupted:
            stopped = "interrupt"
        elif reason := final.reason_to_stop():
            stopped = reason
        elif self._mishap:
            stopped = self._mishap
        elif out_of_time or (stages and stages.cut_short):
            stopped = "time"
        else:
            stopped = "optimal" if final.status == "infeasible" else "samples"
        rounded = stages.best_rounded if stages else None
        job = stages.job if stages else None
        solved = stages.relaxation.summary() if stages and stages.relaxation else None
        return Result(
            status=final.status,
            stopped=stopped,
            sense=problem.sense,
            objective=best.objective,
            bound=final.bound,
            hard_violations=best.hard_violations,
            best_rounded=rounded.objective if rounded else None,
            best_rounded_violations=rounded.hard_violations if rounded else None,
            best_sample=stages.best_sample if stages else None,
            samples=stages.samples if stages else 0,
            seed=job.seed if job else self.options.seed,
            device=str(job.device if job else self.options.device),
            backend=job.backend.name if job else self.options.backend,
            precision="bf16" if job and job.backend.bf16 else "fp32",
            workers=job.team.size if job else 1,
            relaxation=Record(
                solved
                or {"solver": "none", "value": None, "bound": problem.signed(problem.trivial_gain_bound), "rank": 0}
            ),
            schemes=stages.scheme_records() if stages else {},
            guaranteed_ratio=stages.guaranteed_ratio if stages else None,
            violated=[row for row in problem.violated(values) if row["hard"]] if best.hard_violations else [],
            history=final.history,
            warnings=tuple(dict.fromkeys([*(job.warnings if job else ()), *self._warnings])),
            seconds=Record(self.seconds, total=clock.now() - self.began),
            _problem=problem,
            _ranked=[(*score, values) for score, values in ranked],
        )
