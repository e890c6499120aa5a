"""Which device solves a relaxation, with stand-ins for a GPU."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

import gpukcsp
from gpukcsp.relaxation.choice import SolverOptions
from gpukcsp.relaxation.paper import lowrank
from gpukcsp.relaxation.paper.objective import Objective
from gpukcsp.relaxation.paper.program import Program
from gpukcsp.relaxation.relax import relax_within
from gpukcsp.runtime import devices
from gpukcsp.runtime.budget import Budget


@pytest.fixture
def problem():
    return gpukcsp.generate(20, 3, 3, 150, seed=1)[0]


def gpu_is_full():
    raise torch.OutOfMemoryError("CUDA out of memory")


GPU = torch.device("cuda:0")


@pytest.fixture
def devices_relaxed_on(monkeypatch):
    """Plans for whichever device is asked for, and computes on the CPU."""
    asked, original = [], lowrank.LowRank.__init__

    def on_the_cpu(self, program, device, *arguments):
        asked.append(device.type)
        original(self, program, devices.CPU, *arguments)

    monkeypatch.setattr(lowrank.LowRank, "__init__", on_the_cpu)
    return asked


def relaxed_on(device, problem, budget):
    return relax_within(problem, SolverOptions("lowrank", None, 1, device, 2), budget, thoroughness=0.1)


def test_a_gpu_gets_as_much_relaxation_as_the_cpu(devices_relaxed_on):
    problem = gpukcsp.generate(400, 4, 4, 8000, planted=0.1, seed=1)[0]
    assert relaxed_on(GPU, problem, Budget()).summary() == relaxed_on(devices.CPU, problem, Budget()).summary()
    assert devices_relaxed_on == ["cuda", "cpu"]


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

    used, point = set(), torch.empty(problem.literal_count, 9, device="meta", dtype=torch.float64)
    with Names():
        Objective(Program(problem), point.device, None)(point[:, :-1], point[:, -1], Budget())
    assert "index_put_" in used and "index_add_" not in used
