"""Compile the Triton kernels ahead of time, with no GPU, and report what the compiler made of them.

python scripts/compile_gpu_kernels.py [--json] [sm_80] [sm_90] [gfx942]
"""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from gpukcsp import Problem, generate
from gpukcsp.kernels.interface import Rule
from gpukcsp.kernels.triton import backend as triton_backend
from gpukcsp.kernels.triton.draw import draw_planes, draw_weighted_planes, toss_coins
from gpukcsp.kernels.triton.packing import pack_clauses
from gpukcsp.kernels.triton.score import count_hits, score_planes, score_singly
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.search.population.model import model_of
from gpukcsp.search.population.triton.backend import NVIDIA_OPTIONS, TritonSweeper

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
POINTERS = {
    "*i64": "seeds samples coins first limit threshold first_row start segment_start segment_scale weights keys hits",
    "*i32": "literal head tail planes literals terms drawn free owners",
    "*fp32": "vectors slack spill",
}


def variants(vendor: str) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    def draw(rank: int, bf16: bool, slack: float = 0, tail: float = 0, paired: bool = False) -> dict[str, Any]:
        one, vectors = np.ones(1, int), np.ones((1, rank)) if rank else None
        rule = Rule(one, one, one, one, one * tail, vectors, one * slack)
        return triton_backend.draw_constants(rule, bf16, vendor, paired)

    yield "draw, rank 64, bf16", draw_planes, draw(64, True)
    yield "draw, rank 64, fp32", draw_planes, draw(64, False)
    yield "draw, rank 200, fp32, slack, uniform", draw_planes, draw(200, False, 1, 0.5)
    yield "draw, uniform only", draw_planes, draw(0, False)
    yield "draw, categorical", draw_weighted_planes, triton_backend.weighted_constants(vendor)
    yield "paired, rank 64, bf16", draw_planes, draw(64, True, paired=True)
    yield (
        "paired, rank 200, fp32, slack, uniform",
        draw_planes,
        draw(200, False, 1, 0.5, paired=True),
    )
    yield (
        "paired, categorical",
        draw_weighted_planes,
        triton_backend.weighted_constants(vendor, True),
    )
    yield "pack clauses", pack_clauses, triton_backend.pack_constants(vendor)
    yield "score", score_planes, triton_backend.SCORE_TILE
    yield "score singly", score_singly, triton_backend.SINGLY_TILE
    yield "count", count_hits, triton_backend.COUNT_TILE
    yield "coins", toss_coins, triton_backend.COIN_TILE


def sweep_variants(vendor: str) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """With the very arguments that the backend passes."""
    weights = np.random.default_rng(0).integers(-1, 2, (128, 128))
    problems = {
        "sparse spins": Problem.from_qubo(weights[:8, :8]),
        "dense spins": Problem.from_qubo(weights),
        "dense spins, three digits": Problem.from_qubo(weights * 40_000 + 1),
        "any problem": generate(4, 3, 3, 5, seed=0)[0],
    }
    for name, problem in problems.items():
        sweeper = TritonSweeper(model_of(Landscape(problem, rank(problem))), torch.device("cpu"))
        arrays = {"state": sweeper.state_type, "totals": np.int64, "table": np.int32, "keys": np.int32}
        settings = {key: sweeper.tensor(np.zeros(1), dtype) for key, dtype in arrays.items()}
        settings |= {key: value for key, value in sweeper.arguments.items() if torch.is_tensor(value) or key.isupper()}
        for work, measures in (("sweep", False), ("totals", True)):
            options = {"MEASURES": measures, "num_warps": sweeper.arguments["num_warps"]}
            yield f"{work}, {name}", sweeper.kernel, settings | options | (NVIDIA_OPTIONS if vendor == "cuda" else {})


def compiled(kernel: Any, settings: dict[str, Any], target: GPUTarget) -> Any:
    constants = {key: value for key, value in settings.items() if key.isupper()}
    tensors = {key: f"*i{8 * value.element_size()}" for key, value in settings.items() if torch.is_tensor(value)}
    types = tensors or {name: kind for kind, names in POINTERS.items() for name in names.split()}
    if constants.get("DOT") == "bf16":
        types["vectors"] = "*bf16"
    signature = {name: "constexpr" if name in constants else types.get(name, "i32") for name in kernel.arg_names}
    aligned = {(at,): [["tt.divisibility", 16]] for at, name in enumerate(kernel.arg_names) if name in types}
    options = {key: value for key, value in settings.items() if key not in constants and key not in tensors}
    return triton.compile(
        triton.compiler.ASTSource(kernel, signature, constants, aligned), target, options | triton_backend.OPTIONS
    )


def registers_and_spills(binary: Any) -> tuple[int, int]:
    """For each thread: its registers, and the bytes that did not fit in them."""
    if "amdgcn" in binary.asm:
        found = [re.search(rf"\.{key}:\s+(\d+)", binary.asm["amdgcn"]) for key in ("vgpr_count", "vgpr_spill_count")]
        return int(found[0][1]), 4 * int(found[1][1])
    with tempfile.TemporaryDirectory() as folder:
        (cubin := Path(folder, "kernel.cubin")).write_bytes(binary.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", cubin]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return int(re.search(r"REG:(\d+)", usage)[1]), int(re.search(r"STACK:(\d+)", usage)[1])


def narrow_offsets(ttir: str) -> list[str]:
    """Large arrays to whose base a 32-bit offset is added, which would wrap past 2³¹ elements."""
    large = (
        ("planes", "drawn", "free", "vectors", "spill", "keys", "literals", "samples", "hits")
        if "%state" not in ttir
        else ("state",)
    )
    bases = {f"%{name}": name for name in large}
    for result, source in re.findall(r"(%\w+) = tt\.splat (%\w+)", ttir):
        if source in bases:
            bases[result] = bases[source]
    steps = re.findall(r"tt\.addptr (%\w+), %\w+ : .*?, (?:tensor<[\dx]+)?(i32|i64)", ttir)
    if not any(base in bases for base, _ in steps):
        raise RuntimeError("found no use of a large array; the compiler's text has changed")
    return sorted({bases[base] for base, width in steps if base in bases and width == "i32"})


def report(name: str) -> Iterator[dict[str, Any]]:
    target = TARGETS[name]
    for variant, kernel, settings in (*variants(target.backend), *sweep_variants(target.backend)):
        binary = compiled(kernel, settings, target)
        registers, spilled = registers_and_spills(binary)
        yield {
            "target": name,
            "variant": variant,
            "kernel": kernel.__name__,
            "projects": settings.get("PROJECTS", "DIGITS" in settings),
            "tensor_cores": bool(
                re.search(r"mma\.sync|wgmma\.mma_async|v_mfma", binary.asm.get("ptx") or binary.asm["amdgcn"])
            ),
            "shared_bytes": binary.metadata.shared,
            "registers": registers,
            "spilled_bytes": spilled,
            "narrow_offsets": narrow_offsets(binary.asm["ttir"]),
        }


if __name__ == "__main__":
    rows = [row for name in [it for it in sys.argv[1:] if it != "--json"] or TARGETS for row in report(name)]
    if "--json" in sys.argv:
        print(json.dumps(rows))
    else:
        columns = ("target", "variant", "tensor_cores", "shared_bytes", "registers", "spilled_bytes")
        for cells in (
            [it.replace("_", " ") for it in columns],
            ["---"] * len(columns),
            *([row[it] for it in columns] for row in rows),
        ):
            print("| " + " | ".join(map(str, cells)) + " |")
