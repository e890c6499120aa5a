"""The engine that learns clauses. Left to run, it must end at the optimum, so a wrongly learnt clause shows."""

import itertools

import numpy as np
import pytest
from engines import best_key_found
from oracle import pigeonhole, random_plain
from pysat.examples.rc2 import RC2Stratified
from pysat.formula import WCNF

from gpukcsp import ProblemBuilder
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.scheduling.task import Found, TaskState
from gpukcsp.search.engines import Engines, priors_of
from gpukcsp.search.propagation.formula import Formula
from gpukcsp.search.weighting.engine import Nogoods


def random_formula(seed, variables, hard, soft, heaviest=9):
    """Returns the problem, and the same for RC2. Every hard clause holds in one hidden assignment."""
    random, builder, formula = np.random.default_rng(seed), ProblemBuilder("min"), WCNF()
    hidden = random.integers(2, size=variables)
    for name in range(variables):
        builder.add_variable(name, 2)
    while len(formula.hard) + len(formula.soft) < hard + soft:
        is_hard = len(formula.hard) < hard
        scope = random.choice(variables, 3 if is_hard else random.integers(1, 3), replace=False)
        row, weight = random.integers(2, size=len(scope)), None if is_hard else int(random.integers(1, heaviest + 1))
        if not (is_hard and (row == hidden[scope]).all()):
            builder.add_scores(scope.tolist(), {tuple(row.tolist()): weight})
            formula.append(((scope + 1) * (1 - 2 * row)).tolist(), weight)
    return builder.build(), formula


def started(problem):
    landscape, start = Landscape(problem, rank(problem)), np.zeros(problem.variable_count, np.int32)
    state = TaskState([start], Found(landscape.key(start), start), [1])
    return landscape, state, Engines(landscape).prepare("propagation")(state)


def answers_until_the_end(problem):
    return [problem.score(step.found.values.tolist()) for step in started(problem)[2] if step.found]


@pytest.mark.parametrize(("seed", "heaviest"), list(itertools.product(range(6), (1, 9))))
def test_it_ends_at_the_optimum_that_rc2_finds(seed, heaviest):
    problem, formula = random_formula(seed, 70, 250, 60, heaviest)
    with RC2Stratified(formula) as solver:
        solver.compute()
        assert answers_until_the_end(problem)[-1] == (solver.cost, 0)


@pytest.mark.parametrize("seed", range(20))
def test_it_finds_the_optimum_on_any_domains(seed):
    plain = random_plain(seed, variables=6, sizes=(1, 2, 3, 7), constraints=25, hard=0.1)
    found, optimum = best_key_found(plain.build(), "propagation", 12)
    assert found == optimum or plain.optimum()[1] > 0


def test_it_finds_a_model_of_a_tight_formula():
    assert answers_until_the_end(random_formula(0, 250, 1100, 0)[0]) == [(0, 0)]


def test_it_ends_with_no_answer_after_a_refutation_that_outlasts_its_learnt_clauses():
    assert answers_until_the_end(pigeonhole(8).build()) == []


def test_it_goes_on_from_a_better_answer_of_another_engine():
    problem = random_formula(1, 400, 1200, 600)[0]
    landscape, _, steps = started(problem)
    best = [step.found for step in itertools.islice(steps, 30) if step.found][-1]
    _, state, steps = started(problem)
    first = next(step.found for step in steps if step.found)
    assert landscape.feasible_floor <= first.key < best.key
    state.best = best
    assert all(step.found.key > best.key for step in itertools.islice(steps, 30) if step.found)


@pytest.mark.parametrize("seed", range(5))
def test_a_loss_is_the_distance_from_one_key_for_all_assignments(seed):
    plain = random_plain(seed, variables=5, sizes=(1, 2, 4), constraints=12)
    landscape = Landscape(problem := plain.build(), rank(problem))
    formula, totals = Formula(Nogoods.of(landscape)), set()
    for values in map(np.array, plain.assignments()):
        booleans = formula.booleans_of(values)
        assert (formula.values_of(booleans) == values).all()
        totals.add(landscape.key(values) + formula.loss_of(booleans))
    assert len(totals) == 1


def test_it_gets_most_of_the_time_on_a_formula_of_hard_clauses():
    problem = random_formula(0, 70, 250, 30)[0]
    claims = priors_of(Landscape(problem, rank(problem)), 10)
    assert claims["propagation"] > sum(claims.values()) / 2
