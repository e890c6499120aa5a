"""Child processes that cannot outlive their parent."""

import contextlib
import ctypes
import importlib
import os
import pickle
import re
import select
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Generic, TypeVar

from gpukcsp.errors import first_line, shown
from gpukcsp.runtime.budget import Budget

T = TypeVar("T")
_POLL_SECONDS = 0.2
_REPLY_POLL_SECONDS = 0.02
_GREETING = b"gpukcsp child ready\n"
_GREETING_PATIENCE_SECONDS = 60.0
_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class ChildWork(Generic[T]):
    """Calls `function(*arguments, report)` of a module that this process had better not import."""

    module: str
    function: str
    arguments: tuple[object, ...]

    def __call__(self, report: Callable[[T], object]) -> None:
        getattr(importlib.import_module(self.module), self.function)(*self.arguments, report)


class ChildFailed(Exception):
    """A child could not start, or ended before its work did. The message says why."""


def _interpreter() -> str:
    """In a frozen program, or in a server that embeds Python, `sys.executable` is that program or is missing."""
    path = str(sys.executable or "")
    names = f"{os.path.basename(path)} {os.path.basename(os.path.realpath(path))}"
    if not path or getattr(sys, "frozen", False) or not re.search("python|pypy", names, re.IGNORECASE):
        raise ChildFailed(f"no child process can start, since sys.executable is no Python: {shown(sys.executable)}")
    return path


def _import_path() -> list[str]:
    """Imports skip entries that are not text. The empty entry is left out, since it moves with the working folder."""
    folders = [entry for entry in sys.path if entry and isinstance(entry, str)]
    home = str(Path(__file__).absolute().parents[2])
    return folders if home in folders else [home, *folders]


@contextlib.contextmanager
def _starting() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError, subprocess.SubprocessError) as error:
        raise ChildFailed(f"no child process can start: {first_line(error)}") from error


@contextlib.contextmanager
def child_running(module: str, stdout: int, stderr: int | IO[bytes]) -> Iterator["subprocess.Popen[bytes]"]:
    """Run one of our modules until the block ends. It must call `end_with_parent`, in case this process is killed."""
    command = [_interpreter(), "-P", "-m", module]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(_import_path()), "OPENBLAS_NUM_THREADS": "1"}

    def start() -> "subprocess.Popen[bytes]":
        # Either of the last two keeps the terminal's Ctrl-C from it, and each system ignores the other's.
        return subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=stdout,
            stderr=stderr,
            env=environment,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    # Linux kills the child when the thread that started it ends, so that thread must last as long as the block.
    with ThreadPoolExecutor(1, "gpukcsp-parent") as parent_thread:
        with _starting():
            child = parent_thread.submit(start).result()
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

    The child waits after each report until the next is asked for. `report` then returns the `reply`. The child is
    killed when the generator is closed, when it is no longer `wanted`, or when the budget ends, which raises OutOfTime.
    """
    with contextlib.ExitStack() as stack:
        with _starting():
            log = stack.enter_context(tempfile.TemporaryFile())
        talker = stack.enter_context(ThreadPoolExecutor(1, "gpukcsp-child"))
        child = stack.enter_context(child_running(__name__, subprocess.PIPE, log))
        with _starting():
            greeted = talker.submit(_skip_to_greeting, child)
        give_up = time.monotonic() + _GREETING_PATIENCE_SECONDS
        message: object = work
        while True:
            answer: Future[list[T]] = talker.submit(_exchange, child, message)
            while not wait([answer], _REPLY_POLL_SECONDS).done:
                budget.check()
                if not wanted():
                    return
                if not greeted.done() and time.monotonic() > give_up:
                    raise ChildFailed(f"the child process did not start within {_GREETING_PATIENCE_SECONDS:g} s")
            try:
                reports = answer.result()
            except (EOFError, OSError, pickle.UnpicklingError):
                raise ChildFailed(_last_words(log, child)) from None
            if not reports:
                return
            yield from reports
            message = reply()


def _skip_to_greeting(child: "subprocess.Popen[bytes]") -> None:
    """A hook such as sitecustomize may print before our module runs."""
    assert child.stdout
    for line in child.stdout:
        if line.endswith(_GREETING):
            return


def _exchange(child: "subprocess.Popen[bytes]", message: object) -> list[T]:
    assert child.stdin and child.stdout
    pickle.dump(message, child.stdin)
    child.stdin.flush()
    return pickle.load(child.stdout)


def _last_words(log: IO[bytes], child: "subprocess.Popen[bytes]") -> str:
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(_POLL_SECONDS)
    log.seek(0)
    if last_line := log.read().decode(errors="replace").strip().rpartition("\n")[2]:
        return last_line
    if child.returncode is not None and child.returncode < 0:
        return f"the child process was ended by signal {-child.returncode}; it may have run out of memory"
    return "the child process ended without an answer"


def _serve() -> None:
    end_with_parent()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print from C
    replies.write(_GREETING)
    replies.flush()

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
    """Exit as soon as the parent does, however it ends.

    On Linux the kernel sees to that. Elsewhere a thread waits for standard input to close, and it cannot act until a
    call that holds the GIL has returned.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):  # a static build of Python cannot load the C library
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))

    def watch() -> None:
        _wait_for_closed_input()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()  # on Linux too, where the parent may be gone already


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
        hang_up = select.poll()  # a read would take the parent's messages
        hang_up.register(0, select.POLLHUP)
        hang_up.poll()


if __name__ == "__main__":
    _serve()
