"""Rows of cells, from a table that is separated by spaces, tabs, semicolons, bars or commas."""

import array
import csv
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpukcsp.formats.text import Text
from gpukcsp.runtime.arrays import Bools, Int64s, starts_of
from gpukcsp.runtime.limits import require_memory

SPACES = " "  # as a separator, any run of white space
_SEPARATORS = "\t;|,"  # the later ones are the likelier to stand inside a cell
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 1000
_EXCEL_HINT = re.compile(r"\s*+sep=(.)[ \t]*+(?=\n)", re.IGNORECASE)
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_ENCLOSED = r'"[^"]*+"|\{[^{}]*+\}'
_ENCLOSED_OR_BRACKETED = re.compile(rf"{_ENCLOSED}|\([^()]*+\)|\[[^\[\]]*+\]")
_REMARK_AMONG_SPACES = re.compile(rf"{_ENCLOSED}|(#.*)")
_REMARK_AMONG_SEPARATORS = re.compile(
    rf"{_ENCLOSED}|((?<=\s)(?!{SPREADSHEET_ERROR.pattern})#(?![0-9]).*)"
)  # "C#" and "Room #1" are names
_WORD = re.compile(r'"(?:[^"]|"")*+"(?!\S)|\S+')
_OPENING = re.compile(r"[(\[{]")
_SPECIAL = re.compile(r'["#%(\[{]')
_NUMERAL = re.compile(r"[-+.,0-9][-+.,0-9eE]*+")
BYTES_PER_ROW = 300  # of an edge list


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]  # without quotes, outer spaces, and the empty cells at the end


@dataclass(frozen=True)
class CellGrid:
    """The rows that are neither empty nor comments. A cell is held as the number of its word, since most recur."""

    separator: str
    words: list[str]  # the first is empty
    cells: Int64s
    starts: Int64s  # of each row's cells
    widths: Int64s
    lines: Int64s

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, place: int) -> Row:
        own = self.cells[self.starts[place] :][: self.widths[place]]
        return Row(int(self.lines[place]), tuple(self.words[cell] for cell in own.tolist()))

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def rows(self, chosen: slice | Bools) -> "CellGrid":
        return replace(self, starts=self.starts[chosen], widths=self.widths[chosen], lines=self.lines[chosen])

    def column(self, column: int) -> Int64s:
        """Each row's word there, which is the empty one if the row is shorter."""
        return np.where(column < self.widths, self.cells.take(self.starts + column, mode="clip"), 0)

    def equals(self, row: Row) -> Bools:
        """For each row, whether it has the same cells."""
        alike = np.flatnonzero(self.widths == len(row.cells))
        wanted = set(row.cells)
        numbers = {word: number for number, word in enumerate(self.words) if word in wanted}
        for column, word in enumerate(row.cells):
            alike = alike[self.cells[self.starts[alike] + column] == numbers[word]]
        return np.isin(np.arange(len(self)), alike)


def table_of(text: Text, content: str, usual_separator: str = "") -> CellGrid:
    """`usual_separator` is that of the file's extension. It decides where spaces would make sense too."""
    if (hint := _EXCEL_HINT.match(content)) and hint[1] in _SEPARATORS:
        lines, separator = ("\n" * hint[0].count("\n") + content[hint.end() :]).split("\n"), hint[1]
    else:
        lines = content.split("\n")
        separator = _separator_of(lines, usual_separator)
    require_memory(BYTES_PER_ROW * len(lines), f"a table of {len(lines):,} lines")
    split = _spaced_rows(lines) if separator == SPACES else _separated_rows(text, lines, separator)
    numbers = defaultdict[str, int](itertools.count(1).__next__, {"": 0})
    cells, row_widths, row_lines = (array.array("q") for _ in range(3))
    for line, words in split:
        cells.extend(map(numbers.__getitem__, words))
        row_widths.append(len(words))
        row_lines.append(line)
    widths = np.array(row_widths, np.int64)
    return CellGrid(
        separator,
        list(numbers),
        np.array(cells, np.int64),
        starts_of(widths)[:-1],
        widths,
        np.array(row_lines, np.int64),
    )


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not SPREADSHEET_ERROR.match(line.lstrip())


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


def _spaced_rows(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines, start=1):
        if _SPECIAL.search(line) is None:
            if cells := line.split():
                yield number, cells
            continue
        line = _without_remark(line, _REMARK_AMONG_SPACES)
        has_quotes = '"' in line
        cells = _WORD.findall(line) if has_quotes else line.split()
        if not cells or line.lstrip().startswith("%"):
            continue
        if len(cells) > 2 and _OPENING.search(line):
            cells = _with_brackets_whole(cells, " ")
        yield number, list(map(_unquoted, cells)) if has_quotes else cells


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"').strip() if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _separated_rows(text: Text, lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    numbered = enumerate(lines, start=1)
    may_warn = separator != "\t"  # SNAP's comments name the columns with a tab between them
    for number, line in numbered:
        is_plain = _SPECIAL.search(line) is None
        if not is_plain and _is_comment(line):
            if may_warn and line[1:2].strip() and separator in line:
                text.warn("this line was taken as a comment; if it is a row, put its first cell in quotes", number)
                may_warn = False
            continue
        try:
            cells = line.split(separator) if is_plain else _quoted_cells(line, (it for _, it in numbered), separator)
        except csv.Error as error:
            cause = f"a quote is left open or stands inside a cell, or a cell is too long ({error})"
            raise text.error(cause, number) from None
        cells = list(map(str.strip, cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells if is_plain or len(cells) < 3 else _with_brackets_whole(cells, separator + " ")


def _quoted_cells(line: str, following: Iterator[str], separator: str) -> list[str]:
    """It takes further lines for as long as a quote is open."""
    spaces_after_quote = rf'" ++(?={re.escape(separator)}|$)'
    own = itertools.chain([_without_remark(line, _REMARK_AMONG_SEPARATORS)], following)
    cleaned = ((re.sub(spaces_after_quote, '"', it) if '" ' in it else it) + "\n" for it in own)
    return next(csv.reader(cleaned, delimiter=separator, skipinitialspace=True, strict=True), [])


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
