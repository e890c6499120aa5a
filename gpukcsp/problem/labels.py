"""The names and values that the user gave, beside the indices that the solver uses."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpukcsp.arrays import Array
from gpukcsp.errors import InputError, shown, suggestion


@dataclass(frozen=True, eq=False)
class Labels:
    names: Sequence[Hashable] | None = None  # None: the variables are numbered, from first_number
    first_number: int = 0
    domains: Mapping[int, Sequence[Hashable]] = field(default_factory=dict)  # absent: the values are 0, 1, ...
    constraint_names: Mapping[int, Hashable] = field(default_factory=dict)

    def variable_names(self, count: int) -> Sequence[Hashable]:
        if self.names is not None:
            return self.names
        return list(map(str, range(self.first_number, self.first_number + count)))

    def values(self, indices: Array) -> list[Any]:
        values = indices.tolist()
        for variable, domain in self.domains.items():
            values[variable] = domain[values[variable]]
        return values

    def indices(self, assignment: Mapping[Any, Any], sizes: Array) -> Array:
        """Value indices from a mapping of names to values. Names and values may also be in their JSON form."""
        names = self.variable_names(len(sizes))
        variable_of: dict[Any, int] = {key: variable for variable, key in enumerate(json_keys(names))}
        variable_of.update((name, variable) for variable, name in enumerate(names))
        indices = np.full(len(sizes), -1, np.int64)
        for name, value in assignment.items():
            variable = variable_of.get(name, variable_of.get(str(name)))
            if variable is None:
                raise InputError(f"the problem has no variable {shown(name)}{suggestion(name, names)}")
            indices[variable] = self._index(variable, value, int(sizes[variable]), name)
        missing = np.flatnonzero(indices < 0)
        if len(missing):
            raise InputError(f"no value for variable {shown(names[missing[0]])} ({len(missing)} missing in all)")
        return indices

    def _index(self, variable: int, value: Any, size: int, name: Hashable) -> int:
        domain = self.domains.get(variable, range(size))
        plain = int(value) if isinstance(value, numbers.Integral | np.bool_) else value
        if plain in domain:
            return domain.index(plain)
        if not isinstance(domain, range) and value in (in_json := [json_value(known) for known in domain]):
            return in_json.index(value)
        raise InputError(f"the value {shown(value)} is outside the domain of variable {shown(name)}")


def json_value(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple):
        return [json_value(part) for part in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def json_keys(names: Sequence[Hashable]) -> list[str]:
    """A distinct string for each name: itself where it is one."""
    if all(type(name) is str for name in names):
        return list(map(str, names))
    taken = {name for name in names if isinstance(name, str)}
    keys = []
    for name in names:
        key = str(name)
        while not isinstance(name, str) and key in taken:
            key += "'"
        taken.add(key)
        keys.append(key)
    return keys
