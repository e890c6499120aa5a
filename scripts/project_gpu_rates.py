"""A roofline projection of the Triton kernels' rate, from counted operations and bytes. Nothing here is measured."""

from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.population import PROJECTED_CLAUSES, PROJECTED_GRAPH
from benchmarks.report import table
from benchmarks.rounding import SHAPES

from gpukcsp.kernels.interface import BLOCK
from gpukcsp.kernels.pairing import PARENTS
from gpukcsp.kernels.triton.backend import LEAST_SEGMENT, SEGMENT_TERMS, SINGLE_WEIGHT_OPERATIONS, SINGLY_TILE
from gpukcsp.search.population.noise import LANES
from gpukcsp.search.population.triton.backend import DENSE_TILE


class Device(NamedTuple):
    """Peak rates for each second. The cache's rate is not published, and is assumed."""

    bf16_flops: float
    fp32_flops: float
    lane_operations: float  # compare, select and integer
    cache_bytes: float
    memory_bytes: float


_SEGMENT_OPERATIONS = 12  # for each sample, to read a segment's counters and scale them
DEVICES = {
    "A100": Device(312e12, 19.5e12, 9.7e12, 4e12, 1.55e12),
    "H100": Device(989e12, 67e12, 16.7e12, 5.5e12, 3.35e12),
}


def row(name: str, paired: bool, n: int, d: int, k: int, m: int, rank: int, distinct_weights: int = 1) -> list[str]:
    device, literals = DEVICES[name], n * d
    product_flops, projected = 2 * literals * rank, PARENTS / BLOCK if paired else 1
    flops = product_flops * projected
    picking, gaussians, scoring = (7 + paired) * literals, 50 * rank * projected, (3 * k + 4) * m / 32
    operations = picking + gaussians + scoring
    cache_bytes = 2 * literals * rank / (BLOCK if paired else 64) + k * m / 8  # the vectors, and the clauses' planes
    memory_bytes = 2 * literals / 8  # planes, written and read
    if m < LEAST_SEGMENT * distinct_weights:
        operations += SINGLE_WEIGHT_OPERATIONS * m
        additions = m / SINGLY_TILE["TERMS"]
    else:
        additions = max(distinct_weights, m / SEGMENT_TERMS)
        operations += _SEGMENT_OPERATIONS * additions
    cache_bytes += 16 * additions  # each reads and writes the sample's key
    work = (flops, operations, cache_bytes, memory_bytes)
    peaks = (device.bf16_flops, device.lane_operations, device.cache_bytes, device.memory_bytes)
    seconds = sum(amount / peak for amount, peak in zip(work, peaks, strict=True))
    fp32_product = max(product_flops / device.fp32_flops, 4 * literals / device.memory_bytes)
    return [
        f"{name}{', paired' * paired}, n={n:,} d={d} m={m:,} rank {rank}"
        + f", {distinct_weights:,} weights" * (distinct_weights > 1),
        *(f"{amount / 1000:,.0f}k" for amount in work),
        f"{1e-6 / seconds:.0f} million",
        f"{fp32_product / seconds:.0%}",
        f"{flops / device.bf16_flops / seconds:.0%}",
    ]


def sweep_rows(name: str) -> Iterator[list[str]]:
    """The Annealer's work for one update of one variable of one walker."""
    device, (vertices, edges), (n, d, k, m) = DEVICES[name], PROJECTED_GRAPH, PROJECTED_CLAUSES
    degree, reads, tile = 2 * edges / vertices, m * k * (k - 1) / n, DENSE_TILE["TILE"]
    # Tensor operations, lane operations, and bytes from memory: so many walkers do not fit in the cache.
    works = {
        f"Max-Cut, {vertices:,} vertices, {edges:,} edges": (0, 4 * degree + 12, degree + 2),
        f"dense ±1 spin glass, n={vertices:,}": (2 * vertices, 8 * tile + 12, vertices / tile + vertices / LANES + 2),
        f"n={n} d={d} k={k} m={m:,}": (0, 4 * reads + 2 * m * k / n + 12 * d, 4 * reads + 8),
    }
    for shape, work in works.items():
        peaks = (2 * device.bf16_flops, device.lane_operations, device.memory_bytes)  # int8 runs at twice bf16's rate
        seconds = sum(amount / peak for amount, peak in zip(work, peaks, strict=True))
        yield [f"{name}, {shape}", *(f"{amount:,.0f}" for amount in work), f"{1e-9 / seconds:.1f} billion"]


if __name__ == "__main__":
    headers = ["Projection, k=4", "Tensor flops", "Lane operations", "Cache bytes", "Memory bytes", "Samples a second"]
    shapes = [*SHAPES, (*SHAPES[0], 100), (*SHAPES[0], SHAPES[0][3])]
    rows = (
        row(name, paired, *shape)
        for name in DEVICES
        for paired in (False, True)
        for shape in shapes[: 5 if paired else 3]
    )
    print(table([*headers, "÷ fp32 product", "÷ bf16 peak"], rows))
    headers = ["Projection, each update", "Tensor operations", "Lane operations", "Memory bytes", "Updates a second"]
    print("", table(headers, (row for name in DEVICES for row in sweep_rows(name))), sep="\n")
