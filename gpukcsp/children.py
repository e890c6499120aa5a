"""Child processes that cannot outlive their parent."""

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def child_running(module: str, stdout: Any, stderr: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """Run one of our modules until the block ends. It must call `end_with_parent`, in case this process is killed."""
    command = [sys.executable, "-P", "-m", module]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    # Its own session keeps the terminal's Ctrl-C from it.
    child = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=stdout, stderr=stderr, env=environment, start_new_session=True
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
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
