"""An XML tree that can tell an element's line. Entity declarations and deep nesting are refused."""

from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser, fromstring
from xml.parsers import expat

from gpukcsp.formats.text import Text
from gpukcsp.runtime.limits import MAX_NESTING

_UNUSUAL_MARKS = (b"<!DOCTYPE", b"xmlns", b"xml:")  # ElementTree would expand entities, and rewrite names


def text_of(element: Element) -> str:
    """What stands in it outside its children."""
    own = element.text or ""
    return own + "".join([child.tail or "" for child in element]) if len(element) else own


def _usual_tree(body: bytes) -> Element | None:
    """ElementTree's own parser is nearly twice as fast. Anything unusual or wrong is left to the general one."""
    if any(mark in body for mark in _UNUSUAL_MARKS):
        return None
    try:
        return fromstring(body, XMLParser(encoding="utf-8"))
    except ParseError:
        return None


class Document:
    """The tree is built without a call of Python, so lines are found only when a message needs one."""

    def __init__(self, text: Text) -> None:
        content = text.with_names()
        body = content.lstrip()  # editors leave blank lines before the declaration, which XML forbids
        self._body, self._skipped = body.encode(), content.count("\n", 0, len(content) - len(body))
        self._text, root = text, _usual_tree(self._body)
        self.root = self._any_tree() if root is None else root
        level = [self.root]
        for _ in range(MAX_NESTING):
            level = [child for element in filter(len, level) for child in element]
        if level:
            raise text.error(f"elements are nested more than {MAX_NESTING} deep", self.line_of(level[0]))

    def _any_tree(self) -> Element:
        builder, parser = TreeBuilder(), expat.ParserCreate("utf-8")
        parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
        parser.CharacterDataHandler, parser.buffer_text = builder.data, True
        self._parse(parser)
        return builder.close()

    def _parse(self, parser: expat.XMLParserType) -> None:
        def refuse_entity(*_: object) -> None:
            raise self._text.error("XML entities are not supported", parser.CurrentLineNumber + self._skipped)

        parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
        try:
            parser.Parse(self._body, True)
        except expat.ExpatError as error:
            raise self._text.error(
                f"invalid XML: {expat.ErrorString(error.code)}", error.lineno + self._skipped
            ) from None
        finally:
            parser.EntityDeclHandler = parser.SkippedEntityHandler = None  # or a cycle would keep the tree alive

    def line_of(self, element: Element) -> int:
        parser, lines = expat.ParserCreate("utf-8"), list[int]()
        parser.StartElementHandler = lambda *_: lines.append(parser.CurrentLineNumber)
        self._parse(parser)
        return self._skipped + next(
            line for line, other in zip(lines, self.root.iter(), strict=True) if other is element
        )
