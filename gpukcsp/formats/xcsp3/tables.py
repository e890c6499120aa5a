"""The constraints that list their tuples."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.xcsp3.variables import INTEGER, value_ranges
from gpukcsp.formats.xcsp3.xmltree import text_of
from gpukcsp.problem.tables import UNTESTED
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s, Integers
from gpukcsp.runtime.limits import require_memory

TAGS = ("extension", "instantiation")
_STAR = np.iinfo(np.int64).min
_ENTRY = rf"(?:{INTEGER}|\*)"
_TUPLE = re.compile(rf"{_ENTRY}(?:,{_ENTRY})*")


class Extension:
    """An <extension> or <instantiation>, parsed once for all the scopes that it is applied to."""

    def __init__(self, element: Element) -> None:
        bodies = ("values",) if element.tag == "instantiation" else ("supports", "conflicts")
        parts = sorted(element, key=lambda child: child.tag != "list")
        if len(parts) != 2 or parts[0].tag != "list" or parts[1].tag not in bodies or any(map(len, parts)):
            raise InputError(f"<{element.tag}> needs a <list> and then <{'> or <'.join(bodies)}>")
        self.words = text_of(parts[0]).split()
        self.supports = parts[1].tag != "conflicts"
        self._tuples: Int64s | None = None
        self._spans: list[tuple[int, int]] = []
        self._rows: dict[tuple[int, ...], Integers] = {}
        body = text_of(parts[1])
        if element.tag == "instantiation":
            self._tuples = _tuples("(" + ",".join(instantiation_values(body)) + ")")
        elif "(" in body:
            self._tuples = _tuples(body)
        else:
            self._spans = [(-(2**62), 2**62)] if body.strip() == "*" else list(value_ranges(body))

    def rows(self, domains: list[Int64s]) -> Integers:
        """The tuples as value indices, without those that leave a domain."""
        key = tuple(map(id, domains))
        if key not in self._rows:
            self._rows[key] = self._indexed(domains)
        return self._rows[key]

    def _indexed(self, domains: list[Int64s]) -> Integers:
        if self._tuples is None and not self._spans:
            return np.zeros((0, len(domains)), np.int32)
        width = 1 if self._tuples is None else self._tuples.shape[1]
        if width != len(domains):
            raise InputError(f"the tuples have {width} values, but the list has {len(domains)} variables")
        if self._tuples is None:
            listed = np.zeros(len(domains[0]), bool)
            for low, high in self._spans:
                listed[np.searchsorted(domains[0], low) : np.searchsorted(domains[0], high, "right")] = True
            return np.flatnonzero(listed)[:, None]
        rows, inside = np.empty(self._tuples.shape, np.int32), np.ones(len(self._tuples), bool)
        for column, domain in enumerate(domains):
            values = self._tuples[:, column]
            index = np.minimum(np.searchsorted(domain, values), len(domain) - 1)
            inside &= (domain[index] == values) | (values == _STAR)
            rows[:, column] = np.where(values == _STAR, UNTESTED, index)
        return rows[inside]


def instantiation_values(body: str) -> list[str]:
    """The words of <values>, in which 0x3 stands for 0 0 0."""
    values: list[str] = []
    for word in body.split():
        value, _, times = word.partition("x")
        count = int(times) if re.fullmatch(r"[0-9]{1,18}", times) else 1
        require_memory(costs.BYTES_PER_WORD * (len(values) + count), "this list of values")
        values += [value if count != 1 or times == "1" else word] * count
    return values


def _tuples(body: str) -> Int64s:
    packed = re.sub(r"\s+(?=[(),])|(?<=[(),])\s+", "", " ".join(body.split()))
    rows = packed[1:-1].split(")(")
    width = rows[0].count(",") + 1
    if packed[0] != "(" or packed[-1] != ")":
        raise InputError("tuples must be written like (0,1)(2,0)")
    for row in rows:
        if not _TUPLE.fullmatch(row) or row.count(",") + 1 != width:
            raise InputError(f"expected a tuple of {width} whole numbers or stars, but found {shown(row)}")
    entries = ",".join(rows).replace("*", str(_STAR)).split(",")
    return np.array(list(map(int, entries)), np.int64).reshape(len(rows), width)
