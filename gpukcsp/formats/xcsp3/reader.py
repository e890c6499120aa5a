"""XCSP3's extension subset. Every constraint weighs 1, and the number violated is minimised."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.xcsp3 import xmltree
from gpukcsp.formats.xcsp3.starred import disjoint_rows
from gpukcsp.formats.xcsp3.variables import INTEGER, Variables, value_ranges
from gpukcsp.formats.xcsp3.xmltree import Element
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.tables import UNTESTED, Tables, assemble, soft
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s, Integers, owners_of
from gpukcsp.runtime.limits import require_memory

_STAR = np.iinfo(np.int64).min
_ENTRY = rf"(?:{INTEGER}|\*)"
_TUPLE = re.compile(rf"{_ENTRY}(?:,{_ENTRY})*")

_REMARKS = ("id", "class", "note", "name", "comment", "description")
# Any other attribute may change what its element means, as type="soft" does.
_ATTRIBUTES = {
    "var": ("type", "as", "size"),
    "array": ("type", "as", "size"),
    "domain": ("for",),
    "slide": ("circular", "offset"),
    "list": ("offset", "collect", "startIndex"),
    **dict.fromkeys(("extension", "supports", "conflicts"), ("unclean",)),
    **dict.fromkeys(("variables", "constraints", "block", "group", "args", "instantiation", "values"), ()),
}
_IDLE_SETTINGS = (("type", "hard"), ("type", "solution"), ("startIndex", "0"))


def parse(text: Text) -> Problem:
    root = xmltree.parse(text)
    reader = _Reader(text)
    with reader.at(root):
        if root.tag != "instance" or root.attributes.get("format", "").upper() != "XCSP3":
            old = any(child.tag in ("presentation", "domains") for child in root.children)
            raise InputError("XCSP 2.1 is not supported" if old else 'expected <instance format="XCSP3">')
        tags = [child.tag for child in root.children]
        if "variables" not in tags:
            raise InputError("the instance has no <variables>")
        if root.attributes.get("type", "CSP") != "CSP" and "objectives" not in tags:
            raise InputError(f"the instance type {shown(root.attributes['type'])} is not supported; only CSP is")
    for section in root.children:
        _refuse_unknown_attributes(text, section)
        if section.tag == "variables":
            for element in section.children:
                with reader.at(element):
                    reader.variables.declare(element)
        elif section.tag == "constraints":
            reader.read_block(section)
        elif section.tag == "annotations":
            text.warn("ignored <annotations>, which only advise a search", section.line)
        else:
            raise text.error(f"<{section.tag}> is not supported", section.line)
    return reader.problem()


def _refuse_unknown_attributes(text: Text, element: Element) -> None:
    if element.tag not in _ATTRIBUTES:  # it is refused by its own name
        return
    for key, setting in element.attributes.items():
        known = key in _REMARKS or key in _ATTRIBUTES[element.tag] or key.startswith("xml")
        if not known and (key, setting) not in _IDLE_SETTINGS:
            raise text.error(f"the attribute {key}={shown(setting)} of <{element.tag}> is not supported", element.line)
    for child in element.children:
        _refuse_unknown_attributes(text, child)


class _Template:
    """An <extension> or <instantiation>, parsed once for all the scopes that it is applied to."""

    def __init__(self, element: Element) -> None:
        if element.tag not in ("extension", "instantiation"):
            raise InputError(f"the constraint <{element.tag}> is not supported; only tables (<extension>) are")
        bodies = ("values",) if element.tag == "instantiation" else ("supports", "conflicts")
        parts = sorted(element.children, key=lambda child: child.tag != "list")
        if len(parts) != 2 or parts[0].tag != "list" or parts[1].tag not in bodies or any(p.children for p in parts):
            raise InputError(f"<{element.tag}> needs a <list> and then <{'> or <'.join(bodies)}>")
        self.words = parts[0].text.split()
        numbered = [int(word[1:]) for word in self.words if re.fullmatch(r"%[0-9]{1,9}", word)]
        self.parameters = max(numbered, default=-1) + 1
        self.supports = parts[1].tag != "conflicts"
        self._tuples: Int64s | None = None
        self._spans: list[tuple[int, int]] = []
        self._rows: dict[tuple[int, ...], Integers] = {}
        body = parts[1].text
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


class _Reader:
    def __init__(self, text: Text) -> None:
        self.text = text
        self.variables = Variables()
        self._supports: list[bool] = []
        self._names: dict[int, str] = {}
        self._by_arity: dict[int, list[tuple[int, list[int], Integers]]] = defaultdict(list)
        self._literal_count = 0

    @contextlib.contextmanager
    def at(self, element: Element) -> Iterator[None]:
        """Give errors the place of this element, unless they have one."""
        try:
            yield
        except InputError as error:
            raise (error if error.file else self.text.error(error.cause, element.line)) from None

    def read_block(self, block: Element) -> None:
        if block.text.strip():
            raise self.text.error(f"found the stray text {shown(block.text.strip())} in <{block.tag}>", block.line)
        for element in block.children:
            with self.at(element):
                if element.tag == "block":
                    self.read_block(element)
                elif element.tag == "group":
                    self._read_group(element)
                elif element.tag == "slide":
                    self._read_slide(element)
                else:
                    if "id" in element.attributes:
                        self._names[len(self._supports)] = element.attributes["id"]
                    self._apply(_Template(element), [])

    def _read_group(self, group: Element) -> None:
        if not group.children or any(child.tag != "args" for child in group.children[1:]):
            raise InputError("<group> needs one constraint and then only <args>")
        with self.at(group.children[0]):
            template = _Template(group.children[0])
        for arguments in group.children[1:]:
            with self.at(arguments):
                self._apply(template, self._listed(arguments))

    def _read_slide(self, slide: Element) -> None:
        if len(slide.children) != 2 or slide.children[0].tag != "list":
            raise InputError("only a <slide> of one <list> and one constraint is supported")
        listing = slide.children[0]
        with self.at(slide.children[1]):
            template = _Template(slide.children[1])
        variables = self._listed(listing)
        step = listing.attributes.get("offset", slide.attributes.get("offset", "1"))
        width = template.parameters if "%..." not in template.words else listing.attributes.get("collect", "0")
        if not all(re.fullmatch(r"[1-9][0-9]{0,8}", str(number)) for number in (step, width)):
            raise InputError("<slide> needs a positive offset, and a template with parameters such as %0")
        circular = slide.attributes.get("circular", "false").lower() in ("true", "1")
        if circular and int(width) > len(variables):
            raise InputError("the template of this <slide> is wider than its list")
        for first in range(0, len(variables) - (0 if circular else int(width) - 1), int(step)):
            self._apply(template, [variables[(first + at) % len(variables)] for at in range(int(width))])

    def _listed(self, element: Element) -> list[int]:
        return [variable for word in element.text.split() for variable in self.variables.expand(word)]

    def _apply(self, template: _Template, arguments: list[int]) -> None:
        takes_rest = "%..." in template.words
        if len(arguments) < template.parameters or (len(arguments) > template.parameters and not takes_rest):
            raise InputError(f"the template takes {template.parameters} arguments, not {len(arguments)}")
        scope: list[int] = []
        for word in template.words:
            if word == "%...":
                scope += arguments[template.parameters :]
            elif re.fullmatch(r"%[0-9]{1,9}", word):
                scope.append(arguments[int(word[1:])])
            else:
                scope += self.variables.expand(word)
        domains = [self.variables.domains[variable] for variable in scope]
        rows = template.rows(domains)
        if (rows == UNTESTED).any():
            rows, scope = disjoint_rows(rows, scope, list(map(len, domains)))
        self._literal_count += rows.size + len(scope)
        if len(self._supports) % 64 == 0 or rows.size > 10**4:
            require_memory(costs.BYTES_PER_BUILT_LITERAL * self._literal_count, "expanding the tables")
        self._by_arity[len(scope)].append((len(self._supports), scope, rows))
        self._supports.append(template.supports)

    def problem(self) -> Problem:
        default = -np.array(self._supports, np.int64)
        batches = []
        for arity, members in self._by_arity.items():
            constraints = np.array([constraint for constraint, _, _ in members])
            scopes = np.array([scope for _, scope, _ in members], np.int64).reshape(len(members), arity)
            table = owners_of(np.array([len(rows) for _, _, rows in members]))
            rows = np.concatenate([rows for _, _, rows in members])
            batches.append(Tables(constraints, scopes, table, rows, soft(-1 - default[constraints[table]])))
        domains = self.variables.domains
        values = {key: domain.tolist() for key, domain in {id(domain): domain for domain in domains}.items()}
        labels = Labels(self.variables.names, 0, {u: values[id(it)] for u, it in enumerate(domains)}, self._names)
        sizes, stakes = np.array(list(map(len, domains)), np.int64), np.ones(len(default), np.int64)
        return Problem(*assemble(sizes, soft(default), batches), sense="min", labels=labels, stakes=stakes)
