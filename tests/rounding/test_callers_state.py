"""Nothing that the caller has set in torch, or done with the process, changes a result."""

import contextlib
import subprocess
import sys

import pytest
import torch
from oracle import random_plain, random_vectors

import gpukcsp
from gpukcsp import Relaxation, Rounder


@contextlib.contextmanager
def setting(change, value, usual):
    change(value)
    try:
        yield
    finally:
        change(usual)


STATES = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "bfloat16": lambda: setting(torch.set_default_dtype, torch.bfloat16, torch.float32),
    "float64": lambda: setting(torch.set_default_dtype, torch.float64, torch.float32),
    "device": lambda: setting(torch.set_default_device, "meta", None),
    "inference": torch.inference_mode,
    "products": lambda: setting(torch.set_float32_matmul_precision, "medium", "highest"),
}


def everything():
    problem = random_plain(2, variables=12, sizes=(2, 4), hard=0.02).build()
    relaxation = Relaxation.from_vectors(problem, *random_vectors(problem, 40, 0, 0.1))
    found = [relaxation.summary()]
    for scheme, backend in (("uniform", "torch"), ("signed", "numba"), ("greedy", "numba")):
        rounder = Rounder(problem, relaxation, scheme, backend)
        found += [[part.tolist() for part in rounder(2000, seed=1)], rounder.best(3000, seed=1).index]
    found.append(gpukcsp.estimate(problem, relaxation, samples=300, seed=1, backend="torch").to_json())
    return [*found, gpukcsp.solve(problem, samples=500, seed=1, rank=4, polish=False)]


@pytest.mark.parametrize("state", STATES)
def test_the_callers_torch_state_changes_nothing(state):
    expected = everything()
    with STATES[state]():
        assert everything() == expected


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_casting_a_model_that_holds_a_rounder_keeps_its_samples(dtype):
    problem = random_plain(2, variables=30).build()
    rounder = Rounder(problem, Relaxation.from_vectors(problem, *random_vectors(problem, 8, 0, 0.1)))
    expected = rounder(2000, seed=1)[0]
    torch.nn.Sequential(rounder).to(dtype)
    assert torch.equal(rounder(2000, seed=1)[0], expected)


FORKING = """
import multiprocessing, torch, gpukcsp
torch.set_num_threads(2)
problem = gpukcsp.generate(10, 3, 3, 50, seed=1)[0]
rounders = [gpukcsp.Rounder(problem, None, backend=name) for name in ("numba", "torch")]
def totals():
    return [(it(20000, seed=1)[1].tolist(), it.best(20000, seed=1).index) for it in rounders]
here = totals()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(totals).get(timeout=60) == here)
"""


def test_a_forked_worker_can_call_a_rounder_that_its_parent_has_called():
    assert subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True).stdout == "True\n"


def test_torch_compile_gives_the_same_samples():
    problem = gpukcsp.generate(12, 3, 3, 60, seed=1)[0]
    rounder, annealer = gpukcsp.Rounder(problem, gpukcsp.relax(problem, rank=4)), gpukcsp.Annealer(problem)

    def whole(rounder, annealer):
        drawn, objectives = rounder(100, seed=1)
        annealed, _ = annealer(drawn, sweeps=5, seed=2)
        return drawn, objectives, annealed, annealer.hard_violations(annealed), rounder.best(100, seed=1).assignment

    expected = whole(rounder, annealer)
    compiled_modules = whole(torch.compile(rounder), torch.compile(annealer))
    compiled_caller = torch.compile(whole, backend="eager")(rounder, annealer)
    assert all(map(torch.equal, expected * 2, compiled_modules + compiled_caller))
