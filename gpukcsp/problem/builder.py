"""Building a problem one named variable and one constraint at a time."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from gpukcsp.errors import InputError, one_of, plain_number, shown
from gpukcsp.problem.array_tables import ArrayTables, as_array, is_array
from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.joining import joined
from gpukcsp.problem.labels import Label, Labelled
from gpukcsp.problem.model import Problem, Sense, require_problem
from gpukcsp.problem.numbers import Exact, Number, Weights, as_weight, as_weights
from gpukcsp.problem.predicates import Predicates
from gpukcsp.problem.sum_terms import as_exact, as_limit, in_steps
from gpukcsp.problem.sums import Sum, sums_of
from gpukcsp.problem.tables import Tables, assemble
from gpukcsp.problem.variables import Variables, as_list, in_fixed_order
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Int64s, from_tensor, owners_of
from gpukcsp.runtime.limits import require_memory

FORBIDDEN = None  # in place of a gain
Gain = Number | None


@dataclass
class _Batch:
    """The tables of one arity, in flat lists."""

    constraints: list[int] = field(default_factory=list)
    scopes: list[int] = field(default_factory=list)
    row_counts: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    gains: list[Gain] = field(default_factory=list)

    def tables(self, arity: int) -> Tables:
        return Tables(
            np.array(self.constraints),
            np.array(self.scopes, np.int64).reshape(len(self.constraints), arity),
            owners_of(np.array(self.row_counts)),
            np.array(self.rows, np.int32).reshape(len(self.gains), arity),
            _outcomes(self.gains),
        )


def _outcomes(gains: list[Gain]) -> Outcomes:
    forbidden: Bools = np.array([gain is FORBIDDEN for gain in gains], bool)
    return Outcomes(as_weights([gain or 0 for gain in gains]), forbidden)


class ProblemBuilder:
    """Collects variables and constraints; `build` returns the Problem.

    With sense "max" the objective is the weight of the satisfied constraints; with "min" it is the weight of the
    violated ones. A hard constraint must hold, and adds nothing to the objective.

    >>> builder = ProblemBuilder()
    >>> builder.add_variable("room", ["red", "blue"])
    >>> builder.add_clause({"room": "blue"}, weight=2)
    >>> builder.build().score({"room": "blue"})
    Score(objective=2, hard_violations=0)
    """

    def __init__(self, sense: Sense = "max") -> None:
        one_of("sense", sense, ("max", "min"))
        self._sense = sense
        self._sign = 1 if sense == "max" else -1  # turns a score into a gain
        self._variables = Variables()
        self._defaults: list[Gain] = []
        self._stakes: list[Number] = []
        self._names: dict[int, Hashable] = {}
        self._batches: dict[int, _Batch] = {}
        self._arrays = ArrayTables(self._sign)
        self._sums: list[tuple[int, Sum]] = []
        self._predicates = Predicates()
        self._base: Problem | None = None

    @classmethod
    def from_problem(cls, problem: Problem) -> "ProblemBuilder":
        """A builder that starts with a problem's sense, variables and constraints, and leaves the problem as it is."""
        builder = cls(require_problem(problem).sense)
        for variable, name in enumerate(problem.names):
            builder.add_variable(name, problem.domain(variable))
        builder._base = problem
        return builder

    def add_variable(self, name: Hashable, domain: int | Iterable[Hashable]) -> None:
        """Add a variable. `domain` is a size, for the values 0, 1, ..., or the values themselves."""
        self._variables.add([name], domain)

    def add_variables(self, names: Iterable[Hashable], domain: int | Iterable[Hashable]) -> None:
        """Add a variable for each name, all with this domain."""
        given = from_tensor(names)
        if isinstance(given, set | frozenset):
            given = in_fixed_order(given)
        self._variables.add(as_list("the names", given.tolist() if isinstance(given, np.ndarray) else given), domain)

    def add_clause(self, literals: Labelled, *, weight: float = 1, hard: bool = False, name: Hashable = None) -> None:
        """Add a conjunction: it holds when every variable in `literals` takes the value given there."""
        if not isinstance(literals, Labelled):
            raise InputError(f"a clause must map variable names to values, not be {shown(literals)}")
        row = [value for _, value in literals.items()]
        self.add_table(list(literals.keys()), allowed=[row], weight=weight, hard=hard, name=name)

    def add_table(
        self,
        scope: Iterable[Hashable],
        *,
        allowed: Iterable[Iterable[Hashable]] | None = None,
        forbidden: Iterable[Iterable[Hashable]] | None = None,
        weight: float = 1,
        hard: bool = False,
        name: Hashable = None,
    ) -> None:
        """Add a constraint that holds on just the `allowed` rows of values, or on all but the `forbidden` ones."""
        if (allowed is None) == (forbidden is None):
            raise InputError("a table needs either 'allowed' or 'forbidden' rows, and not both")
        variables = self._variables.scope(scope)
        listed = as_list("the rows", forbidden if allowed is None else allowed)
        rows = [self._variables.row(variables, row) for row in listed]
        holds, fails = self._gains(weight, hard)
        on_rows, default = (fails, holds) if allowed is None else (holds, fails)
        self._add(variables, rows, [on_rows] * len(rows), default, name, _stake(holds, fails))

    def add_predicate(
        self,
        scope: Iterable[Hashable],
        predicate: Callable[..., object],
        *,
        weight: float = 1,
        hard: bool = False,
        name: Hashable = None,
        cache: bool = False,
    ) -> None:
        """Add a constraint that holds where predicate(*values) is true. It is called now, once for each row.

        cache: reuse the table of an earlier such call with the same predicate on the same domains. That is safe only if
            the predicate reads nothing that has changed since, such as the variable of a loop.
        """
        variables, (holds, fails) = self._variables.scope(scope), self._gains(weight, hard)
        mostly_true, rows = self._predicates.table(predicate, list(map(self._variables.domain, variables)), cache)
        on_rows, default = (fails, holds) if mostly_true else (holds, fails)
        self._add(variables, rows, [on_rows] * len(rows), default, name, _stake(holds, fails))

    def add_all_different(
        self, scope: Iterable[Hashable], *, weight: float = 1, hard: bool = False, name: Hashable = None
    ) -> None:
        """Ask that these variables take different values. Each pair is a constraint of this weight and name."""
        variables, (holds, fails) = self._variables.scope(scope), self._gains(weight, hard)
        indices = [
            {value: index for index, value in enumerate(self._variables.domain(variable))} for variable in variables
        ]
        literals = len(variables) * sum(map(len, indices))
        require_memory(2 * costs.BYTES_PER_BUILT_LITERAL * literals, f"making {len(variables)} variables all different")
        for (one, own), (other, theirs) in itertools.combinations(zip(variables, indices, strict=True), 2):
            rows = [(index, theirs[value]) for value, index in own.items() if value in theirs]
            self._add([one, other], rows, [fails] * len(rows), holds, name, _stake(holds, fails))

    def add_scores(
        self,
        scope: Iterable[Hashable],
        scores: Iterable[tuple[Iterable[Hashable], float | None]] | Mapping[Label, float | None] | ArrayLike,
        *,
        default: float | None = 0,
        name: Hashable = None,
    ) -> None:
        """Add a table that puts a number into the objective: that of its row in `scores`, or else `default`.

        `scores` maps rows to numbers, or lists such pairs. Or it is an array or a tensor, with an axis for each
        variable, by value indices. None, in place of a number, forbids the row. So does an infinite cost, or with the
        sense "max" a score of minus infinity.
        """
        if is_array(scores):
            variables = np.array([self._variables.scope(scope)], np.int64)
            self._add_arrays(variables, as_array(scores), name, are_shared=True)
        else:
            self._add_listed_scores(scope, scores, default, name)

    def add_score_tables(
        self, scopes: Iterable[Iterable[Hashable]] | ArrayLike, tables: ArrayLike, *, name: Hashable = None
    ) -> None:
        """Add a dense table of scores, as `add_scores` takes it, on each of many scopes. Each is a constraint.

        scopes: names [m, k]. tables: one for all, with k axes, or [m, ...] with one for each.
        """
        variables, scores = self._variables.scopes(scopes), as_array(tables)
        if len(variables):
            self._add_arrays(variables, scores, name, are_shared=scores.ndim <= variables.shape[1])

    def _add_arrays(self, scopes: Int64s, scores: Weights, name: Hashable, are_shared: bool) -> None:
        count, first = len(scopes), len(self._defaults)
        if are_shared:
            scores = scores[None]
        elif len(scores) != count:
            raise InputError(f"there are {len(scores)} tables for {count} scopes")
        self._variables.require_shape(scopes, scores.shape[1:])
        self._arrays.add(first, scopes, scores)
        if name is not None:
            self._names.update(dict.fromkeys(range(first, first + count), name))
        self._defaults += [0] * count  # `build` finds the true ones
        self._stakes += [0] * count

    def _add_listed_scores(
        self, scope: Iterable[Hashable], scores: object, default: float | None = 0, name: Hashable = None
    ) -> None:
        variables = self._variables.scope(scope)
        entries = as_list("the scores", scores.items() if isinstance(scores, Labelled) else scores)
        pairs = [as_list("a score", pair) for pair in entries]
        if any(len(pair) != 2 for pair in pairs):
            raise InputError("each score must be a pair: a row of values, and a number or null")
        rows = [self._variables.row(variables, row) for row, _ in pairs]
        if len(set(map(tuple, rows))) < len(rows):
            raise InputError("a row is given two scores")
        gains = [self._gain_of(score) for _, score in pairs]
        self._add(variables, rows, gains, self._gain_of(default), name, stake=0)

    def add_count(
        self,
        variables: Iterable[Hashable],
        values: Iterable[Hashable],
        low: float | None = None,
        high: float | None = None,
        weight: float = 1,
        hard: bool = False,
        per_unit: bool = False,
        name: Hashable = None,
    ) -> None:
        """Ask that from `low` to `high` of these variables take one of `values`. The rest is as for `add_sum`.

        A variable need not have every value, but a value that none of them has is refused.
        """
        scope, terms = self._variables.scope(variables), list[tuple[int, int, Exact]]()
        for value in as_list("the values", values):
            having = [
                (variable, index, 1)
                for variable in scope
                if (index := self._variables.index(variable, value)) is not None
            ]
            if scope and not having:
                raise InputError(f"the value {shown(value)} is outside the domains of all the counted variables")
            if not (having and having[0] in terms):  # a value that is listed twice counts once
                terms += having
        self._add_sum(self._range_of(terms, low, high, per_unit), weight, hard, name)

    def add_sum(
        self,
        terms: Labelled,
        low: float | None = None,
        high: float | None = None,
        weight: float = 1,
        hard: bool = False,
        per_unit: bool = False,
        name: Hashable = None,
    ) -> None:
        """Ask that a sum lie from `low` to `high`; either may be left out. It is never written out as a table.

        terms: for each variable a coefficient, which multiplies its numeric value, or a mapping of values to amounts.
        per_unit: each unit outside the range costs `weight`. Otherwise the sum holds or fails, like any constraint.
        Decimals count as written, so 0.1 + 0.2 is at most 0.3.
        """
        self._add_sum(self._range_of(self._terms(terms), low, high, per_unit), weight, hard, name)

    def _terms(self, terms: Labelled) -> list[tuple[int, int, Exact]]:
        if not isinstance(terms, Labelled):
            raise InputError(f"the terms of a sum must map variable names to coefficients, not be {shown(terms)}")
        found: list[tuple[int, int, Exact]] = []
        for variable, (name, term) in zip(self._variables.scope(list(terms.keys())), terms.items(), strict=True):
            if isinstance(term, Labelled):
                for value, amount in term.items():
                    found.append((variable, self._variables.row([variable], [value])[0], as_exact("an amount", amount)))
                continue
            factor, what = as_exact("a coefficient", term), f"a value of {shown(name)}, which has a coefficient,"
            domain = enumerate(self._variables.domain(variable))
            found += [(variable, index, factor * as_exact(what, value)) for index, value in domain]
        return found

    @staticmethod
    def _range_of(terms: list[tuple[int, int, Exact]], low: object, high: object, per_unit: bool) -> Sum:
        if low is None and high is None:
            raise InputError("a sum needs 'low' or 'high', or both")
        if not isinstance(per_unit, bool | np.bool_):
            raise InputError(f"'per_unit' must be true or false, not {shown(per_unit)}")
        return in_steps(terms, as_limit("'low'", low, -math.inf), as_limit("'high'", high, math.inf), bool(per_unit))

    def _add_sum(self, row: Sum, weight: float, hard: bool, name: Hashable) -> None:
        holds, fails = self._gains(weight, hard)
        if holds is not None and fails is not None:
            loss = Fraction(holds) - Fraction(fails)
            if row.per_unit:
                if loss < 0:
                    raise InputError(f"with 'per_unit' the weight is a cost, and cannot be negative: {shown(weight)}")
                row, holds = row._replace(loss=loss / row.steps_per_unit), 0
            elif loss < 0:  # it is rewarded for missing
                row, holds = row.negated()._replace(loss=-loss), fails
            else:
                row = row._replace(loss=loss)
        elif row.per_unit:
            raise InputError("a hard sum has no cost, so 'per_unit' does not go with 'hard'")
        self._sums.append((len(self._defaults), row.checked()))
        self._add([], [], [], holds, name, stake=0)

    def build(self) -> Problem:
        """The problem so far. The builder can go on afterwards."""
        labels = self._variables.labels(self._names)
        batches, default = self._arrays.laid_out(_outcomes(self._defaults))
        batches += [batch.tables(arity) for arity, batch in self._batches.items()]
        sizes = np.array(self._variables.sizes, np.int64)
        constraints = assemble(sizes, default, batches)
        problem = Problem(
            *constraints,
            sense=self._sense,
            labels=labels,
            warnings=self._predicates.warnings,
            stakes=as_weights(self._stakes),
            sums=sums_of(sizes, self._sums),
        )
        return problem if self._base is None else joined(self._base, problem)

    def _gain_of(self, score: object) -> Gain:
        number = plain_number(score)
        if number is None or (isinstance(number, float | Decimal) and number == -self._sign * math.inf):
            return FORBIDDEN
        return self._sign * as_weight(number)

    def _gains(self, weight: float, hard: bool) -> tuple[Gain, Gain]:
        """The gain when a constraint holds, and when it fails."""
        weight = as_weight(weight)
        if not isinstance(hard, bool | np.bool_):
            raise InputError(f"'hard' must be true or false, not {shown(hard)}")
        if hard:
            return 0, FORBIDDEN
        return (weight, 0) if self._sense == "max" else (0, -weight)

    def _add(
        self,
        variables: list[int],
        rows: Sequence[Sequence[int]],
        gains: list[Gain],
        default: Gain,
        name: Hashable,
        stake: Number,
    ) -> None:
        if len(variables) not in self._batches:
            self._batches[len(variables)] = _Batch()
        batch = self._batches[len(variables)]
        if name is not None:
            self._names[len(self._defaults)] = name
        batch.constraints.append(len(self._defaults))
        batch.scopes += variables
        batch.row_counts.append(len(rows))
        batch.rows += itertools.chain.from_iterable(rows)
        batch.gains += gains
        self._defaults.append(default)
        self._stakes.append(stake)


def _stake(holds: Gain, fails: Gain) -> Number:
    return 0 if holds is None or fails is None else holds - fails
