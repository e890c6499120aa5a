from fractions import Fraction

from hypothesis import given
from oracle import holding, plain_problems, same_score

from gpukcsp.problem.ranking import rank


@given(plain_problems())
def test_scores_are_exact(plain):
    problem = plain.build()
    for values in plain.assignments():
        assert same_score(problem.score(values), plain.score(values))


@given(plain_problems())
def test_violated_lists_the_constraints_that_miss_their_best_value(plain):
    problem = plain.build()
    table = [plain.cases(values) for values in plain.assignments()]
    best = [max((case for case in column if case is not None), default=None) for column in zip(*table, strict=True)]
    for values, cases in zip(plain.assignments(), table, strict=True):
        missed = [index for index, case in enumerate(cases) if case is None or case != best[index]]
        assert [row["index"] for row in problem.violated(values)] == missed


@given(plain_problems())
def test_keys_stand_for_violations_and_gain(plain):
    problem = plain.build()
    ranking = rank(problem)
    for values in plain.assignments():
        violations, units = ranking.split(int(ranking.weights[holding(problem, problem.clauses, values)].sum()))
        objective, expected = plain.score(values)
        assert violations == expected
        scale = ranking.scale
        assert abs(scale.offset + int(units) * Fraction(scale.unit) - problem.signed(objective)) <= scale.error
