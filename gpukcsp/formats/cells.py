"""Rows of cells, from a table that is separated by spaces, tabs, semicolons, bars or commas."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpukcsp.formats.text import Text

SPACES = " "  # as a separator, any run of white space
_SEPARATORS = "\t;|,"  # the later ones are the likelier to stand inside a cell
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 1000
_EXCEL_HINT = re.compile(r"\s*+sep=(.)[ \t]*+(?=\n)", re.IGNORECASE)
_ENCLOSED = r'"[^"]*+"|\{[^{}]*+\}'
_ENCLOSED_OR_BRACKETED = re.compile(rf"{_ENCLOSED}|\([^()]*+\)|\[[^\[\]]*+\]")
_REMARK_AMONG_SPACES = re.compile(rf"{_ENCLOSED}|(#.*)")
_REMARK_AMONG_SEPARATORS = re.compile(rf"{_ENCLOSED}|(\s#(?![0-9]).*)")  # "C#" and "Room #1" are names
_WORD = re.compile(r'"(?:[^"]|"")*+"(?!\S)|\S+')
_OPENING = re.compile(r"[(\[{]")
_NUMERAL = re.compile(r"[-+.,0-9][-+.,0-9eE]*+")


class Row(NamedTuple):
    line: int
    cells: list[str]  # without quotes, outer spaces, and the empty cells at the end


class Table(NamedTuple):
    separator: str
    rows: Iterator[Row]  # those that are neither empty nor comments


def table_of(text: Text, content: str, usual_separator: str = "") -> Table:
    """`usual_separator` is that of the file's extension. It decides where spaces would make sense too."""
    if (hint := _EXCEL_HINT.match(content)) and hint[1] in _SEPARATORS:
        lines, separator = ("\n" * hint[0].count("\n") + content[hint.end() :]).split("\n"), hint[1]
    else:
        lines = content.split("\n")
        separator = _separator_of(lines, usual_separator)
    return Table(separator, _spaced_rows(lines) if separator == SPACES else _separated_rows(text, lines, separator))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%"))


def _without_remark(line: str, remark: re.Pattern[str]) -> str:
    return remark.sub(lambda match: "" if match[1] else match[0], line) if "#" in line else line


def _separator_of(lines: list[str], usual: str) -> str:
    """The first that parts most rows into several cells. Those inside quotes and brackets do not count."""
    filled = (line for line in lines if line.strip(_SEPARATORS + SPACES) and not _is_comment(line))
    sample = [
        _ENCLOSED_OR_BRACKETED.sub("()", _without_remark(line[:_SAMPLE_CHARACTERS], _REMARK_AMONG_SEPARATORS))
        for line in itertools.islice(filled, _SAMPLE_LINES)
    ]
    for separator in _SEPARATORS:
        parted = [line for line in sample if separator in line.strip().strip(separator)]
        if 2 * len(parted) > len(sample) and (separator == usual or not _spaces_suit_better(parted, separator)):
            return separator
    return SPACES


def _spaces_suit_better(lines: list[str], separator: str) -> bool:
    """Tabs may stand among spaces or align the columns, and a comma may be part of a name or of a number."""
    if separator == "\t":
        has_spaced_cell = any(len(cell.split()) > 1 for line in lines for cell in line.split("\t"))
        if not has_spaced_cell:
            return len({line.count("\t") for line in lines}) > 1 or any(line.startswith("\t") for line in lines[1:2])
        return all(len(words := line.split()) == 2 or all(map(_is_amount, words[2:])) for line in lines)
    for words in map(str.split, lines):
        if len(words) < 2 or words[0].count(separator) != words[1].count(separator):
            return False
        if any(word.strip(separator) != word for word in words) or not all(map(_is_amount, words[2:])):
            return False
    return True


def _is_amount(word: str) -> bool:
    return word == "()" or _NUMERAL.fullmatch(word) is not None


def _spaced_rows(lines: list[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, start=1):
        line = _without_remark(line, _REMARK_AMONG_SPACES)
        has_quotes = '"' in line
        cells = _WORD.findall(line) if has_quotes else line.split()
        if not cells or line.lstrip().startswith("%"):
            continue
        if len(cells) > 2 and _OPENING.search(line):
            cells = _with_brackets_whole(cells, " ")
        yield Row(number, list(map(_unquoted, cells)) if has_quotes else cells)


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"').strip() if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _separated_rows(text: Text, lines: list[str], separator: str) -> Iterator[Row]:
    reader = csv.reader(_cleaned(text, lines, separator), delimiter=separator, skipinitialspace=True, strict=True)
    first_line = 1  # of the next row, whose quotes may span several
    try:
        for raw_cells in reader:
            cells = [cell.strip() for cell in raw_cells]
            while cells and not cells[-1]:
                cells.pop()
            if len(cells) > 2 and _OPENING.search(lines[first_line - 1]):
                cells = _with_brackets_whole(cells, separator + " ")
            if cells:
                yield Row(first_line, cells)
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise text.error(
            f"a quote is left open or stands inside a cell, or a cell is too long ({error})", first_line
        ) from None


def _cleaned(text: Text, lines: Iterable[str], separator: str) -> Iterator[str]:
    """Each line, blank if it is a comment."""
    spaces_after_quote = re.compile(rf'" ++(?={re.escape(separator)}|$)')
    may_warn = separator != "\t"  # SNAP's comments name the columns with a tab between them
    for number, line in enumerate(lines, start=1):
        if _is_comment(line):
            if may_warn and line[1:2].strip() and separator in line:
                text.warn("this line was taken as a comment; if it is a row, put its first cell in quotes", number)
                may_warn = False
            line = ""
        line = _without_remark(line, _REMARK_AMONG_SEPARATORS)
        yield (spaces_after_quote.sub('"', line) if '"' in line else line) + "\n"


def _with_brackets_whole(cells: list[str], glue: str) -> list[str]:
    """networkx writes tuples and dictionaries with no quotes around them."""
    whole, pieces, depth = list[str](), list[str](), 0
    for cell in cells:
        pieces.append(cell)
        if depth or _OPENING.match(cell):
            depth = max(0, depth + sum(map(cell.count, "([{")) - sum(map(cell.count, ")]}")))
        if not depth:
            whole.append(glue.join(pieces))
            pieces = []
    return whole + pieces
