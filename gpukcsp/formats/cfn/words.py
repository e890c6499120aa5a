"""What a word of a cfn file stands for: a number, a cost, a variable or a value."""

import functools
import operator
import re

from gpukcsp.errors import InputError, shown, suggestion
from gpukcsp.formats.cfn.meanings import Meanings
from gpukcsp.problem.rules.book import Gain

WHOLE = re.compile(r"[+-]?[0-9]{1,100}")
DECIMAL = re.compile(r"([+-]?)(?=\.?[0-9])([0-9]{0,80})(?:\.([0-9]*))?")
REMEMBERED_NUMBERS = 2**16  # a file in which all differ would otherwise keep them all


def whole_in(word: str, what: str) -> int:
    if not WHOLE.fullmatch(word):
        raise InputError(f"expected {what}, a whole number, but found {shown(word)}")
    return int(word)


def units_in(word: str, decimals: int) -> int:
    """Truncated towards zero."""
    match = DECIMAL.fullmatch(word)
    if match is None:
        raise InputError(f"expected a cost, a decimal number with no exponent, but found {shown(word)}")
    return int(f"{match[1]}0{match[2]}{(match[3] or '')[:decimals].ljust(decimals, '0')}")


def _indices(known: dict[str, int], count: int, what: str) -> Meanings[int]:
    """The variables, or the values of one."""
    return Meanings(functools.partial(_index, known, count, what))


class Names:
    def __init__(self, variables: dict[str, int], values: dict[int, dict[str, int]], sizes: list[int]) -> None:
        """values: of the variables that name theirs."""
        self.variable = _indices(variables, len(sizes), "variable").__getitem__
        self.parameter = Meanings(functools.partial(whole_in, what="a parameter"), REMEMBERED_NUMBERS).__getitem__
        unnamed = {size: _indices({}, size, "value") for size in set(sizes)}
        self._values = [
            _indices(values[variable], size, "value") if variable in values else unnamed[size]
            for variable, size in enumerate(sizes)
        ]

    def value(self, variable: int, word: str) -> int:
        return self._values[variable][word]

    def values(self, variables: list[int], words: list[str]) -> list[int]:
        return list(map(operator.getitem, map(self._values.__getitem__, variables), words))


def gain_in(sign: int, decimals: int, word: str) -> Gain:
    return None if word.lower() in ("inf", "-inf") else sign * units_in(word, decimals)


def _index(known: dict[str, int], count: int, what: str, word: str) -> int:
    if not word[0].isdigit():
        if word not in known:
            raise InputError(f"unknown {what} {shown(word)}{suggestion(word, known)}")
        return known[word]
    if word in known and word != str(known[word]):
        raise InputError(
            f"{shown(word)} is the name of a {what}, but would be read as an index; no name may start with a digit"
        )
    index = whole_in(word, f"a {what}")
    if index >= count:
        raise InputError(f"{what} {shown(index)} is outside 0..{count - 1}")
    return index
