"""Small tables for notebooks. Everything in them is escaped, since users choose the names."""

import html
from collections.abc import Iterable, Mapping, Sequence

LISTED = 12  # rows
_LONGEST = 80


def _text(thing: object) -> str:
    text = "-" if thing is None else f"{thing:.10g}" if isinstance(thing, float) else str(thing)
    return html.escape(text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "...")


def _row(tag: str, cells: Iterable[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"


def view(
    title: str, facts: Mapping[str, object], headers: Sequence[str], rows: Sequence[Iterable[object]], total: int
) -> str:
    """Some facts, and some of `total` rows."""
    summary = f"<table>{_row('th', facts)}{_row('td', facts.values())}</table>"
    listing = f"<table>{_row('th', headers)}{''.join(_row('td', row) for row in rows)}</table>"
    more = f"<p>and {total - len(rows):,} more</p>" if total > len(rows) else ""
    return f"<div><b>{_text(title)}</b>{summary}{listing}{more}</div>"
