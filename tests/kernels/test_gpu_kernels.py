"""Every Triton kernel, as it is compiled for a real launch."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from gpu_simulator import TARGETS, Schedule, simulated_gpu
from gpu_simulator.compiled import compiled_kernels

import gpukcsp
from gpukcsp.diagnostics.checks import kernel_checks
from gpukcsp.kernels import selftest

triton = pytest.importorskip("triton")
ROOT = Path(gpukcsp.__file__).parents[1]
CHECKS = kernel_checks(torch.device("cuda:0"))


def kernels_of_the_package():
    """The Triton functions that no other one calls."""
    functions = {}
    for file in Path(gpukcsp.__file__).parent.rglob("*.py"):
        if "triton.jit" in file.read_text("utf-8"):
            module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
            functions |= {name: it for name, it in vars(module).items() if isinstance(it, triton.JITFunction)}
    called = {name for it in functions.values() for name in it.fn.__code__.co_names}
    return functions.keys() - called


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    """Three programs draw these. The conformance suite has batches of several blocks."""
    monkeypatch.setattr(selftest, "_SAMPLES", 130)
    monkeypatch.setattr(selftest, "_NEAR_TIES", 9)


@pytest.mark.parametrize("order", ["backward", "random"])
@pytest.mark.parametrize("case", CHECKS)
def test_it_agrees_with_the_reference_with_no_race_and_no_stray_access(case, order):
    with simulated_gpu(schedule=Schedule(order)) as gpu:
        assert CHECKS[case]()
    assert gpu.reports and not gpu.races


@pytest.mark.parametrize("case", ["sweep, dense spins", "paired, rank 64, bf16"])
def test_products_run_on_turing_whose_tensor_cores_triton_does_not_use(case):
    with simulated_gpu("sm_75") as gpu:
        assert CHECKS[case]()
    assert not gpu.races


@pytest.mark.parametrize("target", TARGETS)
def test_every_kernel_has_a_check_and_compiles_and_fits(target):
    # These two get the code of sm_80, whose fp32 variants take as long to compile as all the others.
    compiled = compiled_kernels(target, but="fp32" if target in ("sm_86", "sm_89") else None)
    assert {it.kernel for it in compiled} == kernels_of_the_package()
    for it in compiled:
        assert it.uses_tensor_cores == (it.multiplies and target != "sm_75"), it
        assert it.shared_bytes <= 1024 * TARGETS[target].shared_kilobytes, it
        assert it.registers > 0 and not it.narrow_offsets, it
        assert not it.kernel.startswith("sweep") or it.spilled_bytes <= 32, it


def test_the_dense_sweep_reads_its_couplings_and_spins_sixteen_bytes_at_a_time():
    with simulated_gpu() as gpu:
        CHECKS["sweep, dense spins"]()
    (report, *_), updates = gpu.reports, 2 * 128 * 64
    byte_loads = sum(count for it, count in report.instructions.items() if it.name == "ld" and "b8" in it.modifiers)
    assert 32 * byte_loads <= updates  # one for the spin that is visited
    assert "cp.async.cg.shared.global" in {it.opcode for it in report.instructions}


_INTERPRETED = """
import numpy, torch, gpukcsp
from gpukcsp.search.population.choice import agree
problem = gpukcsp.generate(6, 3, 3, 20, max_weight=2, seed=1)[0]
relaxation = gpukcsp.relax(problem, rank=4)
for scheme, sampling in (("signed", "paired"), ("marginal", "independent"), ("packing", "independent")):
    rounders = [gpukcsp.Rounder(problem, relaxation, scheme, it, sampling=sampling) for it in ("triton", "numba")]
    assert all(map(torch.equal, *(it(40, seed=1) for it in rounders)))
weights = numpy.random.default_rng(0).integers(-2, 3, (128, 128))
for problem in (gpukcsp.generate(4, 3, 3, 6, seed=1)[0], *map(gpukcsp.Problem.from_qubo, (weights[:5, :5], weights))):
    assert agree(*(gpukcsp.Annealer(problem, it)._sweeper() for it in ("triton", "numba")))
"""


def test_tritons_interpreter_runs_the_backend_on_the_cpu():
    subprocess.run([sys.executable, "-c", _INTERPRETED], env=os.environ | {"TRITON_INTERPRET": "1"}, check=True)
