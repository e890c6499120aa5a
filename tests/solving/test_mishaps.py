"""An answer in hand survives a lack of memory, and a GPU that fails gives way to the CPU."""

import numpy as np
import pytest
import torch

import gpukcsp
from gpukcsp import InputError
from gpukcsp.bounds import free
from gpukcsp.bounds.messages.passing import Passing
from gpukcsp.estimation.counting import Counter
from gpukcsp.kernels.numba.backend import NumbaBackend
from gpukcsp.relaxation.paper.certificate import Certifier
from gpukcsp.relaxation.paper.objective import Objective
from gpukcsp.rounding.sampler import Sampler
from gpukcsp.runtime import devices
from gpukcsp.runtime.limits import require_memory
from gpukcsp.search.annealing.moves import Moves
from gpukcsp.solving import machine, subproblems

pytestmark = pytest.mark.usefixtures("without_enumeration")

needs_no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU is present")


def gpu_is_full():
    raise torch.OutOfMemoryError("CUDA out of memory")


SHORTAGES = {
    "numpy": lambda: np.empty(2**60, np.uint8),
    "torch": lambda: torch.empty(2**60, dtype=torch.uint8),
    "gpu": gpu_is_full,
    "our limit": lambda: require_memory(1e18, "this step"),
}
PLACES = {
    "start": (machine, "choose_backend"),
    "first step": (Objective, "__call__"),
    "certificate": (Certifier, "bound"),
    "rounding": (Sampler, "batch"),
    "landscape": (subproblems, "Landscape"),
    "free bound": (free, "check"),
    "messages": (Passing, "sweep"),
    "engine": (Moves, "table"),
}


@pytest.fixture
def problem():
    return gpukcsp.generate(20, 3, 3, 150, seed=1)[0]


def fail(monkeypatch, owner, name, shortage, after=0):
    original, calls = getattr(owner, name), iter(range(after))

    def failing(*arguments, **options):
        return shortage() if next(calls, None) is None else original(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("shortage", SHORTAGES)
@pytest.mark.parametrize("place", PLACES)
def test_an_answer_in_hand_is_returned_with_a_warning(problem, place, shortage, monkeypatch):
    fail(monkeypatch, *PLACES[place], SHORTAGES[shortage])
    initial = [1] * 20
    result = gpukcsp.solve(problem, samples=100, seed=1, initial=initial, rank=8)
    assert problem.score(initial).objective <= problem.score(result.assignment).objective == result.objective
    assert any("memory" in warning for warning in result.warnings)
    assert (result.stopped == "memory") == (place in ("start", "landscape"))


def test_a_relaxation_keeps_its_best_vectors_and_an_estimate_its_counts(problem, monkeypatch):
    fail(monkeypatch, Objective, "__call__", SHORTAGES["torch"], after=30)
    relaxation = gpukcsp.relax(problem)
    assert relaxation.solver == "lowrank" and "memory" in relaxation.warnings[0]
    monkeypatch.setattr(NumbaBackend, "batch_size", lambda *_: 512)
    expected = gpukcsp.estimate(problem, relaxation, samples=1024, seed=1)
    fail(monkeypatch, Counter, "add", SHORTAGES["numpy"], after=2)
    table = gpukcsp.estimate(problem, relaxation, samples=9999, seed=1, threads=1)
    assert table.rows() == expected.rows() and "memory" in table.warnings[0]


@pytest.fixture
def gpu_that_torch_counts(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


@needs_no_gpu
def test_auto_uses_the_cpu_when_the_gpu_cannot_run(problem, gpu_that_torch_counts):
    result = gpukcsp.solve(problem, samples=100, seed=1)
    assert (result.device, result.backend) == ("cpu", "numba")
    for outcome in (result, gpukcsp.relax(problem, rank=4), gpukcsp.estimate(problem, samples=10, sdp="none")):
        assert "using the CPU" in outcome.warnings[0]
    with pytest.raises(InputError, match="cuda:0 cannot run"):
        gpukcsp.solve(problem, device="cuda")


@needs_no_gpu
@pytest.mark.parametrize("sound_probes", [1, 2], ids=["after the self-test", "while rounding"])
def test_auto_leaves_a_gpu_that_fails_later(problem, sound_probes, gpu_that_torch_counts, monkeypatch):
    expected = gpukcsp.solve(problem, samples=100, seed=1, device="cpu")
    probes = iter([None] * sound_probes)

    def illegal_address(*_):
        raise RuntimeError("CUDA error: an illegal memory access was encountered")

    for module in (devices, machine):
        monkeypatch.setattr(module, "device_fault", lambda device: next(probes, "an illegal memory access"))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 0))
    monkeypatch.setattr(torch.cuda, "_lazy_init", illegal_address)
    result = gpukcsp.solve(problem, samples=100, seed=1)
    assert (result.device, result.assignment) == ("cpu", expected.assignment)
    assert "illegal memory access" in result.warnings[-1]
