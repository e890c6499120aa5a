"""The provers in a solve: what they tell the incumbent, and when they get their time."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace

from gpukcsp.bounds.free import free_ceiling
from gpukcsp.bounds.panel import Audience, Author, Duty, Panel
from gpukcsp.errors import Warn
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget, OutOfTime, clock
from gpukcsp.scheduling.task import Found
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.stages.frame import Frame


def take_free_bound(landscape: Landscape, incumbent: Incumbent) -> None:
    incumbent.allow_round_off(landscape.ranking)
    incumbent.tighten(landscape.ranking.gain_bound(free_ceiling(landscape)), "shifting")


def panel_for(frame: Frame, options: SolveOptions, seed: int, is_first_worker: bool, warn: Warn) -> Panel:
    """Without polish the answer must be a drawn sample, so the assignments that provers come upon are kept back."""
    landscape = frame.landscape

    def on_ceiling(key: int, author: Author) -> None:
        frame.tighten(landscape.ranking.gain_bound(key), author)

    def on_found(found: Found) -> None:
        if options.polish:
            frame.offer_found(found)

    duty: Duty = "everything" if options.sdp != "none" else "satisfying" if options.polish else "nothing"
    audience = Audience(frame.standing, on_ceiling, on_found, warn)
    return Panel(landscape, seed, audience, duty if is_first_worker else "nothing")


class Provers(contextlib.AbstractContextManager["Provers"]):
    """They run beside the other stages. Under a deadline they have a thread of their own, if there are several.

    With one thread they take turns with polish. With no deadline they do all their work after a fixed round of it.
    """

    def __init__(self, panel: Panel, budget: Budget, threads: int) -> None:
        self.panel, self._threads, self._has_thread = panel, threads, budget.timed and threads > 1
        self._budget = replace(budget, stop=threading.Event()) if self._has_thread else budget
        self._run_budget, self._literals = budget, len(panel.desk.landscape.problem.clauses.literals)
        self._searched = self._seconds_before = 0.0
        self._steps: Generator[None, None, None] | None = None
        self._running: Future[None] | None = None

    def begin_early(self) -> None:
        """On their own thread, if they have one."""
        if self._has_thread:
            self._start_thread(clock.now() + costs.PROVING_DELAY_SECONDS)

    def work_alone(self, poll: Callable[[], None]) -> None:
        """Where there is no polish."""

        budget = self._run_budget.share(costs.PROVING_SHARE_WITHOUT_POLISH)

        def run() -> None:
            seconds = budget.remaining() if budget.timed else costs.untimed_polish_seconds(self._literals)
            for _ in self.panel.steps(budget, seconds):
                pass

        with contextlib.suppress(OutOfTime):
            budget.guard(run, poll)

    def after_round(self, seconds: float) -> int:
        """Hear that polish has searched for this long. Returns how many threads the provers now keep busy."""
        self._searched += seconds
        if self._searched >= costs.PROVING_DELAY_SECONDS:
            if not self._has_thread:
                self._take_turn()
            elif self._running is None:
                self._start_thread(0.0)
        if self._running is not None and self._running.done():
            self._running.result()  # a fault in a prover is not to be hidden
        return int(self._running is not None and not self._running.done())

    @property
    def allowed_seconds(self) -> float:
        return costs.proving_seconds(self._budget.remaining(), self._threads, self._literals)

    def _take_turn(self) -> None:
        if self._steps is None:
            self._steps, self._seconds_before = self.panel.steps(self._budget, self.allowed_seconds), self.panel.seconds
        with contextlib.suppress(StopIteration):
            while not self._budget.timed or self.panel.seconds - self._seconds_before < self._searched:
                next(self._steps)

    def _start_thread(self, not_before: float) -> None:
        def run() -> None:
            while clock.now() < not_before:
                if self._budget.stop.wait(costs.PROVING_DELAY_SECONDS / 4):
                    return
            for _ in self.panel.steps(self._budget, self.allowed_seconds):
                pass

        executor = ThreadPoolExecutor(1, "gpukcsp-provers")
        self._running = executor.submit(contextvars.copy_context().run, run)
        executor.shutdown(wait=False)

    def __exit__(self, *_: object) -> None:
        """A long step is left to end by itself."""
        if self._running is not None:
            self._budget.stop.set()
            wait([self._running], costs.PROVING_SLICE_SECONDS)
        elif self._steps is not None:
            with contextlib.suppress(ValueError):  # it is running, in a stage that was left behind
                self._steps.close()
