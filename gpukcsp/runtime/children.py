"""Child processes that cannot outlive their parent."""

import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import IO

_POLL_SECONDS = 0.2


@contextlib.contextmanager
def child_running(module: str, stdout: int, stderr: int | IO[bytes]) -> Iterator["subprocess.Popen[bytes]"]:
    """Run one of our modules until the block ends. It must call `end_with_parent`, in case this process is killed."""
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
