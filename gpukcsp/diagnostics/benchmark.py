"""`gpukcsp info --benchmark`: are the kernels right on this device, and how fast are they?

Each backend is asked for by name, so that no fallback is timed in its place.
"""

import functools
import importlib.metadata
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from gpukcsp.diagnostics import workloads
from gpukcsp.diagnostics.checks import kernel_checks
from gpukcsp.diagnostics.rates import Timing, Work, product_alone, product_chunks, rates
from gpukcsp.errors import Warn, first_line
from gpukcsp.kernels.choice import own_backend
from gpukcsp.kernels.interface import processors
from gpukcsp.kernels.selftest import fault_in
from gpukcsp.problem.model import Problem
from gpukcsp.rounding.rounder import Rounder
from gpukcsp.runtime.devices import CPU, choose_device
from gpukcsp.runtime.threads import thread_count
from gpukcsp.search.population.annealer import Annealer
from gpukcsp.search.population.noise import LANES

_TIMING = Timing(turns=3, turn_seconds=0.2)
_BLOCKS_FOR_A_PROCESSOR = 4  # of walkers, on a GPU
_FEWEST_SWEEPS = 8
_SAMPLINGS = ("independent", "paired")


class Rate(NamedTuple):
    work: str
    problem: str
    device: str
    per_second: float  # samples, or for annealing updates of one variable of one walker


class Benchmark(NamedTuple):
    device: str
    device_name: str
    threads: int
    versions: dict[str, str]
    backend: str  # whose kernels were checked
    faults: dict[str, str | None]  # of each check; None if it passed
    rates: list[Rate]
    warnings: list[str]

    @property
    def passed(self) -> bool:
        return not any(self.faults.values())

    def to_json(self) -> dict[str, object]:
        return {**self._asdict(), "rates": [rate._asdict() for rate in self.rates], "passed": self.passed}


def _rounding_rates(shape: workloads.Shape, device: torch.device, threads: int) -> Iterator[Rate]:
    problem = shape.problem()
    relaxation, chunks = workloads.random_relaxation(problem, shape.rank), product_chunks(device)
    vectors = relaxation.vectors.float().to(device)
    works: dict[str, Work] = {str(chunk): product_alone(vectors, chunk) for chunk in chunks}
    for sampling in _SAMPLINGS:
        rounder = Rounder(
            problem, relaxation, "gaussian", own_backend(device), "auto", threads=threads, sampling=sampling
        )
        works[sampling] = functools.partial(rounder.to(device).best, seed=1)
    found = rates(works, device, chunks[-1], _TIMING)
    yield Rate("fp32 product", str(shape), str(device), max(found[str(chunk)] for chunk in chunks))
    for sampling in _SAMPLINGS:
        yield Rate(f"{sampling} rounding", str(shape), str(device), found[sampling])


def _annealing_rates(name: str, problem: Problem, device: torch.device, threads: int) -> Iterator[Rate]:
    """Time whole calls of an Annealer, with enough walkers to fill the device. Only CUDA and the CPU have kernels."""
    if device.type == "cuda":
        blocks = _BLOCKS_FOR_A_PROCESSOR * processors(device)
    elif device.type == "cpu":
        blocks = threads
    else:
        return
    annealer = Annealer(problem, own_backend(device), threads).to(device)
    starts = torch.zeros(blocks * LANES, problem.variable_count, dtype=torch.uint8, device=device)
    sweeps = rates({name: functools.partial(annealer, starts, seed=1)}, device, _FEWEST_SWEEPS, _TIMING)[name]
    yield Rate("annealing", name, str(device), sweeps * starts.numel())


def _timings(threads: int) -> Iterator[tuple[str, Callable[[torch.device], Iterator[Rate]]]]:
    for shape in workloads.SHAPES[::2]:
        yield f"rounding, {shape}", functools.partial(_rounding_rates, shape, threads=threads)
    for name, make in workloads.ANNEALED.items():
        yield f"annealing, {name}", functools.partial(_annealing_rates, name, make(), threads=threads)


def _versions() -> dict[str, str]:
    found = {}
    for package in ("gpukcsp", "torch", "numba", "triton"):
        for distribution in importlib.metadata.distributions(name=package):
            found[package] = distribution.version
    return found


def run_benchmark(device_name: str, threads: int | None, show_progress: Warn) -> Benchmark:
    """A kernel that fails is reported, and the rest is still measured. This sets the number of torch's threads."""
    warnings: list[str] = []
    device, threads = choose_device(device_name, "auto", warnings.append), thread_count(threads)
    torch.set_num_threads(threads)
    checked = device if device.type == "cuda" else CPU
    faults: dict[str, str | None] = {}
    found: list[Rate] = []
    name = torch.cuda.get_device_properties(device).name if device.type == "cuda" else device.type
    for case, check in kernel_checks(checked).items():
        show_progress(f"checking: {case}")
        faults[case] = fault_in(check)
    for work, time_on in _timings(threads):
        for own in dict.fromkeys((CPU, device)):
            show_progress(f"timing on {own}: {work}")
            try:
                found.extend(time_on(own))
            except Exception as error:  # drivers and compilers fail in too many ways to list
                faults[f"timing on {own}: {work}"] = first_line(error)
    return Benchmark(str(device), name, threads, _versions(), own_backend(checked), faults, found, warnings)
