"""Each method's share of the threads, and whose turn is next: weighted fair queueing in virtual time."""

import math
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from gpukcsp.runtime.budget import Effort
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.scheduling.task import Method
from gpukcsp.scheduling.turn import Task

_CREDIT_DECAY = 0.6  # with each improvement of the answer
_FRESH_SECONDS = 2.0  # thread-seconds in which the extra claim of a recent improvement falls to 1/e
_CROWDING_LAG = 0.4  # of virtual time, by which a method must be behind to get more threads than its share
_DELAY_FACTOR = 16.0  # thread-seconds, times the root of the seconds that a stalled method has had
_LEAST_DELAY_GROWTH = 1.3


class Group:
    """Methods that share a subproblem, a claim on the threads, and an allowance of time or of work."""

    def __init__(self, subproblem: Subproblem, claim: float, effort: Effort, seed: list[int]) -> None:
        self.subproblem = subproblem
        self.claim = claim
        self.effort = effort
        self.seed = seed
        self.budget = replace(effort.budget, stop=threading.Event())  # its tasks can be stopped apart from the run
        self.accounts: dict[str, Account] = {}
        self.seconds = 0.0
        self.improved_at = 0.0

    @property
    def has_work(self) -> bool:
        is_live = any(not account.has_ended for account in self.accounts.values())
        return is_live and self.effort.left() > 0 and not self.subproblem.is_solved

    def reward(self, winner: "Account", now: float) -> None:
        self.improved_at = now
        for account in self.accounts.values():
            account.credit = _CREDIT_DECAY * account.credit + (1 - _CREDIT_DECAY) * (account is winner)


@dataclass(eq=False)
class Account:
    """What the scheduler knows of a method. Times of day are in thread-seconds since the scheduler began."""

    method: Method
    group: Group
    resumes_at: float
    idle: list[Task] = field(default_factory=list)
    task_count: int = 0
    may_grow: bool = True  # by further tasks
    running: int = 0
    seconds: float = 0.0
    virtual_time: float = 0.0  # its seconds, each divided by its share at that time
    credit: float = 0.0  # its part in the last few improvements
    delay: float = 0.0  # the last one
    has_begun: bool = False  # its first turn is over
    has_ended: bool = False

    @property
    def skips_queue(self) -> bool:
        """A device competes for no thread, and a group with an infinite claim goes before all others."""
        return not self.method.threads or self.group.claim == math.inf

    @property
    def has_stalled(self) -> bool:
        return self.has_ended or self.delay > 0

    def is_due(self, now: float) -> bool:
        method, group = self.method, self.group
        if self.has_ended or method.is_required:
            return not self.has_ended
        leader = group.accounts.get(method.follows or "")
        if now < self.resumes_at or (leader is not None and not leader.has_stalled):
            return False
        return group.effort.left() > 0 and not group.subproblem.is_solved and method.is_wanted()

    def claim(self, now: float) -> float:
        """A method that makes all the improvements gets three times its first claim, and five while they are fresh."""
        freshness = math.exp((self.group.improved_at - now) / _FRESH_SECONDS)
        return self.method.claim * (1 + (2 + 2 * freshness) * self.credit)

    def postpone(self, now: float) -> None:
        """Its work doubles from one delay to the next, and the delay grows more slowly. So long runs favour it."""
        self.delay = max(_DELAY_FACTOR * math.sqrt(self.seconds), _LEAST_DELAY_GROWTH * self.delay, 1e-3)
        self.resumes_at = now + self.delay


def shares_of(due: Iterable[Account], now: float) -> dict[Account, float]:
    """Divide the threads among the groups, and each group's part among its methods. The shares add up to 1."""
    claims: dict[Group, dict[Account, float]] = {}
    for account in due:
        claims.setdefault(account.group, {})[account] = account.claim(now)
    all_groups = sum(group.claim for group in claims)
    shares: dict[Account, float] = {}
    for group, own in claims.items():
        per_claim = group.claim / all_groups / sum(own.values())
        shares |= {account: claim * per_claim for account, claim in own.items()}
    return shares


class FairQueue:
    """The method that is furthest behind in virtual time goes next."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._virtual_now = 0.0

    def choose(self, candidates: list[Account], shares: dict[Account, float]) -> Account:
        """Few long tasks do better than many short ones, so a method keeps to as few threads as its share needs."""

        def position(account: Account) -> float:
            is_crowded = account.running >= max(1, math.ceil(shares[account] * self._threads - 0.15))
            return account.virtual_time + _CROWDING_LAG * self._threads * is_crowded

        for account in candidates:  # a method saves up no claim while it cannot run
            account.virtual_time = max(account.virtual_time, self._virtual_now - 2 * _CROWDING_LAG * self._threads)
        chosen = min(candidates, key=position)
        self._virtual_now = max(self._virtual_now, chosen.virtual_time)
        return chosen
