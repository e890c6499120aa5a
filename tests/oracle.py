"""Small problems as plain Python, scored by enumeration with no help from the package."""

import itertools
from dataclasses import dataclass, field, replace
from fractions import Fraction
from random import Random
from unittest import mock

import numpy as np
import pytest
from hypothesis import strategies as st

import gpukcsp

WEIGHTS = {
    "small": st.integers(-3, 9),
    "fractional": st.sampled_from([0.1, 0.25, 1, 2.5, -0.7, 1 / 3, 0]),
    "tiny": st.sampled_from([1e-9, 3e-9, -2e-9, 1e-13]),
    "huge": st.sampled_from([1, 1, 2, 2**24 + 1, 2**31 + 1, 2**53 + 1, -(2**53) - 1]),
    "vast beside fractions": st.sampled_from([2**53 + 1, -(2**53) - 3, 2**70 + 1, -(2**70), 0.5, 1e-9, 3]),
}


@dataclass
class PlainSum:
    """terms: {variable: {value: amount}}. A weight of None makes it hard."""

    terms: dict
    low: object = None
    high: object = None
    weight: object = None
    per_unit: bool = False

    def miss(self, values):
        load = sum(Fraction(str(amounts.get(values[u], 0))) for u, amounts in self.terms.items())
        under = 0 if self.low is None else Fraction(str(self.low)) - load
        return max(0, under, 0 if self.high is None else load - Fraction(str(self.high)))

    def case(self, values, sense):
        miss = self.miss(values)
        if self.weight is None:
            return None if miss else 0
        if self.per_unit:
            return -Fraction(self.weight) * miss
        return Fraction(self.weight) * ((sense == "max") - (miss > 0))


@dataclass
class Plain:
    """Each constraint is (scope, {row: gain}, default gain); a gain of None forbids."""

    sizes: list
    constraints: list
    sense: str = "max"
    sums: list = field(default_factory=list)  # they follow the other constraints

    def cases(self, values):
        tables = [rows.get(tuple(values[u] for u in scope), default) for scope, rows, default in self.constraints]
        return tables + [row.case(values, self.sense) for row in self.sums]

    def score(self, values):
        """(objective, violations), the objective as a Fraction."""
        cases = self.cases(values)
        gain = sum(Fraction(case) for case in cases if case is not None)
        return (gain if self.sense == "max" else -gain), cases.count(None)

    def assignments(self):
        return itertools.product(*map(range, self.sizes))

    def order(self, score):
        return score[1], -score[0] if self.sense == "max" else score[0]

    def optimum(self):
        return min(map(self.score, self.assignments()), key=self.order)

    def excludes(self, bound, objective):
        return Fraction(bound) < objective if self.sense == "max" else Fraction(bound) > objective

    def build(self):
        builder = gpukcsp.ProblemBuilder(self.sense)
        for variable, size in enumerate(self.sizes):
            builder.add_variable(variable, size)
        return self.added_to(builder).build()

    def added_to(self, builder):
        def signed(gain):
            return gain if gain is None or self.sense == "max" else -gain

        for scope, rows, default in self.constraints:
            builder.add_scores(scope, {row: signed(gain) for row, gain in rows.items()}, default=signed(default))
        for row in self.sums:
            worth = {"hard": True} if row.weight is None else {"weight": row.weight, "per_unit": row.per_unit}
            builder.add_sum(row.terms, row.low, row.high, **worth)
        return builder


@st.composite
def plain_problems(draw, arity=3, weights=tuple(WEIGHTS), hard=True, variables=5, constraints=7, size=3):
    """Unused variables, one-value domains, repeated variables, and empty scopes and tables all come up."""
    sizes = draw(st.lists(st.integers(1, size), max_size=variables))
    gains = WEIGHTS[draw(st.sampled_from(weights))]
    if hard and draw(st.booleans()):
        gains = st.one_of(gains, gains, st.none())
    tables = []
    for _ in range(draw(st.integers(0, constraints))):
        scope = draw(st.lists(st.integers(0, len(sizes) - 1), max_size=arity)) if sizes else []
        rows = st.tuples(*(st.integers(0, sizes[u] - 1) for u in scope))
        tables.append((scope, draw(st.dictionaries(rows, gains, max_size=6)), draw(gains)))
    return Plain(sizes, tables, draw(st.sampled_from(["max", "min"])))


def random_plain(seed, variables=7, sizes=(2, 3), arities=(1, 2, 3), constraints=20, hard=0.0):
    """A denser problem than hypothesis tends to draw."""
    random = np.random.default_rng(seed)
    domain = random.choice(sizes, variables).tolist()

    def gain():
        return None if random.random() < hard else int(random.integers(-4, 9))

    tables = []
    for _ in range(constraints):
        scope = random.permutation(variables)[: random.choice(arities)].tolist()
        rows = {tuple(int(random.integers(domain[u])) for u in scope): gain() for _ in range(random.integers(1, 5))}
        tables.append((scope, rows, int(random.integers(3))))
    return Plain(domain, tables)


def wild_plain(seed, arity=3):
    """Weights that trouble floating point: vast ones that cancel, tiny ones, mixed scales, and forbidden defaults."""
    random = Random(seed)
    sizes = [random.randint(1, 4) for _ in range(random.randint(1, 4))]
    scales = random.choice(
        [[1], [1], [0.1], [1e-300], [5e-324], [1, 1e-12], [1, 10**17], [0.25, 2**60], [1e-30, 1, 1e30]]
    )
    vast = random.choice([0, 2**53, 2**53, 2**62, 10**30, 10**99, 1e16, 1e-3])
    forbidding = random.choice([0, 0.1, 0.3])
    tables = []
    for place in range(2 * random.randint(1, 3)):
        level = vast * (-1) ** place
        scope = random.sample(range(len(sizes)), random.randint(1, min(arity, len(sizes))))
        rows = {
            row: None if random.random() < forbidding else level + random.randint(-60, 60) * random.choice(scales)
            for row in itertools.product(*(range(sizes[u]) for u in scope))
            if random.random() < 0.8
        }
        tables.append((scope, rows, random.choice([None, None, level, 0])))
    return Plain(sizes, tables, random.choice(["max", "min"]))


def with_sums(plain, seed, count=3, weights=(None, None, 1, 3, -2), amounts=(-7, -2, -1, 1, 1, 2, 3, 5, 12)):
    """Add sums of every kind. Most hard ones hold in one hidden assignment, and a few can never hold."""
    random = Random(seed)
    hidden, sums = [random.randrange(size) for size in plain.sizes], []
    for _ in range(count):
        scope = [u for u in range(len(plain.sizes)) if random.random() < 0.7]
        terms = {u: {i: random.choice(amounts) for i in range(plain.sizes[u]) if random.random() < 0.6} for u in scope}
        load = sum(Fraction(str(terms[u].get(hidden[u], 0))) for u in scope) + (random.random() < 0.1) * 3
        low, high = (load + sign * Fraction(str(abs(random.choice([0, 0, *amounts])))) for sign in (-1, 1))
        low, high = random.choice([(low, high), (low, None), (None, high)])
        weight = random.choice(weights)
        is_fine = max(map(abs, amounts)) > 10**9
        per_unit = weight is not None and weight >= 0 and not is_fine and random.random() < 0.5
        sums.append(PlainSum(terms, low, high, weight, per_unit))
    return replace(plain, sums=sums)


def wild_sums(seed, arity=3):
    """Sums with decimal and vast amounts, and troublesome weights, beside tables that are wild or tame."""
    random = Random(seed)
    tame = random_plain(seed, 5, arities=range(1, arity + 1), constraints=random.choice([0, 5, 9]), hard=0.05)
    plain = random.choice([wild_plain(seed, arity), replace(tame, sense=random.choice(["max", "min"]))])
    weights = random.choice(
        [(None,), (None, 1, 4, -3, 0), (None, 0.1, 2.5, -1 / 3), (None, 2**62 + 1, 3), (1e-12, 1e9)]
    )
    amounts = random.choice([(1,), (-3, -1, 1, 2, 7), (-3, 1, 9), (0.1, 0.2, -0.35, 1.5), (-(2**55), 1, 2**55 + 1)])
    return with_sums(plain, seed, random.randint(1, 3), weights, amounts)


def same_score(score, expected):
    """Integers exactly; reals correctly rounded."""
    objective = expected[0] if isinstance(score[0], int) else float(expected[0])
    return (score[0], score[1]) == (objective, expected[1])


def no_enumeration():
    """It would settle every problem that brute force can check, before the other methods were tried."""
    return mock.patch("gpukcsp.solving.stages.enumerating.plan_within", return_value=None)


def check_solve(plain, **options):
    with no_enumeration():
        result = gpukcsp.solve(plain.build(), samples=8, seed=1, threads=1, **options)
    optimum, violations = plain.optimum()
    score = plain.score(list(result.assignment.values()))
    assert same_score((result.objective, result.hard_violations), score)
    if not violations:
        assert not plain.excludes(result.bound, optimum) and not plain.excludes(result.relaxation.bound, optimum)
        assert result.status != "infeasible"
    if result.status == "optimal":
        assert score[0] == (optimum if isinstance(result.objective, int) else pytest.approx(optimum, rel=1e-8))


def check_top(plain, top, **options):
    """Solve by enumeration. Whatever the result claims must be true."""
    result = gpukcsp.solve(plain.build(), top=top, seed=1, **options)
    best = sorted(map(plain.score, plain.assignments()), key=plain.order)[:top]
    listed = [tuple(it.assignment.values()) for it in result.top]
    check_against_enumeration(plain, result)
    assert len(set(listed)) == len(listed)
    for it, values in zip(result.top, listed, strict=True):
        assert same_score((it.objective, it.hard_violations), plain.score(values))
    if result.top_is_exact:
        found, expected = ([it[0] for it in scores if not it[1]] for scores in (map(plain.score, listed), best))
        assert found == (expected if isinstance(result.objective, int) else pytest.approx(expected, rel=1e-8, abs=0))
    return result


def random_vectors(problem, rank, seed, slack=0.0):
    """Feasible vectors of uneven lengths, and their slack."""
    random = np.random.default_rng(seed)
    sizes = np.asarray(problem.sizes)
    vectors, private = np.zeros((len(sizes), sizes.max(initial=1), rank)), np.zeros((len(sizes), sizes.max(initial=1)))
    for variable, size in enumerate(sizes):
        squares = random.dirichlet(np.full(size, 2.0))
        basis = np.linalg.qr(random.normal(size=(rank, size)))[0].T
        vectors[variable, :size] = basis * np.sqrt(squares * (1 - slack))[:, None]
        private[variable, :size] = np.sqrt(squares * slack)
    return vectors, private


def random_marginals(sizes, *batch):
    """[*batch, variables, largest domain]."""
    present = np.arange(max(sizes, default=1)) < np.array(sizes, int)[:, None]
    weights = np.random.default_rng(0).uniform(0.1, 1, (*batch, *present.shape)) * present
    return weights / weights.sum(axis=-1, keepdims=True)


def cut_problem(vertices, edges, colors=2):
    builder = gpukcsp.ProblemBuilder()
    for vertex in range(vertices):
        builder.add_variable(vertex, colors)
    for edge in edges:
        builder.add_table(edge, forbidden=[(color, color) for color in range(colors)])
    return builder.build()


def shared_direction_family(d, k, rho):
    """u_1 = √(ρ/d)·e₀ + √((1−ρ)/d)·e_{u,1} and u_i = e_{u,i}/√d, with the one clause "all take the first value"."""
    problem = gpukcsp.Problem.from_clauses([d] * k, [list(range(k))], [[0] * k])
    vectors = np.zeros((k, d, 1 + k * d))
    vectors.reshape(k * d, -1)[np.arange(k * d), 1 + np.arange(k * d)] = d**-0.5
    vectors[:, 0] *= np.sqrt(1 - rho)
    vectors[:, 0, 0] = np.sqrt(rho / d)
    return problem, gpukcsp.Relaxation.from_vectors(problem, vectors)


def independent_set(vertices, edges):
    """The most vertices of which no two are joined."""
    tables = [([vertex], {(1,): 1}, 0) for vertex in range(vertices)]
    return Plain([2] * vertices, tables + [(list(edge), {(1, 1): None}, 0) for edge in edges])


def pigeonhole(holes):
    """One pigeon too many."""
    pairs = itertools.combinations(range(holes + 1), 2)
    return Plain(
        [holes] * (holes + 1), [(list(pair), {(hole, hole): None for hole in range(holes)}, 0) for pair in pairs]
    )


def hard_to_prove(seed=1):
    return gpukcsp.generate(40, 3, 3, 500, max_weight=9, seed=seed)[0]


def check_against_enumeration(plain, result):
    optimum, score = plain.optimum(), plain.score(list(result.assignment.values()))
    assert same_score((result.objective, result.hard_violations), score)
    assert optimum[1] or not plain.excludes(result.bound, optimum[0])
    assert (result.status in ("optimal", "feasible")) == (score[1] == 0)
    assert result.status != "infeasible" or optimum[1]
    if result.status == "optimal":
        assert score[0] == (optimum[0] if isinstance(result.objective, int) else pytest.approx(optimum[0], rel=1e-8))
    return score, optimum


def holding(problem, clauses, values):
    chosen = set((problem.first_literal[:-1] + np.array(values, int)).tolist())
    return np.array([set(clauses.literals[a:b].tolist()) <= chosen for a, b in itertools.pairwise(clauses.start)], bool)


def long_conjunctions(seed, variables=24, sizes=(2, 3, 4), arities=(5, 6, 7), constraints=50, rows=1, hard=None):
    """Weighted tables of a few allowed rows. `hard` adds constraints that a hidden assignment keeps.

    hard: "nogoods" on two or three variables, "loose tables" or "tight tables" of allowed rows.
    """
    random = np.random.default_rng(seed)
    domain = random.choice(sizes, variables)
    hidden = random.integers(domain)

    def scope_and_rows(arity, count):
        scope = random.permutation(variables)[:arity]
        return scope.tolist(), {tuple(random.integers(domain[scope]).tolist()) for _ in range(count)}

    tables = []
    for _ in range(constraints):
        scope, listed = scope_and_rows(random.choice(arities), rows)
        tables.append((scope, dict.fromkeys(listed, int(random.integers(1, 10))), 0))
    for _ in range({None: 0, "nogoods": variables, "loose tables": variables // 3, "tight tables": 2}[hard]):
        scope, listed = scope_and_rows(
            *{"nogoods": (random.integers(2, 4), 2), "loose tables": (2, 6)}.get(hard, (6, 5))
        )
        kept = {tuple(hidden[scope].tolist())}
        tables.append(
            (scope, dict.fromkeys(listed - kept), 0)
            if hard == "nogoods"
            else (scope, dict.fromkeys(listed | kept, 0), None)
        )
    return Plain(domain.tolist(), tables)


def greedy_packing(plain, order):
    """The values that one pass over these constraints' first rows sets, by variable."""
    chosen = {}
    for scope, rows, _ in (plain.constraints[at] for at in order):
        wanted = dict(zip(scope, next(iter(rows)), strict=True))
        if all(chosen.get(u, value) == value for u, value in wanted.items()):
            chosen |= wanted
    return chosen
