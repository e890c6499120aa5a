"""One thread of the search, or a GPU."""

from gpukcsp.errors import Warn, first_line
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Effort, clock
from gpukcsp.runtime.children import ChildFailed
from gpukcsp.runtime.limits import is_out_of_memory, surviving_lack_of_memory
from gpukcsp.runtime.sat import SatUnavailable
from gpukcsp.scheduling.task import Step, Steps, TaskState


class Lane:
    """One thread's engines. The one that is furthest behind its share of the time runs next."""

    def __init__(self, board: TaskState, timed: bool, warn: Warn) -> None:
        self.board, self._timed, self._warn = board, timed, warn
        self.engines: dict[str, Steps] = {}
        self._debt: dict[str, float] = {}
        self.ticks: dict[str, float] = {}
        self.seconds: dict[str, float] = {}

    def add(self, name: str, engine: Steps) -> None:
        self.engines[name], self._debt[name] = engine, min(self._debt.values(), default=0.0)
        self.ticks[name], self.seconds[name] = 1.0, costs.TICK_SECONDS

    def close(self) -> None:
        for engine in self.engines.values():
            engine.close()

    def runs(self, name: str) -> bool:
        return name in self._debt

    @property
    def idle(self) -> bool:
        return not self._debt

    def run(self, effort: Effort, seconds: float, claims: dict[str, float], goal: int) -> list[tuple[str, Step]]:
        """The steps that matched or beat this lane's best, or proved something."""
        news, spent, board = [], 0.0, self.board
        left = effort.left()
        while self._debt and spent < seconds and not effort.budget.expired() and board.best.key < goal:
            name = min(self._debt, key=self._debt.__getitem__)
            board.progress = 1 - (left - spent) / effort.seconds
            share = claims[name] / sum(claims[it] for it in self._debt)
            pace = self.ticks[name] / self.seconds[name]
            board.ticks_left = (left - spent) * share * pace
            board.step_ticks = costs.STEP_TICKS * costs.TICK_SECONDS * pace
            began = clock.now()
            step = None
            try:
                with surviving_lack_of_memory(f"the {name} engine", self._warn):
                    step = next(self.engines[name], None)
            except SatUnavailable as error:
                self._warn(str(error))
            except ChildFailed as error:
                self._warn(f"the {name} engine failed, so the answer may be worse: {error}")
            if step is None:  # or the engine has found that it does not suit
                del self._debt[name]
                continue
            took = clock.now() - began if self._timed else step.ticks * costs.TICK_SECONDS
            spent += took
            self._debt[name] += max(took, step.ticks * costs.TICK_SECONDS / 4) / share
            self.ticks[name] += step.ticks
            self.seconds[name] += took
            improves = step.found is not None and step.found.key > board.best.key
            if improves or step.ceiling is not None:
                news.append((name, step))
            if step.found is not None and improves:
                board.best = step.found
            if step.ceiling is not None:
                goal = min(goal, step.ceiling)
        return news


def until_the_device_fails(engine: Steps, warn: Warn) -> Steps:
    try:
        yield from engine
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        warn(f"polishing on the CPU alone, since the device failed: {first_line(error)}")
