"""Quadratic objectives on bits or spins."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.matrices import entries_of
from gpukcsp.problem.numbers import Number, Weights, as_weights, joined_weights
from gpukcsp.problem.tables import Constraints, Tables, assemble, batches_by_arity, soft
from gpukcsp.runtime.arrays import Int64s, owners_of
from gpukcsp.runtime.limits import require_domains

SPINS = (-1, 1)


class Quadratic(NamedTuple):
    """offset + Σ weight·x_u·x_v, in which a term with u = v is linear."""

    variables: int
    ends: Int64s  # [terms, 2]
    weights: Weights
    offset: Number = 0


def quadratic_constraints(quadratic: Quadratic, sense: str, spins: Sequence[int] | None) -> Constraints:
    """A constraint for each term, and for an offset. `spins` are the two values in their order, or None for 0 and 1."""
    count, ends, weights, offset = quadratic
    require_domains(count, 2 * count)
    gains = weights if sense == "max" else -weights

    def tables(arity: int, members: Int64s) -> Tables:
        """The rows on which the product is 1."""
        rows = [[1] * arity] if spins is None else [[spins.index(1)]] if arity == 1 else [[0, 0], [1, 1]]
        table = owners_of(np.full(len(members), len(rows)))
        return Tables(
            members, ends[members, :arity], table, np.tile(rows, (len(members), 1)), soft(gains[members][table])
        )

    batches = (tables(*batch) for batch in batches_by_arity(1 + (ends[:, 0] != ends[:, 1])))
    defaults = np.zeros_like(gains) if spins is None else -gains
    if offset:
        defaults = joined_weights([defaults, as_weights([offset if sense == "max" else -offset])])
    return assemble(np.full(count, 2), soft(defaults), batches)


def quadratic_labels(
    count: int, names: Sequence[Hashable] | None, spins: Sequence[int] | None, first: int = 0
) -> Labels:
    return Labels(names, first, {} if spins is None else dict.fromkeys(range(count), spins))


def quadratic_of(given: object) -> tuple[Quadratic, Sequence[Hashable]]:
    """Read a QUBO from a mapping or a matrix, and return it with the variables' names."""
    if isinstance(given, Mapping) and not hasattr(given, "tocoo"):
        numbers: dict[Hashable, int] = {}
        for key in given:
            if not (isinstance(key, tuple) and len(key) == 2):
                raise InputError(f"each key of a QUBO must be a pair of variables, not {shown(key)}")
        ends = np.array([numbers.setdefault(name, len(numbers)) for key in given for name in key], np.int64)
        return Quadratic(len(numbers), ends.reshape(-1, 2), as_weights(list(given.values()))), list(numbers)
    names, ends, weights = entries_of(given, "a QUBO")
    pairs, pair_of = np.unique(ends.min(axis=1) * len(names) + ends.max(axis=1), return_inverse=True)
    sums = np.zeros(len(pairs), weights.dtype)
    np.add.at(sums, pair_of, weights)
    return Quadratic(len(names), np.stack(np.divmod(pairs, max(len(names), 1)), axis=1), as_weights(sums)), names
