"""Markdown tables in which each figure stands beside its target."""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from gpukcsp.runtime.files import write_text

TARGET_HEADERS = ("Work", "Measured", "Target", "Met")


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [_line(headers), _line(["---"] * len(headers))]
    for row in rows:
        lines.append(_line(row))
        print(lines[-1], file=sys.stderr, flush=True)  # progress
    return "\n".join(lines)


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def met(condition: object) -> str:
    return "yes" if condition else "**no**"


def without_targets(text: str) -> str:
    """Drop the columns whose headers are "Target" or "Met", alone or before a colon. They are for developers."""

    def stripped(found: re.Match[str]) -> str:
        rows = [line[2:-2].split(" | ") for line in found[0].splitlines()]
        kept = [at for at, header in enumerate(rows[0]) if header.partition(":")[0] not in ("Target", "Met")]
        return "\n".join(_line([row[at] for at in kept]) for row in rows)

    return re.sub(r"(?m)^\| .* \|(?:\n\| .* \|)*$", stripped, text)


def replace_section(path: Path, title: str, body: str) -> None:
    text, section = path.read_text("utf-8") if path.exists() else "", f"## {title}\n\n{body}\n\n"
    text, found = re.subn(rf"(?ms)^## {title}\n.*?(?=^## |\Z)", lambda _: section, text)
    write_text(path, (text if found else f"{text}\n{section}").strip() + "\n")
