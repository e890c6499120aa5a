"""What CaDiCaL and HiGHS say of a set of suspects, against brute force. They run in this process here."""

import contextlib

import numpy as np
import pytest
from oracle import pigeonhole, random_plain, with_sums

from gpukcsp.conflicts import by_highs, by_sat
from gpukcsp.conflicts.messages import Question, Verdict
from gpukcsp.conflicts.rows import hard_rows
from gpukcsp.conflicts.shrinking import Shrinking
from gpukcsp.conflicts.suspects import Suspects
from gpukcsp.runtime.budget import Budget, Effort


def verdicts_of(solver, suspects, masks):
    verdicts, questions = [], (Question(mask, 1) for mask in masks)

    def report(verdict):
        verdicts.append(verdict)
        return next(questions)

    with contextlib.suppress(StopIteration):
        solver.serve(hard_rows(suspects.problem, suspects), report)
    return verdicts[1:]


def suspects_of(plain):
    problem = plain.build()
    return Suspects(problem, problem)


@pytest.mark.parametrize("solver", [by_sat, by_highs])
def test_every_core_cannot_hold_and_every_assignment_keeps_its_suspects(solver):
    cores = assignments = 0
    for seed in range(12):
        plain = random_plain(seed, 6, sizes=(1, 2, 2, 3), arities=(2, 2, 3), constraints=12, hard=0.5)
        plain.constraints.append(([0, 1], {(0, 0): 0, (plain.sizes[0] - 1, plain.sizes[1] - 1): 2}, None))
        plain = with_sums(plain, seed, 2) if solver is by_highs else plain
        suspects = suspects_of(plain)
        broken = {values: np.array([it is None for it in plain.cases(values)]) for values in plain.assignments()}
        masks = np.random.default_rng(seed).random((8, suspects.count)) < 0.7
        for mask, verdict in zip(masks, verdicts_of(solver, suspects, masks), strict=True):
            if verdict.core is None:
                assignments += 1
                assert not broken[tuple(verdict.values)][suspects.constraints(mask)].any()
            else:
                cores += 1
                assert (verdict.core <= mask).all()
                assert all(it[suspects.constraints(verdict.core)].any() for it in broken.values())
    assert min(cores, assignments) >= 20


def test_highs_refutes_a_pigeonhole_by_counting_and_forgets_the_cliques_that_no_longer_hold():
    suspects = suspects_of(pigeonhole(11))
    everything, all_but_one = np.ones(suspects.count, bool), np.arange(suspects.count) != 5
    refuted, kept = verdicts_of(by_highs, suspects, [everything, all_but_one])
    assert refuted.core.all()
    assert np.flatnonzero(suspects.broken_by(kept.values)).tolist() == [5]


def shrunk(suspects, decide):
    shrinking = Shrinking(suspects, Effort(Budget(), 5.0))
    shrinking.run(decide, 1, gives_cores=True)
    return shrinking


def test_an_assignment_that_breaks_several_suspects_proves_none_of_them_needed():
    def decide(asked):
        return Verdict(0.0, core=asked.suspects) if asked.suspects.all() else Verdict(0.0, values=np.zeros(4, int))

    shrinking = shrunk(suspects_of(pigeonhole(3)), decide)
    assert shrinking.kept.all() and not shrinking.is_minimal


def test_a_core_is_withdrawn_once_an_assignment_keeps_all_of_it():
    verdicts = iter([Verdict(0.0, core=np.arange(6) < 2), Verdict(10.0, values=np.array([0, 1, 2, 2]))])
    shrinking = shrunk(suspects_of(pigeonhole(3)), lambda _: next(verdicts))
    assert shrinking.kept.all() and not shrinking.is_minimal
