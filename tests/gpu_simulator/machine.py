"""Runs the blocks of a launch one by one, and the warps of a block in a chosen order between its barriers."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from gpu_simulator.memory import SPACING_BITS, Fault, Race, Region
from gpu_simulator.ptx import Instruction
from gpu_simulator.warp import LANE, WARP_SIZE, Block, Warp

Grid = tuple[int, int, int]
_LARGEST_GRID = (2**31 - 1, 65_535, 65_535)


def every_block(grid):
    return list(itertools.product(*map(range, grid)))


@dataclass(frozen=True)
class Schedule:
    """Forward and backward run each warp as far as it can go. Random also changes warps after every store."""

    order: Literal["forward", "backward", "random"] = "random"
    seed: int = 0
    blocks: Callable[[Grid], Sequence[Grid]] = every_block  # those of a grid that run


@dataclass
class Report:
    """What one launch did. The counts are over the blocks that ran."""

    compiled: object  # Triton's CompiledKernel
    grid: Grid
    blocks: int = 0
    barriers: int = 0
    waits: int = 0  # for global loads that follow one another, if no load is moved across a branch or a barrier
    instructions: Counter[Instruction] = field(default_factory=Counter)  # how often a warp issued each
    sectors: Counter[str] = field(default_factory=Counter)  # that warps ask of the first cache, by tensor
    races: Counter[Race] = field(default_factory=Counter)

    @property
    def kernel(self):
        return self.compiled.name

    @property
    def lane_instructions(self):
        """Idle lanes count too, since they take the same time."""
        return WARP_SIZE * self.instructions.total()


class Buffer(NamedTuple):
    name: str
    data: np.ndarray  # bytes
    element_size: int


def launch(program, arguments, schedule, report):
    """Run the report's grid. Each argument is a Buffer or an int."""
    if any(size > most for size, most in zip(report.grid, _LARGEST_GRID, strict=True)):
        raise Fault(f"the grid {report.grid} is too large")
    random, runs = np.random.default_rng(schedule.seed), Counter()
    tensors, values = _place(arguments, report.races)
    parameters = dict(zip(program.kernel.parameters, values, strict=True))
    phase = 1
    for index in _ordered(schedule.blocks(report.grid), schedule, random):
        junk = random.integers(256, size=report.compiled.metadata.shared, dtype=np.uint8)
        shared = Region("shared memory", junk, 0, 1, report.races, starts_undefined=True)
        block = Block(tensors, shared, parameters, first_phase=phase, phase=phase)
        warps = _warps(program, block, index, report)
        with np.errstate(all="ignore"):
            _run_block(warps, [program.run(warp, runs) for warp in warps], schedule, random)
        report.blocks += 1
        report.barriers += block.phase - phase
        report.waits += warps[0].waits
        phase = block.phase + 1
    report.sectors.update({region.name: region.sectors for region in tensors.values()})
    for basic_block, count in runs.items():
        for instruction in basic_block.instructions:
            report.instructions[instruction] += count


def _warps(program, block, index, report):
    special = {f"%ctaid.{axis}": at for axis, at in zip("xyz", index, strict=True)}
    special |= {f"%nctaid.{axis}": size for axis, size in zip("xyz", report.grid, strict=True)}
    common = program.first_registers | {name: np.full(WARP_SIZE, value, np.uint32) for name, value in special.items()}
    return [
        Warp(block, number, common | {"%tid.x": (WARP_SIZE * number + LANE).astype(np.uint32)})
        for number in range(report.compiled.metadata.num_warps)
    ]


def _run_block(warps, runs, schedule, random):
    block = warps[0].block
    while True:
        stops, running = set(), _ordered(runs, schedule, random)
        while running:
            run = running[int(len(running) * random.random()) if schedule.order == "random" else 0]
            if (stop := next(run, "end")) is not None:
                stops.add(stop)
                running.remove(run)
        if len(stops) > 1:
            raise Fault("the warps of a block stop at different barriers")
        slowest = max(warp.waits for warp in warps)
        for warp in warps:
            warp.waits = slowest
        if stops == {"end"}:
            return
        block.phase += 1


def _ordered(things, schedule, random):
    if schedule.order == "random":
        return [things[at] for at in random.permutation(len(things))]
    return list(things if schedule.order == "forward" else reversed(things))


def _place(arguments, races):
    """Give each buffer an address far from the others, aligned as its own is. Empty ones are null, as in torch."""
    regions, values = {}, []
    for argument in arguments:
        if isinstance(argument, int) or not len(argument.data):
            values.append(argument if isinstance(argument, int) else 0)
            continue
        key = (argument.data.ctypes.data, len(argument.data))
        if key not in regions:
            base = ((len(regions) + 1) << SPACING_BITS) + key[0] % 64
            regions[key] = Region(argument.name, argument.data, base, argument.element_size, races)
        values.append(regions[key].base)
    return {region.base >> SPACING_BITS: region for region in regions.values()}, values
