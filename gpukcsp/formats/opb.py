"""The opb and wbo formats of the pseudo-Boolean competition."""

import functools
import itertools
import re
import string
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import MOST_DIGITS, without_lookalikes
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import as_weights
from gpukcsp.problem.rules import expressions as e
from gpukcsp.problem.rules.book import RuleBook, index_domains, naming_the_rule
from gpukcsp.problem.rules.expressions import Expression
from gpukcsp.problem.sums import Sum, limits_of
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import starts_of
from gpukcsp.runtime.limits import require_domains, require_memory

_RELATIONS = {">=": "ge", "≥": "ge", "<=": "le", "≤": "le", "!=": "ne", "≠": "ne", "=": "eq", ">": "gt", "<": "lt"}
RELATION = "|".join(_RELATIONS)
_NUMBER = r"[+-]?\s*+[0-9]++"
_NAME = r"[^\W\d][^\s;*+~<>=≥≤≠:-]*+"
_TERM = re.compile(rf"\s*+({_NUMBER}|[+-]?)((?:\s*+(?:\*\s*+)?(?:~\s*+)?{_NAME})++)")
# Terms and constraints as programs write them.
_PLAIN_TERMS = re.compile(r"(?:[ \t\n]*+[+-][0-9]{1,18}+(?: ~?x[0-9]++)++)*+\s*+")
_PLAIN_TERM = re.compile(r"([+-][0-9]++) (~?x[0-9]++(?: ~?x[0-9]++)*+)")
_PLAIN_ROW = re.compile(r"(?:[+-]?[0-9]{1,18}+ ++~?x[0-9]++ ++)++[<>]?= ++[+-]?[0-9]{1,18}+")
_LITERAL = re.compile(rf"(?:(~)\s*+)?({_NAME})")
_OBJECTIVE = re.compile(r"(min|max)\s*+:(.*)", re.DOTALL)
_TOP = re.compile(rf"soft\s*+:\s*+({_NUMBER})?")
_CONSTRAINT = re.compile(rf"(?:\[\s*+({_NUMBER})\s*+\])?((?:[^<>=≥≤≠!]++|!(?!=))*+)({RELATION})\s*+({_NUMBER})")
_REMARK = re.compile(r"(?:^|(?<=;))[ \t]*+\*.*", re.MULTILINE)
# What follows the digits of 1e+06, 1_000 or 0x1f would otherwise be read as a variable.
_OTHER_NUMERAL = re.compile(
    r"(?<![^\s+*\]:-])[0-9]++(?:[eE][+-]?|_|(?<![0-9]{2})(?<=0)[xX](?=\w++\s++[~a-zA-Z]))[0-9]\w*+"
)
_STANDARD_NAME = re.compile(r"x[1-9][0-9]{0,17}")
_WORDS_AT_A_LINES_END = re.compile(r"(?:\A|(?<=\s)\*)((?:[ \t]*+[^\W\d][^\s*]*+)++)[ \t]*+\n")

Terms = dict[str, int]  # the coefficient of each product, such as "x1 ~x2"


class _Constraint(NamedTuple):
    line: int
    terms: Terms
    relation: str
    goal: int
    cost: int | None  # None if it is hard


def _number(word: str) -> int:
    digits = "".join(word.split())
    if len(digits.lstrip("+-")) > MOST_DIGITS:
        raise InputError(f"the number {shown(digits)} is past the limit of {MOST_DIGITS} digits")
    return int(digits + "1" if digits in ("", "+", "-") else digits)


def _added_up(products: list[str], factors: list[int]) -> Terms:
    terms = dict(zip(products, factors, strict=True))
    if len(terms) < len(products):
        terms = dict.fromkeys(products, 0)
        for product, factor in zip(products, factors, strict=True):
            terms[product] += factor
    return terms


def _names_in(product: str) -> list[str]:
    return product.replace("~", "").split()


def _terms(content: str) -> Terms:
    if _PLAIN_TERMS.fullmatch(content):
        found = _PLAIN_TERM.findall(content)
        return _added_up([product for _, product in found], [int(factor) for factor, _ in found])
    terms: Terms = {}
    if numeral := _OTHER_NUMERAL.search(content):
        raise InputError(
            f"{shown(numeral[0])} is no coefficient: write it in plain digits, and a space before a variable"
        )
    at, content = 0, content.rstrip()
    while at < len(content):
        match = _TERM.match(content, at)
        if match is None or (at and not match[1]):
            raise InputError(f"expected a term such as +2 x1 ~x2, but found {shown(content[at:].strip())}")
        product = " ".join(mark + name for mark, name in _LITERAL.findall(match[2]))
        terms[product], at = terms.get(product, 0) + _number(match[1]), match.end()
    return terms


def _without_remarks(text: Text) -> str:
    """One starts with a * that opens a line or follows a statement."""
    content = without_lookalikes(text).with_names()
    cut = content.find("\n", content.rfind("*") + 1) + 1 or len(content)  # most files have none past their top
    return _REMARK.sub("", content[:cut]) + content[cut:]


def _statements(text: Text) -> Iterator[tuple[int, str]]:
    """Each with its line."""
    *pieces, rest = _without_remarks(text).split(";")
    line = 1
    for piece in pieces:
        if statement := piece.strip():
            yield line + piece.count("\n", 0, piece.index(statement[0])), statement
        line += piece.count("\n")
    if rest.strip():
        raise text.error(
            "the last statement lacks its ';'; the file may be cut short", line + rest.rstrip().count("\n")
        )


def _plainly(name: str) -> str:
    """Return the word in lower case, and without invisible characters or the zeros of x01."""
    visible = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", name)))
    return re.sub(r"(?<=^x)0++(?=[1-9])", "", visible.casefold())


def _declared(text: Text, what: bytes) -> int | None:
    found = re.search(rb"#%b=\s*([0-9]{1,18})" % what, text.data[:1000])
    return int(found[1]) if found else None


class _Reader:
    def __init__(self, text: Text) -> None:
        self._text, self._maximises = text, False
        self._objective: Terms | None = None
        self._top: int | None = None
        self._is_wbo = False
        self._constraints: list[_Constraint] = []
        self._numbers: dict[str, int] = {}  # of each literal's variable
        self._doubtful_uses = Counter[str]()  # of names, in places where they may be a remark

    def read(self, line: int, statement: str) -> None:
        if _PLAIN_ROW.fullmatch(statement):
            plain = statement.split()
            goal, relation = int(plain.pop()), plain.pop()
            terms = _added_up(plain[1::2], list(map(int, plain[::2])))
            self._constraints.append(_Constraint(line, terms, relation, goal, None))
            return
        for words in _WORDS_AT_A_LINES_END.findall(statement) if "\n" in statement else ():
            self._doubtful_uses.update(words.split())
        is_first = not (self._constraints or self._is_wbo or self._objective is not None)
        if (match := _OBJECTIVE.fullmatch(statement)) and self._objective is None and not self._is_wbo:
            self._maximises, self._objective = match[1] == "max", _terms(match[2])
        elif (match := _TOP.fullmatch(statement)) and is_first:
            self._is_wbo, self._top = True, _number(match[1]) if match[1] else None
        elif match := _CONSTRAINT.fullmatch(statement):
            cost = _number(match[1]) if match[1] else None
            if cost is not None and (cost < 0 or not self._is_wbo):
                raise InputError("a soft constraint needs a cost of 0 or more, and a line 'soft: TOP ;' at the top")
            self._constraints.append(_Constraint(line, _terms(match[2]), match[3], _number(match[4]), cost))
        else:
            raise InputError(f"expected a constraint such as +1 x1 +2 x2 >= 1, but found {shown(statement)}")

    def _names(self) -> list[str]:
        every = [self._objective or {}, *(constraint.terms for constraint in self._constraints)]
        products = list(itertools.chain.from_iterable(every))
        names = list(dict.fromkeys(_names_in(" ".join(dict.fromkeys(products)))))
        if not all(map(_STANDARD_NAME.fullmatch, names)):
            self._question(names, products)
            return names
        used, declared = max((int(name[1:]) for name in names), default=0), _declared(self._text, b"variable")
        if declared is not None and used > declared:
            self._text.warn(f"the header declares {declared} variables, but x{used} is used", 1)
        count = max(used, declared or 0)
        require_domains(count, 2 * count)
        require_memory(costs.BYTES_PER_NAME * count, f"a problem of {count} variables")
        return [f"x{number}" for number in range(1, count + 1)]

    def _question(self, names: list[str], products: list[str]) -> None:
        """Any word can name a variable, so a remark or a slip of the hand would silently become one.

        One of a numbered family, such as y3 beside y1, is above suspicion.
        """
        uses = Counter(_names_in(" ".join(products)))
        alone = {product.removeprefix("~") for product in products if " " not in product}
        stems = {name.rstrip(string.digits) for name in names if uses[name] > self._doubtful_uses[name]}
        words = [name for name in names if not (name[-1].isdigit() and name.rstrip(string.digits) in stems)]
        for word in words:
            is_number = word.casefold() in ("inf", "infinity", "nan") and word not in alone
            if is_number or uses[word] <= self._doubtful_uses[word] or word.endswith((",", ".", '"')):
                cause = (
                    f"{shown(word)} seems to be no variable; a remark starts with a * that opens a line or follows ;"
                )
                raise self._text.error(cause, self._line_of(word))
        strays = [word for word in words if word not in alone and uses[word] == 1]
        if strays and any(map(_STANDARD_NAME.fullmatch, names)):
            self._text.warn(
                f"{shown(strays[0])} stands only here, and was read as a variable", self._line_of(strays[0])
            )
        if twin := next((name for name in names if _plainly(name) != name and _plainly(name) in uses), None):
            self._text.warn(
                f"{shown(_plainly(twin))} and {shown(twin)} were read as two variables", self._line_of(twin)
            )
        declared = _declared(self._text, b"variable")
        if declared is not None and len(names) > declared:
            self._text.warn(f"the header declares {declared} variables, but {len(names)} are used", 1)

    def _line_of(self, name: str) -> int:
        content = _without_remarks(self._text)
        found = re.search(rf"(?<![^\W\d]){re.escape(name)}(?!\w)", content)
        return content.count("\n", 0, found.start() if found else 0) + 1

    def _product(self, literals: list[str]) -> Expression:
        return e.all_of(e.equal(e.variable(self._numbers[it]), e.constant(int(it[0] != "~"))) for it in literals)

    def _condition(self, constraint: _Constraint) -> Expression:
        """Heavy terms and much-used variables come first, to settle it soon. Sorting also makes more shapes alike."""
        uses = Counter(map(self._numbers.__getitem__, " ".join(constraint.terms).split()))

        def rarity(literal: str) -> int:
            return -uses[self._numbers[literal]]

        terms = [
            (sorted(product.split(), key=rarity), factor) for product, factor in constraint.terms.items() if factor
        ]
        terms.sort(key=lambda term: (rarity(term[0][0]), -abs(term[1]), term[1], len(term[0]), term[0][0][0] == "~"))
        total = e.total(e.product([e.constant(factor), self._product(product)]) for product, factor in terms)
        return e.COMPARISONS[_RELATIONS[constraint.relation]](total, e.constant(constraint.goal))

    def _row(self, constraint: _Constraint) -> Sum | None:
        """None if it has a product."""
        _, terms, relation, goal, cost = constraint
        if 0 in terms.values():
            terms = {product: factor for product, factor in terms.items() if factor}
        try:
            variables = list(map(self._numbers.__getitem__, terms))
        except KeyError:
            return None
        low, high = limits_of(_RELATIONS[relation], goal)
        return Sum(variables, [literal[0] != "~" for literal in terms], [*terms.values()], low, high, cost)

    def _add_objective(self, terms: Terms, book: RuleBook) -> None:
        literals = " ".join(terms).split()
        variables = np.array([self._numbers[literal] for literal in literals], np.int64)
        values = np.array([literal[0] != "~" for literal in literals], np.int32)
        gains = as_weights(list(terms.values()))
        start = starts_of(np.array([product.count(" ") + 1 for product in terms], np.int64))
        book.add_conjunctions(start, variables, values, gains if self._maximises else -gains)

    def _add_constraints(self, book: RuleBook) -> None:
        for number, constraint in enumerate(self._constraints):
            row = self._row(constraint)
            try:
                book.add_sum(row, functools.partial(self._condition, constraint), constraint.cost)
            except InputError:
                what = f"constraint c{number}" + (", a sum of products," if row is None else "")
                with self._text.locating(lambda: constraint.line), naming_the_rule(what):  # noqa: B023
                    raise

    def problem(self, as_tables: bool) -> Problem:
        text, names, declared = self._text, self._names(), _declared(self._text, b"constraint")
        if not self._constraints and self._objective is None:
            raise text.error("the file has no objective and no constraint", text.line_at(len(text.data)))
        if declared not in (None, len(self._constraints)):
            text.warn(f"the header declares {declared} constraints, but the file has {len(self._constraints)}", 1)
        self._numbers = {mark + name: number for number, name in enumerate(names) for mark in ("", "~")}
        book = RuleBook(index_domains([2] * len(names)), as_tables=as_tables)
        self._add_constraints(book)
        self._add_objective(self._objective or {}, book)
        return Problem(
            *book.constraints(),
            sense="max" if self._maximises else "min",
            labels=Labels(names, constraint_names=dict.fromkeys(range(len(self._constraints), len(book)), "objective")),
            cost_limit=self._top,
            format="wbo" if self._is_wbo else "opb",
            stakes=book.stakes,
            sums=book.sums,
            has_objective=self._is_wbo or self._objective is not None,
        )


def parse(text: Text, as_tables: bool = False) -> Problem:
    reader = _Reader(text)
    with text.locating(lambda: line):
        for line, statement in _statements(text):
            reader.read(line, statement)
    return reader.problem(as_tables)
