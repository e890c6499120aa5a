"""Which problems a solve enumerates, and what that proves."""

import logging
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import Warn
from gpukcsp.layouts.landscape import WITH_SUMS
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.scheduling.scheduler import Scheduler
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.scheduling.task import Declined, Found, Method, Steps, TaskState
from gpukcsp.search.exhaustive.engine import enumeration
from gpukcsp.search.exhaustive.parts import Best, Plan, plan_within
from gpukcsp.solving.machine import Machine
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.stages.scoring import batches_in_time
from gpukcsp.solving.subproblems import WholeProblem

log = logging.getLogger("gpukcsp")

QUICK_ENUMERATION_SECONDS = 0.05  # on one core; no other method could even start in much less
_NEAR_TIES = 256  # further answers that are kept where keys are rounded, for exact scoring to tell apart
_HOPED_GPU_SPEED_UP = 200  # over one core; only ever a reason to try, since the device is then timed
_PLAIN_TORCH_SPEED_UP = 1e-3
_NAME = "enumeration"


class Planned(NamedTuple):
    subproblem: Subproblem
    plan: Plan
    seconds: float  # on this machine
    is_quick: bool


class Enumerating:
    def __init__(
        self, scheduler: Scheduler, whole: WholeProblem, options: SolveOptions, machine: Machine, warn: Warn
    ) -> None:
        self._scheduler = scheduler
        self._whole = whole
        self._options = options
        self._machine = machine
        self._warn = warn
        self.enumerated: set[Subproblem] = set()

    def plan(self, forms: Iterable[Subproblem], seconds: float) -> Planned | None:
        """Of these forms of one problem, the first that is quick, or else the cheapest that fits into the time."""
        if self._options.engines is not None:
            return None
        speed_up, fitting = self._speed_up(), []
        for form in dict.fromkeys(forms):
            if form in self.enumerated:
                return None
            if plan := plan_within(form.landscape, self._keep(form), seconds, speed_up):
                is_quick = plan.seconds(min(speed_up, 1)) <= QUICK_ENUMERATION_SECONDS
                fitting.append(Planned(form, plan, plan.seconds(speed_up), is_quick))
                if is_quick:
                    return fitting[-1]
        return min(fitting, key=lambda it: it.seconds, default=None)

    def _speed_up(self) -> float:
        """With no deadline, the number of threads must not decide what is done."""
        machine = self._machine
        if machine.backend.name != "numba" and not machine.has_fast_device:
            return _PLAIN_TORCH_SPEED_UP
        if not self._scheduler.budget.timed:
            return 1
        return _HOPED_GPU_SPEED_UP if machine.has_device else machine.threads

    def _keep(self, subproblem: Subproblem) -> int:
        if subproblem is not self._whole:
            return 1
        return self._options.top + (0 if subproblem.landscape.ranking.exact else _NEAR_TIES)

    def run(self, planned: Planned) -> bool:
        """Return whether it came to its end. Only a device leaves threads to the other tasks."""
        scheduler, machine, subproblem = self._scheduler, self._machine, planned.subproblem
        outcome, keep = list[Best](), self._keep(subproblem)

        def steps(state: TaskState) -> Steps:
            try:
                with surviving_lack_of_memory(_NAME, self._warn):
                    best = yield from enumeration(
                        subproblem.landscape, planned.plan, machine.backend, keep, state.budget
                    )
                    outcome.append(best)
            except Declined as reason:
                log.info("%s declines: %s", _NAME, reason)
            except RuntimeError as error:
                machine.leave_failed_device(error)

        def is_needless() -> bool:
            reason = self._whole.incumbent.reason_to_stop()
            return not planned.is_quick and reason is not None and (reason != "optimal" or self._options.top == 1)

        threads = 1 if machine.has_device and scheduler.budget.timed else scheduler.width
        method = Method(name=_NAME, start=steps, supports=WITH_SUMS, threads=threads)
        scheduler.complete(subproblem, method, unless=is_needless)
        if not outcome:
            return False
        self.enumerated.add(subproblem)
        keys, values = best = outcome[0]
        if subproblem is self._whole:
            self._list(best, keep)
        subproblem.offer(Found(int(keys[0]), values[0]), _NAME)
        subproblem.lower_ceiling(int(keys[0]), _NAME)
        subproblem.exchange()
        return True

    def _list(self, best: Best, keep: int) -> None:
        """Score exactly all that could belong in `top`, and bound the others by their keys."""
        incumbent, ranking, keys = self._whole.incumbent, self._whole.landscape.ranking, best.keys
        problem, scale = incumbent.problem, ranking.scale
        margin = math.ceil(2 * scale.error / Fraction(scale.unit))
        least_key = int(keys[: self._options.top][-1]) - margin
        wanted, scored = list(best.values[: sum(key >= least_key for key in keys.tolist())]), 0
        for rows in batches_in_time(wanted, problem, self._scheduler.budget, self._warn):
            values = np.array(rows if problem.hidden is None else list(map(problem.hidden.completed, rows)))
            incumbent.take(values, problem.scores(values), _NAME)
            scored += len(rows)
        has_seen_all = scored == len(keys) < keep
        incumbent.bound_the_rest(None if has_seen_all else ranking.gain_bound(int(keys[: scored + 1][-1])), _NAME)
