"""Workers trade their best answers and bounds while they search, and agree on when a stage is over."""

import contextlib
from collections.abc import Iterator

from gpukcsp.errors import InputError
from gpukcsp.runtime.budget import clock
from gpukcsp.runtime.limits import is_out_of_memory
from gpukcsp.runtime.workers import Team
from gpukcsp.scheduling.scheduler import Scheduler
from gpukcsp.solving.incumbent import Incumbent

_TRADE_SECONDS = 0.25  # between trades, at least


class Trading:
    """With no deadline they trade only at the end of a stage, or the work would not be fixed."""

    def __init__(self, team: Team, incumbent: Incumbent, scheduler: Scheduler) -> None:
        self._team = team
        self._incumbent = incumbent
        self._scheduler = scheduler
        self._is_continuous = not team.alone and scheduler.budget.timed
        self._all_are_ready = False
        self._traded_improvements = 0  # of the incumbent's history
        self._traded_at = clock.now()

    @contextlib.contextmanager
    def stage(self) -> Iterator[None]:
        """Trade between the scheduler's turns. Every worker must enter this block, and all leave it together."""
        self._all_are_ready = not self._is_continuous
        self._scheduler.between_turns = lambda: self._vote(is_ready=False, wait=False)
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError) or is_out_of_memory(error):
                self._finish()
            raise
        self._finish()

    def work_while_waiting(self) -> None:
        """Let the scheduler's tasks run until every other worker has come to the end of the stage."""
        self._scheduler.between_turns = lambda: self._vote(is_ready=True, wait=False)
        self._scheduler.run(lambda: self._all_are_ready)

    def _vote(self, is_ready: bool, wait: bool) -> None:
        if self._all_are_ready:
            return
        is_due = clock.now() > self._traded_at + _TRADE_SECONDS or self._incumbent.reason_to_stop() is not None
        has_news = is_due and self._incumbent.improvements > self._traded_improvements
        if counts := self._team.count_votes([is_ready, has_news], wait):
            self._all_are_ready = counts[0] == self._team.size
            if counts[1]:
                self._trade(answers=1)

    def _finish(self) -> None:
        self._scheduler.between_turns = lambda: None
        while not self._all_are_ready:
            self._vote(is_ready=True, wait=True)
        if not self._team.alone:
            self._trade(answers=None)

    def _trade(self, answers: int | None) -> None:
        incumbent = self._incumbent
        own = incumbent.ranked(answers), incumbent.found_by, incumbent.proof()
        for ranked, found_by, proof in self._team.gather(own):
            incumbent.tighten(*proof)
            incumbent.take([values for _, values in ranked], [score for score, _ in ranked], found_by)
        self._traded_improvements, self._traded_at = incumbent.improvements, clock.now()
