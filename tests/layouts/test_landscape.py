import numpy as np
from hypothesis import given
from oracle import plain_problems

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank


@given(plain_problems())
def test_a_key_tells_the_violations_of_every_assignment(plain):
    problem = plain.build()
    landscape = Landscape(problem, rank(problem))
    for values in plain.assignments():
        violations, _ = landscape.ranking.split(landscape.key(np.array(values, int)))
        assert violations == plain.score(values)[1]
