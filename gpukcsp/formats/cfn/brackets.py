"""The structure of a cfn file. It looks like JSON, but quotes, colons and commas merely separate words."""

import re
from dataclasses import dataclass, field

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.text import Text
from gpukcsp.runtime.limits import MAX_NESTING

_COMMENT = re.compile(r"^[ \t]*#.*|//.*", re.MULTILINE)
_BRACKET = re.compile(r"([\[\]{}])")
_SEPARATORS = str.maketrans('":,', "   ")


@dataclass
class Group:
    """What stands between two brackets. Its items are taken one after another."""

    line: int
    items: list["str | Group"] = field(default_factory=list)
    taken: int = 0

    @property
    def coming(self) -> "str | Group | None":
        return self.items[self.taken] if self.taken < len(self.items) else None

    def _expected(self, what: str) -> InputError:
        found = (
            "nothing more"
            if self.coming is None
            else shown(self.coming)
            if isinstance(self.coming, str)
            else "a bracket"
        )
        return InputError(f"expected {what}, but found {found}")

    def word(self, what: str) -> str:
        if not isinstance(item := self.coming, str):
            raise self._expected(what)
        self.taken += 1
        return item

    def group(self, what: str) -> "Group":
        if not isinstance(item := self.coming, Group):
            raise self._expected(f"{what}, in brackets")
        self.taken += 1
        return item

    def words(self, what: str) -> list[str]:
        """All that are left."""
        return [self.word(what) for _ in range(self.taken, len(self.items))]

    def skips(self, tag: str) -> bool:
        is_next = self.coming == tag
        self.taken += is_next
        return is_next

    def tag(self, tag: str) -> None:
        if not self.skips(tag):
            raise self._expected(f"the field {tag!r}")

    def finish(self) -> None:
        if self.coming is not None:
            raise self._expected("a closing bracket")


def parse(text: Text) -> Group:
    """The outermost group."""
    stack, line = [Group(1)], 1
    for piece in _BRACKET.split(_COMMENT.sub("", text.with_names()).translate(_SEPARATORS)):
        if piece in ("{", "["):
            if len(stack) > MAX_NESTING:
                raise text.error(f"brackets are nested more than {MAX_NESTING} deep", line)
            stack[-1].items.append(opened := Group(line))
            stack.append(opened)
        elif piece in ("}", "]"):
            if len(stack) == 1:
                raise text.error("this bracket closes nothing", line)
            stack.pop()
        else:
            stack[-1].items += piece.split()
            line += piece.count("\n")
    if len(stack) == 2:  # toulbar2 never looks for the last one
        text.warn("the problem's closing bracket is missing", line)
    elif len(stack) > 2:
        raise text.error(f"the file ends inside the bracket that opens on line {stack[-1].line}", line)
    with text.locating(lambda: 1):
        whole = stack[0].group("the problem")
    if stack[0].coming is not None:
        raise text.error("something follows the problem's closing bracket", line)
    return whole
