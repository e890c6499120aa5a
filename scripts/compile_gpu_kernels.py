"""Compile the Triton kernels as real launches would, with no GPU, and report what the compiler made of them.

python scripts/compile_gpu_kernels.py [TARGET ...]
"""

import sys
from pathlib import Path

from benchmarks.report import table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from gpu_simulator import TARGETS
from gpu_simulator.compiled import compiled_kernels

if __name__ == "__main__":
    targets = sys.argv[1:] or list(TARGETS)
    rows = []
    for on_each in zip(*map(compiled_kernels, targets), strict=True):
        cells = [f"{it.registers}, {it.spilled_bytes}" for it in on_each]
        rows.append([f"{on_each[0].case}: `{on_each[0].kernel}`", *cells])
    print(table(["Registers, and bytes spilled", *targets], rows))
