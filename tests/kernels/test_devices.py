"""Rounding on devices other than the CPU, and on those that are absent or short of memory."""

import pytest
import torch
from gpu_simulator import stand_in_device
from oracle import random_plain, random_vectors

import gpukcsp
from gpukcsp import InputError, Relaxation, Rounder
from gpukcsp.kernels.torch.backend import TorchBackend
from gpukcsp.rounding.tally import Tally


def rounder_for(scheme, backend="torch"):
    problem = random_plain(4, sizes=(2, 4), hard=0.1).build()
    return Rounder(problem, Relaxation.from_vectors(problem, *random_vectors(problem, 5, 0, 0.1)), scheme, backend)


@pytest.mark.parametrize("scheme", ["general", "signed", "greedy", "packing", "cmm"])
def test_a_batch_stays_on_its_device_and_needs_nothing_that_mps_lacks(scheme):
    expected = rounder_for(scheme)._sampler.batch(TorchBackend(torch.device("cpu"), False), 1, range(600)).keys
    with stand_in_device("mps") as traffic:
        rounder = rounder_for(scheme).to("mps")
        sampler, backend = rounder._sampler, rounder._backend()
        tally, counted = Tally(rounder._ranking, 4, backend.device), sampler.clauses
        assert torch.equal(sampler.batch(backend, 1, range(600)).keys.cpu(), expected)  # which also makes the layouts
        waits = traffic.waits
        tally.add(sampler.batch(backend, 1, range(600), counted=counted, tagged=counted))
        assert traffic.waits - waits == (len(sampler.rules) > 1)  # a mixture reads back how many samples each rule has


def test_running_out_of_memory_halves_the_batch_and_loses_nothing(monkeypatch):
    rounder = rounder_for("uniform")
    arguments = (rounder.problem, gpukcsp.relax(rounder.problem, sdp="none"), "uniform", 9000, 1)
    expected, counts = rounder.best(9000, seed=1), gpukcsp.estimate(*arguments, backend="torch")
    score, failures = TorchBackend.score, []

    def short_of_memory(self, clauses, planes, count, hits=None):
        keys = score(self, clauses, planes, count, hits)
        if count > 700:
            failures.append(count)
            raise torch.OutOfMemoryError
        return keys

    monkeypatch.setattr(TorchBackend, "score", short_of_memory)
    assert rounder.best(9000, seed=1).index == expected.index
    assert gpukcsp.estimate(*arguments, backend="torch").to_json() == counts.to_json()
    assert len(failures) >= 4


@pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU is present")
def test_absent_devices_and_backends_say_how_to_install():
    problem = random_plain(1).build()
    for options, cause in (({"device": "cuda"}, "CUDA or ROCm build"), ({"backend": "triton"}, "pip install")):
        with pytest.raises(InputError, match=cause):
            gpukcsp.solve(problem, **options)
