"""The parameters of a cost function that a cfn file gives by a keyword."""

import itertools
from typing import cast

from gpukcsp.formats.cfn.brackets import Group, Items
from gpukcsp.formats.cfn.words import Names, units_in, whole_in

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


def usual_knapsack(items: Items, arity: int) -> list[int] | None:
    """The capacity and the weights, if they stand as programs write them."""
    if len(items) != 4 or items[::2] != ["capacity", "weights"] or type(items[3]) is not list or len(items[3]) != arity:
        return None
    try:
        return list(map(whole_in, cast("list[str]", [items[1], *items[3]]), itertools.repeat("a parameter")))
    except TypeError:  # a bracket stands among the words
        return None


class Parameters:
    """A keyword's parameters, in the order of a wcsp file."""

    def __init__(self, keyword: str, items: Items, names: Names, decimals: int, top: int) -> None:
        self.flat = Group(_flatten(items, _COUNTED_DEPTH.get(keyword, 2), []))
        self._names, self._decimals, self._top = names, decimals, top

    def word(self) -> str:
        return self.flat.word("a parameter")

    def integer(self) -> int:
        return whole_in(self.flat.word("a parameter"), "a parameter")

    def cost(self) -> int:
        word = self.word()
        return self._top if word.lower() == "inf" else units_in(word, self._decimals)

    def variable(self) -> int:
        return self._names.variable(self.word())

    def value(self, variable: int) -> int:
        return self._names.value(variable, self.word())
