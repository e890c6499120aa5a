"""The problem in a cfn file. Costs are whole numbers of its last decimal place until the very end."""

import contextlib
import functools
import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats import keywords
from gpukcsp.formats.cfn.brackets import Brackets, Group, Items
from gpukcsp.formats.cfn.meanings import Meanings
from gpukcsp.formats.cfn.parameters import Parameters, UsualKnapsacks
from gpukcsp.formats.cfn.words import DECIMAL, REMEMBERED_NUMBERS, WHOLE, Names, gain_in, units_in, whole_in
from gpukcsp.formats.text import Text
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.rules.book import Gain, RuleBook, index_domains
from gpukcsp.problem.tables import every_row
from gpukcsp.runtime.arrays import Integers
from gpukcsp.runtime.limits import require_domains

_LIMIT = re.compile(r"([<>])([+-]?[0-9]*(?:\.([0-9]{0,18}))?)")
_USUAL_FIELDS = (["scope", "costs"], ["scope", "defaultcost", "costs"], ["scope", "type", "params"])
_SHORT_TABLE = 16  # entries; with so few, counting each one is quicker than a Counter


@dataclass(slots=True)
class _Table:
    scope: list[int]
    rows: Integers
    gains: list[Gain]
    default: Gain

    @property
    def best(self) -> int:
        """No allowed row gains more."""
        return max((int(gain) for gain in (*self.gains, self.default) if gain is not None), default=0)


_Body = _Table | str | tuple[str, Items]  # or the name of a shared table, or a keyword and its parameters


@dataclass(slots=True)
class _Function:
    name: str | None
    items: Items
    scope: list[int]
    body: _Body


class _Reader:
    def __init__(self, text: Text, as_tables: bool) -> None:
        self._text, self._tagged, self._as_tables = text, False, as_tables
        self._sign, self._decimals, self._limit = -1, 0, 0  # a cost times the sign is a gain
        self._variables: dict[str, int] = {}
        self._sizes: list[int] = []
        self._values: dict[int, dict[str, int]] = {}
        self._brackets = Brackets(text)
        self._every_row = functools.cache(every_row)

    def _at(self, items: Items) -> contextlib.AbstractContextManager[None]:
        return self._text.locating(lambda: self._brackets.line_of(items))

    def read(self) -> Problem:
        whole = self._brackets.whole
        with self._at(whole.items):
            self._tagged = whole.skips("problem")
            header = whole.group("the problem's name and limit")
            variables, functions = (self._field(whole, tag).group(f"the {tag}") for tag in ("variables", "functions"))
            whole.finish()
        with self._at(header.items):
            self._read_header(header)
        with self._at(variables.items):
            while variables.coming is not None:
                self._read_variable(variables)
            require_domains(len(self._sizes), sum(self._sizes))
        self._names = Names(self._variables, self._values, self._sizes)
        return self._problem(self._functions(functions.items))

    def _functions(self, items: Items) -> list[_Function]:
        """Each is a bracket, which a name may precede."""
        found, latest, name = list[_Function](), items, None
        with self._text.locating(lambda: self._brackets.line_of(latest)):
            for item in items:
                if not isinstance(item, str):
                    latest = item
                    scope, body = self._usual_function(item) or self._function(Group(item))
                    found.append(_Function(name, item, scope, body))
                elif name is not None:
                    raise InputError(f"expected a function, in brackets, but found {shown(item)}")
                name = item if isinstance(item, str) else None
            if name is not None:
                raise InputError("expected a function, in brackets, but found nothing more")
        return found

    def _field(self, group: Group, tag: str) -> Group:
        if self._tagged:
            group.tag(tag)
        return group

    def _read_header(self, header: Group) -> None:
        self._field(header, "name").word("the problem's name")
        while len(header.items) - header.taken > 1 + self._tagged:  # a name with spaces
            header.word("the problem's name")
        word = self._field(header, "mustbe").word("a limit such as <100")
        if (match := _LIMIT.fullmatch(word)) is None:
            raise InputError(f"expected a limit such as <100 or >-2.50, but found {shown(word)}")
        self._sign, self._decimals = 1 if match[1] == ">" else -1, len(match[3] or "")
        self._limit = -self._sign * units_in(match[2], self._decimals)
        self._gain = Meanings(functools.partial(gain_in, self._sign, self._decimals), REMEMBERED_NUMBERS).__getitem__

    def _read_variable(self, variables: Group) -> None:
        number, coming = len(self._sizes), variables.coming
        name = variables.word("a name") if isinstance(coming, str) and not WHOLE.fullmatch(coming) else str(number)
        if self._variables.setdefault(name, number) != number:
            raise InputError(f"the variable {shown(name)} is declared twice")
        if isinstance(variables.coming, list):
            values = variables.words("values", "a value's name")
            self._values[number] = {value: index for index, value in enumerate(values)}
            if len(self._values[number]) < len(values):
                raise InputError(f"the variable {shown(name)} has a value twice")
            self._sizes.append(len(values))
        else:
            self._sizes.append(abs(whole_in(variables.word("a domain"), f"the domain size of {shown(name)}")))
        if not self._sizes[-1]:
            raise InputError(f"the domain of {shown(name)} is empty")

    def _usual_function(self, items: Items) -> tuple[list[int], _Body] | None:
        """A short cut for the fields as programs write them."""
        tags, fields = items[::2], items[1::2]
        if not (self._tagged and tags in _USUAL_FIELDS and type(fields[0]) is type(items[-1]) is list):
            return None
        names, last = cast("list[str]", fields[0]), cast("list[str]", fields[-1])
        try:
            scope = list(map(self._names.variable, names))
            if len(fields) == 2:
                return scope, self._dense(scope, last)
            if not isinstance(word := fields[1], str):
                return None
            if tags[1] == "type":
                return scope, (word, cast("Items", last))
            return scope, self._sparse(scope, self._gain(word), last)
        except TypeError:  # a bracket stands among the words, and cannot be looked up
            return None

    def _function(self, body: Group) -> tuple[list[int], _Body]:
        words = self._field(body, "scope").words("the scope", "a variable")
        scope = list(map(self._names.variable, words))
        if self._tagged:
            kind = "type" if body.skips("type") else "sparse" if body.skips("defaultcost") else "costs"
        elif len(body.items) - body.taken < 2:
            kind = "costs"
        else:
            kind = "sparse" if body.coming == "inf" or DECIMAL.fullmatch(str(body.coming)) else "type"
        content: _Body
        if kind == "type":
            content = body.word("a type"), self._field(body, "params").bracketed("the parameters")
        elif kind == "sparse":
            default = self._gain(body.word("a default cost"))
            content = self._sparse(scope, default, self._field(body, "costs").words("the tuples", "a value"))
        elif isinstance(self._field(body, "costs").coming, str):
            content = body.word("a function's name")
        else:
            content = self._dense(scope, body.words("the costs", "a cost"))
        body.finish()
        return scope, content

    def _dense(self, scope: list[int], words: list[str]) -> _Table:
        sizes = tuple(map(self._sizes.__getitem__, scope))
        if len(words) != math.prod(sizes):
            raise InputError(f"this table needs {shown(math.prod(sizes))} costs, but has {len(words)}")
        gains = list(map(self._gain, words))
        commonest = max(gains, key=gains.count if len(gains) <= _SHORT_TABLE else Counter(gains).__getitem__)
        is_exact = commonest is None or not self._decimals  # differences of decimals would be rounded
        return _Table(scope, self._every_row(sizes), gains, commonest if is_exact else 0)

    def _sparse(self, scope: list[int], default: Gain, words: list[str]) -> _Table:
        arity, (count, surplus) = len(scope), divmod(len(words), len(scope) + 1)
        if surplus:
            raise InputError(f"each tuple needs {arity} values and a cost, but there are {len(words)} words in all")
        value_words = words.copy()
        del value_words[arity :: arity + 1]
        values = self._names.values(scope * count, value_words)
        if count > 1 and len(set(zip(*[iter(values)] * arity, strict=True))) < count:
            raise InputError("a tuple is listed twice")
        rows, gains = np.array(values, np.int32).reshape(count, arity), list(map(self._gain, words[arity :: arity + 1]))
        return _Table(scope, rows, gains, default)

    def _shared(self, function: _Function, tables: dict[str | None, _Table]) -> _Function:
        if not isinstance(function.body, str):
            return function
        table = tables.get(function.body)
        if table is None or [self._sizes[it] for it in table.scope] != [self._sizes[it] for it in function.scope]:
            name = shown(function.body)
            cause = (
                f"the table of {name} has other domain sizes"
                if table
                else f"no function named {name} has a table to share"
            )
            raise self._text.error(cause, self._brackets.line_of(function.items))
        return replace(function, body=table)

    def _add_functions(self, functions: list[_Function], book: RuleBook) -> dict[int, Hashable]:
        """Return the constraints' names."""
        if str in {type(function.body) for function in functions}:
            tables = {it.name: it.body for it in functions if isinstance(it.body, _Table)}
            functions = [self._shared(function, tables) for function in functions]
        top: int | None = None
        names: list[Hashable] = []
        items: Items = []
        knapsacks = UsualKnapsacks(book, self._names)
        with self._text.locating(lambda: self._brackets.line_of(items)):
            for number, function in enumerate(functions):
                name, items, scope, body = function.name, function.items, function.scope, function.body
                if isinstance(body, _Table):
                    book.add_table(scope, body.rows, body.gains, body.default)
                    names.append(name or f"c{number}")
                elif isinstance(body, tuple) and body[0] == "knapsack" and knapsacks.add(scope, body[1]):
                    names.append(name or f"c{number}")
                elif isinstance(body, tuple):
                    top = top or max(
                        1, self._limit + sum(it.body.best for it in functions if isinstance(it.body, _Table))
                    )
                    self._add_by_keyword(book, body[0], scope, body[1], top)
                    names += [name or f"c{number}"] * (len(book) - len(names))
        return dict(enumerate(names))

    def _problem(self, functions: list[_Function]) -> Problem:
        book = RuleBook(index_domains(self._sizes), 10**self._decimals, self._as_tables)
        names = self._add_functions(functions, book)
        domains: dict[int, Sequence[Hashable]] = {variable: list(values) for variable, values in self._values.items()}
        # Half a unit keeps the round-off in a sum of decimals from deciding.
        limit = (self._limit - 0.5) / 10**self._decimals if self._decimals else self._limit
        labels = Labels(list(self._variables), 0, domains, names)
        problem = Problem(
            *book.constraints(),
            sense="max" if self._sign > 0 else "min",
            labels=labels,
            cost_limit=limit,
            sums=book.sums,
        )
        return problem.in_decimals(self._decimals)

    def _add_by_keyword(self, book: RuleBook, keyword: str, scope: list[int], items: Items, top: int) -> None:
        if keyword in keywords.ON_PAIRS and self._decimals:
            raise InputError(f"{shown(keyword)} needs a limit with no decimals")
        if self._sign > 0 and keyword in (*keywords.ON_PAIRS, "salldiff"):
            raise InputError(f"{shown(keyword)} needs a problem that is minimised")
        given = Parameters(keyword, items, self._names, self._decimals, top)
        keywords.add_function(book, keyword, scope, given, top)
        given.flat.finish()


def parse(text: Text, as_tables: bool = False) -> Problem:
    return _Reader(text, as_tables).read()
