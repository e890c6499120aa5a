"""What solving and estimating share: the start-up and the relaxation stage."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gpukcsp.errors import DeviceFailure, InputError, WorkerError, first_line, one_of
from gpukcsp.kernels.choice import choose_backend
from gpukcsp.kernels.interface import ClauseSet
from gpukcsp.problem.model import Problem
from gpukcsp.problem.ranking import Ranking, rank
from gpukcsp.relaxation.model import Relaxation, require_match
from gpukcsp.relaxation.relax import SolverOptions, relax_within
from gpukcsp.rounding.draws import Setting
from gpukcsp.rounding.sampler import Sampler, ranked_clauses
from gpukcsp.rounding.schemes import SCHEMES, Context, Mixture
from gpukcsp.runtime.budget import Budget
from gpukcsp.runtime.devices import CPU, choose_device, device_fault, may_leave_gpu
from gpukcsp.runtime.threads import thread_count
from gpukcsp.runtime.workers import Team
from gpukcsp.solving.options import Options

T = TypeVar("T")


class Job:
    """One run's device, backend and workers. Making one refuses bad options before any work is done."""

    def __init__(self, problem: Problem, options: Options, budget: Budget, precision: str) -> None:
        self.problem, self.options = problem, options
        self.warnings: list[str] = []
        one_of("scheme", options.scheme, SCHEMES)
        self.device, self.threads = (
            choose_device(options.device, options.backend, self.warnings.append),
            thread_count(options.threads),
        )
        self.backend = choose_backend(options.backend, self.device, precision, self.threads, self.warnings.append)
        if self.device != CPU and (fault := device_fault(self.device)):  # a kernel that faults takes the device with it
            self._leave_gpu(fault)
        self._solver = SolverOptions(options.sdp, options.rank, options.seed, self.device, self.threads)
        self._given = options.relaxation
        if self._given is not None:
            if options.sdp != "auto" or options.rank is not None:
                raise InputError("a given relaxation is not solved again, so --sdp and --rank do not go with it")
            if not isinstance(self._given, Relaxation):
                self._given = Relaxation.load(self._given, problem)
            require_match(self._given, problem)
        self._solver.check(problem)
        self.team = Team(options.distributed, budget)
        self.team.require_same(lambda: (problem.fingerprint, options.scheme, options.samples))
        if not all(self.team.gather(self.backend.bf16)) and self.backend.bf16:  # all must draw the same samples
            self.backend = choose_backend(options.backend, self.device, "fp32", self.threads, self.warnings.append)
        self.seed = self.team.from_first(lambda: options.seed)

    def _leave_gpu(self, fault: str) -> None:
        if not may_leave_gpu(self.options.device, self.options.backend):
            raise DeviceFailure(f"the device {self.device} failed ({fault}); use --device cpu")
        self.warnings.append(f"using the CPU, since {self.device} failed: {fault}")
        self.device = CPU
        self.backend = choose_backend(self.options.backend, CPU, "fp32", self.threads, self.warnings.append)
        self.__dict__.pop("clauses", None)

    def on_a_sound_device(self, work: Callable[[], T]) -> T:
        """If the GPU fails under the work, do it again on the CPU. Workers that move in step cannot."""
        try:
            return work()
        except RuntimeError as error:
            if self.device == CPU or isinstance(error, WorkerError):
                raise
            if self.team.size > 1:
                raise WorkerError(f"the device {self.device} failed, so the job ends ({first_line(error)})") from error
            self._leave_gpu(first_line(error))
        return work()

    @cached_property
    def ranking(self) -> Ranking:
        return rank(self.problem)

    @cached_property
    def clauses(self) -> ClauseSet:
        return ranked_clauses(self.problem, self.ranking)

    def guard(self, budget: Budget, stage: Callable[[], T], poll: Callable[[], None]) -> T:
        """Workers that move in step must not leave a stage behind."""
        return (budget if self.team.size == 1 else replace(budget, grace=np.inf)).guard(stage, poll)

    def relaxation(self, budget: Budget, aims: dict[str, Any], **how: Any) -> Relaxation:
        """The given one, or one that rank 0 solves for all."""
        if self._given is not None:
            return self._given
        solver = replace(self._solver, **aims)
        relaxation = self.team.from_first(lambda: relax_within(self.problem, solver, budget, **how))
        self.warnings += relaxation.warnings
        return relaxation

    def sampler(self, scheme: str, setting: Setting, budget: Budget) -> tuple[Mixture, Sampler]:
        # Workers must agree on the mixture, so with several of them the clock has no say in it.
        mixture = SCHEMES[scheme](
            setting, Context(budget if self.team.size == 1 else Budget(stop=budget.stop), self.seed)
        )
        return mixture, Sampler(self.problem, self.clauses, mixture.parts).to(self.device)
