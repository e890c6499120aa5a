"""The pairwise solver's path for other devices, on their stand-ins."""

import itertools
import math

import numpy as np
import pytest
import torch
from gpu_simulator import stand_in_device
from oracle import cut_problem, independent_set

import gpukcsp
from gpukcsp.relaxation.choice import SolverOptions
from gpukcsp.relaxation.pairwise import mixing
from gpukcsp.relaxation.pairwise.torch_sweeps import TorchSweeps
from gpukcsp.relaxation.relax import relax_within
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget

RING = [(vertex, (vertex + 1) % 5) for vertex in range(5)]
RANDOM = np.random.default_rng(0)
DENSE = [pair for pair in itertools.combinations(range(60), 2) if RANDOM.random() < 0.4]


@pytest.fixture
def made(monkeypatch):
    """Each TorchSweeps that was made."""
    sweeps = []
    monkeypatch.setattr(mixing, "TorchSweeps", lambda *arguments: sweeps.append(TorchSweeps(*arguments)) or sweeps[-1])
    monkeypatch.setattr(costs, "GPU_STEP_SECONDS", 0)
    return sweeps


def relaxed_on(kind, problem, budget=None):
    options = SolverOptions("pairwise", None, 1, torch.device(kind), 1)
    with stand_in_device(kind):
        return relax_within(problem, options, budget or Budget(), thoroughness=0.1)


def test_the_five_cycle_has_its_known_values(made):
    assert relaxed_on("cuda", cut_problem(5, RING)).bound == pytest.approx(2.5 * (1 + math.cos(math.pi / 5)), rel=1e-3)
    assert relaxed_on("mps", independent_set(5, RING).build()).bound == pytest.approx(math.sqrt(5), rel=5e-3)
    assert len(made) == 2


@pytest.mark.parametrize(
    "problem",
    [
        cut_problem(60, DENSE),
        independent_set(60, DENSE).build(),
        gpukcsp.generate(12, 5, 2, 300, seed=1)[0],
    ],
    ids=["cut", "hard pairs", "wide domains"],
)
def test_it_reaches_what_the_compiled_sweeps_do(problem, made):
    ours, reference = relaxed_on("cuda", problem), gpukcsp.relax(problem, sdp="pairwise", device="cpu")
    assert made and not ours.warnings
    assert ours.bound == pytest.approx(reference.bound, rel=0.01)
    assert ours.value == pytest.approx(reference.value, rel=0.01)


def test_hard_pairs_of_wide_domains_leave_no_tensor_on_the_cpu(made):
    builder = gpukcsp.ProblemBuilder()
    for name in "ab":
        builder.add_variable(name, range(3))
    builder.add_table(["a", "b"], forbidden=[(0, 0), (1, 1)], hard=True)
    builder.add_clause({"a": 0, "b": 1})
    assert not relaxed_on("cuda", builder.build()).warnings and made


def test_a_slow_device_is_left_idle_and_a_failing_one_is_reported(made, monkeypatch):
    problem = cut_problem(5, RING)
    sweeps_done = []
    monkeypatch.setattr(TorchSweeps, "sweep", lambda *_: sweeps_done.append(1))
    monkeypatch.setattr(mixing.Mixing, "_seconds_for", lambda *_: 1.0)
    assert relaxed_on("cuda", problem, Budget.of(600)).bound < 4.53
    assert made and not sweeps_done

    def fail(*_):
        raise RuntimeError("CUDA error: launch failure")

    monkeypatch.setattr(TorchSweeps, "sweep", fail)
    relaxation = relaxed_on("cuda", problem)
    assert relaxation.bound < 4.53 and "moved to the CPU" in relaxation.warnings[0]
