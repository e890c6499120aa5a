"""The scheduler: it gives each free thread a turn of the task with the best claim, and passes the results on.

Under a deadline no thread waits for another. Without one, turns go in batches of a fixed size, whose results are taken
in a fixed order, so that a run is the same on any number of threads.
"""

import contextlib
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from gpukcsp.errors import Warn, first_line
from gpukcsp.layouts.landscape import WITH_SUMS
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget, Effort, OutOfTime, clock
from gpukcsp.runtime.children import ChildFailed
from gpukcsp.runtime.limits import is_out_of_memory
from gpukcsp.runtime.sat import SatUnavailable
from gpukcsp.scheduling.runner import Runner
from gpukcsp.scheduling.shares import Account, FairQueue, Group, shares_of
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.scheduling.task import Declined, Method, Steps, TaskState
from gpukcsp.scheduling.turn import Allotment, Task, Turn

T = TypeVar("T")
log = logging.getLogger("gpukcsp")

BATCH_TURNS = 8  # with no deadline; no more threads than this are used
_SHORTEST_TURN, _LONGEST_TURN = 0.003, 0.08  # seconds; turns are short at first, when an easy problem may be done
_EXCHANGE_SHARE = 0.05  # of the time, at most, for carrying answers between subproblems
_LAST_WAIT_SECONDS = 0.05  # at the end, for turns that nobody needs
_LEAST_THREAD_SHARE = 0.1  # that a task beyond its method's share can plan with


class _Booking(NamedTuple):
    account: Account
    share: float
    is_first: bool  # of its method


class Scheduler(contextlib.AbstractContextManager["Scheduler"]):
    def __init__(
        self,
        budget: Budget,
        threads: int,
        warn: Warn,
        poll: Callable[[], None] = lambda: None,
        memory: float = math.inf,
    ) -> None:
        """poll: is called on the caller's thread during a run. memory: the bytes that all tasks together may take."""
        self.budget = budget
        self.width = threads if budget.timed else BATCH_TURNS  # the turns that are under way at once
        self.seconds: dict[str, float] = defaultdict(float)  # by the clock, for each method that has run
        self.between_turns: Callable[[], object] = lambda: None
        self._warn = warn
        self._poll = poll
        self._memory = memory
        self._runner = Runner(min(threads, self.width))
        self._queue = FairQueue(self.width)
        self._groups: list[Group] = []
        self._under_way: dict[Turn, _Booking] = {}
        self._changed: dict[Subproblem, None] = {}  # since the last exchange
        self._began = clock.now()
        self._modelled_seconds = 0.0
        self._next_exchange = 0.0
        self._ended_at = math.inf  # when the present run saw that the budget had ended

    def _now(self) -> float:
        """Delays are in thread-seconds, so that they are shorter where there are more threads to spare."""
        return (clock.now() - self._began) * self.width if self.budget.timed else self._modelled_seconds

    def add(self, group: Group, methods: Iterable[Method]) -> Group:
        """A group's methods begin one after another, so that an easy problem is done before all are laid out."""
        if group not in self._groups:
            self._groups.append(group)
        for method in methods:
            account = group.accounts[method.name] = Account(method, group, self._now() + method.first_delay)
            if unsupported := group.subproblem.landscape.features - method.supports:
                self._decline(account, f"it does not support {min(unsupported)}")
        return group

    def postpone(self, group: Group, seconds: float) -> None:
        """Delay each of a group's methods by this much more."""
        for account in group.accounts.values():
            account.resumes_at = max(account.resumes_at, self._now()) + seconds * self.width

    def remove(self, group: Group) -> None:
        """A turn that is under way ends by itself, and what it finds is still kept."""
        group.budget.stop.set()
        with contextlib.suppress(ValueError):
            self._groups.remove(group)
        for account in group.accounts.values():
            self._end(account)

    def remove_all(self) -> None:
        for group in list(self._groups):
            self.remove(group)

    def run(self, until: Callable[[], bool]) -> None:
        """Run turns until this says so, or no method has any due. Raises OutOfTime if a required one overruns."""
        replace(self.budget, grace=math.inf).guard(lambda: self._run(until), self._poll)

    def complete(
        self,
        subproblem: Subproblem,
        method: Method,
        claim: float = math.inf,
        unless: Callable[[], bool] = lambda: False,
    ) -> None:
        """Run a method to its end. By default it goes first, and the others get the threads that it leaves."""
        group = Group(subproblem, claim, Effort(self.budget, math.inf), [0])
        account = self.add(group, [replace(method, is_required=True)]).accounts[method.name]
        try:
            self.run(lambda: account.has_ended or unless())
        finally:
            self.remove(group)

    def call(self, subproblem: Subproblem, name: str, work: Callable[[], T], threads: int = 1) -> T:
        """Run work that has no steps as a task of one step, and return its result."""
        results: list[T] = []

        def steps(_: TaskState) -> Steps:
            results.append(work())
            yield from ()

        self.complete(subproblem, Method(name=name, start=steps, supports=WITH_SUMS, threads=threads))
        return results[0]

    def __exit__(self, *_: object) -> None:
        self.remove_all()
        self._runner.close(list(self._under_way), _LAST_WAIT_SECONDS)

    def _run(self, until: Callable[[], bool]) -> None:
        self._ended_at = math.inf
        try:
            while True:
                self._exchange()
                self.between_turns()
                if until():
                    return
                self._start_turns()
                if not self._under_way or not self._waits_on():
                    return
                self._finish_turns()
        finally:
            for turn, booking in self._under_way.items():
                self._take_answer(turn, booking.account)
            self._exchange(is_last=True)

    def _waits_on(self) -> bool:
        """Say whether to wait for the turns that are under way. Once the budget has ended, that is only briefly."""
        if not self.budget.expired():
            return True
        if self.budget.stop.is_set():
            for group in self._groups:
                group.budget.stop.set()
        # The run's clock stands still while a kernel compiles, which must not hold up an interrupt.
        self._ended_at = min(self._ended_at, time.monotonic())
        overdue_seconds = time.monotonic() - self._ended_at
        if not any(turn.task.method.is_required for turn in self._under_way):
            return overdue_seconds < _LAST_WAIT_SECONDS
        if overdue_seconds > self.budget.grace + 2 * costs.POLL_SECONDS:  # its own guard is to act first
            raise OutOfTime
        return True

    def _exchange(self, is_last: bool = False) -> None:
        began = clock.now()
        is_urgent = is_last or not self.budget.timed or any(changed.is_solved for changed in self._changed)
        if is_urgent or began >= self._next_exchange:
            subproblems, self._changed = self._changed | dict.fromkeys(it.subproblem for it in self._groups), {}
            for subproblem in subproblems:
                subproblem.exchange()
            self._next_exchange = began + (clock.now() - began) / _EXCHANGE_SHARE

    def _start_turns(self) -> None:
        if self._under_way and not self.budget.timed:
            return
        accounts = [account for group in self._groups for account in group.accounts.values()]
        self._start_turns_of(accounts)
        if not self._under_way:  # unless a method has stalled, its delay only lets other work go first
            for account in accounts:
                if not account.has_stalled:
                    account.resumes_at = 0.0
            self._start_turns_of(accounts)

    def _start_turns_of(self, accounts: list[Account]) -> None:
        now = self._now()
        due = [account for account in accounts if account.is_due(now)]
        for account in due:
            if account.skips_queue and not account.running:
                self._start_turn(account, share=1.0, group_share=1 / self.width)
        shares = shares_of((account for account in due if not account.skips_queue), now)
        while sum(turn.task.method.threads for turn in self._under_way) < self.width:
            candidates = [account for account in shares if self._can_start(account, shares)]
            if not candidates:
                return
            chosen = self._queue.choose(candidates, shares)
            if chosen.idle or self._reserve_memory(chosen):
                group_share = sum(share for account, share in shares.items() if account.group is chosen.group)
                self._start_turn(chosen, shares[chosen], group_share)

    def _can_start(self, account: Account, due: Iterable[Account]) -> bool:
        if account.idle or account.has_ended:
            return not account.has_ended
        beginning = [it for it in due if it.group is account.group and not (it.has_begun or it.has_ended)]
        if not account.has_begun:
            return not any(it.running for it in beginning) and account is beginning[0]
        may_grow = account.may_grow and account.task_count < account.method.most_tasks
        return may_grow and not beginning

    def _reserve_memory(self, account: Account) -> bool:
        """Say whether one more task fits. If not, the method gets no more.

        A method's first task may always start in this process, where each large array is checked by itself.
        """
        method, is_first = account.method, not account.task_count
        if is_first and not method.uses_child:
            return True
        live = [it for group in self._groups for it in group.accounts.values() if not it.has_ended]
        # Further tasks must leave enough for the first of every method.
        taken = sum(it.method.memory * max(it.task_count, not is_first) for it in live)
        if taken + method.memory <= self._memory:
            return True
        if is_first:
            self._end(account)
        account.may_grow = False
        outcome = "was left out" if is_first else f"runs on at most {account.task_count} thread(s)"
        message = (
            f"the method {method.name} {outcome}: each task needs about {method.memory / 1e9:.2g} GB of memory, "
            "which would pass the limit; raise it with --memory-limit"
        )
        (self._warn if method.uses_child else log.info)(message)
        return False

    def _start_turn(self, account: Account, share: float, group_share: float) -> None:
        group, subproblem = account.group, account.group.subproblem
        task = account.idle.pop(0) if account.idle else self._new_task(account)
        state = task.state
        state.best, state.starts = subproblem.best, subproblem.starts
        state.recent = subproblem.best.values if subproblem.recent is None else subproblem.recent
        wanted_offspring = costs.starts_to_keep(len(state.best.values)) * account.method.takes_offspring
        while subproblem.offspring and len(state.offspring) < wanted_offspring:
            state.offspring.append(subproblem.offspring.popleft())

        goal = max(subproblem.ceiling, subproblem.landscape.feasible_floor)
        turn = Turn(task, self._allotment(group, task, share, group_share), goal)
        account.running += 1
        account.virtual_time += turn.allotment.turn_seconds / share  # corrected when the turn is over
        self._under_way[turn] = _Booking(account, share, is_first=not account.has_begun)
        self._runner.start(turn)

    def _new_task(self, account: Account) -> Task:
        group, method, index = account.group, account.method, account.task_count
        if not index:
            log.info("%s starts", method.name)
        seed = [*group.seed, list(group.accounts).index(method.name), index]
        state = TaskState(group.subproblem.starts, group.subproblem.best, seed, group.budget)
        state.starts_taken, account.task_count = index, index + 1
        return Task(method, index, state)

    def _allotment(self, group: Group, task: Task, share: float, group_share: float) -> Allotment:
        """A method's first task gets a whole thread before its second gets any."""
        left, threads = min(group.effort.left(), 1e9), share * self.width
        own_threads = min(1.0, max(threads - task.index, min(threads, _LEAST_THREAD_SHARE)))
        # With no deadline, what is left is work for the whole group, and not time on the clock.
        own_seconds = left * own_threads / (1 if self.budget.timed else group_share * self.width)
        progress = 1 - left / group.effort.seconds
        return Allotment(
            turn_seconds=min(max(group.seconds / 20, _SHORTEST_TURN), _LONGEST_TURN, max(own_seconds, 1e-4)),
            own_seconds=own_seconds,
            group_seconds=left,
            progress=progress,
            progress_per_second=(1 - progress) / max(left if self.budget.timed else own_seconds, 1e-9),
        )

    def _finish_turns(self) -> None:
        turns = list(self._under_way)
        finished = self._runner.finished(turns, costs.POLL_SECONDS, waits_for_all=not self.budget.timed)
        while not (self.budget.timed or len(finished) == len(turns) or self.budget.expired()):
            finished = self._runner.finished(turns, costs.POLL_SECONDS, waits_for_all=True)
        for turn in finished:
            self._book(turn, self._under_way.pop(turn))

    def _book(self, turn: Turn, booking: _Booking) -> None:
        account, task = booking.account, turn.task
        group, method, planned = account.group, account.method, turn.allotment.turn_seconds
        # Layouts are built once, so they do not count against the method's share.
        charged = min(turn.seconds, planned) if booking.is_first else turn.seconds * max(method.threads, 1)
        account.virtual_time += (charged - planned) / booking.share
        account.running -= 1
        account.has_begun = True
        account.seconds += turn.seconds
        group.seconds += turn.seconds
        group.effort.spend(turn.seconds)
        self._modelled_seconds += turn.seconds
        if not isinstance(turn.error, Declined):
            self.seconds[method.name] += turn.clock_seconds

        self._take_answer(turn, account)
        if turn.ceiling is not None:
            group.subproblem.lower_ceiling(turn.ceiling, method.name)
        group.subproblem.add_offspring(task.state.own_offspring)
        task.state.own_offspring = []
        task.state.after_turn()

        if turn.error is not None:
            self._handle_error(account, task, turn.error)
            return
        account.idle = sorted([*account.idle, task], key=lambda it: it.index)
        if turn.has_ended or account.has_ended:
            self._end(account)
        elif turn.stalled:
            account.postpone(self._now())
            log.info("%s is delayed for %.2g s, since it has stalled", method.name, account.delay / self.width)

    def _take_answer(self, turn: Turn, account: Account) -> None:
        group = account.group
        self._changed[group.subproblem] = None
        is_best = turn.found is not None and group.subproblem.offer(turn.found, account.method.name)
        if is_best and account.method.seeks_answers:
            group.reward(account, self._now())

    def _handle_error(self, account: Account, task: Task, error: Exception) -> None:
        """The solve goes on without a method that is not required, unless the error is a fault of ours."""
        name, was_removed = account.method.name, account.group not in self._groups
        account.may_grow = False
        if not task.index:
            self._end(account)
        if account.method.is_required and not was_removed:
            raise error
        if isinstance(error, Declined):
            if not task.index:  # or the earlier tasks go on
                self._decline(account, str(error))
        elif isinstance(error, SatUnavailable):
            self._warn(str(error))
        elif isinstance(error, ChildFailed):
            self._warn(f"the method {name} failed, so the result may be worse: {error}")
        elif is_out_of_memory(error):
            self._warn(f"memory ran out in the method {name}: {first_line(error)}")
        elif not isinstance(error, OutOfTime):
            raise error

    def _decline(self, account: Account, reason: str) -> None:
        log.info("%s declines: %s", account.method.name, reason)
        if account.method.is_named:
            self._warn(f"the {account.method.name} engine does not suit this problem, and was left out")
        self._end(account)

    def _end(self, account: Account) -> None:
        account.has_ended = True
        tasks, account.idle = account.idle, []
        for task in tasks:
            task.steps.close()
