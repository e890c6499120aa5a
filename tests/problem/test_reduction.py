"""Trevisan's reduction."""

import numpy as np
import pytest
from hypothesis import given
from oracle import holding, plain_problems

from gpukcsp import ProblemBuilder
from gpukcsp.problem.reduction import most_reduced_literals, positive_form


@given(plain_problems(weights=("small", "fractional"), arity=4))
def test_reduction_is_positive_disjoint_and_keeps_every_feasible_score(plain):
    problem = plain.build()
    reduction = positive_form(problem)
    assert (reduction.weights > 0).all()
    for values in plain.assignments():
        holds = holding(problem, reduction.clauses, values)
        assert np.bincount(reduction.clauses.constraint[holds]).max(initial=0) <= 1
        objective, violations = plain.score(values)
        if not violations:
            gain = reduction.offset + reduction.weights[holds].sum()
            assert problem.signed(gain) == pytest.approx(float(objective), abs=1e-9)


def test_one_forbidden_row_becomes_k_times_d_minus_one_conjunctions():
    builder = ProblemBuilder()
    for name in range(30):
        builder.add_variable(name, 9)
    builder.add_table(range(30), forbidden=[[4] * 30])
    assert len(positive_form(builder.build()).clauses) == 30 * 8


@given(plain_problems())
def test_the_limit_on_the_positive_forms_size_holds(plain):
    problem = plain.build()
    assert len(positive_form(problem).clauses.literals) <= most_reduced_literals(problem)
