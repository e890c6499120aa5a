"""Child processes that cannot outlive their parent."""

import contextlib
import importlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import IO, Generic, TypeVar

from gpukcsp.runtime.budget import Budget

T = TypeVar("T")
_POLL_SECONDS = 0.2
_REPLY_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class ChildWork(Generic[T]):
    """Calls `function(*arguments, report)` of a module that this process had better not import."""

    module: str
    function: str
    arguments: tuple[object, ...]

    def __call__(self, report: Callable[[T], object]) -> None:
        getattr(importlib.import_module(self.module), self.function)(*self.arguments, report)


class ChildFailed(Exception):
    """A child ended before its work did. The message is its last words."""


@contextlib.contextmanager
def child_running(module: str, stdout: int, stderr: int | IO[bytes]) -> Iterator["subprocess.Popen[bytes]"]:
    """Run one of our modules until the block ends. In case this process is killed, it must end when its input does."""
    command = [sys.executable, "-P", "-m", module]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    # Either keeps the terminal's Ctrl-C from it, and each system ignores the other's.
    own_group = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
    child = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=stdout,
        stderr=stderr,
        env=environment,
        start_new_session=True,
        creationflags=own_group,
    )
    try:
        yield child
    finally:
        child.kill()
        with contextlib.suppress(BrokenPipeError), child:  # closes the pipes, and waits
            pass


def reports_of_child(
    work: Callable[[Callable[[T], object]], None],
    budget: Budget,
    wanted: Callable[[], bool] = lambda: True,
    reply: Callable[[], object] = lambda: None,
) -> Generator[T, None, None]:
    """Call `work(report)` in a child, for libraries that cannot be interrupted, and yield what it reports.

    The child waits after each report until the next is asked for, and ends there if this process is gone. `report`
    then returns the `reply`. The child is killed when the generator is closed, when it is no longer `wanted`, or when
    the budget ends, which raises OutOfTime.
    """
    with (
        tempfile.TemporaryFile() as log,
        ThreadPoolExecutor(1, "gpukcsp-child") as talker,
        child_running(__name__, subprocess.PIPE, log) as child,
    ):

        def exchange(message: object) -> list[T]:
            assert child.stdin and child.stdout
            pickle.dump(message, child.stdin)
            child.stdin.flush()
            return pickle.load(child.stdout)

        message: object = work
        while True:
            answer = talker.submit(exchange, message)
            while not wait([answer], _REPLY_POLL_SECONDS).done:
                budget.check()
                if not wanted():
                    return
            try:
                reports = answer.result()
            except (EOFError, OSError, pickle.UnpicklingError):
                log.seek(0)
                last_words = log.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise ChildFailed(last_words or "it may have run out of memory") from None
            if not reports:
                return
            yield from reports
            message = reply()


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print from C

    def send(reports: list[object]) -> object:
        try:
            pickle.dump(reports, replies)
            replies.flush()
            return pickle.load(sys.stdin.buffer)
        except (EOFError, OSError):
            os._exit(0)

    work = pickle.load(sys.stdin.buffer)
    work(lambda report: send([report]))
    send([])


def end_with_parent() -> None:
    """Exit as soon as standard input closes."""

    def watch() -> None:
        _wait_for_closed_input()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def _wait_for_closed_input() -> None:
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        # A read that blocks would also block every DLL that loads meanwhile, such as scipy's.
        with contextlib.suppress(OSError):
            while True:
                _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0))
                time.sleep(_POLL_SECONDS)
    else:
        os.read(0, 1)


if __name__ == "__main__":
    _serve()
