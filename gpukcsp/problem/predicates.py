"""A user's predicate as a table."""

import itertools
import math
import numbers
import warnings
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal
from types import FunctionType
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import InputError, plain_number, shown
from gpukcsp.problem.variables import is_hashable
from gpukcsp.runtime.limits import MAX_PREDICATE_ROWS, TooLarge

Predicate = Callable[..., object]
Domains = list[Sequence[Hashable]]


class TruthTable(NamedTuple):
    mostly_true: bool
    exceptions: list[tuple[int, ...]]  # rows of value indices


class Predicates:
    def __init__(self) -> None:
        self.warnings: tuple[str, ...] = ()
        self._cache: dict[Hashable, TruthTable] = {}

    def table(self, predicate: Predicate, domains: Domains, cache: bool) -> TruthTable:
        sizes = list(map(len, domains))
        if math.prod(sizes) > MAX_PREDICATE_ROWS:
            raise TooLarge(
                f"a predicate on these {len(sizes)} variables has {shown(math.prod(sizes))} rows, and the limit is "
                f"{MAX_PREDICATE_ROWS}; split it, or list its allowed or forbidden rows with add_table"
            )
        key = (_identity(predicate), *map(_content, domains)) if cache else None
        if key in self._cache:
            return self._cache[key]
        answers = itertools.starmap(predicate, itertools.product(*domains))
        truth = np.fromiter((it if type(it) is bool else self._truth_of(it) for it in answers), bool)
        mostly_true = bool(2 * truth.sum() > len(truth))
        rows = itertools.compress(itertools.product(*map(range, sizes)), (truth != mostly_true).tolist())
        table = TruthTable(mostly_true, list(rows))
        if cache:
            self._cache[key] = table
        return table

    def _truth_of(self, answer: object) -> bool:
        """A number other than 0 or 1 was most likely meant as a cost."""
        number = plain_number(answer)
        if not self.warnings and isinstance(number, numbers.Real | Decimal) and number not in (0, 1):
            self.warnings = (
                f"a predicate returned {shown(number)}, which was taken as true; for a cost or a score, use add_scores",
            )
            warnings.warn(self.warnings[0], stacklevel=5)
        return bool(answer)


def _identity(predicate: Predicate) -> Hashable:
    """A lambda in a loop is a new object each time, but the same function if it captures nothing."""
    if isinstance(predicate, FunctionType) and not (
        predicate.__closure__ or predicate.__defaults__ or predicate.__kwdefaults__
    ):
        return predicate.__code__, id(predicate.__globals__)
    if not is_hashable(predicate):
        raise InputError(f"with 'cache' the predicate must be hashable, and {shown(predicate)} is not")
    return predicate


def _content(domain: Sequence[Hashable]) -> Hashable:
    """1, 1.0 and True are equal, but a predicate can tell them apart."""
    return domain if isinstance(domain, range) else (tuple(domain), repr(domain))
