"""The time budget: a clock that skips compilation, deadlines, a stop flag, and stages that cannot overrun."""

import contextlib
import contextvars
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from typing import TypeVar

from gpukcsp.errors import InputError, real_number, shown
from gpukcsp.runtime import costs

T = TypeVar("T")


class Clock:
    """Wall time, less the pauses in which libraries were imported or kernels compiled."""

    def __init__(self) -> None:
        self._lock, self._process = threading.Lock(), os.getpid()
        self._depth = 0
        self._skipped = 0.0
        self._paused_at = 0.0

    def _own_lock(self) -> threading.Lock:
        """In a forked process the threads that held the lock, or that began a pause, are gone."""
        if self._process != os.getpid():
            self._skipped += time.monotonic() - self._paused_at if self._depth else 0.0
            self._lock, self._depth, self._process = threading.Lock(), 0, os.getpid()
        return self._lock

    @property
    def paused(self) -> bool:
        return self._depth > 0

    def now(self) -> float:
        if not self._depth:  # every step of every task asks, so the usual case takes no lock
            return time.monotonic() - self._skipped
        with self._own_lock():
            return (self._paused_at if self._depth else time.monotonic()) - self._skipped

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        self.pause()
        try:
            yield
        finally:
            self.resume()

    def pause(self) -> None:
        with self._own_lock():
            if not self._depth:
                self._paused_at = time.monotonic()
            self._depth += 1

    def resume(self) -> None:
        with self._own_lock():
            if self._depth == 1:
                self._skipped += time.monotonic() - self._paused_at
            self._depth = max(0, self._depth - 1)


clock = Clock()


class OutOfTime(Exception):
    """The budget ended before a step had anything to return."""


@dataclass(frozen=True)
class Budget:
    """A deadline and a stop flag. With no deadline, every stage does a fixed amount of work."""

    deadline: float = math.inf
    stop: threading.Event = field(default_factory=threading.Event)
    grace: float = costs.GRACE_SECONDS  # how long `guard` waits for a stage that overruns

    @staticmethod
    def of(seconds: float | None) -> "Budget":
        if seconds is None:
            return Budget()
        seconds = real_number("the time limit", seconds)
        if not 0 <= seconds < 1e300:
            raise InputError(f"the time limit must be a finite number of seconds, 0 or more, not {shown(seconds)}")
        return Budget(clock.now() + float(seconds))

    @property
    def timed(self) -> bool:
        return self.deadline < math.inf

    def remaining(self) -> float:
        return 0.0 if self.stop.is_set() else max(0.0, self.deadline - clock.now())

    def expired(self) -> bool:
        return self.remaining() <= 0

    def check(self) -> None:
        if self.expired():
            raise OutOfTime

    def share(self, fraction: float) -> "Budget":
        """A budget that ends after this fraction of the time that is left."""
        return replace(self, deadline=clock.now() + fraction * self.remaining()) if self.timed else self

    def within(self, seconds: float) -> "Budget":
        """A budget that ends after this long at the latest. With no deadline there is still none."""
        return replace(self, deadline=min(self.deadline, clock.now() + seconds)) if self.timed else self

    def guard(self, stage: Callable[[], T], poll: Callable[[], None] = lambda: None) -> T:
        """Run `stage` on its own thread, so that this one stays free for signals and for `poll`.

        Stages watch the budget themselves. One that is stuck in a long library call is left behind, to end at its
        next look at the budget, and OutOfTime is raised.
        """
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(stage())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=contextvars.copy_context().run, args=(run,), name="gpukcsp-stage").start()
        give_up = math.inf
        try:
            while not wait([outcome], costs.POLL_SECONDS).done:
                poll()
                if self.expired():
                    give_up = min(give_up, time.monotonic() + self.grace)
                if time.monotonic() > give_up:
                    raise OutOfTime
        except (KeyboardInterrupt, Exception) as error:
            if not isinstance(error, OutOfTime):
                self.stop.set()
                wait([outcome], costs.GRACE_SECONDS)
            raise
        return outcome.result()


class Effort:
    """How much of a stage's allowance is used up.

    Under a deadline the clock decides. Without one, the stage reports the seconds that a cost model gives for its
    work, so that it does the same work on every run.
    """

    def __init__(self, budget: Budget, untimed_seconds: float) -> None:
        self.budget = budget
        self.seconds = max(budget.remaining() if budget.timed else untimed_seconds, 1e-9)
        self._modelled = 0.0

    def spend(self, modelled_seconds: float) -> None:
        self._modelled += modelled_seconds

    def extend(self, modelled_seconds: float) -> None:
        """Allow more work, or less. Under a deadline the clock still decides."""
        if not self.budget.timed:
            self.seconds += modelled_seconds

    def left(self) -> float:
        if self.budget.timed or self.budget.expired():
            return self.budget.remaining()
        return max(0.0, self.seconds - self._modelled)

    @contextlib.contextmanager
    def portion(self, fraction: float) -> Iterator["Effort"]:
        """Hand out a fraction of what is left. What it does not use stays here."""
        part = Effort(self.budget.share(fraction), fraction * self.left())
        yield part
        self.spend(part._modelled)

    def used(self) -> float:
        return 1 - self.left() / self.seconds
