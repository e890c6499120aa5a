"""The threads on which turns run."""

import contextvars
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from gpukcsp.scheduling.turn import Turn


class Runner:
    """A turn on a device gets a thread of its own, which mostly waits."""

    def __init__(self, threads: int) -> None:
        self._cores = ThreadPoolExecutor(threads, "gpukcsp-task")
        self._device = ThreadPoolExecutor(1, "gpukcsp-device")
        self._futures: dict[Turn, Future[None]] = {}

    def start(self, turn: Turn) -> None:
        executor = self._cores if turn.task.method.threads else self._device
        self._futures[turn] = executor.submit(contextvars.copy_context().run, turn.run)

    def finished(self, turns: list[Turn], timeout: float, waits_for_all: bool) -> list[Turn]:
        """Wait for any of these turns, or for all, and return in their order those that are over."""
        self._futures = {turn: self._futures[turn] for turn in turns}
        done = wait(self._futures.values(), timeout, ALL_COMPLETED if waits_for_all else FIRST_COMPLETED).done
        return [turn for turn in turns if self._futures[turn] in done]

    def close(self, turns: list[Turn], timeout: float) -> None:
        """Close each of these turns' tasks once it is over, which ends its child process. A long one is left behind."""
        futures = {turn: future for turn in turns if (future := self._futures.get(turn))}
        for turn, future in futures.items():
            future.add_done_callback(lambda _, steps=turn.task.steps: steps.close())  # type: ignore[misc]
        for executor in (self._cores, self._device):
            executor.shutdown(wait=False)
        wait(futures.values(), timeout)
