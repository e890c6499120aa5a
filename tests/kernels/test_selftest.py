"""The checks that a GPU's kernels pass before they are used, with stand-ins for the kernels."""

import signal
import subprocess
import sys

import pytest
import torch
from oracle import random_plain, random_vectors

from gpukcsp import InputError, Relaxation, Rounder
from gpukcsp.kernels import choice, selftest
from gpukcsp.kernels.interface import Rule
from gpukcsp.kernels.numba.backend import NumbaBackend
from gpukcsp.rounding.schemes import SCHEMES

CPU = torch.device("cpu")


class Sound(NumbaBackend):
    name = "fast"

    def __init__(self, device, bf16):
        super().__init__(device, bf16, 1)


class WrongWhenSigned(Sound):
    def draw(self, rule, seed, samples, paired=False):
        return super().draw(rule, seed, samples & 0xFFFFFFFF if rule.signed else samples, paired)


class NoCompilerWhenSigned(Sound):
    def draw(self, rule, seed, samples, paired=False):
        if rule.signed:
            raise RuntimeError("`ptxas` failed")
        return super().draw(rule, seed, samples, paired)


def rounder_for(scheme, rank=5, slack=0.1):
    problem = random_plain(4, sizes=(2, 4)).build()
    return Rounder(problem, Relaxation.from_vectors(problem, *random_vectors(problem, rank, 0, slack)), scheme)


@pytest.mark.parametrize("kind", [WrongWhenSigned, NoCompilerWhenSigned])
def test_a_kernel_that_fails_only_in_the_variant_in_use_is_replaced_with_one_warning(kind):
    said = []
    backend = selftest.CheckedBackend(kind(CPU, False), said.append)
    for scheme, name in (("gaussian", "fast"), ("signed", "torch"), ("signed", "torch")):
        rounder = rounder_for(scheme)
        expected = rounder(50, seed=1, start=2**33)[0]
        rounder._chosen = backend
        assert torch.equal(rounder(50, seed=1, start=2**33)[0], expected) and rounder.backend == name
    assert len(said) == 1 and "self-test" in said[0]


@pytest.mark.parametrize(("rank", "slack"), [(5, 0), (40, 0.1), (200, 0)])
def test_the_small_rule_compiles_to_the_kernel_that_will_run(rank, slack):
    draw_constants = pytest.importorskip("gpukcsp.kernels.triton.backend").draw_constants
    rules = [it for scheme in SCHEMES for it in rounder_for(scheme, rank, slack).modules() if isinstance(it, Rule)]
    for rule in rules:
        small = selftest.DrawCheck.of(rule, paired=False).small_rule()
        assert draw_constants(small, True, "cuda") == draw_constants(rule, True, "cuda")


@pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU is present")
def test_auto_falls_back_when_the_self_test_fails_and_a_named_backend_does_not():
    pytest.importorskip("triton")
    absent, said = torch.device("cuda:7"), []
    assert choice.choose_backend("auto", absent, "fp32", 1, said.append).name == "torch"
    assert len(said) == 1 and "self-test" in said[0]
    with pytest.raises(InputError, match="self-test"):
        choice.choose_backend("triton", absent, "fp32", 1, said.append)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_compiler_outlives_the_signal_that_stops_the_run(number):
    def compiles(backend, reference):
        compiler = f"import os; os.kill(os.getpid(), {int(number)})"
        return subprocess.run([sys.executable, "-c", compiler], close_fds=False).returncode == 0

    assert selftest.fault_of(Sound, CPU, False, compiles) is None
    assert number not in signal.pthread_sigmask(signal.SIG_BLOCK, ())
