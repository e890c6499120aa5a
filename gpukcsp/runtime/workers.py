"""Workers under torch.distributed. Only small summaries travel; one process alone is a team of one."""

import contextlib
import datetime
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from gpukcsp.errors import InputError, WorkerError, first_line
from gpukcsp.runtime.budget import Budget, clock
from gpukcsp.runtime.limits import is_out_of_memory

T = TypeVar("T")
_UNTIMED_PATIENCE_SECONDS = 1800


class Team:
    def __init__(self, distributed: bool, budget: Budget) -> None:
        self.rank, self.size = 0, 1
        if not distributed:
            return
        if not dist.is_initialized() and "WORLD_SIZE" not in os.environ:
            raise InputError("a distributed run must be started by torchrun, or have its process group set up")
        patience = datetime.timedelta(
            seconds=60 + 2 * budget.remaining() if budget.timed else _UNTIMED_PATIENCE_SECONDS
        )
        with self._talking(), clock.stopped():
            if not dist.is_initialized():
                dist.init_process_group("gloo")
            # A group keeps its timeout, so each run has its own. Only host memory travels, so it is gloo's.
            self._group = dist.new_group(backend="gloo", timeout=patience)
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self._vote: Any = None
        self._voting_over = False

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            cause = f"another worker has died or cannot be reached, so the job ends ({first_line(error)})"
            raise WorkerError(cause) from error

    def leave(self) -> None:
        """Close this run's connections."""
        if self.size > 1 and self._vote is None:
            dist.destroy_process_group(self._group)

    def gather(self, own: T) -> list[T]:
        """Every worker's contribution, by rank."""
        if self.size == 1:
            return [own]
        everyone: list[Any] = [None] * self.size
        with self._talking():
            dist.all_gather_object(everyone, own, self._group)
        return everyone

    def from_first(self, make: Callable[[], T]) -> T:
        """Made once, by rank 0, and broadcast. If that fails on bad input, every worker says so."""
        if self.size == 1:
            return make()
        parcel: list[Any] = [None, None]
        if self.rank == 0:
            try:
                parcel[0] = make()
            except InputError as error:
                parcel[1] = str(error)
        with self._talking():
            dist.broadcast_object_list(parcel, src=0, group=self._group)
        if parcel[1] is not None:
            raise InputError(parcel[1])
        return parcel[0]

    def in_step(self, work: Callable[[], T]) -> T:
        """Every worker does its own work. If memory runs out for one it does for all, so that all go on alike."""
        if self.size == 1:
            return work()
        try:
            done = work()
        except Exception as error:
            if is_out_of_memory(error):
                self.gather(first_line(error))
            raise
        for rank, complaint in enumerate(self.gather(None)):
            if complaint is not None:
                raise MemoryError(f"worker {rank}: {complaint}")
        return done

    def require_same(self, describe: Callable[[], Any]) -> None:
        if self.size > 1:
            with clock.stopped():  # workers start up at different speeds
                everyone = self.gather(describe())
            if any(other != everyone[0] for other in everyone):
                raise InputError("the workers were given different problems or options")

    def share(self, span: range) -> range:
        """This worker's part of a range of samples."""
        return span[len(span) * self.rank // self.size : len(span) * (self.rank + 1) // self.size]

    def anyone_done(self, done: bool, idle: bool = False) -> bool:
        """Say whether this worker has reached the goal, and learn without waiting whether any has.

        The votes also reveal a dead worker. Each worker's last call is `idle`, and waits until the voting is over.
        """
        if self.size == 1:
            return done
        with self._talking():
            while not self._voting_over:
                if self._vote is None:
                    self._ballot = torch.tensor([done, idle], dtype=torch.int32, device="cpu")
                    self._vote = dist.all_reduce(self._ballot, group=self._group, async_op=True)
                if not (idle or self._vote.is_completed()):
                    break
                self._vote.wait()
                reached, idlers = self._ballot.tolist()
                self._vote, self._voting_over = None, reached > 0 or idlers == self.size
                if not idle:
                    break
        return done or self._voting_over
