"""Sums: constraints low ≤ Σ amount·[literal holds] ≤ high, kept as sparse rows and never as tables.

A sum's constraint has no clauses, and its default is what it gains at best. Missing the range can only take from that,
so a method that leaves the sums out works on a relaxation, and its bounds stay true.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpukcsp.problem.numbers import Exact, Number, as_number
from gpukcsp.runtime.arrays import (
    Bools,
    Int32s,
    Int64s,
    Integers,
    Objects,
    owners_of,
    ranges,
    reduce_rows,
    stable_order,
    starts_of,
)
from gpukcsp.runtime.limits import MAX_SUM, MAX_SUM_STEPS, TooLarge

NO_LIMIT = 2 * MAX_SUM  # no load comes near it, and its distance from any load fits in int64
_LIMITS = {"lt": (None, -1), "le": (None, 0), "ge": (0, None), "gt": (1, None), "eq": (0, 0), "ne": (1, -1)}


class Overflow(TooLarge):
    """The loads or the costs of a row might not fit into 64 bits."""


class Sum(NamedTuple):
    """One row, in whole steps. With low > high the range wraps around: the load must lie outside high + 1..low − 1."""

    variables: Sequence[int]  # a term may stand several times
    values: Sequence[int]
    amounts: Sequence[int]
    low: int | None = None
    high: int | None = None
    loss: Exact | None = None  # of gain, when it misses; None if it is hard
    per_unit: bool = False  # the loss is for each step of the miss
    steps_per_unit: int = 1  # where the user's numbers had fractions

    def checked(self) -> "Sum":
        """Refuse a row on which 64-bit arithmetic could overflow. Limits out of reach are brought closer if need be."""
        size = sum(map(abs, self.amounts))
        low, high = self.low, self.high
        is_within_reach = (low is None or -size <= low <= size) and (high is None or -size <= high <= size)
        if is_within_reach and size < MAX_SUM and not self.per_unit:
            return self
        advice = "; round them to fewer digits" if self.steps_per_unit > 1 else ""
        if size >= MAX_SUM:
            steps = f", in steps of 1/{self.steps_per_unit:.3g}," if advice else ""
            raise Overflow(f"the sum could overflow: its amounts add up{steps} to more than {MAX_SUM:.3g}{advice}")
        low, high = -NO_LIMIT if self.low is None else self.low, NO_LIMIT if self.high is None else self.high
        if self.per_unit and size + max(low, -high, 0) > MAX_SUM_STEPS:
            raise Overflow(
                f"the cost of the sum could overflow: it could miss by more than {MAX_SUM_STEPS:.3g} steps{advice}"
            )
        if low <= high:
            return self._replace(
                low=None if low < -size else min(low, MAX_SUM), high=None if high > size else max(high, -MAX_SUM)
            )
        if low > size:
            return self._replace(low=None, high=min(max(high, -MAX_SUM), size))
        return self._replace(low=max(low, -size), high=None) if high < -size else self

    def negated(self) -> "Sum":
        """The row that holds just where this one misses."""
        if self.low is None and self.high is None:
            return self._replace(low=MAX_SUM)
        return self._replace(
            low=None if self.high is None else self.high + 1, high=None if self.low is None else self.low - 1
        )


def limits_of(relation: str, goal: int) -> tuple[int | None, int | None]:
    """The low and the high limit of a load under one of lt, le, ge, gt, eq and ne."""
    above, below = _LIMITS[relation]
    return None if above is None else goal + above, None if below is None else goal + below


def distances(loads: Int64s, low: Int64s, high: Int64s) -> Int64s:
    """How far each load is from its range."""
    under, over = np.maximum(low - loads, 0), np.maximum(loads - high, 0)
    return np.where(low > high, np.minimum(under, over), np.maximum(under, over))


@dataclass(frozen=True, eq=False)
class Sums:
    """Row r has the entries start[r]:start[r + 1], with rising literals and no amount of 0. See `Sum` for the rest."""

    start: Int64s
    literals: Int32s
    amounts: Int64s
    least: Int64s  # per row, as is all that follows: of the loads that an assignment can bring
    most: Int64s
    constraint: Int64s  # rising
    low: Int64s
    high: Int64s
    hard: Bools
    per_unit: Bools
    losses: Objects  # exact, and 0 for a hard row
    steps_per_unit: Objects

    def __len__(self) -> int:
        return len(self.constraint)

    @property
    def lengths(self) -> Int64s:
        return np.diff(self.start)

    def owners(self) -> Int32s:
        """The row of each entry."""
        return owners_of(self.lengths)

    def with_entries(self, sizes: Int64s, entries: "Entries", fixed_loads: Int64s) -> "Sums":
        """The same rows on other variables. Each has a further load that no assignment changes."""
        low, high = (np.where(np.abs(it) == NO_LIMIT, it, it - fixed_loads) for it in (self.low, self.high))
        start, literals, amounts, least, most = _laid_out(sizes, entries, len(self))
        return replace(
            self, start=start, literals=literals, amounts=amounts, least=least, most=most, low=low, high=high
        )

    def take(self, rows: Int64s) -> "Sums":
        entries = ranges(self.start[rows], self.lengths[rows])
        per_row = (getattr(self, it.name)[rows] for it in fields(self)[3:])
        return Sums(starts_of(self.lengths[rows]), self.literals[entries], self.amounts[entries], *per_row)

    def followed_by(self, other: "Sums") -> "Sums":
        rest = (np.concatenate([getattr(self, it.name), getattr(other, it.name)]) for it in fields(self)[1:])
        return Sums(starts_of(np.concatenate([self.lengths, other.lengths])), *rest)

    def loads(self, true: Bools) -> Int64s:
        """[..., rows], from the truth of each literal [..., literals]."""
        totals = np.zeros((*true.shape[:-1], len(self)), np.int64)
        if len(filled := np.flatnonzero(self.lengths)):
            totals[..., filled] = np.add.reduceat(true[..., self.literals] * self.amounts, self.start[filled], axis=-1)
        return totals

    def misses(self, true: Bools) -> Int64s:
        """[..., rows]: by how many steps each row misses its range."""
        return distances(self.loads(true), self.low, self.high)

    def charges(self, misses: Int64s) -> Int64s:
        """How often each row's loss, or its violation, counts."""
        return np.where(self.per_unit, misses, misses > 0)

    def total_loss(self, misses: Int64s) -> Exact:
        """For one assignment."""
        losing = np.flatnonzero((misses > 0) & ~self.hard)
        return sum((self.charges(misses)[losing].astype(object) * self.losses[losing]).tolist())

    def in_units(self, row: int, steps: int) -> Number:
        """In the numbers that the user gave."""
        return as_number(whole_if_possible(Fraction(steps, self.steps_per_unit[row])))

    @cached_property
    def integral(self) -> bool:
        return all(type(loss) is int for loss in self.losses)

    @property
    def wraps(self) -> Bools:
        return self.low > self.high

    @property
    def is_hard_interval(self) -> Bools:
        """The rows that confine their load to one interval, which is what prices and presolve rely on."""
        return self.hard & ~self.wraps

    @property
    def matter(self) -> Bools:
        """A soft row of weight 0 always takes its best value, as any such constraint does."""
        return self.hard | (self.losses != 0)

    @cached_property
    def least_misses(self) -> Int64s:
        """No assignment misses by less. A load between the least and the most may be out of reach, and is not known."""
        at_ends = np.minimum(*(distances(end, self.low, self.high) for end in (self.least, self.most)))
        return np.where(~self.wraps & (self.least <= self.high) & (self.most >= self.low), 0, at_ends)

    @cached_property
    def most_misses(self) -> Int64s:
        """No assignment misses by more."""
        middle = np.clip(self.low // 2 + self.high // 2 + (self.low & self.high & 1), self.least, self.most)
        return np.maximum.reduce([distances(it, self.low, self.high) for it in (self.least, self.most, middle)])

    @cached_property
    def worst_losses(self) -> Objects:
        return self.charges(self.most_misses).astype(object) * self.losses


def whole_if_possible(number: Exact) -> Exact:
    return int(number) if number.denominator == 1 else number


def sums_of(sizes: Int64s, rows: Sequence[tuple[int, Sum]]) -> Sums:
    """From each constraint's number and its checked row."""
    own = [row for _, row in rows]
    *terms, lows, highs, losses, per_unit, steps_per_unit = zip(*own, strict=True) if own else [()] * len(Sum._fields)
    owner = owners_of(np.fromiter(map(len, terms[0]), np.int64, len(own)))
    variables, values, amounts = (np.fromiter(itertools.chain.from_iterable(it), np.int64, len(owner)) for it in terms)
    return Sums(
        *_laid_out(sizes, Entries(owner, starts_of(sizes)[variables] + values, amounts), len(rows)),
        constraint=np.array([number for number, _ in rows], np.int64),
        low=np.array([-NO_LIMIT if low is None else low for low in lows], np.int64),
        high=np.array([NO_LIMIT if high is None else high for high in highs], np.int64),
        hard=np.array([loss is None for loss in losses], bool),
        per_unit=np.array(per_unit, bool),
        losses=np.array([it if type(it) is int else whole_if_possible(it) if it else 0 for it in losses], object),
        steps_per_unit=np.array(steps_per_unit, object),
    )


class Entries(NamedTuple):
    """In any order. Those of one row and one literal add up."""

    rows: Integers
    literals: Integers
    amounts: Int64s


def _laid_out(sizes: Int64s, entries: Entries, row_count: int) -> tuple[Int64s, Int32s, Int64s, Int64s, Int64s]:
    """The first fields of `Sums`."""
    codes = entries.rows.astype(np.int64) * sizes.sum() + entries.literals
    order = stable_order(codes)
    heads = np.flatnonzero(np.diff(codes[order], prepend=-1))
    amounts = reduce_rows(np.add, entries.amounts[order], np.append(heads, len(order)), 0)
    kept, amounts = order[heads[amounts != 0]], amounts[amounts != 0]
    start = starts_of(np.bincount(entries.rows[kept], minlength=row_count))
    literals = entries.literals[kept].astype(np.int32)
    spans = spans_of(sizes, start, literals, amounts)
    least, most = (reduce_rows(np.add, ends, spans.first_of_row, 0) for ends in (spans.least, spans.most))
    return start, literals, amounts, least, most


class Spans(NamedTuple):
    """A span is the entries of one variable in one row."""

    first_of_row: Int64s
    start: Int64s  # its first entry
    variable: Int32s
    least: Int64s  # that the variable can add; a value without an entry adds 0
    most: Int64s


def spans_of(sizes: Int64s, start: Int64s, literals: Int32s, amounts: Int64s) -> Spans:
    row, variable = owners_of(np.diff(start)), owners_of(sizes)[literals]
    heads = np.flatnonzero((np.diff(row, prepend=-1) != 0) | (np.diff(variable, prepend=-1) != 0))
    ends = np.append(heads, len(literals))
    has_every_value = np.diff(ends) == sizes[variable[heads]]
    least, most = (reduce_rows(extreme, amounts, ends, 0) for extreme in (np.minimum, np.maximum))
    least, most = np.where(has_every_value, [least, most], [np.minimum(least, 0), np.maximum(most, 0)])
    return Spans(np.searchsorted(heads, start), ends, variable[heads], least, most)


NO_SUMS = sums_of(np.zeros(0, np.int64), [])
