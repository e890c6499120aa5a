"""The device, the backend and the threads that a run computes with."""

from collections.abc import Callable
from typing import TypeVar

from gpukcsp.errors import DeviceFailure, Warn, WorkerError, first_line
from gpukcsp.kernels.choice import choose_backend
from gpukcsp.runtime.devices import CPU, choose_device, device_fault, may_leave_gpu
from gpukcsp.runtime.threads import thread_count
from gpukcsp.search.population.choice import gpu_sweeper
from gpukcsp.search.population.model import Model
from gpukcsp.search.population.walkers import Sweeper
from gpukcsp.solving.options import Options

T = TypeVar("T")


class Machine:
    def __init__(self, options: Options, precision: str, warn: Warn) -> None:
        self._options, self._warn = options, warn
        self.device = choose_device(options.device, options.backend, warn)
        self.threads = thread_count(options.threads)
        self.use_precision(precision)
        if self.device != CPU and (fault := device_fault(self.device)):  # a kernel that faults takes the device with it
            self._leave_gpu(fault)

    def use_precision(self, precision: str) -> None:
        self.backend = choose_backend(self._options.backend, self.device, precision, self.threads, self._warn)

    @property
    def has_device(self) -> bool:
        return self.device != CPU

    @property
    def has_fast_device(self) -> bool:
        """Without Triton, a device anneals and enumerates more slowly than the CPU."""
        return self.has_device and self.backend.name == "triton"

    def sweeper(self, model: Model, most_ticks: float) -> Sweeper | None:
        """Lay a population's model out on the device. An answer is in hand, so a fault is only a warning."""
        return gpu_sweeper(model, "auto", self.device, self._warn, most_ticks)

    def on_a_sound_device(self, work: Callable[[], T]) -> T:
        """If the GPU fails under the work, do it again on the CPU."""
        try:
            return work()
        except RuntimeError as error:
            self.leave_failed_device(error)
        return work()

    def leave_failed_device(self, error: RuntimeError) -> None:
        """Move to the CPU, or raise the error if it is not the device's. Workers that move in step cannot move."""
        if self.device == CPU or isinstance(error, WorkerError):
            raise error
        if self._options.distributed:
            raise WorkerError(f"the device {self.device} failed, so the job ends ({first_line(error)})") from error
        self._leave_gpu(first_line(error))

    def _leave_gpu(self, fault: str) -> None:
        if not may_leave_gpu(self._options.device, self._options.backend):
            raise DeviceFailure(f"the device {self.device} failed ({fault}); use --device cpu")
        self._warn(f"using the CPU, since {self.device} failed: {fault}")
        self.device = CPU
        self.use_precision("fp32")
