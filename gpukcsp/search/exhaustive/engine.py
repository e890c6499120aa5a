"""Enumeration as a task."""

from collections.abc import Generator
from functools import partial

from gpukcsp.kernels.interface import Backend
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime.budget import Budget, clock
from gpukcsp.runtime.threads import Pool, spans
from gpukcsp.scheduling.task import Declined, Step, ticks_in
from gpukcsp.search.exhaustive.parts import Best, Plan, best_of_all
from gpukcsp.search.exhaustive.scan import Leading, Scan

_STEP_SECONDS = 0.03
_UNTIMED_STEP_SECONDS = 0.1  # for all threads together, so that their number has no say
_LEAST_TIMED_SECONDS = 0.1  # before its pace is believed


def enumeration(
    landscape: Landscape, plan: Plan, backend: Backend, keep: int, budget: Budget
) -> Generator[Step, None, Best]:
    """Return the `keep` assignments of the highest keys. Declines as soon as its pace shows that it would be late."""
    of_each, pace = [], _Pace(plan.scoring_seconds, budget)
    with Pool(backend.threads) as pool:
        for part in plan.parts:
            scan, leading, done = Scan(landscape, part, backend), Leading.of([], keep), 0
            batch_seconds = scan.batch_size * part.seconds_each
            while done < scan.batch_count:
                pace.require_time()
                began, end = clock.now(), min(done + 1 + int(pace.step_seconds() / batch_seconds), scan.batch_count)
                shares = [range(it.start, it.stop) for it in spans(done, end, backend.threads)]
                found = pool.map(partial(scan.leading, keep=keep, cut=leading.cut(keep)), shares)
                leading, seconds, done = Leading.of([leading, *found], keep), (end - done) * batch_seconds, end
                pace.note(seconds, clock.now() - began)
                yield Step(ticks_in(seconds))
            of_each.append(scan.assignments(leading))
    return best_of_all(plan.parts, of_each, keep)


class _Pace:
    """The model is of one core. Threads and devices are timed, in modelled seconds for each of the clock's."""

    def __init__(self, modelled_seconds: float, budget: Budget) -> None:
        self._total, self._budget = modelled_seconds, budget
        self._done = self._taken = 0.0
        self._last_speed = 0.0

    def step_seconds(self) -> float:
        """Return modelled seconds."""
        return min(_STEP_SECONDS * self._last_speed, 4 * self._done) if self._budget.timed else _UNTIMED_STEP_SECONDS

    def note(self, modelled: float, taken: float) -> None:
        self._done += modelled
        self._taken += taken
        self._last_speed = modelled / max(taken, 1e-6)

    def require_time(self) -> None:
        # The first steps are too small to fill the machine, and any one may be held up.
        speed = max(self._last_speed, self._done / max(self._taken, 1e-6))
        is_slow = self._taken > _LEAST_TIMED_SECONDS and self._total - self._done > speed * self._budget.remaining()
        if is_slow or self._budget.expired():
            raise Declined("it would not finish in time")
