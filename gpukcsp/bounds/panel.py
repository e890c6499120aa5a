"""Running the provers a step at a time: each where the problem suits it, and for as long as it pays."""

import math
from collections.abc import Callable, Generator
from typing import Literal, NamedTuple

from gpukcsp.bounds.buckets.prover import mini_buckets, suits_buckets
from gpukcsp.bounds.linear.prover import linear_program, suits_linear_program
from gpukcsp.bounds.messages.prover import message_passing, suits_messages
from gpukcsp.bounds.sat.prover import cores, needs_satisfying, satisfying, suits_cores
from gpukcsp.bounds.shift import Proof
from gpukcsp.bounds.state import Prover, ProverState, Standing
from gpukcsp.errors import Warn
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget, OutOfTime, clock
from gpukcsp.runtime.children import ChildFailed
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.runtime.sat import SatUnavailable
from gpukcsp.scheduling.task import Found

Author = Literal["shifting", "buckets", "sat"]
Duty = Literal["everything", "satisfying", "nothing"]


class Method(NamedTuple):
    author: Author
    suits: Callable[[ProverState], bool]
    start: Callable[[ProverState], Prover]
    trial_seconds: float  # before it is judged


MESSAGES = Method("shifting", suits_messages, message_passing, math.inf)  # it judges itself
LINEAR = Method("shifting", suits_linear_program, linear_program, costs.LINEAR_TRIAL_SECONDS)
BUCKETS = Method("buckets", suits_buckets, mini_buckets, costs.BUCKETS_TRIAL_SECONDS)
SATISFYING = Method("sat", needs_satisfying, satisfying, math.inf)
CORES = Method("sat", suits_cores, cores, costs.CORES_TRIAL_SECONDS)

_TRACKS: dict[Duty, tuple[list[Method], list[Method]]] = {
    "everything": ([MESSAGES, LINEAR, BUCKETS], [SATISFYING, CORES]),
    "satisfying": ([], [SATISFYING]),
    "nothing": ([], []),
}


class Audience(NamedTuple):
    standing: Standing
    on_ceiling: Callable[[int, Author], None]  # each proved limit on the key of an assignment without violations
    on_found: Callable[[Found], None]  # each assignment that is the provers' best so far
    warn: Warn


class _Track:
    """Provers that run one after another, each building on the last."""

    def __init__(self, *methods: Method) -> None:
        self.waiting = list(methods)
        self.seconds = 0.0  # of the first that is waiting
        self.prover: Prover | None = None
        self._marks: list[tuple[float, int]] = []  # its seconds, and its best bound by then

    def next_proof(self, desk: ProverState) -> Proof | None:
        if self.prover is None:
            in_time = desk.affords_network or self.waiting[0] is SATISFYING
            if not (in_time and self.waiting[0].suits(desk)):
                return None
            self.prover = self.waiting[0].start(desk)
        return next(self.prover, None)

    def pays(self, least_loss: int, desk: ProverState) -> bool:
        """Whether, at the pace of the last third of its time, it would tell within a few times as long."""
        spent, best = self.seconds, max([least_loss, *(loss for _, loss in self._marks[-1:])])
        earlier = [mark for mark in self._marks if mark[0] <= 2 / 3 * spent] or self._marks[:1]
        self._marks.append((spent, best))
        trial = self.waiting[0].trial_seconds
        if not earlier or spent < max(trial, self._marks[0][0] + trial / 2):  # starting may have taken most of it
            return True
        pace = (best - earlier[-1][1]) / max(spent - earlier[-1][0], 1e-9)
        return best + pace * min(costs.PROVER_HORIZON * spent, desk.seconds_left) > desk.proven_loss + desk.telling_gain

    def drop(self) -> None:
        if self.prover is not None:
            self.prover.close()
        self.prover, self.waiting, self.seconds, self._marks = None, self.waiting[1:], 0.0, []


class Panel:
    """Only one thread at a time may call it."""

    def __init__(self, landscape: Landscape, seed: int, audience: Audience, duty: Duty = "everything") -> None:
        self.desk, self._audience = ProverState(landscape, seed, audience.standing), audience
        self.best: Found | None = None
        self.seconds = 0.0  # by the clock under a deadline, and otherwise modelled
        self._shifting, self._sat = (_Track(*methods) for methods in _TRACKS[duty])

    def shift_briefly(self, budget: Budget, seconds: float, later_seconds: float) -> None:
        """A first round of messages, if a useful one fits. The provers can hope for `later_seconds` after it."""
        problem, until = self.desk.landscape.problem, self.seconds + seconds
        if costs.first_shift_seconds(len(problem.clauses.literals), problem.constraint_count) > seconds:
            return
        while self.seconds < until and self._shifting.waiting[:1] == [MESSAGES]:
            if not self._goes_on(budget, until - self.seconds + later_seconds):
                return
            self._advance(self._shifting)

    def steps(self, budget: Budget, seconds: float) -> Generator[None, None, None]:
        """For at most this long, unless nobody has an assignment without violations yet."""
        tracks, until = (self._shifting, self._sat), self.seconds + seconds
        satisfying_until = math.inf if budget.timed else until + costs.UNTIMED_SATISFYING_SECONDS
        try:
            while open_tracks := [it for it in tracks if it.waiting]:
                satisfies = self._sat.waiting[:1] == [SATISFYING]
                if not self._goes_on(budget, (satisfying_until if satisfies else until) - self.seconds):
                    return
                if satisfies and not needs_satisfying(self.desk):
                    self._sat.drop()
                elif satisfies and self.seconds < satisfying_until:
                    # A refutation comes all at once, so the pace of the bound says nothing here.
                    self._advance(self._shifting if self._linear_program_is_due() else self._sat, by_pace=False)
                elif self.seconds < until:
                    self._advance(min(open_tracks, key=self._debt))
                else:
                    return
                yield
        except OutOfTime:
            pass
        finally:
            for track in tracks:
                while track.waiting:
                    track.drop()

    def _linear_program_is_due(self) -> bool:
        """It can refute by counting, as with pigeons in holes, where the SAT solver cannot. So it gets some turns."""
        if LINEAR not in self._shifting.waiting or not self._sat.seconds:
            return False
        needed = self._shifting.seconds + costs.linear_program_seconds(self.desk.network.entries)
        return needed < costs.REFUTING_SHARE * self._sat.seconds

    def _debt(self, track: _Track) -> float:
        """A thin problem is proved in less time than a child process takes to start."""
        return track.seconds + (costs.CHILD_SECONDS if track is self._sat else 0)

    def _goes_on(self, budget: Budget, seconds: float) -> bool:
        self.desk.catch_up(budget, seconds)
        return not (budget.expired() or self.desk.is_settled)

    def _advance(self, track: _Track, by_pace: bool = True) -> None:
        """`by_pace` drops a prover whose bound rises too slowly."""
        desk, author, began, proof = self.desk, track.waiting[0].author, clock.now(), None
        try:
            with surviving_lack_of_memory(f"the {author} prover", self._audience.warn):
                proof = track.next_proof(desk)
        except SatUnavailable as error:
            self._audience.warn(str(error))
        except ChildFailed as error:
            self._audience.warn(f"the {author} prover failed, so the bound may be weaker: {error}")
        if proof is not None:
            self._publish(proof, author)
        took = clock.now() - began if desk.budget.timed else proof.seconds if proof else 0.0
        track.seconds += took
        self.seconds += took
        if proof is None or (by_pace and proof.least_loss is not None and not track.pays(proof.least_loss, desk)):
            track.drop()

    def _publish(self, proof: Proof, author: Author) -> None:
        desk, landscape = self.desk, self.desk.landscape
        if proof.values is not None:
            found = Found(landscape.key(proof.values), proof.values)
            if found.key >= landscape.feasible_floor:
                desk.best_loss = min(desk.best_loss, desk.cases.loss_of_key(found.key))
            if self.best is None or found.key > self.best.key:
                self.best = found
                self._audience.on_found(found)
        if proof.least_loss is not None:
            desk.proven_loss = max(desk.proven_loss, proof.least_loss)
            self._audience.on_ceiling(desk.cases.ceiling(proof.least_loss), author)
