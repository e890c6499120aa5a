"""--competition: the lines that each format's competition expects, however the run ends."""

import contextlib
import io
from collections.abc import Iterator
from typing import TYPE_CHECKING

import gpukcsp
from gpukcsp.cli.process import interrupts, is_first_worker, printable
from gpukcsp.errors import EmptyFile, InputError

if TYPE_CHECKING:
    from gpukcsp import Problem


def print_lines(lines: str) -> None:
    print("\n".join(map(printable, lines.split("\n"))), end="", flush=True)


def _expected_format(file: str, format: str | None) -> str:
    """Name the format, as far as it can be told without the content."""
    from gpukcsp.formats.detection import format_by_flag, format_by_name

    return format_by_name(file) if format is None else format_by_flag(format)


def empty_instance(error: EmptyFile, file: str, format: str | None) -> "Problem":
    """The MaxSAT Evaluation takes a file with nothing in it for an instance. In other formats it stays an error."""
    if _expected_format(file, format) != "wcnf":
        raise error
    return gpukcsp.read(io.StringIO("c no clauses"), format="wcnf")


@contextlib.contextmanager
def always_with_a_status(file: str, format: str | None) -> Iterator[None]:
    """Print a status line if the block ends in an error or a signal. Bad input keeps its own exit status."""
    from gpukcsp.formats.solutions import unsolved_text

    try:
        yield
    except (Exception, SystemExit) as error:
        is_unsupported = isinstance(error, InputError) and error.file == file and error.line is not None
        lines, status = unsolved_text(_expected_format(file, format), is_unsupported)
        if is_first_worker():
            print_lines(lines)
        if interrupts.forced_status is not None and status is not None:
            interrupts.forced_status = status
        raise
