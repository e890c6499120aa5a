"""A GPU for machines that have none: it runs the PTX that Triton compiles, warp by warp, on a strict stand-in device.

Within `with simulated_gpu() as gpu:`, torch sees "cuda:0", and any Triton kernel runs on that device's tensors.
An access that is out of bounds or misaligned, and a barrier that not all threads reach, raise `Fault`.
Each launch leaves a `Report` of its races and its counts in `gpu.reports`.

It does not model time, caches, `wgmma`, subnormals, races within a warp, or what `ptxas` makes of the PTX.
An instruction that it does not know raises NotImplementedError.
"""

from gpu_simulator.device import stand_in_device
from gpu_simulator.driver import TARGETS, simulated_gpu
from gpu_simulator.machine import Report, Schedule
from gpu_simulator.memory import Fault

__all__ = ["TARGETS", "Fault", "Report", "Schedule", "simulated_gpu", "stand_in_device"]
