"""The process around a command: signals, errors without tracebacks, and exit statuses."""

import gc
import os
import signal
import sys
from types import FrameType
from typing import NoReturn

from gpukcsp.errors import InputError, WorkerError, first_line
from gpukcsp.runtime.limits import is_out_of_memory

BAD_INPUT, HARD_VIOLATIONS = 2, 3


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

    def install(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._handle)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if self.received is not None or not self.deferred:
            raise SystemExit(128 + number)
        self.received = number

    def status(self, otherwise: int) -> int:
        return otherwise if self.received is None else 128 + self.received


interrupts = Interrupts()


def main() -> NoReturn:
    status = 0
    try:
        interrupts.install()
        gc.set_threshold(10**6)  # imports and compilation make many objects, and little garbage
        for stream in (sys.stdout, sys.stderr):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        from gpukcsp.cli.commands import app

        try:
            app(prog_name="gpukcsp")
        except SystemExit as request:
            status = request.code if isinstance(request.code, int) else 0
        sys.stdout.flush()
    except SystemExit as request:
        status = request.code if isinstance(request.code, int) else 0
    except BrokenPipeError:
        status = 1  # as Typer has it
    except (InputError, MemoryError, OSError) as error:
        _report(error if str(error) else "out of memory")
        status = BAD_INPUT
    except WorkerError as error:
        _report(error)
        status = 1
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        _report(first_line(error))
        status = BAD_INPUT
    # Unloading torch takes long, and a stage that was left behind must not hold the process.
    os._exit(status)


def _report(error: object) -> None:
    worker = "" if is_first_worker() else f" (worker {os.environ['RANK']})"
    print(f"error{worker}: {printable(error)}", file=sys.stderr, flush=True)
