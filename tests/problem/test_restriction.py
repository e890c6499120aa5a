"""A restricted problem scores what is left as the whole one does."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from oracle import same_score
from provers import any_plain

from gpukcsp.problem.restriction import Restriction


@given(st.integers(0, 2**48))
def test_assignments_correspond_and_keep_their_scores(seed):
    plain, random = any_plain(seed), np.random.default_rng(seed)
    whole = plain.build()
    alive = random.random(whole.literal_count) < 0.5
    alive[whole.first_literal[:-1] + random.integers(whole.sizes)] = True
    restriction = Restriction(whole, alive)
    problem, reached = restriction.problem, set()
    gains = []
    for values in map(np.array, itertools.product(*map(range, problem.sizes))):
        wide = restriction.widened(values.astype(int))
        score = problem.score(values.astype(int))
        assert same_score(score, plain.score(wide.tolist()))
        assert restriction.narrowed(wide).tolist() == values.tolist()
        reached.add(tuple(wide.tolist()))
        gains += [] if score.hard_violations else [problem.signed(score.objective)]
    assert reached == {it for it in plain.assignments() if restriction.narrowed(np.array(it)) is not None}
    assert all(gain <= problem.trivial_gain_bound for gain in gains)
