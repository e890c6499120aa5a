import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import plain_problems, random_plain, random_vectors, same_score

import gpukcsp
from gpukcsp import InputError, Relaxation, Rounder
from gpukcsp.kernels.numba.backend import NumbaBackend
from gpukcsp.rounding.schemes import SCHEMES


def relaxation_for(problem):
    return Relaxation.from_vectors(problem, *random_vectors(problem, 5, 0, 0.1))


@given(plain_problems(), st.sampled_from(list(SCHEMES)))
def test_reported_objectives_are_the_true_ones(plain, scheme):
    problem = plain.build()
    rounder = Rounder(problem, relaxation_for(problem), scheme, threads=1)
    assignments, objectives = rounder(40, seed=3, start=5)
    scores = [plain.score(row) for row in assignments.tolist()]
    assert all(same_score((it, score[1]), score) for it, score in zip(objectives.tolist(), scores, strict=True))
    best = rounder.best(40, seed=3, start=5)
    assert same_score((best.objective, best.hard_violations), min(scores, key=plain.order))
    assert torch.equal(best.assignment, assignments[best.index - 5])


@pytest.mark.parametrize("sampling", ["independent", "paired"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_sample_depends_on_the_seed_and_its_index_alone(scheme, sampling, monkeypatch):
    problem = random_plain(2, variables=30, sizes=(2, 3, 5), constraints=90, hard=0.02).build()
    relaxation = relaxation_for(problem)
    rounder = Rounder(problem, relaxation, scheme, threads=1, sampling=sampling)
    whole, best = rounder(3000, seed=2**63 + 1)[0], rounder.best(30_000, seed=4)
    assert torch.equal(rounder(700, seed=2**63 + 1, start=1234)[0], whole[1234:1934])
    assert torch.equal(rounder(5, seed=2**63 + 1, start=1533)[0], whole[1533:1538])
    assert not torch.equal(rounder(3000, seed=1)[0], whole)
    monkeypatch.setattr(NumbaBackend, "batch_size", lambda *_: 1536)
    assert Rounder(problem, relaxation, scheme, threads=3, sampling=sampling).best(30_000, seed=4).index == best.index


def test_it_is_a_module_with_buffers_that_can_be_copied_and_pickled():
    problem = random_plain(1).build()
    rounder = Rounder(problem, relaxation_for(problem), "general")
    expected = rounder(50, seed=1)[0]
    assert isinstance(rounder, torch.nn.Module) and list(rounder.buffers()) and not list(rounder.parameters())
    for other in (copy.deepcopy(rounder), pickle.loads(pickle.dumps(rounder)), rounder.to("cpu")):
        assert torch.equal(other(50, seed=1)[0], expected)


def test_rounding_alone_finds_a_planted_assignment():
    problem, hidden = gpukcsp.generate(24, 3, 4, 200, planted=0.25, seed=1)
    best = Rounder(problem, gpukcsp.relax(problem), "gaussian").best(10**4, seed=1)
    assert best.objective >= problem.score(hidden).objective


def test_bad_arguments_are_refused():
    problem = random_plain(1).build()
    with pytest.raises(InputError, match="did you mean 'gaussian'"):
        Rounder(problem, None, "gausian")
    with pytest.raises(InputError, match="another problem"):
        Rounder(problem, relaxation_for(random_plain(2).build()))
    with pytest.raises(InputError, match="number of samples"):
        Rounder(problem, None).best(0)
    with pytest.raises(InputError, match="Rounder.best"):
        Rounder(problem, None)(10**13)


def test_only_the_state_of_the_same_problem_loads_and_a_problem_never_changes():
    problem = gpukcsp.Problem.from_clauses([2] * 3, [[0], [1, 2]], [[1], [1, 1]], [5, 1])
    other = gpukcsp.Problem.from_clauses([2] * 3, [[0, 1], [2]], [[1, 1], [1]], [5, 1])
    doubled = gpukcsp.Problem.from_clauses([2] * 3, [[0], [1, 2]], [[1], [1, 1]], [10, 2])
    rounder = Rounder(problem, relaxation_for(problem))
    for state in (
        dict(Rounder(other, relaxation_for(other)).state_dict()),
        Rounder(doubled, relaxation_for(doubled)).state_dict(),
    ):
        with pytest.raises(InputError, match="another problem"):
            rounder.load_state_dict(state)
    twin = Rounder(problem, Relaxation.from_vectors(problem, *random_vectors(problem, 5, 1, 0.1)))
    rounder.load_state_dict(twin.state_dict())
    assert torch.equal(rounder(100, seed=1)[0], twin(100, seed=1)[0])
    for buffer in rounder.buffers():
        buffer.zero_()
    assert problem.score([1, 0, 0]).objective == 5
