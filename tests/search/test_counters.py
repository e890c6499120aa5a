"""The counters that annealing and weighting share, against a fresh count after every move."""

import numpy as np
import pytest
from oracle import random_plain

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.search.weighting.engine import Nogoods
from gpukcsp.search.weighting.kernel import HARD, SOFT, weigh


@pytest.mark.parametrize("seed", range(4))
def test_what_is_at_stake_and_what_is_violated_stay_true_while_weights_change(seed):
    problem = random_plain(seed, constraints=40, hard=0.1).build()
    landscape, random = Landscape(problem, rank(problem)), np.random.default_rng(seed)
    nogoods = Nogoods.of(landscape)
    rules, index = nogoods.random_rules(random), nogoods.model.nogoods
    state = nogoods.state_at(np.zeros(problem.variable_count, np.int32), rules)
    clauses = [set(part.tolist()) for part in np.split(index.literals, index.start[1:-1])]
    for _ in range(10):
        weigh(nogoods.model, state, rules, random.integers(1, 2**63, 1, np.uint64), 2000)
        true = set(np.flatnonzero(landscape.truth(state.trace.values)).tolist())
        expected = [
            sum(
                weight
                for clause, weight in zip(clauses, state.counters.weights, strict=True)
                if literal in clause and clause - {literal} <= true
            )
            for literal in range(problem.literal_count)
        ]
        assert state.counters.at_stake.tolist() == expected
        listed = [c for kind in (SOFT, HARD) for c in state.violated[kind, : state.violations[kind]]]
        assert sorted(listed) == [c for c, clause in enumerate(clauses) if clause <= true]
