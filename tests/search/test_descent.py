import numpy as np
import pytest
from oracle import random_plain

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.scheduling.task import Found, TaskState
from gpukcsp.search.descent import descent


@pytest.mark.parametrize("seed", range(8))
def test_it_ends_where_no_single_move_gains(seed):
    plain = random_plain(seed, variables=8, constraints=30, hard=seed % 2 / 10)
    problem = plain.build()
    landscape = Landscape(problem, rank(problem))
    found = [step.found for step in descent(landscape, TaskState([], Found(0, np.zeros(8, np.int32)), [seed]))]
    assert all(it.key == landscape.key(it.values) for it in found)

    def standing(values):
        objective, violations = plain.score(values)
        return -violations, problem.signed(objective)

    last = found[-1].values.tolist()
    moves = ([*last[:u], value, *last[u + 1 :]] for u, size in enumerate(plain.sizes) for value in range(size))
    assert max(map(standing, moves)) == standing(last)
