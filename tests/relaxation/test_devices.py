"""Which device solves a relaxation, on the stand-in for a GPU."""

import pytest
import torch
from gpu_simulator import stand_in_device
from oracle import random_plain
from torch.overrides import TorchFunctionMode

import gpukcsp
from gpukcsp.relaxation.choice import SolverOptions
from gpukcsp.relaxation.paper import lowrank
from gpukcsp.relaxation.paper.objective import Objective
from gpukcsp.relaxation.paper.program import Program
from gpukcsp.relaxation.relax import relax_within
from gpukcsp.runtime import costs, devices
from gpukcsp.runtime.budget import Budget


@pytest.fixture
def problem():
    return gpukcsp.generate(20, 3, 3, 150, seed=1)[0]


def gpu_is_full():
    raise torch.OutOfMemoryError("CUDA out of memory")


GPU = torch.device("cuda:0")


@pytest.fixture
def devices_relaxed_on(monkeypatch):
    asked, original = [], lowrank.LowRank.__init__

    def noted(self, program, device, *arguments):
        asked.append(device.type)
        original(self, program, device, *arguments)

    monkeypatch.setattr(lowrank.LowRank, "__init__", noted)
    with stand_in_device():
        yield asked


def relaxed_on(device, problem, budget):
    return relax_within(problem, SolverOptions("lowrank", None, 1, device, 2), budget, thoroughness=0.1)


def test_a_gpu_gets_as_much_relaxation_as_the_cpu(devices_relaxed_on):
    problem = gpukcsp.generate(400, 4, 4, 8000, planted=0.1, seed=1)[0]
    ours, reference = (relaxed_on(device, problem, Budget()) for device in (GPU, devices.CPU))
    assert (ours.value, ours.bound) == pytest.approx((reference.value, reference.bound), rel=0.01) and not ours.warnings
    assert devices_relaxed_on == ["cuda", "cpu"]


@pytest.mark.parametrize("rank", [3, 16])
def test_small_and_mixed_domains_are_relaxed_on_the_device(rank, devices_relaxed_on, monkeypatch):
    monkeypatch.setattr(costs, "GPU_STEP_SECONDS", 0)
    options = SolverOptions("lowrank", rank, 1, GPU, 1)
    assert not relax_within(random_plain(2, sizes=(2, 3)).build(), options, Budget(), thoroughness=0.01).warnings
    assert devices_relaxed_on == ["cuda"]


def test_the_cpu_relaxes_where_it_is_faster(problem, devices_relaxed_on, monkeypatch):
    large = gpukcsp.generate(400, 4, 4, 8000, seed=1)[0]
    relaxed_on(GPU, problem, Budget())
    relaxed_on(torch.device("mps"), large, Budget())
    assert devices_relaxed_on == ["cpu", "cpu"]
    monkeypatch.setattr(lowrank.LowRank, "step_seconds", lambda *_: 1e-9)  # beside this, any device is slow
    monkeypatch.setattr(lowrank.LowRank, "solve", lambda *_: gpu_is_full())
    relaxed_on(GPU, large, Budget.of(600))
    assert devices_relaxed_on[2:] == ["cuda", "cpu"]


def test_the_gradient_on_a_gpu_avoids_index_add_whose_order_varies(problem):
    class Names(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            used.add(function.__name__)
            return function(*args, **(kwargs or {}))

    used = set()
    with stand_in_device(), Names():
        point = torch.ones(problem.literal_count, 9, device=GPU, dtype=torch.float64)
        Objective(Program(problem), GPU, None)(point[:, :-1], point[:, -1], Budget())
    assert "index_put_" in used and "index_add_" not in used
