"""An XCSP3 instance. With no objective every constraint weighs 1, and with one every constraint is hard."""

import contextlib
import functools
import re
from xml.etree.ElementTree import Element

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.xcsp3 import tables
from gpukcsp.formats.xcsp3.objectives import add_objective
from gpukcsp.formats.xcsp3.plain import PlainConstraints, add_listed_rows
from gpukcsp.formats.xcsp3.rules import RULES, conditions_of
from gpukcsp.formats.xcsp3.starred import disjoint_rows
from gpukcsp.formats.xcsp3.terms import TermParser, words_of
from gpukcsp.formats.xcsp3.totals import Total
from gpukcsp.formats.xcsp3.variables import INTEGER, Variables
from gpukcsp.formats.xcsp3.xmltree import Document, text_of
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.rules.book import RuleBook, naming_the_rule
from gpukcsp.problem.rules.expressions import Expression
from gpukcsp.problem.tables import UNTESTED
from gpukcsp.runtime.limits import TooLarge

_REMARKS = ("id", "class", "note", "name", "comment", "description")
# Any other attribute may change what its element means, as type="soft" does.
_ATTRIBUTES = {
    "var": ("type", "as", "size"),
    "array": ("type", "as", "size"),
    "domain": ("for",),
    "slide": ("circular", "offset"),
    "list": ("offset", "collect", "startIndex"),
    "matrix": ("startRowIndex", "startColIndex"),
    **dict.fromkeys(("minimize", "maximize"), ("type",)),
    **dict.fromkeys(
        (*RULES, "objectives", "function", "except", "coeffs", "condition", "index", "value", "lengths"), ()
    ),
    **dict.fromkeys(("extension", "supports", "conflicts"), ("unclean",)),
    **dict.fromkeys(("variables", "constraints", "block", "group", "args", "instantiation"), ()),
    **dict.fromkeys(("occurs", "weights", "profits", "limit", "sizes", "limits", "loads"), ()),
    "values": ("closed",),
    "conditions": ("startIndex",),
}
_IDLE_SETTINGS = (("type", "hard"), ("type", "solution"), ("startIndex", "0"), ("rank", "any"))
_PLAIN_LIST = re.compile(r"(?:\s*+(?:-?[0-9]++|[A-Za-z]\w*+(?:\[[0-9]++\])*+)(?!\S))*+\s*+")
_PARAMETER = re.compile(r"%(?:[0-9]{1,9}|\.\.\.)")


def parse(text: Text, as_tables: bool = False) -> Problem:
    document = Document(text)
    root, reader = document.root, _Reader(text, document, as_tables)
    with reader.at(root):
        if root.tag != "instance" or root.attrib.get("format", "").upper() != "XCSP3":
            old = any(child.tag in ("presentation", "domains") for child in root)
            raise InputError("XCSP 2.1 is not supported" if old else 'expected <instance format="XCSP3">')
        tags = [child.tag for child in root]
        if "variables" not in tags:
            raise InputError("the instance has no <variables>")
        kind = root.attrib.get("type", "CSP")
        if kind not in ("CSP", "COP") or tags.count("objectives") > 1 or (kind == "COP" and "objectives" not in tags):
            raise InputError(
                f"this instance of type {shown(kind)} is not supported; only CSP is, and COP with an objective"
            )
    for section in sorted(root, key=lambda child: child.tag == "objectives"):
        if any(map(Element.keys, section.iter())):  # few files have any
            _refuse_unknown_attributes(text, document, section)
        if section.tag == "variables":
            for element in section:
                with reader.at(element):
                    reader.variables.declare(element)
        elif section.tag == "constraints":
            reader.read_block(section)
        elif section.tag == "objectives":
            reader.read_objective(section)
        elif section.tag == "annotations":
            text.warn("ignored <annotations>, which only advise a search", document.line_of(section))
        else:
            raise text.error(f"<{section.tag}> is not supported", document.line_of(section))
    return reader.problem()


def _refuse_unknown_attributes(text: Text, document: Document, element: Element) -> None:
    if element.tag not in _ATTRIBUTES:  # it is refused by its own name
        return
    for key, setting in element.items():
        known = key in _REMARKS or key in _ATTRIBUTES[element.tag] or key.startswith("xml")
        if not known and (key, setting) not in _IDLE_SETTINGS:
            raise text.error(
                f"the attribute {key}={shown(setting)} of <{element.tag}> is not supported", document.line_of(element)
            )
    for child in element:
        if len(child) or child.keys():
            _refuse_unknown_attributes(text, document, child)


@functools.lru_cache
def _as_format(content: str) -> str:
    return _PARAMETER.sub(lambda mark: f"{{{int(mark[0][1:])}}}", content.replace("{", "{{").replace("}", "}}"))


def _plain_form(element: Element) -> tuple[tuple[str, ...], list[str]]:
    """The tags and texts that `PlainConstraints` takes. They match nothing if there is more to the element."""
    tags, texts, rest = [element.tag], [], element.text or ""
    if not len(element):
        return (element.tag,), [rest]
    for child in element:
        tags.append("" if len(child) else child.tag)
        texts.append(child.text or "")
        rest += child.tail or ""
    return () if rest.strip() else tuple(tags), texts


class _Template:
    """A constraint, which may have parameters. A table is parsed once for all the scopes that it is applied to."""

    def __init__(self, element: Element) -> None:
        if element.tag not in (*tables.TAGS, *RULES):
            raise InputError(
                f"the constraint <{element.tag}> is not supported; these are: {', '.join((*tables.TAGS, *RULES))}"
            )
        self.element, self.table = element, tables.Extension(element) if element.tag in tables.TAGS else None
        marks = [mark for part in (element, *element) for mark in _PARAMETER.findall(text_of(part))]
        self.parameters = max((int(mark[1:]) for mark in marks if mark != "%..."), default=-1) + 1
        self.takes_rest = "%..." in marks
        self.tags, self.texts = _plain_form(element)

    def bound(self, arguments: list[str], content: str) -> str:
        if not self.takes_rest:
            return _as_format(content).format(*arguments)

        def argument(mark: re.Match[str]) -> str:
            if mark[0] != "%...":
                return arguments[int(mark[0][1:])]
            is_operand = content.count("(", 0, mark.start()) > content.count(")", 0, mark.start())
            return ("," if is_operand else " ").join(arguments[self.parameters :])

        return _PARAMETER.sub(argument, content)


class _Reader:
    def __init__(self, text: Text, document: Document, as_tables: bool) -> None:
        self.text, self._document, self._maximises = text, document, False
        self._has_objective = document.root.find("objectives") is not None
        self._cost = None if self._has_objective else 1  # of a constraint
        self.variables = Variables()
        self._book = RuleBook(self.variables.domains, as_tables=as_tables)
        self._plain = PlainConstraints(self.variables, self._book, self._cost)
        self._names: dict[int, str] = {}
        self._has_warned_of_division = False

    def at(self, element: Element) -> contextlib.AbstractContextManager[None]:
        return self.text.locating(lambda: self._document.line_of(element))

    def read_objective(self, section: Element) -> None:
        with self.at(section):
            if len(section) != 1 or section[0].tag not in ("minimize", "maximize"):
                raise InputError("<objectives> must hold just one <minimize> or <maximize>")
        element, first = section[0], len(self._book)
        with self.at(element), naming_the_rule("the objective"):
            add_objective(element, terms := TermParser(self.variables), self._book)
            self._warn_of_division(terms, element)
        self._maximises = element.tag == "maximize"
        self._names |= dict.fromkeys(range(first, len(self._book)), "objective")

    def read_block(self, block: Element) -> None:
        if text_of(block).strip():
            raise self.text.error(
                f"found the stray text {shown(text_of(block).strip())} in <{block.tag}>", self._document.line_of(block)
            )
        with self.text.locating(lambda: self._document.line_of(element)):
            for element in block:
                if element.tag == "block":
                    self.read_block(element)
                elif element.tag == "group":
                    self._read_group(element)
                elif element.tag == "slide":
                    self._read_slide(element)
                else:
                    first = 0 if (name := element.get("id")) is None else len(self._book)
                    if not self._add_plain(*_plain_form(element)):
                        self._apply(_Template(element), [])
                    if name is not None:
                        self._names |= dict.fromkeys(range(first, len(self._book)), name)

    def _add_plain(self, tags: tuple[str, ...], texts: list[str]) -> bool:
        try:
            return "%" not in "".join(texts) and self._plain.add(tags, texts)
        except TooLarge:
            with naming_the_rule(f"the constraint <{tags[0]}>"):
                raise

    def _read_group(self, group: Element) -> None:
        if not len(group) or any(child.tag != "args" for child in group[1:]):
            raise InputError("<group> needs one constraint and then only <args>")
        with self.at(group[0]):
            template = _Template(group[0])
        with self.text.locating(lambda: self._document.line_of(arguments)):
            for arguments in group[1:]:
                self._apply(template, self._listed(arguments))

    def _read_slide(self, slide: Element) -> None:
        if len(slide) != 2 or slide[0].tag != "list":
            raise InputError("only a <slide> of one <list> and one constraint is supported")
        listing = slide[0]
        with self.at(slide[1]):
            template = _Template(slide[1])
        variables = self._listed(listing)
        step = listing.attrib.get("offset", slide.attrib.get("offset", "1"))
        width = listing.attrib.get("collect", "0") if template.takes_rest else template.parameters
        if not all(re.fullmatch(r"[1-9][0-9]{0,8}", str(number)) for number in (step, width)):
            raise InputError("<slide> needs a positive offset, and a template with parameters such as %0")
        circular = slide.attrib.get("circular", "false").lower() in ("true", "1")
        if circular and int(width) > len(variables):
            raise InputError("the template of this <slide> is wider than its list")
        for first in range(0, len(variables) - (0 if circular else int(width) - 1), int(step)):
            self._apply(template, [variables[(first + at) % len(variables)] for at in range(int(width))])

    def _listed(self, element: Element) -> list[str]:
        """Its words, with compact lists written out."""
        listed: list[str] = []
        if _PLAIN_LIST.fullmatch(text_of(element)):
            return text_of(element).split()
        for word in words_of(text_of(element)):
            if "(" not in word and ("[]" in word or ("[" in word and ".." in word)):
                listed += [self.variables.names[variable] for variable in self.variables.expand(word)]
            else:
                listed += tables.instantiation_values(word) if re.fullmatch(rf"{INTEGER}x[0-9]+", word) else [word]
        return listed

    def _apply(self, template: _Template, arguments: list[str]) -> None:
        if len(arguments) < template.parameters or (len(arguments) > template.parameters and not template.takes_rest):
            raise InputError(f"the template takes {template.parameters} arguments, not {len(arguments)}")
        bind = functools.partial(template.bound, arguments)
        if template.table is not None:
            words = bind(" ".join(template.table.words)).split()
            self._add_table(template.table, [variable for word in words for variable in self.variables.expand(word)])
            return
        if arguments and self._add_plain(template.tags, list(map(bind, template.texts))):
            return
        with naming_the_rule(f"the constraint <{template.element.tag}>"):
            terms = TermParser(self.variables)
            for condition in conditions_of(template.element, bind, terms):
                self._add_condition(condition, terms)
            self._warn_of_division(terms, template.element)

    def _add_condition(self, condition: Expression | Total, terms: TermParser) -> None:
        def expression() -> Expression:
            return terms.guarded(condition.expression() if isinstance(condition, Total) else condition)

        row = condition.row(self._book) if isinstance(condition, Total) and not terms.has_guards else None
        self._book.add_sum(row, expression, self._cost)

    def _warn_of_division(self, terms: TermParser, element: Element) -> None:
        if not self._has_warned_of_division and terms.may_divide_by_zero:
            self._has_warned_of_division = True
            self.text.warn(
                "a divisor may be 0, which counts as a violation even in a branch that if, imp or or does not take; "
                "other solvers may differ",
                self._document.line_of(element),
            )

    def _add_table(self, table: tables.Extension, scope: list[int]) -> None:
        domains = [self.variables.domains[variable] for variable in scope]
        rows = table.rows(domains)
        if (rows == UNTESTED).any():
            rows, scope = disjoint_rows(rows, scope, list(map(len, domains)))
        add_listed_rows(self._book, scope, rows, table.supports, self._cost)

    def problem(self) -> Problem:
        domains, names = self.variables.domains, self.variables.names
        values = {key: domain.tolist() for key, domain in {id(domain): domain for domain in domains}.items()}
        hidden_names = ["%objective"] * (len(domains) - len(names))  # no variable of the file can be called so
        named_values = {variable: values[id(domain)] for variable, domain in enumerate(domains)}
        labels = Labels(names + hidden_names, 0, named_values, self._names, self.variables.shapes)
        problem = Problem(
            *self._book.constraints(),
            sense="max" if self._maximises else "min",
            labels=labels,
            stakes=self._book.stakes,
            sums=self._book.sums,
            has_objective=self._has_objective,
        )
        return problem.hiding_last_variable() if hidden_names else problem
