"""What can be checked of the GPU path without a GPU."""

from pathlib import Path

import pytest
import torch
from oracle import random_plain, random_vectors
from torch.utils._python_dispatch import TorchDispatchMode

import gpukcsp
from gpukcsp import InputError, Relaxation, Rounder
from gpukcsp.kernels.torch.backend import TorchBackend
from gpukcsp.rounding.tally import Tally

ROOT = Path(__file__).parents[2]


def rounder_for(scheme, backend="torch"):
    problem = random_plain(4, sizes=(2, 4), hard=0.1).build()
    return Rounder(problem, Relaxation.from_vectors(problem, *random_vectors(problem, 5, 0, 0.1)), scheme, backend)


class Watch(TorchDispatchMode):
    """Notes the device and type of every tensor that an operation takes or gives."""

    def __init__(self):
        super().__init__()
        self.seen, self.operations = set(), set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        tensors = [it for it in torch.utils._pytree.tree_leaves((args, result)) if torch.is_tensor(it) and it.dim()]
        self.seen |= {(tensor.device.type, tensor.dtype) for tensor in tensors}
        self.operations |= {(operation.overloadpacket.__name__, tensor.dtype) for tensor in tensors[:1]}
        return result


@pytest.mark.parametrize("scheme", ["general", "signed", "greedy", "packing", "cmm"])
def test_a_batch_stays_on_its_device_and_needs_no_float64(scheme):
    rounder, meta = rounder_for(scheme), torch.device("meta")
    sampler, backend = rounder._sampler, TorchBackend(torch.device("cpu"), False)
    sampler.batch(backend, 1, range(600))  # layouts read the buffers, which meta tensors cannot give
    layouts = torch.utils._pytree.tree_map(lambda tensor: tensor.to(meta), list(backend._layouts.values()))
    backend._layouts, backend.device = dict(zip(backend._layouts, layouts, strict=True)), meta
    rounder.to(meta)
    assert {buffer.device for buffer in rounder.buffers()} == {meta}
    with Watch() as watch:
        samples, tally = torch.arange(600, device=meta), Tally(rounder._ranking, 4, meta)
        backend.coins(1, samples)
        for rule in list(sampler.rules):
            sampler.rules = torch.nn.ModuleList([rule])  # the split of a mixture reads counts back, as meta cannot
            tally.add(sampler.batch(backend, 1, range(len(samples)), counted=sampler.clauses, tagged=sampler.clauses))
    assert {device for device, _ in watch.seen} == {"meta"}
    assert torch.float64 not in {dtype for _, dtype in watch.seen}
    assert ("scatter_reduce_", torch.int64) not in watch.operations  # MPS has it only from macOS 15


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
def test_absent_devices_and_backends_say_how_to_install(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    problem = random_plain(1).build()
    for options, cause in (({"device": "cuda"}, "CUDA or ROCm build"), ({"backend": "triton"}, "pip install")):
        with pytest.raises(InputError, match=cause):
            gpukcsp.solve(problem, **options)
