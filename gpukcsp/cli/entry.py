"""The program's entry: errors without tracebacks, and exit statuses."""

import gc
import os
import sys
from typing import NoReturn

from gpukcsp.cli.process import BAD_INPUT, interrupts, is_first_worker, printable
from gpukcsp.errors import InputError, WorkerError, first_line
from gpukcsp.runtime.libraries import has_address_space
from gpukcsp.runtime.limits import is_out_of_memory

_SPARE_BYTES = 3e7


def main() -> NoReturn:
    try:
        status = _run()
    except (Exception, SystemExit) as error:
        status = _status_after(error) if interrupts.forced_status is None else interrupts.forced_status
    # Unloading torch takes long, and a stage that was left behind must not hold the process.
    os._exit(status)


def _run() -> int:
    interrupts.install()
    gc.set_threshold(10**6)  # imports and compilation make many objects, and little garbage
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    from gpukcsp.cli.commands import app

    status = 0
    try:
        app(prog_name="gpukcsp")
    except SystemExit as request:
        status = request.code if isinstance(request.code, int) else 0
    sys.stdout.flush()
    return status if interrupts.forced_status is None else interrupts.forced_status


def _status_after(error: BaseException) -> int:
    """Report an error that users can act on. Any other is a fault of ours, and keeps its traceback."""
    if isinstance(error, BrokenPipeError):
        return 1  # as Typer has it
    if isinstance(error, WorkerError):
        _report(error)
        return 1
    # With no memory left, imports fail in all sorts of ways.
    if not isinstance(error, InputError) and (is_out_of_memory(error) or not has_address_space(_SPARE_BYTES)):
        _report(f"out of memory: {first_line(error)}" if str(error) else "out of memory")
    elif isinstance(error, InputError | OSError):
        _report(error)
    else:
        raise error
    return BAD_INPUT


def _report(error: object) -> None:
    worker = "" if is_first_worker() else f" (worker {os.environ['RANK']})"
    print(f"error{worker}: {printable(error)}", file=sys.stderr, flush=True)
