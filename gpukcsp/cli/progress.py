"""Progress on standard error: a bar on a terminal, and an occasional line elsewhere."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from gpukcsp.cli.process import interrupts, is_distributed, is_first_worker, say
from gpukcsp.runtime.budget import clock
from gpukcsp.runtime.progress import Progress

if TYPE_CHECKING:
    import rich.progress

_FIRST_SHOWN_SECONDS = 0.5
_LINE_SECONDS = 5.0


class _LineFormatter(logging.Formatter):
    """Seconds are counted as the time limit counts them, without imports and compilation."""

    def __init__(self) -> None:
        super().__init__()
        self._began = clock.now()
        self._worker = f"worker {os.environ.get('RANK', 0)}: " if is_distributed() else ""

    def format(self, record: logging.LogRecord) -> str:
        return f"{clock.now() - self._began:8.2f} s  {self._worker}{record.getMessage()}"


@contextlib.contextmanager
def verbose_log() -> Iterator[None]:
    """Write the lines of the logger `gpukcsp` to standard error, on every worker."""
    logger, handler = logging.getLogger("gpukcsp"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_LineFormatter())
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class Reporter:
    """A callback for `solve` and `estimate`, which also passes an interrupt on."""

    def __init__(self, quiet: bool, wants_conflict: bool = True) -> None:
        self._quiet = quiet or not is_first_worker()
        self._wants_conflict = wants_conflict
        self._bar: rich.progress.Progress | None = None
        self._last_line = 0.0
        self._told_of_compiling = False

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def __call__(self, progress: Progress) -> bool:
        if not self._quiet:
            self._show(progress)
        return interrupts.received is not None or (progress.stage == "conflict" and not self._wants_conflict)

    def _show(self, progress: Progress) -> None:
        if progress.compiling and progress.stage != "start" and not self._told_of_compiling:
            self._told_of_compiling = True
            say("compiling kernels for this machine; they are cached, and the time limit does not count this")
        words = [progress.stage]
        if progress.best is not None:
            words.append(f"best {progress.best:.10g}")
        if progress.bound is not None:
            words.append(f"bound {progress.bound:.10g}" + (f" ({progress.bound_by})" if progress.bound_by else ""))
        if progress.gap is not None:
            words.append(f"gap {progress.gap:.2%}")
        if progress.hard_violations:
            words.append(f"hard violations {progress.hard_violations}")
        if sys.stderr.isatty() and progress.seconds > _FIRST_SHOWN_SECONDS:
            self._draw("  ".join(words), progress.fraction)
        elif progress.seconds - self._last_line > _LINE_SECONDS:
            self._last_line = progress.seconds
            say(f"{progress.seconds:.0f} s: {', '.join(words)}")

    def _draw(self, text: str, fraction: float | None) -> None:
        if self._bar is None:
            from rich import console, progress

            columns = (progress.BarColumn(24), progress.TimeElapsedColumn(), progress.TextColumn("{task.description}"))
            self._bar = progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True, refresh_per_second=5
            )
            self._bar.add_task(text, total=None)
            self._bar.start()
        self._bar.tasks[0].total = None if fraction is None else 1.001
        self._bar.update(self._bar.task_ids[0], description=text, completed=fraction or 0)
