"""The children of one constraint or objective."""

from collections.abc import Callable
from xml.etree.ElementTree import Element

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.xcsp3.terms import TermParser
from gpukcsp.formats.xcsp3.xmltree import text_of
from gpukcsp.problem.rules import expressions as e
from gpukcsp.problem.rules.expressions import Expression


class Parts:
    """An element's children, each of which must be taken. Bare text stands for the child `bare`."""

    def __init__(self, element: Element, bare: str, bind: Callable[[str], str] = str) -> None:
        self._tag, self._bind, self._left = element.tag, bind, list(element)
        if text_of(element).strip():
            self._left.insert(0, Element(bare))
            self._left[0].text = text_of(element)
        self._attributes: dict[str, str] = {}
        if (nested := next(filter(len, self._left), None)) is not None:
            raise InputError(f"<{nested[0].tag}> is not supported inside <{nested.tag}>")

    def has(self, tag: str) -> bool:
        return any(child.tag == tag for child in self._left)

    def take(self, tag: str) -> str:
        place = next((place for place, child in enumerate(self._left) if child.tag == tag), None)
        if place is None:
            raise InputError(f"<{self._tag}> needs a <{tag}>")
        child = self._left.pop(place)
        self._attributes |= child.attrib
        return self._bind(text_of(child))

    def start(self, attribute: str) -> int:
        """Return the start index of a child that was taken."""
        word = self._attributes.get(attribute, "0")
        if not word.removeprefix("-").isdecimal() or len(word) > 18:
            raise InputError(f"{attribute} must be a whole number, not {shown(word)}")
        return int(word)

    def is_set(self, attribute: str) -> bool:
        """Say whether a child that was taken has this attribute as true."""
        return self._attributes.get(attribute, "false").lower() in ("true", "1")

    def finish(self) -> None:
        if self._left:
            raise InputError(f"<{self._left[0].tag}> is not supported inside this <{self._tag}>")


def weighted_items(parts: Parts, terms: TermParser) -> list[Expression]:
    items = terms.items(parts.take("list"))
    return weighted(items, terms.items(parts.take("coeffs"))) if parts.has("coeffs") else items


def weighted(items: list[Expression], factors: list[Expression]) -> list[Expression]:
    if len(factors) != len(items):
        raise InputError(f"there are {len(factors)} coefficients for {len(items)} items")
    return [e.product(pair) for pair in zip(factors, items, strict=True)]
