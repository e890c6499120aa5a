"""A small XML tree whose elements know their line. Entity declarations and deep nesting are refused."""

from dataclasses import dataclass, field
from xml.parsers import expat

from gpukcsp.formats.text import Text
from gpukcsp.runtime.limits import MAX_NESTING


@dataclass
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces)


def parse(text: Text) -> Element:
    content = text.with_names()
    body = content.lstrip()  # editors leave blank lines before the declaration, which XML forbids
    skipped = content.count("\n", 0, len(content) - len(body))
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    stack = [Element("", {}, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, attributes, parser.CurrentLineNumber + skipped)
        if len(stack) > MAX_NESTING:
            raise text.error(f"elements are nested more than {MAX_NESTING} deep", element.line)
        stack[-1].children.append(element)
        stack.append(element)

    def refuse_entity(*_: object) -> None:
        raise text.error("XML entities are not supported", parser.CurrentLineNumber + skipped)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(body.encode(), True)
    except expat.ExpatError as error:
        raise text.error(f"invalid XML: {expat.ErrorString(error.code)}", error.lineno + skipped) from None
    return stack[0].children[0]
