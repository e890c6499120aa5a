"""Workers under torch.distributed. Only small summaries travel; one process alone is a team of one."""

import contextlib
import datetime
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar, cast

import torch
import torch.distributed as dist

from gpukcsp.errors import InputError, WorkerError, first_line
from gpukcsp.runtime.budget import Budget, clock
from gpukcsp.runtime.limits import is_out_of_memory

T = TypeVar("T")
LOOSE_SHARE = 0.25  # of a round, which goes to whichever worker is free


def worker_patience_seconds(seconds_left: float) -> float:
    """How long to wait for another worker before taking it for dead."""
    return 1800 if seconds_left == math.inf else 60 + 2 * seconds_left


def loose_pieces(round_seconds: float) -> int:
    """Return the number of pieces for each worker. A piece must be long enough to hide the asking for it."""
    return min(12, int(round_seconds * LOOSE_SHARE / 0.03))


class ShareOut(Protocol):
    """Has the work done on disjoint parts of a range, and returns what came of each. Stages know no more of workers."""

    def __call__(self, span: range, work: Callable[[range], T], goes_on: Callable[[T], bool]) -> list[T]: ...


class _Complaint(NamedTuple):
    """Sent in place of a contribution."""

    cause: str


class _OtherWorkerOutOfMemory(MemoryError):
    pass


class _Poll(NamedTuple):
    counts: torch.Tensor
    request: dist.Work


class Team:
    def __init__(self, distributed: bool, budget: Budget) -> None:
        self.rank, self.size = 0, 1
        self._poll: _Poll | None = None
        self._share_outs, self._seconds_per_item = 0, 0.0  # the same on all workers
        if not distributed:
            return
        if not dist.is_initialized() and "WORLD_SIZE" not in os.environ:
            raise InputError("a distributed run must be started by torchrun, or have its process group set up")
        patience = worker_patience_seconds(budget.remaining() if budget.timed else math.inf)
        with _talking(), clock.stopped():
            if not dist.is_initialized():
                dist.init_process_group("gloo")
            # A group keeps its timeout, so each run has its own. Only host memory travels, so it is gloo's.
            self._group = dist.new_group(backend="gloo", timeout=datetime.timedelta(seconds=patience))
        self.rank, self.size = dist.get_rank(), dist.get_world_size()

    @property
    def alone(self) -> bool:
        return self.size == 1

    def leave(self) -> None:
        """Close this run's connections."""
        if not self.alone and self._poll is None:
            dist.destroy_process_group(self._group)
            del self._group  # only this ends its threads, which can abort an interpreter that is shutting down

    def gather(self, own: T) -> list[T]:
        """Every worker's contribution, by rank."""
        everyone = self._exchange(own)
        for rank, contribution in enumerate(everyone):
            if isinstance(contribution, _Complaint):
                raise _OtherWorkerOutOfMemory(f"worker {rank}: {contribution.cause}")
        return everyone

    def _exchange(self, own: T) -> list[T]:
        everyone = [own] * self.size
        if not self.alone:
            with _talking():
                dist.all_gather_object(everyone, own, self._group)
        return everyone

    def once(self, make: Callable[[], T]) -> T:
        """Made by rank 0 for all. If that fails on bad input, every worker says so."""
        if self.alone:
            return make()
        parcel: list[object] = [None]
        if self.rank == 0:
            try:
                parcel[0] = make()
            except InputError as error:
                parcel[0] = _Complaint(str(error))
        with _talking():
            dist.broadcast_object_list(parcel, src=0, group=self._group)
        if isinstance(parcel[0], _Complaint):
            raise InputError(parcel[0].cause)
        return cast(T, parcel[0])

    def split(self, span: range, work: Callable[[range], T]) -> list[T]:
        """An equal part for each worker."""
        return self.gather(work(_part(span, self.rank, self.size)))

    def share_out(self, span: range, work: Callable[[range], T], goes_on: Callable[[T], bool]) -> list[T]:
        """As `split`, but the end of a long span goes in pieces to whoever is free, while its last result `goes_on`."""
        began = clock.now()
        pieces = 0 if self.alone else self.size * loose_pieces(self._seconds_per_item * len(span))
        cut = len(span) - int(len(span) * LOOSE_SHARE) if pieces else len(span)
        results = [work(_part(span[:cut], self.rank, self.size))]
        self._share_outs += 1
        while pieces and goes_on(results[-1]) and (piece := self._claim()) < pieces:
            results.append(work(_part(span[cut:], piece, pieces)))
        everyone = self.gather((results, clock.now() - began))
        self._seconds_per_item = min(seconds for _, seconds in everyone) / max(len(span), 1)
        return [result for own, _ in everyone for result in own]

    def _claim(self) -> int:
        with _talking():
            return self._group.get_group_store().add(f"gpukcsp piece {self._share_outs}", 1) - 1

    def anyone(self, says_so: bool) -> bool:
        return any(self.gather(says_so))

    def own_part(self, items: Sequence[T]) -> Sequence[T]:
        """Dealt in turn, so that every worker gets some of the first."""
        return items[self.rank :: self.size]

    def require_same(self, describe: Callable[[], object]) -> None:
        if not self.alone:
            with clock.stopped():  # workers start up at different speeds
                everyone = self.gather(describe())
            if any(other != everyone[0] for other in everyone):
                raise InputError("the workers were given different problems or options")

    def in_step(self, budget: Budget) -> Budget:
        """Workers that move in step must not leave a stage behind."""
        return budget if self.alone else replace(budget, grace=math.inf)

    def agreed(self, budget: Budget) -> Budget:
        """For work that must come out the same on every worker, so that their clocks can have no say."""
        return budget if self.alone else Budget(stop=budget.stop)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If memory runs out for one worker in this block, it does for all, at their next meeting."""
        try:
            yield
        except _OtherWorkerOutOfMemory:
            raise
        except Exception as error:
            if is_out_of_memory(error):
                self._exchange(_Complaint(first_line(error)))
            raise
        self.gather(None)

    def count_votes(self, votes: Sequence[bool], wait: bool) -> list[int] | None:
        """Return how many workers said yes to each question, or without `wait` None until all have voted.

        While a poll is open the votes that were first given stand. A poll also reveals a dead worker.
        """
        with _talking():
            if self._poll is None:
                counts = torch.tensor(votes, dtype=torch.int32, device="cpu")
                self._poll = _Poll(counts, dist.all_reduce(counts, group=self._group, async_op=True))
            if not (wait or self._poll.request.is_completed()):
                return None
            self._poll.request.wait()
        poll, self._poll = self._poll, None
        return poll.counts.tolist()


def _part(span: range, index: int, count: int) -> range:
    return span[len(span) * index // count : len(span) * (index + 1) // count]


@contextlib.contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = f"another worker has died or cannot be reached, so the job ends ({first_line(error)})"
        raise WorkerError(cause) from error
