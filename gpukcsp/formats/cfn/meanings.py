"""A cache of what the words of one file stand for."""

import sys
from collections.abc import Callable
from typing import TypeVar

Meaning = TypeVar("Meaning")


class Meanings(dict[str, Meaning]):
    """Each word is interpreted once. Looking one up takes half as long as it does in a functools cache."""

    def __init__(self, interpret: Callable[[str], Meaning], most: int = sys.maxsize) -> None:
        """most: so many words are kept; later ones are interpreted each time."""
        self._interpret, self._most = interpret, most

    def __missing__(self, word: str) -> Meaning:
        meaning = self._interpret(word)
        if len(self) < self._most:
            self[word] = meaning
        return meaning
