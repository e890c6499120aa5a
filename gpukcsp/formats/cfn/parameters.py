"""The parameters of a cost function that a cfn file gives by a keyword."""

from typing import cast

from gpukcsp.formats.cfn.brackets import Group, Items
from gpukcsp.formats.cfn.words import Names, units_in
from gpukcsp.problem.rules.book import RuleBook
from gpukcsp.problem.sums import Overflow, Sum

_PARAMETER_TAGS = (
    "metric",
    "cost",
    "capacity",
    "weights",
    "weightedvalues",
    "rhs",
    "values",
    "exceptedvalues",
    "deltacosts",
)
_COUNTED_DEPTH = {"clique": 2, "knapsackp": 2, "knapsackv": 1, "alldiff": 1}  # a wcsp file counts the lists this deep


def _flatten(items: Items, counted_depth: int, flat: Items, depth: int = 0) -> Items:
    if depth == counted_depth:
        flat.append(str(len(items)))
    for item in items:
        if not isinstance(item, str):
            _flatten(item, counted_depth, flat, depth + 1)
        elif depth or item not in _PARAMETER_TAGS:
            flat.append(item)
    return flat


class UsualKnapsacks:
    """A short cut for knapsacks as programs write them. It adds just what the general reader would."""

    def __init__(self, book: RuleBook, names: Names) -> None:
        self._book, self._number = book, names.parameter
        self._bits = {variable for variable, domain in enumerate(book.domains) if len(domain) == 2}

    def add(self, scope: list[int], items: Items) -> bool:
        """Return False to leave it to the general reader."""
        if len(items) != 4 or items[0] != "capacity" or items[2] != "weights" or not self._bits.issuperset(scope):
            return False
        capacity, weights = items[1], items[3]
        if not isinstance(capacity, str) or isinstance(weights, str) or len(weights) != len(scope):
            return False
        try:
            low, amounts = self._number(capacity), list(map(self._number, cast("list[str]", weights)))
            return self._book.add_row(Sum(scope, (1,) * len(scope), amounts, low))
        except (TypeError, Overflow):  # a bracket among the weights cannot be looked up
            return False


class Parameters:
    """A keyword's parameters, in the order of a wcsp file."""

    def __init__(self, keyword: str, items: Items, names: Names, decimals: int, top: int) -> None:
        self.flat = Group(_flatten(items, _COUNTED_DEPTH.get(keyword, 2), []))
        self._names, self._decimals, self._top = names, decimals, top

    def word(self) -> str:
        return self.flat.word("a parameter")

    def integer(self) -> int:
        return self._names.parameter(self.word())

    def cost(self) -> int:
        word = self.word()
        return self._top if word.lower() == "inf" else units_in(word, self._decimals)

    def variable(self) -> int:
        return self._names.variable(self.word())

    def value(self, variable: int) -> int:
        return self._names.value(variable, self.word())
