"""The structure of a cfn file. It looks like JSON, but quotes, colons and commas merely separate words."""

import json
import re
from collections.abc import Iterator
from typing import cast

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.text import Text
from gpukcsp.runtime.limits import MAX_NESTING

_COMMENT = re.compile(r"^[ \t]*#.*|//.*", re.MULTILINE)
_PIECE = 2**16  # characters; the words of so many stay in the cache
_SPELLING = str.maketrans('":,{}', "   []")

Items = list["str | Items"]  # what stands between two brackets


class Group:
    """Takes items one after another."""

    __slots__ = ("items", "taken")

    def __init__(self, items: Items) -> None:
        self.items, self.taken = items, 0

    @property
    def coming(self) -> "str | Items | None":
        return self.items[self.taken] if self.taken < len(self.items) else None

    def _expected(self, what: str) -> InputError:
        coming = self.coming
        found = "nothing more" if coming is None else shown(coming) if isinstance(coming, str) else "a bracket"
        return InputError(f"expected {what}, but found {found}")

    def word(self, what: str) -> str:
        if self.taken == len(self.items) or not isinstance(item := self.items[self.taken], str):
            raise self._expected(what)
        self.taken += 1
        return item

    def bracketed(self, what: str) -> Items:
        if self.taken == len(self.items) or isinstance(item := self.items[self.taken], str):
            raise self._expected(f"{what}, in brackets")
        self.taken += 1
        return item

    def group(self, what: str) -> "Group":
        return Group(self.bracketed(what))

    def words(self, what: str, each: str) -> list[str]:
        """Take a bracket that holds only words."""
        items = self.bracketed(what)
        if list in map(type, items):
            raise InputError(f"expected {each}, but found a bracket")
        return cast(list[str], items)

    def skips(self, tag: str) -> bool:
        is_next = self.taken < len(self.items) and self.items[self.taken] == tag
        self.taken += is_next
        return is_next

    def tag(self, tag: str) -> None:
        if not self.skips(tag):
            raise self._expected(f"the field {tag!r}")

    def finish(self) -> None:
        if self.taken < len(self.items):
            raise self._expected("a closing bracket")


class Brackets:
    """`whole` is the outermost group. Lines are found only when an error needs one."""

    def __init__(self, text: Text) -> None:
        content = text.with_names()
        content = (_COMMENT.sub("", content) if "#" in content or "//" in content else content).translate(_SPELLING)
        self._text = Text(text.name, content.encode())
        last_line = content.count("\n") + 1
        if self._lacks_last_bracket(last_line):  # toulbar2 never looks for it
            text.warn("the problem's closing bracket is missing", last_line)
            content += "]"
        outside = Group(_nested(content))
        with text.locating(lambda: 1):
            self.whole = outside.group("the problem")
        if outside.coming is not None:
            raise text.error("something follows the problem's closing bracket", last_line)

    def _lacks_last_bracket(self, last_line: int) -> bool:
        """Any other fault in the brackets is an error."""
        text, data = self._text, np.frombuffer(self._text.data, np.uint8)
        offsets = np.flatnonzero((data == ord("[")) | (data == ord("]")))
        opens = data[offsets] == ord("[")
        depth, self._openings = np.cumsum(2 * opens - 1), offsets[opens]
        if len(faults := np.flatnonzero((depth < 0) | (depth > MAX_NESTING))):
            cause = (
                f"brackets are nested more than {MAX_NESTING} deep"
                if opens[faults[0]]
                else "this bracket closes nothing"
            )
            raise text.error(cause, text.line_at(offsets[faults[0]]))
        if len(depth) and depth[-1] > 1:
            line = text.line_at(offsets[opens & (depth == depth[-1])][-1])
            raise text.error(f"the file ends inside the bracket that opens on line {line}", last_line)
        return bool(len(depth) and depth[-1])

    def line_of(self, items: Items) -> int:
        place = next(place for place, other in enumerate(_in_order(self.whole.items)) if other is items)
        return self._text.line_at(self._openings[place])


def _in_order(items: Items) -> Iterator[Items]:
    yield items
    for item in items:
        if not isinstance(item, str):
            yield from _in_order(item)


def _nested(content: str) -> Items:
    """With every word in quotes it is JSON, whose parser builds the lists many times as fast as a loop would."""
    content, pieces, begin = f"[{content}]".replace("\\", "\\\\"), list[str](), 0
    while begin < len(content):
        end = content.find("]", begin + _PIECE) + 1 or len(content)
        words = content[begin:end].replace("[", " [ ").replace("]", " ] ").split()
        pieces.append(('"' + '","'.join(words) + '"').replace('"[",', "[").replace('"]"', "]"))
        begin = end
    quoted = ",".join(pieces).replace(",]", "]")
    nested: Items = json.loads(quoted, strict=False)
    return nested
