import math

import numpy as np
import pytest
import scipy.integrate
from oracle import Plain, shared_direction_family

import gpukcsp
from gpukcsp import Relaxation
from gpukcsp.rounding import guarantees


def test_the_boolean_constants():
    assert guarantees.beta_0() == pytest.approx(1.2632820811, abs=1e-10)
    assert guarantees.alpha_0() == pytest.approx(0.6266128951, abs=1e-10)


@pytest.mark.parametrize(("s", "t"), [(1, 1), (2, 0.3), (8, 0.01), (32, 0.5), (200, 0.02)])
def test_the_signed_bound_is_its_integral(s, t):
    def h(tau):
        return 2 * math.erf(math.sqrt(s * t) * tau / math.sqrt(2)) * math.exp(-(tau**2) / 2)

    integral = scipy.integrate.quad(lambda tau: h(tau) ** s, 0, 10, points=[0.5, 1], epsabs=0)[0]
    ours = math.exp(guarantees.log_signed_bound(np.array([s]), np.array([t]))[0])
    assert ours == pytest.approx(integral / (2**s * math.sqrt(2 * math.pi * s)), rel=1e-6, abs=0)


def test_each_bound_is_its_formula_where_its_conditions_hold():
    d, s = 113, 8
    problem, relaxation = shared_direction_family(d, s, 1.0)
    t = 1 / d
    for scheme, bound in {
        "random": d**-s,
        "gaussian": d ** (-0.75 * s),
        "uniform": min(t * s * d / 8, math.e**s) / (2 * d**s),
        "partial": min(t * s * d / 64, math.e ** (s / 4)) / (2 * d**s),
        "general": min(t * s * d / 64, 2 * math.e ** (s / 8)) / (4 * d**s),
    }.items():
        table = gpukcsp.estimate(problem, relaxation, scheme, samples=64, seed=1)
        assert table.guarantee[0] == pytest.approx(bound, rel=1e-6, abs=0)
        assert table.sdp_value[0] == pytest.approx(t)


@pytest.mark.parametrize(
    ("d", "rho", "scheme", "reason"),
    [
        (56, 1, "gaussian", "d ≥ 57"),
        (57, 0.5, "gaussian", "8/(sd)"),
        (57, 1, "general", "d ≥ 113"),
        (113, 1, "biased", "r(C) ≤ s/4"),
        (3, 1, "signed", "d = 2"),
        (3, 1, "greedy", "for the total"),
    ],
)
def test_outside_its_conditions_a_bound_is_null_with_the_reason(d, rho, scheme, reason):
    table = gpukcsp.estimate(*shared_direction_family(d, 8, rho), scheme, samples=64, seed=1)
    assert table.rows()[0]["guarantee"] is None and reason in table.guarantee_reason[0]


def test_a_long_vector_voids_the_uniform_bound_and_earns_the_biased_one():
    problem = gpukcsp.Problem.from_clauses([113] * 2, [[0, 1]], [[5, 5]])
    vectors = np.zeros((2, 113, 1))
    vectors[:, 5] = 1
    relaxation = Relaxation.from_vectors(problem, vectors)
    assert "≤ 1/d" in gpukcsp.estimate(problem, relaxation, "uniform", 64).guarantee_reason[0]
    table = gpukcsp.estimate(problem, relaxation, "biased", 64)
    assert table.guarantee[0] == pytest.approx(math.exp(2 / 8) / 113**2)
    assert table.exact[0] == pytest.approx((0.75 / 56) ** 2)


def conjunctions(seed, d, lengths, count=14, variables=6):
    random = np.random.default_rng(seed)
    hidden, tables = random.integers(d, size=variables), []
    for at in range(count):
        scope = random.permutation(variables)[: random.choice(lengths)]
        row = hidden[scope] if at % 2 else random.integers(d, size=len(scope))
        tables.append((scope.tolist(), {tuple(row.tolist()): int(random.integers(1, 5))}, 0))
    return Plain([d] * variables, tables)


@pytest.mark.parametrize("scheme", ["cmm", "greedy", "paper"])
@pytest.mark.parametrize(
    ("d", "lengths"), [(2, [2]), (2, [5]), (2, [1, 3, 4]), (3, [3]), (4, [2, 3]), (5, [2])], ids=str
)
def test_the_mean_sample_reaches_the_promised_share_of_the_optimum(scheme, d, lengths):
    plain, k = conjunctions(d, d, lengths), max(lengths)
    result = gpukcsp.solve(plain.build(), scheme=scheme, samples=40_000, seed=1, polish=False, top=2)
    assert result.schemes[scheme].mean >= result.guaranteed_ratio * plain.optimum()[0]
    nominal = d / math.e / d**k if scheme == "greedy" else 0.44 * k * math.floor(math.log2(d)) / d**k
    assert result.guaranteed_ratio >= (0.5 if scheme == "paper" else 0.8) * nominal


def test_the_main_theorem_takes_the_heaviest_clause_when_that_is_enough():
    problem = gpukcsp.Problem.from_clauses([120] * 4, [[0, 1, 2], [1, 2, 3]], [[7, 8, 9], [1, 1, 1]], [1, 5])
    assignments, objectives = gpukcsp.Rounder(problem, None, "paper")(20, seed=1)
    assert (assignments[:, 1:] == 1).all() and (objectives == 5).all()


def test_the_main_theorem_says_when_it_drew_too_few_rounds():
    problem, _ = gpukcsp.generate(4, 114, 2, 60, seed=1)
    options = {"scheme": "paper", "sdp": "none", "seed": 1, "polish": False}
    assert any("rounds" in warning for warning in gpukcsp.solve(problem, samples=100, **options).warnings)
    enough = gpukcsp.solve(problem, time_limit=20, **options)
    assert enough.samples == 114**2 and not enough.warnings


def test_there_is_no_ratio_with_hard_constraints():
    plain = Plain([2, 2], [([0, 1], {(0, 0): None, (1, 1): 3}, 1), ([0], {(0,): 4}, 0)])
    assert gpukcsp.solve(plain.build(), scheme="greedy", samples=10).guaranteed_ratio is None
