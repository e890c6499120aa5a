"""With its hard pairs as constraints, the pairwise program is Lovász's theta."""

import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import independent_set, random_plain

import gpukcsp

PAIRS = list(itertools.combinations(range(5), 2))
PETERSEN = [(a, b) for a, b in itertools.combinations(range(10), 2) if not set(PAIRS[a]) & set(PAIRS[b])]
PALEY = [(a, b) for a, b in itertools.combinations(range(29), 2) if pow(b - a, 14, 29) == 1]


@pytest.mark.parametrize(
    ("vertices", "edges", "theta"),
    [(5, [(u, (u + 1) % 5) for u in range(5)], math.sqrt(5)), (10, PETERSEN, 4), (29, PALEY, math.sqrt(29))],
)
def test_the_bound_on_independent_sets_is_theta(vertices, edges, theta):
    assert theta - 1e-9 <= gpukcsp.relax(independent_set(vertices, edges).build()).bound < 1.03 * theta


@given(st.integers(0, 2**48))
def test_the_bound_is_true_with_larger_domains_and_forbidden_values(seed):
    plain = random_plain(seed, 5, (1, 2, 3, 4), (1, 2, 2), 10, hard=0.3)
    objective, violations = plain.optimum()
    assert violations or not plain.excludes(gpukcsp.relax(plain.build(), sdp="pairwise", threads=1).bound, objective)
