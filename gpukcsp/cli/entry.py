"""The program's entry: errors without tracebacks, and exit statuses."""

import gc
import os
import sys
from typing import NoReturn

from gpukcsp.cli.process import BAD_INPUT, interrupts, is_first_worker, printable
from gpukcsp.errors import InputError, WorkerError, first_line
from gpukcsp.runtime.limits import is_out_of_memory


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
