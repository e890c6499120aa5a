"""No bound may exclude the optimum, however poor the solve."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import cut_problem, plain_problems, random_plain, random_vectors, same_score

import gpukcsp
from gpukcsp import Relaxation
from gpukcsp.relaxation import spectrum
from gpukcsp.relaxation.choice import SolverOptions
from gpukcsp.relaxation.model import fingerprinted
from gpukcsp.relaxation.relax import relax_within
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget, Effort
from gpukcsp.runtime.threads import single_threaded_libraries


def relaxed(problem, sdp, thoroughness, smallest_rank):
    rank = (2 if sdp == "pairwise" else problem.largest_domain) if smallest_rank else None
    options = SolverOptions(sdp, rank, 0, torch.device("cpu"), 1)
    return fingerprinted(relax_within(problem, options, Budget(), thoroughness), problem)


def check(plain, relaxation):
    problem, (optimum, violations) = plain.build(), plain.optimum()
    best = gpukcsp.Rounder(problem, relaxation, "auto", threads=1).best(64, seed=1)
    assert same_score((best.objective, best.hard_violations), plain.score(best.assignment.tolist()))
    assert violations or not plain.excludes(relaxation.bound, optimum)


@given(plain_problems(), st.sampled_from([1e-9, 0.02, 0.1]), st.booleans())
def test_low_rank_bounds_hold(plain, thoroughness, smallest_rank):
    check(plain, relaxed(plain.build(), "lowrank", thoroughness, smallest_rank))


@given(plain_problems(arity=2, size=4), st.sampled_from([1e-9, 0.1]), st.booleans())
def test_pairwise_bounds_hold(plain, thoroughness, smallest_rank):
    check(plain, relaxed(plain.build(), "pairwise", thoroughness, smallest_rank))


@given(plain_problems(), st.sampled_from([0, 0.3]))
def test_bounds_from_arbitrary_vectors_hold(plain, slack):
    problem = plain.build()
    check(plain, Relaxation.from_vectors(problem, *random_vectors(problem, 4, 0, slack)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("sdp", ["lowrank", "pairwise"])
def test_bounds_by_lanczos_hold_and_are_close(sdp, seed, monkeypatch):
    plain = random_plain(seed, arities=(1, 2) if sdp == "pairwise" else (2, 3), hard=0.1 * (seed % 2))
    dense = relaxed(plain.build(), sdp, 0.3, False)
    monkeypatch.setattr(costs, "DENSE_ORDER", 0)
    relaxation = relaxed(plain.build(), sdp, 3, False)
    check(plain, relaxation)
    assert relaxation.bound <= dense.bound + 0.3 * abs(dense.bound)


@pytest.mark.parametrize("seconds", [1e-9, 30e-4, 100e-4, 1])
def test_the_lanczos_bound_is_never_low_even_when_the_top_is_crowded(seconds):
    eigenvalues = np.linspace(-3, 1, 20000)[:, None]
    operator = spectrum.Operator(lambda vectors: eigenvalues * vectors, 20000, -3, 1e-4)
    with single_threaded_libraries():
        bound = spectrum.lanczos_bound(operator, 1e-3, Effort(Budget(), seconds), spectrum.random_starts(1, "f"))
    assert 1 <= bound <= (1.06 if seconds == 1 else np.inf)


@pytest.mark.parametrize("sdp", ["lowrank", "pairwise"])
def test_lanczos_starts_afresh_for_each_proof_seed_and_problem(sdp, monkeypatch):
    lanczos_bound, first_entries = spectrum.lanczos_bound, []

    def watched(operator, *arguments):
        first_entries.append(None)

        def apply(vector):
            first_entries[-1] = first_entries[-1] or vector[0, 0]
            return operator.apply(vector)

        return lanczos_bound(operator._replace(apply=apply), *arguments)

    monkeypatch.setattr(costs, "DENSE_ORDER", 0)
    monkeypatch.setattr(spectrum, "lanczos_bound", watched)
    for problem_seed, seed in ((1, 1), (1, 2), (2, 1)):
        gpukcsp.relax(gpukcsp.generate(8, 2, 2, 30, seed=problem_seed)[0], sdp=sdp, seed=seed)
    assert len(set(first_entries)) == len(first_entries) >= 3


def test_no_bound_is_worse_than_the_trivial_one():
    star = cut_problem(6, [(0, leaf) for leaf in range(1, 6)], colors=3)
    assert gpukcsp.relax(star).bound == 5
    assert Relaxation.from_vectors(star, *random_vectors(star, 4, 0)).bound == 5
