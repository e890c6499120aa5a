"""A turn: the steps that one task makes on one thread before the scheduler hears from it."""

from dataclasses import dataclass

from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import clock
from gpukcsp.scheduling.task import Found, Method, Step, TaskState


class Task:
    def __init__(self, method: Method, index: int, state: TaskState) -> None:
        self.method = method
        self.index = index  # among the tasks of its method
        self.state = state
        self.steps = method.start(state)
        self.is_set_up = False
        self._ticks, self._seconds = 1.0, costs.TICK_SECONDS

    @property
    def pace(self) -> float:
        """The ticks that it makes in a second."""
        return self._ticks / self._seconds

    def note(self, ticks: int, seconds: float) -> None:
        """The first step builds layouts, and so says nothing of the pace."""
        if self.is_set_up:
            self._ticks += ticks
            self._seconds += seconds
        self.is_set_up = True


@dataclass(frozen=True, kw_only=True)
class Allotment:
    """The time that a task can plan with, at the start of a turn."""

    turn_seconds: float
    own_seconds: float  # its part of all that is left
    group_seconds: float
    progress: float
    progress_per_second: float


class Turn:
    """Under a deadline its seconds are the clock's. Without one they are modelled, so that every run is the same."""

    def __init__(self, task: Task, allotment: Allotment, goal: int) -> None:
        self.task = task
        self.allotment = allotment
        self._goal = goal  # a key that cannot be beaten
        self.seconds = 0.0
        self.clock_seconds = 0.0
        self.found: Found | None = None  # set at once, so that it is not lost if the turn outlasts the run
        self.ceiling: int | None = None
        self.stalled = False
        self.has_ended = False
        self.error: Exception | None = None

    def run(self) -> None:
        if self.task.state.budget.expired() and not self.task.method.is_required:  # it may have waited for a thread
            return
        try:
            while not self._is_over_after(self._step()):
                pass
        except Exception as error:
            self.error = error

    def _step(self) -> Step | None:
        task, state, allotment = self.task, self.task.state, self.allotment
        state.progress = allotment.progress + self.seconds * allotment.progress_per_second
        state.seconds_left = max(0.0, allotment.group_seconds - self.seconds)
        state.ticks_left = max(0.0, allotment.own_seconds - self.seconds) * task.pace
        state.step_ticks = costs.STEP_TICKS * costs.TICK_SECONDS * task.pace
        began = clock.now()
        try:
            step = next(task.steps, None)
        finally:
            elapsed = clock.now() - began
            self.clock_seconds += elapsed
        ticks = 0 if step is None else step.ticks
        modelled = ticks * costs.TICK_SECONDS
        task.note(ticks, elapsed if state.budget.timed else modelled)
        # The clock stands still while any thread compiles, and a turn must end even then.
        self.seconds += max(elapsed, modelled / 4 * clock.paused) if state.budget.timed else modelled
        return step

    def _is_over_after(self, step: Step | None) -> bool:
        state = self.task.state
        if step is None:
            self.has_ended = True
            return True
        if step.found is not None and step.found.key > state.best.key:
            state.best = self.found = step.found
        self.ceiling, self.stalled = step.ceiling, step.stalled
        has_news = step.ceiling is not None or step.stalled or state.best.key >= self._goal
        return has_news or self.seconds >= self.allotment.turn_seconds or state.budget.expired()
