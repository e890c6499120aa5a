import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from oracle import random_plain

from gpukcsp.layouts.dense import ABSENT, Tabulator


@given(st.integers(0, 2**32))
def test_each_entry_is_the_sum_of_the_clauses_that_hold_in_it(seed):
    problem = random_plain(seed, variables=4, sizes=(1, 2, 3), arities=(1, 2, 3), constraints=6).build()
    random, clauses = np.random.default_rng(seed), problem.clauses
    scopes = np.array([random.permutation([0, 1, 2, 3, ABSENT]) for _ in range(3)])
    tables, amounts = random.integers(3, size=len(clauses)), random.integers(-9, 9, len(clauses))
    tabulator = Tabulator(problem, scopes)
    entries = tabulator.filled(np.array([2, 0, 2]), np.array([1, 5, 7]))
    tabulator.add(entries, np.arange(len(clauses)), tables, amounts)

    expected = []
    for table, (scope, default) in enumerate(zip(scopes.tolist(), (5, 0, 8), strict=True)):
        present = [variable for variable in scope if variable != ABSENT]
        for values in itertools.product(*map(range, problem.sizes[present])):
            true = np.zeros(problem.literal_count, bool)
            true[problem.first_literal[present] + values] = True
            expected.append(default + amounts[clauses.reduce(np.logical_and, true) & (tables == table)].sum())
    assert entries.tolist() == expected
