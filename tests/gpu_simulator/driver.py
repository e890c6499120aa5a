"""A Triton driver. Triton binds, specialises and compiles as it would for a GPU, and only the launch is simulated."""

import contextlib
import ctypes
import functools
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

from gpu_simulator import machine
from gpu_simulator.device import OnDevice, stand_in_device
from gpu_simulator.machine import Buffer, Report, Schedule
from gpu_simulator.memory import Fault
from gpu_simulator.program import Program
from gpu_simulator.ptx import parse


class Target(NamedTuple):
    vendor: str
    architecture: int | str
    capability: tuple[int, int]  # as torch reports it
    shared_kilobytes: int  # for one block


TARGETS = {
    "sm_75": Target("cuda", 75, (7, 5), 64),
    "sm_80": Target("cuda", 80, (8, 0), 163),
    "sm_86": Target("cuda", 86, (8, 6), 99),
    "sm_89": Target("cuda", 89, (8, 9), 99),
    "sm_90": Target("cuda", 90, (9, 0), 227),
    "gfx942": Target("hip", "gfx942", (9, 4), 64),  # it has no PTX, so its kernels are only compiled
}
_FIRST_DEVICE = 1000


class SimulatedGpu:
    """Triton calls its methods, as those of a driver and of that driver's `utils`."""

    def __init__(self, target, schedule, traffic):
        self.target, self.schedule, self.traffic = target, schedule, traffic
        self.reports, self.utils = [], self

    @property
    def races(self):
        return {race for report in self.reports for race in report.races}

    def get_current_device(self):
        """Triton keeps its compiled kernels by device, so each target is another one, and none is a real GPU's."""
        return _FIRST_DEVICE + list(TARGETS.values()).index(self.target)

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        from triton.backends.compiler import GPUTarget

        return GPUTarget(self.target.vendor, self.target.architecture, 64 if self.target.vendor == "hip" else 32)

    def get_device_properties(self, device):
        return {"max_shared_mem": 1024 * self.target.shared_kilobytes}

    def load_binary(self, name, binary, shared, device):
        registers, spills, most_threads = 0, 0, 1024
        return name, name, registers, spills, most_threads

    def launcher_cls(self, source, metadata):
        kernels = source.fn.device_caches[self.get_current_device()][0].values()
        return _Launcher(next(it for it in kernels if it.src is source))


class _Launcher:
    """Triton keeps it with its kernel, so it outlives the SimulatedGpu that made it."""

    _TRITONS_OWN_ARGUMENTS = 6  # between the grid and the kernel's
    _SCRATCH_POINTERS = (0, 0)  # which Triton adds to every kernel

    def __init__(self, compiled):
        self._compiled = compiled

    @functools.cached_property
    def _program(self):
        return Program(parse(self._compiled.asm["ptx"]))

    def __call__(self, x, y, z, *rest):
        from triton.runtime import driver

        gpu, report = driver.active, Report(self._compiled, (x, y, z))
        given = zip(self._compiled.src.signature.items(), rest[self._TRITONS_OWN_ARGUMENTS :], strict=True)
        arguments = [_argument(name, value) for (name, kind), value in given if kind != "constexpr"]
        gpu.reports.append(report)
        if gpu.schedule.blocks(report.grid):
            machine.launch(self._program, [*arguments, *self._SCRATCH_POINTERS], gpu.schedule, report)


def _argument(name, value):
    if not isinstance(value, torch.Tensor):
        return int(value)
    if not isinstance(value, OnDevice):
        raise Fault(f"{name} is on the host")
    if not value.is_contiguous():
        raise Fault(f"{name} is not contiguous")
    memory = (ctypes.c_uint8 * value.nbytes).from_address(value.data_ptr())
    return Buffer(name, np.frombuffer(memoryview(memory), np.uint8), value.element_size())


@contextlib.contextmanager
def simulated_gpu(target="sm_80", schedule=None, **device_options):
    """TRITON_INTERPRET must not have been set when Triton was imported."""
    from triton.runtime import driver

    own = TARGETS[target]
    with (
        stand_in_device("cuda", own.capability, **device_options) as traffic,
        mock.patch.object(torch.version, "hip", "simulated" if own.vendor == "hip" else None),
    ):
        gpu = SimulatedGpu(own, schedule or Schedule(), traffic)
        with mock.patch.object(driver, "_active", gpu):
            yield gpu
