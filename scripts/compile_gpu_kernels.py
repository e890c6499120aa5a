"""Compile the Triton kernels as real launches would, with no GPU, and report what the compiler made of them.

python scripts/compile_gpu_kernels.py [TARGET ...]
"""

import os
import sys
from pathlib import Path

from benchmarks.report import table

os.environ.pop("TRITON_INTERPRET", None)  # the kernels must be compiled
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from gpu_simulator import TARGETS
from gpu_simulator.compiled import compiled_kernels

if __name__ == "__main__":
    targets = sys.argv[1:] or list(TARGETS)
    rows: dict[str, list[str]] = {}
    for on_each in zip(*map(compiled_kernels, targets), strict=True):
        # A sweep's kernel is compiled a second time for the totals, which is left out.
        name = f"{on_each[0].case}: `{on_each[0].kernel}`"
        rows.setdefault(name, [name, *(f"{it.registers}, {it.spilled_bytes}" for it in on_each)])
    print(table(["Registers, and bytes spilled", *targets], rows.values()))
