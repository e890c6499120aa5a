"""The <variables> of an XCSP3 file, and the compact lists that name them."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

import numpy as np

from gpukcsp.errors import InputError, shown, suggestion
from gpukcsp.formats.xcsp3.xmltree import text_of
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s
from gpukcsp.runtime.limits import require_domains, require_memory

INTEGER = r"[+-]?[0-9]{1,18}"
_RANGE = re.compile(rf"({INTEGER})(?:\.\.({INTEGER}))?")
_REFERENCE = re.compile(r"([^\[\]]+)((?:\[[^\[\]]*\])*)")


def value_ranges(content: str) -> Iterator[tuple[int, int]]:
    """The inclusive ranges of a text such as "1 3 5..9"."""
    for word in content.split():
        match = _RANGE.fullmatch(word)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"expected a whole number or a range such as 1..9, but found {shown(word)}")
        yield int(match[1]), int(match[2] or match[1])


def _domain(content: str) -> Int64s:
    spans = list(value_ranges(content))
    if not spans:
        raise InputError("a domain is empty")
    require_domains(1, sum(high - low + 1 for low, high in spans))
    return np.unique(np.concatenate([np.arange(low, high + 1) for low, high in spans]))


def cells_of(word: str, shapes: Mapping[str, tuple[int, ...]]) -> Iterator[str]:
    """The names that a compact list such as x[][1..2] stands for, holes too, in row-major order."""
    match = _REFERENCE.fullmatch(word)
    if not match or match[1] not in shapes:
        raise InputError(f"unknown variable {shown(word)}{suggestion(word, shapes)}")
    shape, parts = shapes[match[1]], re.findall(r"\[([^\]]*)\]", match[2])
    if len(parts) != len(shape):
        raise InputError(f"{shown(word)} needs {len(shape)} indices")
    axes = []
    for part, extent in zip(parts, shape, strict=True):
        low, high = next(value_ranges(part), (0, extent - 1))
        if low < 0 or high >= extent:
            raise InputError(f"{shown(word)} reaches outside its array")
        axes.append([f"[{index}]" for index in range(low, high + 1)])
    return (match[1] + "".join(indices) for indices in itertools.product(*axes))


class Variables:
    def __init__(self) -> None:
        self.names: list[str] = []
        self.domains: list[Int64s] = []  # sorted values
        self.index: dict[str, int] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._value_count = 0

    def declare(self, element: Element) -> None:
        name, kind = element.attrib.get("id"), element.attrib.get("type", "integer")
        if element.tag not in ("var", "array") or kind != "integer":
            raise InputError(f"<{element.tag}> of type {shown(kind)} is not supported; only integer variables are")
        if not name or name in self.shapes or not re.fullmatch(r"[^\[\]\s%]+", name):
            raise InputError(f"<{element.tag}> needs a new, plain id, not {shown(name)}")
        size = "".join(element.attrib.get("size", "").split())
        if not re.fullmatch(r"(\[[0-9]{1,18}\])+" if element.tag == "array" else "", size):
            raise InputError(f"the size {shown(size)} does not suit <{element.tag}>; an array needs one like [3][4]")
        shape = tuple(map(int, re.findall(r"[0-9]+", size)))
        if 0 in shape:
            raise InputError(f"the array {shown(name)} has no cells")
        require_domains(math.prod(shape), math.prod(shape))
        require_memory(costs.BYTES_PER_NAME * (len(self.names) + math.prod(shape)), f"the array {shown(name)}")
        self.shapes[name] = shape
        common, by_cell = self._cell_domains(element, name)
        require_domains(len(self.names), self._value_count + math.prod(shape) * (0 if common is None else len(common)))
        for cell in cells_of(name + "[]" * len(shape), self.shapes):
            domain = by_cell.get(cell, common)
            if domain is not None:
                self.index[cell] = len(self.names)
                self.names.append(cell)
                self.domains.append(domain)
                self._value_count += len(domain)

    def _cell_domains(self, element: Element, name: str) -> tuple[Int64s | None, dict[str, Int64s]]:
        if (model := element.attrib.get("as")) is not None:
            if model == name or self.shapes.get(model) != self.shapes[name]:
                raise InputError(f"as={shown(model)} names no earlier variable of the same shape")
            cells = [
                cell for cell in cells_of(model + "[]" * len(self.shapes[name]), self.shapes) if cell in self.index
            ]
            return None, {name + cell[len(model) :]: self.domains[self.index[cell]] for cell in cells}
        if not len(element):
            return _domain(text_of(element)), {}
        common, by_cell = None, {}
        for child in element:
            if child.tag != "domain" or "for" not in child.attrib or text_of(element).strip():
                raise InputError(f"expected either values or <domain for=...> elements, but found <{child.tag}>")
            domain = _domain(text_of(child))
            for word in child.attrib["for"].split():
                if word == "others":
                    common = domain
                    continue
                for cell in cells_of(word, self.shapes):
                    if cell in by_cell or not cell.startswith(name + "["):
                        raise InputError(f"{shown(cell)} has two domains, or is not a cell of {shown(name)}")
                    by_cell[cell] = domain
        return common, by_cell

    def expand(self, word: str) -> list[int]:
        """The variables that a name or a compact list stands for, in row-major order."""
        if word in self.index:
            return [self.index[word]]
        found = [self.index[cell] for cell in cells_of(word, self.shapes) if cell in self.index]
        if not found and "[]" not in word and ".." not in word:
            raise InputError(f"{shown(word)} has no domain, so it does not exist")
        return found

    def matrix(self, word: str) -> list[list[int]]:
        """The rows of a compact list that ranges over two of its array's axes."""
        cells, indices = list(cells_of(word, self.shapes)), re.findall(r"\[([^\]]*)\]", word)
        axes = [axis for axis, index in enumerate(indices) if not index or ".." in index]
        if len(axes) != 2 or not all(cell in self.index for cell in cells):
            raise InputError(
                f"expected a matrix such as x[][], in which every cell has a domain, but found {shown(word)}"
            )
        rows = itertools.groupby(cells, lambda cell: cell.split("[")[1 + axes[0]])
        return [[self.index[cell] for cell in row] for _, row in rows]
