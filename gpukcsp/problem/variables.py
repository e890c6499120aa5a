"""A builder's variables: from the names and values that the user gave to positions and value indices."""

import itertools
import math
import numbers
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from gpukcsp.errors import InputError, plain_number, shown, suggestion
from gpukcsp.problem.labels import Label, Labelled, Labels
from gpukcsp.runtime.arrays import Int64s, from_tensor
from gpukcsp.runtime.limits import MAX_LITERALS, TooLarge, require_domains


class _Index(dict[Hashable, int]):
    """Finds text whichever way its accents are encoded, which differs between systems and does not show."""

    def __missing__(self, key: Hashable) -> int:
        if isinstance(key, str):
            for spelling in (unicodedata.normalize("NFC", key), unicodedata.normalize("NFD", key)):
                if spelling in self:
                    return self[spelling]
        raise KeyError(key)


class Variables:
    def __init__(self) -> None:
        self.sizes: list[int] = []
        self._positions = _Index()
        self._domains: dict[int, Sequence[Hashable]] = {}
        self._value_indices: dict[int, dict[Hashable, int]] = {}
        self._value_count = 0

    def labels(self, constraint_names: dict[int, Hashable]) -> Labels:
        return Labels(list(self._positions), 0, dict(self._domains), dict(constraint_names))

    def add(self, names: list[Hashable], domain: int | Iterable[Hashable]) -> None:
        """They share one domain. If any is refused, none is added."""
        positions: dict[Hashable, int] = {}
        for position, name in enumerate(names, len(self.sizes)):
            if not is_hashable(name) or name in self._positions or name in positions:
                raise InputError(f"the variable name {shown(name)} is already used, or is not hashable")
            positions[name] = position
        if not names:
            return
        values = _values_of(names[0], domain)
        if len(names) * len(values) > 10**4:
            require_domains(len(self.sizes) + len(names), self._value_count + len(names) * len(values))
        if not isinstance(values, range):
            if not all(is_hashable(value) and value == value for value in values) or len(set(values)) < len(values):
                raise InputError(f"the values of {shown(names[0])} must be distinct, hashable and not NaN")
            indices = _Index((value, index) for index, value in enumerate(values))
            self._value_indices.update(dict.fromkeys(positions.values(), indices))
        if values != range(len(values)):
            self._domains.update(dict.fromkeys(positions.values(), values))
        self._positions.update(positions)
        self.sizes += [len(values)] * len(names)
        self._value_count += len(names) * len(values)

    def name(self, variable: int) -> Hashable:
        return list(self._positions)[variable]

    def domain(self, variable: int) -> Sequence[Hashable]:
        return self._domains.get(variable) or range(self.sizes[variable])

    def scope(self, scope: Iterable[Hashable]) -> list[int]:
        variables = []
        for name in as_list("a scope", scope):
            try:
                variables.append(self._positions[name])
            except (KeyError, TypeError):
                raise InputError(f"unknown variable {shown(name)}{suggestion(name, self._positions)}") from None
        return variables

    def scopes(self, scopes: object) -> Int64s:
        """[scopes, arity]."""
        scopes = from_tensor(scopes)
        if isinstance(scopes, np.ndarray) and scopes.ndim == 2:
            return np.array(self.scope(scopes.ravel().tolist()), np.int64).reshape(scopes.shape)
        rows = [row if type(row) is tuple else as_list("a scope", row) for row in as_list("the scopes", scopes)]
        arities = set(map(len, rows))
        if len(arities) > 1:
            raise InputError(f"the scopes must be of one length, and not of both {min(arities)} and {max(arities)}")
        variables = self.scope(list(itertools.chain.from_iterable(rows)))
        return np.array(variables, np.int64).reshape(len(rows), max(arities, default=0))

    def require_shape(self, scopes: Int64s, shape: tuple[int, ...]) -> None:
        """Refuse an array that does not have one entry for each row of values of each of these scopes."""
        sizes = [self.sizes[variable] for variable in scopes.ravel().tolist()]
        if sizes != list(shape) * len(scopes):
            for scope in scopes.tolist():
                if (own := [self.sizes[variable] for variable in scope]) != list(shape):
                    names = shown([self.name(variable) for variable in scope])
                    raise InputError(f"a table on {names} must have the shape {own}, not {list(shape)}")

    def row(self, variables: list[int], row: Iterable[Hashable]) -> list[int]:
        values = as_list("a row", row)
        if type(row) not in (list, tuple) and isinstance(row, Labelled):
            values = self._in_scope_order(variables, row) or values
        if len(values) != len(variables):
            raise InputError(f"the row {shown(values)} has {len(values)} values for {len(variables)} variables")
        indices = []
        for variable, value in zip(variables, values, strict=True):
            if (index := self.index(variable, value)) is None:
                name, domain = self.name(variable), self.domain(variable)
                raise InputError(
                    f"the value {shown(value)} is outside the domain of {shown(name)}, which is {shown(domain)}"
                )
            indices.append(index)
        return indices

    def index(self, variable: int, value: Hashable) -> int | None:
        try:
            known = self._value_indices.get(variable)
            return self.domain(variable).index(value) if known is None else known[value]
        except (KeyError, TypeError, ValueError):
            return None

    def _in_scope_order(self, variables: list[int], row: Labelled) -> list[Hashable] | None:
        """The values of a row that is labelled with the scope's names; None if its labels are anything else."""
        by_variable = {self._positions.get(name): value for name, value in row.items()}
        if by_variable.keys() != set(variables) or list(row.keys()) == list(range(len(variables))):
            return None
        return [by_variable[variable] for variable in variables]


def _values_of(name: Hashable, domain: int | Iterable[Hashable]) -> Sequence[Hashable]:
    size = plain_number(domain)
    if isinstance(size, numbers.Real) and not isinstance(size, bool) and size % 1 == 0:
        domain = range(math.floor(size))
    if isinstance(domain, str | bytes | Mapping) or not isinstance(domain, Iterable):
        raise InputError(f"the domain of {shown(name)} must be a size or a list of values, not {shown(domain)}")
    if isinstance(domain, set | frozenset):
        domain = in_fixed_order(domain)
    values = domain if isinstance(domain, range) else list(domain)
    if not values:
        raise InputError(f"the domain of {shown(name)} is empty")
    if values[MAX_LITERALS:]:
        raise TooLarge(f"the domain of {shown(name)} is past the limit of {MAX_LITERALS} values")
    return values


def in_fixed_order(things: Iterable[Hashable]) -> list[Hashable]:
    """A set's own order varies with PYTHONHASHSEED."""
    return sorted(things, key=lambda thing: (0, thing) if isinstance(thing, int) else (1, repr(thing)))


def is_hashable(thing: object) -> bool:
    try:
        hash(thing)
    except TypeError:
        return False
    return True


def as_list(what: str, things: object) -> list[Label]:
    if type(things) is list:
        return things
    if isinstance(things, str | bytes | Mapping) or not isinstance(things, Iterable):
        raise InputError(f"{what} must be a list, not {shown(things)}")
    return list(things)
