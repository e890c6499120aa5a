"""The problem, and its exact scoring."""

import hashlib
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukcsp.errors import InputError, one_of, real_number, shown, whole_number
from gpukcsp.problem.clauses import Clauses, Outcomes
from gpukcsp.problem.conjunctions import Rows, from_conjunctions
from gpukcsp.problem.graphs import coloring_constraints, cut_constraints, edges_of
from gpukcsp.problem.hidden import HiddenVariable
from gpukcsp.problem.labels import Label, Labelled, Labels
from gpukcsp.problem.numbers import (
    Number,
    Weights,
    are_decimals,
    are_whole,
    as_number,
    as_weight,
    as_written,
    decimal_row_sums,
    exact_total,
    float_above,
    row_sums,
    sum_rounded_up,
)
from gpukcsp.problem.quadratic import SPINS, quadratic_constraints, quadratic_labels, quadratic_of
from gpukcsp.problem.sums import NO_SUMS, Sums
from gpukcsp.problem.trie import covers_everything
from gpukcsp.runtime import html
from gpukcsp.runtime.arrays import (
    Bools,
    Entry,
    Int32s,
    Int64s,
    Integers,
    from_tensor,
    owners_of,
    positions_in,
    reduce_rows,
    starts_of,
)
from gpukcsp.runtime.files import Json

Sense = Literal["max", "min"]
Assignment = Labelled | ArrayLike  # values by name, or each variable's value index

Amount = TypeVar("Amount")  # a number, an array or a tensor


def exact_scoring_batch(entries: int) -> int:
    """Assignments to score at once, if each needs this many array entries: about a million in all."""
    return 1 + 2**20 // (entries + 64)


class Score(NamedTuple):
    """An assignment's exact worth: its objective in the problem's own terms, and the hard constraints it breaks."""

    objective: Number
    hard_violations: int


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A weighted constraint problem. Make one with `read`, `ProblemBuilder` or one of the `from_` methods.

    Public: `sizes`, `sense`, `names`, `warnings`, `variable_count`, `constraint_count`, `domain`,
    `constraint_name`, `score` and `violated`. The other members are the solver's own.
    """

    # A constraint takes the outcome of the one of its clauses that holds, or else its default. Its clauses are
    # adjacent, and are the sorted leaves of a decision tree (see trie.py), so at most one holds.
    # Gains are always maximised: where the sense is "min" they are costs with the sign changed.
    sizes: Int64s
    clauses: Clauses
    listed: Outcomes  # per clause
    default: Outcomes  # per constraint
    sense: Sense = "max"
    labels: Labels = field(default_factory=Labels)
    cost_limit: Number | None = None  # a total cost (or minus gain) this high is itself a hard violation (wcsp's top)
    format: str = "json"
    warnings: tuple[str, ...] = ()
    stakes: Weights | None = None  # per constraint: its weight if it either holds or fails, and 0 for a table of scores
    has_objective: bool = True  # False where the file only asks that the constraints hold
    decimals: int = 0  # if not 0, each gain stands for a number with this many, and they are added as such
    hides_last: bool = False  # see hidden.py
    extended: "Problem | None" = None  # this one with a hidden variable, and the constraints on it, after its own
    sums: Sums = NO_SUMS
    read_as_tables: "Callable[[], Problem | None] | None" = None  # for a file with sums; see `as_tables`

    @staticmethod
    def from_clauses(
        sizes: ArrayLike, variables: Rows, values: Rows, weights: ArrayLike | Sequence[float] | None = None
    ) -> "Problem":
        """Maximise the weight of satisfied conjunctions; clause c asks that variables[c, j] = values[c, j] for all j.

        sizes: [n] domain sizes. variables, values: [m, k] integers, or lists of rows of different lengths.
        weights: [m] numbers of either sign; 1 by default.
        """
        constraints, stakes = from_conjunctions(sizes, variables, values, weights)
        return Problem(*constraints, stakes=stakes)

    @staticmethod
    def from_qubo(Q: object, sense: Sense = "min", spin: bool = False, offset: float = 0) -> "Problem":
        """Optimise xᵀQx + offset over 0 and 1. With `spin` the values are −1 and 1, and the diagonal holds the fields.

        Q: a dictionary {(u, v): q}, an array, a scipy sparse matrix, a tensor, or a DataFrame. Keys and labels become
        the variables' names; otherwise those are 0, 1, ...
        """
        one_of("sense", sense, ("max", "min"))
        (quadratic, names), spins = quadratic_of(Q), SPINS if spin else None
        quadratic = quadratic._replace(offset=as_weight(real_number("the offset", offset)))
        labels = quadratic_labels(len(names), names, spins)
        return Problem(*quadratic_constraints(quadratic, sense, spins), sense=sense, labels=labels)

    @staticmethod
    def from_graph(graph: object, colors: int = 2, goal: str = "cut") -> "Problem":
        """With the goal "cut", maximise the weight of the edges between colours; with "coloring", minimise the rest.

        graph: a networkx graph, whose edges weigh their "weight" or else 1, or an adjacency matrix of a kind that
        `from_qubo` takes. Self-loops are left out.
        """
        colors, is_cut = (
            whole_number("the number of colours", colors, 1),
            one_of("goal", goal, ("cut", "coloring")) == "cut",
        )
        names, ends, weights = edges_of(graph)
        kept = ends[:, 0] != ends[:, 1]
        constraints = (cut_constraints if is_cut else coloring_constraints)(
            len(names), ends[kept], weights[kept], colors
        )
        warnings = () if kept.all() else (f"dropped {len(kept) - kept.sum()} self-loop(s)",)
        sense: Sense = "max" if is_cut else "min"
        return Problem(*constraints, sense=sense, labels=Labels(names), warnings=warnings, stakes=weights[kept])

    def hiding_last_variable(self) -> "Problem":
        """What users see. The constraints on that variable must come last."""
        extended = replace(self, hides_last=True)
        assert extended.hidden is not None
        count = int(extended.hidden.rests.constraint.min(initial=self.constraint_count))
        own, last = np.arange(self.first_clause[count]), self.variable_count - 1
        domains = {variable: values for variable, values in self.labels.domains.items() if variable < last}
        return replace(
            self,
            sizes=self.sizes[:last],
            clauses=self.clauses.take(own),
            listed=Outcomes(*(part[own] for part in self.listed)),
            default=Outcomes(*(part[:count] for part in self.default)),
            labels=replace(self.labels, names=self.names[:last], domains=domains),
            stakes=None if self.stakes is None else self.stakes[:count],
            extended=extended,
        )

    @property
    def with_hidden(self) -> "Problem":
        return self.extended or self

    @cached_property
    def as_tables(self) -> "Problem | None":
        """The file with a table for each sum, or None if one would be too large, or if this is no file with sums.

        Saved relaxations, estimates and states of a Rounder belong to that form wherever it exists, and some schemes
        draw by its clauses. So all that can be saved is made for it, though scores and solves use the sums.
        """
        return None if self.read_as_tables is None else self.read_as_tables()

    @property
    def for_solving(self) -> "Problem":
        """The form that is relaxed and rounded."""
        return (self.as_tables or self).with_hidden

    @cached_property
    def hidden(self) -> HiddenVariable | None:
        return HiddenVariable(self.first_literal, self.clauses, self.listed, self.default) if self.hides_last else None

    def solving_indices(self, assignment: Assignment) -> Int64s:
        """Return value indices as `indices` does, for the problem that is solved."""
        indices, hidden = self.indices(assignment), self.with_hidden.hidden
        return indices if hidden is None else hidden.completed(np.append(indices, 0) if self.extended else indices)

    def _repr_html_(self) -> str:
        facts = {"sense": self.sense, "variables": self.variable_count, "constraints": self.constraint_count}
        rows = [
            (name, len(self.domain(at)), ", ".join(map(str, self.domain(at)[: html.LISTED])))
            for at, name in enumerate(self.names[: html.LISTED])
        ]
        return html.view("Problem", facts, ("variable", "values", "the first of them"), rows, self.variable_count)

    def __repr__(self) -> str:
        return f"<Problem: {self.sense}, {self.variable_count} variables, {self.constraint_count} constraints>"

    @property
    def variable_count(self) -> int:
        """The number of variables, used or not."""
        return len(self.sizes)

    @property
    def constraint_count(self) -> int:
        """The number of constraints, as the user gave them."""
        return len(self.default.gain)

    @cached_property
    def names(self) -> Sequence[Hashable]:
        """The variables' names, in order."""
        return self.labels.variable_names(self.variable_count)

    def domain(self, variable: int) -> Sequence[Hashable]:
        """The values of the variable at this position, in the order of their indices."""
        return self.labels.domains.get(variable, range(self.sizes[variable]))

    def constraint_name(self, constraint: int) -> Hashable:
        """The name that the user gave to the constraint at this position, or "c" and the position."""
        return self.labels.constraint_names.get(constraint, f"c{constraint}")

    def score(self, assignment: Assignment) -> Score:
        """Score exactly a mapping of names to values, or a sequence with each variable's value index."""
        return self.with_hidden.scores(self.solving_indices(assignment)[None])[0]

    def scores(self, rows: Integers) -> list[Score]:
        """For valid value indices [assignments, variables], of which `scoring_batch` fit in memory at once."""
        if self.extended:
            completed = [self.solving_indices(row) for row in rows]
            return self.extended.scores(np.array(completed, np.int64).reshape(len(rows), self.variable_count + 1))
        outcomes = self.outcomes(rows)
        misses = self.sums.misses(self.truth(rows)) if self.sums else np.zeros((len(rows), 0), np.int64)
        broken = outcomes.forbidden.sum(axis=1) + np.count_nonzero(misses * self.sums.hard, axis=1)
        return [
            Score(self.signed(gain), violations + self.over_cost_limit(gain))
            for gain, violations in zip(self._net_totals(outcomes.gain, misses), broken.tolist(), strict=True)
        ]

    def _net_totals(self, gains: Weights, misses: Int64s) -> list[Number]:
        """Each row's gains less what its sums lose, with one rounding."""
        if self.sums.hard.all():
            return self.totals(gains)
        totals = (exact_total(own) - self.sums.total_loss(missed) for own, missed in zip(gains, misses, strict=True))
        return list(map(int, totals)) if self.integral else list(map(float, totals))

    def totals(self, gains: Weights) -> list[Number]:
        """The sum of each row of gains [rows, constraints]."""
        return decimal_row_sums(gains, self.decimals) if self.decimals else row_sums(gains)

    def in_decimals(self, decimals: int) -> "Problem":
        """This problem with gains that add up as decimals, 0.1 + 0.2 to 0.3, if float64 holds all their digits."""
        gains = (self.listed.gain, self.default.gain)
        suits = not self.integral and self.sums.hard.all() and all(are_decimals(part, decimals) for part in gains)
        return replace(self, decimals=decimals) if suits else self

    def rounded_bound(self, gain_bound: Number) -> Number:
        """From a bound on the sum of the gains as they are stored, the highest total that a score could be."""
        if not math.isfinite(gain_bound):
            return gain_bound
        if not self.decimals:
            return math.floor(gain_bound) if self.integral else gain_bound
        scale = 10**self.decimals
        return math.floor((Fraction(gain_bound) + self._decimal_round_off) * scale) / scale

    @cached_property
    def _decimal_round_off(self) -> Fraction:
        """More than any total moved when its decimals became floats."""
        return Fraction(float(np.maximum(np.abs(self.best_gains), np.abs(self.worst_gains)).sum())) / 2**52

    @property
    def scoring_batch(self) -> int:
        return exact_scoring_batch(self.entry_count + self.literal_count + self.constraint_count)

    def violated(self, assignment: Assignment) -> list[dict[str, Json]]:
        """The constraints that miss their best value: `index`, `name`, `hard`, and the objective `lost` on each.

        One that can never hold always misses it, and loses its weight. A sum also has `missed_by`, its distance from
        its range.
        """
        if self.extended:
            return self.extended.violated(self.solving_indices(assignment))
        values = self.indices(assignment)
        gain, forbidden = self.outcomes(values[None])
        outcomes = Outcomes(gain[0], forbidden[0])
        missed = np.flatnonzero(~self.at_best(outcomes, np.arange(self.constraint_count)))
        hard, losses = outcomes.forbidden[missed].tolist(), (self.best_gains - outcomes.gain)[missed]
        lost = decimal_row_sums(losses[:, None], self.decimals) if self.decimals else losses.tolist()
        for place in np.flatnonzero(self.never_holds[missed]):
            lost[place] = self.stake(missed[place])
        rows = [
            self._violation(index, is_hard, 0 if is_hard else as_number(loss))
            for index, is_hard, loss in zip(missed.tolist(), hard, lost, strict=True)
        ]
        rows += self._missed_sums(values, self.sums.matter)
        return sorted(rows, key=lambda row: row["index"]) + self._violated_limit(values)

    def hard_violated(self, values: Integers, most: int | None = None) -> list[dict[str, Json]]:
        """The hard rows of `violated`, or the first few of them."""
        if self.extended:
            return self.extended.hard_violated(self.solving_indices(values), most)
        forbidden = self.outcomes(values[None]).forbidden[0]
        rows = [self._violation(index, True, 0) for index in np.flatnonzero(forbidden)[:most].tolist()]
        rows += self._missed_sums(values, self.sums.hard, most)
        return (sorted(rows, key=lambda row: row["index"]) + self._violated_limit(values))[:most]

    def _missed_sums(self, values: Integers, wanted: Bools, most: int | None = None) -> list[dict[str, Json]]:
        sums, misses = self.sums, self.sums.misses(self.truth(values[None])[0])
        losses = sums.charges(misses).astype(object) * sums.losses
        return [
            self._violation(int(sums.constraint[row]), bool(sums.hard[row]), as_number(losses[row]))
            | {"missed_by": sums.in_units(row, int(misses[row]))}
            for row in np.flatnonzero(wanted & (misses > 0))[:most].tolist()
        ]

    def _violation(self, constraint: int, is_hard: bool, lost: Number) -> dict[str, Json]:
        return {"index": constraint, "name": self.constraint_name(constraint), "hard": is_hard, "lost": lost}

    def _violated_limit(self, values: Integers) -> list[dict[str, Json]]:
        if self.cost_limit is None or not self.over_cost_limit(self.signed(self.scores(values[None])[0].objective)):
            return []
        return [{"index": None, "name": self.limit_name, "hard": True, "lost": 0}]

    @property
    def limit_name(self) -> str:
        assert self.cost_limit is not None
        limit = f"cost below top ({self.cost_limit})" if self.sense == "min" else f"gain above {-self.cost_limit}"
        return f"total {limit}"

    def indices(self, assignment: Assignment) -> Int64s:
        if isinstance(assignment, Labelled) and self.labels.are_names(assignment, self.variable_count):
            return self.labels.indices(assignment, self.sizes)
        try:
            indices = np.asarray(from_tensor(assignment))
        except (TypeError, ValueError):
            raise InputError(f"expected {self.variable_count} whole value indices, not {shown(assignment)}") from None
        if indices.shape != self.sizes.shape or (indices.size and indices.dtype.kind not in "iub"):
            raise InputError(f"expected {self.variable_count} whole value indices, got {indices.size} entries")
        outside = np.flatnonzero((indices < 0) | (indices >= self.sizes))
        if len(outside):
            at = outside[0]
            raise InputError(f"the value {indices[at]} is outside the domain of variable {self.names[at]!r}")
        return indices.astype(np.int64)

    def named(self, indices: Integers) -> dict[Label, Label]:
        return dict(zip(self.names, self.labels.values(indices), strict=True))

    def truth(self, rows: Integers) -> Bools:
        """[assignments, literals], for value indices [assignments, variables]."""
        true = np.zeros((len(rows), self.literal_count), bool)
        np.put_along_axis(true, self.first_literal[:-1] + rows, True, axis=1)
        return true

    def outcomes(self, rows: Integers) -> Outcomes:
        """[assignments, constraints], for value indices [assignments, variables]. A sum is taken to hold."""
        chosen = self.truth(rows)
        gain, forbidden = (np.tile(part, (len(rows), 1)) for part in self.default)
        if len(self.clauses):
            true, start = chosen.take(self.clauses.literals, axis=1), self.clauses.start
            if self.clauses.longest <= 2:  # a reduction is slow on such short rows
                holds = true.take(start[:-1], axis=1) & true.take(start[1:] - 1, axis=1)
            else:
                holds = np.logical_and.reduceat(true, start[:-1], axis=1)
            row, clause = np.divmod(np.flatnonzero(holds), holds.shape[1])
            places = row * self.constraint_count + self.clauses.constraint[clause]
            gain.ravel()[places], forbidden.ravel()[places] = self.listed.gain[clause], self.listed.forbidden[clause]
        return Outcomes(gain, forbidden)

    def signed(self, number: Amount) -> Amount:
        """A gain as an objective in the user's terms, or the reverse."""
        return number if self.sense == "max" else cast(Amount, 0 - number)  # type: ignore[operator]

    def order_of(self, score: Score) -> tuple[int, Number]:
        """A sort key that puts the better score first."""
        return score.hard_violations, -self.signed(score.objective)

    def over_cost_limit(self, gain: Number) -> bool:
        return self.cost_limit is not None and -gain >= self.cost_limit

    def at_best(self, outcomes: Outcomes, constraints: Int64s) -> Bools:
        return ~outcomes.forbidden & (outcomes.gain == self.best_gains[constraints]) & ~self.never_holds[constraints]

    def stake(self, constraint: int) -> Number:
        return 0 if self.stakes is None else as_written(self.stakes.item(constraint))

    @cached_property
    def never_holds(self) -> Bools:
        """For each constraint, whether it is soft and fails under every assignment."""
        if self.stakes is None:
            return np.zeros(self.constraint_count, bool)
        always_fails = self.best_gains == 0 if self.sense == "max" else self.best_gains != 0
        return always_fails & (self.stakes > 0)

    @cached_property
    def first_literal(self) -> Int64s:
        return starts_of(self.sizes)

    @property
    def literal_count(self) -> int:
        return int(self.first_literal[-1])

    @property
    def entry_count(self) -> int:
        """The literals of all clauses and sums."""
        return len(self.clauses.literals) + len(self.sums.literals)

    @cached_property
    def variable_of(self) -> Int32s:
        """The variable of each literal."""
        return owners_of(self.sizes)

    @cached_property
    def value_of(self) -> Int32s:
        """The value index of each literal."""
        return positions_in(self.sizes).astype(np.int32)

    @cached_property
    def largest_domain(self) -> int:
        return int(self.sizes.max(initial=1))

    def assignment_count(self, at_most: int) -> int:
        """A hidden variable does not count, since it follows the others."""
        sizes = self.sizes[: self.variable_count - self.hides_last]
        return min(at_most, math.prod(sizes[sizes > 1][: at_most.bit_length()].tolist()))

    @cached_property
    def first_clause(self) -> Int64s:
        """Where each constraint's clauses start."""
        return starts_of(np.bincount(self.clauses.constraint, minlength=self.constraint_count))

    @property
    def integral(self) -> bool:
        return are_whole(self.default.gain) and self.sums.integral

    @cached_property
    def has_hard(self) -> bool:
        return self.has_hard_tables or bool(self.sums.hard.any())

    @cached_property
    def has_hard_tables(self) -> bool:
        return bool(self.listed.forbidden.any() or (self.default.forbidden & self.default_reachable).any())

    @cached_property
    def default_reachable(self) -> Bools:
        """For each constraint, whether some assignment satisfies none of its clauses."""
        return ~covers_everything(self.clauses, self.sizes, self.variable_of, self.constraint_count)

    @cached_property
    def satisfiable_alone(self) -> Bools:
        """For each constraint, whether it has a case that is not forbidden. For a sum, True means only that it may."""
        listed = reduce_rows(np.logical_or, ~self.listed.forbidden, self.first_clause, False)
        satisfiable = listed | (self.default_reachable & ~self.default.forbidden)
        satisfiable[self.sums.constraint] = ~self.sums.hard | (self.sums.least_misses == 0)
        return satisfiable

    @cached_property
    def best_gains(self) -> Weights:
        """Each constraint's highest gain in a case that is not forbidden."""
        return self._extreme_gains(np.maximum)

    @cached_property
    def worst_gains(self) -> Weights:
        """Each constraint's lowest gain in a case that is not forbidden."""
        return self._extreme_gains(np.minimum)

    def allowed_rows(self, per_clause: NDArray[Entry]) -> tuple[NDArray[Entry], Int64s]:
        """Return the entries of the clauses that are not forbidden, and where each constraint's begin."""
        if not self.listed.forbidden.any():
            return per_clause, self.first_clause
        allowed = ~self.listed.forbidden
        counts = np.bincount(self.clauses.constraint[allowed], minlength=self.constraint_count)
        return per_clause[allowed], starts_of(counts)

    def _extreme_gains(self, extreme: np.ufunc) -> Weights:
        gains, start = self.allowed_rows(self.listed.gain)
        listed = reduce_rows(extreme, gains, start, 0)
        with_default = np.where(start[1:] > start[:-1], extreme(listed, self.default.gain), self.default.gain)
        return np.where(self.default_reachable & ~self.default.forbidden, with_default, listed)

    @cached_property
    def trivial_gain_bound(self) -> Number:
        """The gain if every constraint took its best value at once."""
        if self.decimals:
            return self.totals(self.best_gains[None])[0]
        return sum_rounded_up(self.best_gains) if self.integral else float_above(exact_total(self.best_gains))

    @property
    def lowest_gain(self) -> Number | Fraction:
        """No assignment without violations gains less."""
        if self.decimals:
            return self.totals(self.worst_gains[None])[0]
        return exact_total(self.worst_gains) - sum(self.sums.worst_losses.tolist())

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the mathematical content; names play no part. Saved relaxations carry it, so it must not change."""
        digest = hashlib.sha256(self.sense.encode())
        clauses = self.clauses
        for array in (self.sizes, clauses.start, clauses.literals, clauses.constraint, *self.listed, *self.default):
            digest.update(f";{len(array)}:".encode())
            if array.dtype == object and not self.integral:
                array = array.astype(np.float64)
            if array.dtype == object:
                digest.update(repr(array.tolist()).encode())
            else:
                digest.update((array + 0).astype("<f8" if array.dtype.kind == "f" else "<i8").tobytes())
        if sums := self.sums:
            for part in (sums.start, sums.literals, sums.amounts, sums.constraint, sums.low, sums.high, sums.hard):
                digest.update(part.astype("<i8").tobytes())
            digest.update(repr((sums.per_unit.tolist(), list(map(str, sums.losses)))).encode())
        return digest.hexdigest()


def require_problem(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {shown(problem)}; files are read by gpukcsp.read")
    return problem
