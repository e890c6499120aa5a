"""A scheduler on a fake clock, with fake tasks. Any number of threads is simulated on one, in no real time."""

import itertools
import math
from collections import defaultdict
from types import SimpleNamespace

import numpy as np

import gpukcsp
from gpukcsp.layouts.landscape import ANY_TABLES, Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime.budget import Budget, Effort, clock
from gpukcsp.scheduling import scheduler as scheduler_module
from gpukcsp.scheduling.shares import Group
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.scheduling.task import Found, Method, Step, ticks_in

_PROBLEM = gpukcsp.Problem.from_clauses([3, 3], [[0, 1], [0, 1]], [[1, 1], [2, 2]], [10**9, 1])


def answer(key):
    return Found(key, np.zeros(2, np.int32))


class FakeRunner:
    """Runs a turn at once, and reports it as finished only when the fake clock has come to its end."""

    def __init__(self, simulation, threads):
        self._simulation, self._ends, self.threads = simulation, {}, threads

    def start(self, turn):
        began = self._simulation.now
        turn.run()
        found, turn.found = turn.found, None
        self._ends[turn], self._simulation.now = (self._simulation.now, found), began

    def finished(self, turns, timeout, waits_for_all):
        ends = [self._ends[turn][0] for turn in turns]
        simulation = self._simulation
        simulation.now = max(simulation.now, min(max(ends) if waits_for_all else min(ends), simulation.now + timeout))
        over = [turn for turn in turns if self._ends[turn][0] <= simulation.now]
        for turn in over:
            turn.found = self._ends[turn][1]
        return over

    def close(self, turns, timeout):
        for turn in turns:
            turn.task.steps.close()


class Simulation:
    def __init__(self, monkeypatch, threads, limit, memory=math.inf):
        self.now, self.warnings = 0.0, []
        self.spans = defaultdict(list)  # for each method: when each of its steps began and ended
        self.states = defaultdict(list)  # for each method: those of its tasks
        self.closed = []
        monkeypatch.setattr(clock, "now", lambda: self.now)
        monkeypatch.setattr(scheduler_module, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(scheduler_module, "Runner", lambda threads: FakeRunner(self, threads))
        self.budget = Budget.of(limit)
        self.scheduler = scheduler_module.Scheduler(self.budget, threads, self.warnings.append, memory=memory)
        self.subproblem = Subproblem(Landscape(_PROBLEM, rank(_PROBLEM)))
        self.subproblem.offer(answer(0), "initial")
        self.subproblem.inherit_starts()

    def method(self, name, step_seconds=0.01, report=lambda state, number: {}, slowness=lambda: 1, **declared):
        """`report` gives the fields of each step, or None to end. `slowness` is the clock's time over the model's."""

        def steps(state):
            self.states[name].append(state)
            try:
                for number in itertools.count():
                    began, self.now = self.now, self.now + step_seconds * slowness()
                    self.spans[name].append((began, self.now))
                    if (fields := report(state, number)) is None:
                        return
                    yield Step(ticks_in(step_seconds), **fields)
            finally:
                self.closed.append(name)

        return Method(name=name, start=steps, **{"supports": ANY_TABLES, **declared})

    def add(self, *methods, claim=1.0, untimed_seconds=10.0):
        group = Group(self.subproblem, claim, Effort(self.budget, untimed_seconds), [7])
        return self.scheduler.add(group, methods)

    def run(self, until=lambda: False):
        with self.scheduler:
            self.scheduler.run(until)

    def seconds(self, name):
        return sum(end - began for began, end in self.spans[name])

    def most_at_once(self, *names):
        events = sorted(
            (round(at, 9), step)
            for it in names
            for span in self.spans[it]
            for at, step in zip(span, (1, -1), strict=True)
        )
        return max(itertools.accumulate(step for _, step in events))

    def pauses(self, name, longer_than):
        gaps = (began - end for (_, end), (began, _) in itertools.pairwise(self.spans[name]))
        return [gap for gap in gaps if gap > longer_than]
