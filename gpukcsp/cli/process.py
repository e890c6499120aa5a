"""The process around a command: its signals, its place among the workers, and its messages."""

import os
import signal
import sys
from types import FrameType

FAILED_KERNEL, BAD_INPUT, HARD_VIOLATIONS = 1, 2, 3


def printable(thing: object) -> str:
    """Text in which no character can steer the terminal."""
    return "".join(it if it.isprintable() else ascii(it)[1:-1] for it in str(thing))


def is_distributed() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def is_first_worker() -> bool:
    return not is_distributed() or os.environ.get("RANK", "0") == "0"


def say(message: str) -> None:
    if is_first_worker():
        print(printable(message), file=sys.stderr, flush=True)


class Interrupts:
    """Once there is an answer to keep, the first signal asks the run to stop. Any other ends the process at once."""

    def __init__(self) -> None:
        self.received: int | None = None
        self.deferred = False
        self.forced_status: int | None = None  # the SystemExit may become another error on its way out of a lock

    def install(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._handle)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if self.received is not None or not self.deferred:
            self.forced_status = 128 + number
            raise SystemExit(self.forced_status)
        self.received = number

    def status(self, otherwise: int) -> int:
        return otherwise if self.received is None else 128 + self.received


interrupts = Interrupts()
