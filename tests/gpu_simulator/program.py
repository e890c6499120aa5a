"""A kernel as basic blocks, and one warp's way through them."""

import functools
import itertools

import numpy as np

from gpu_simulator import collectives, transfers
from gpu_simulator.arithmetic import arithmetic
from gpu_simulator.memory import Fault
from gpu_simulator.warp import TYPES, WARP_SIZE, reader, register_type

_COLLECTIVES = {
    "shfl": collectives.shuffle,
    "redux": collectives.reduction,
    "ldmatrix": collectives.load_matrices,
    "stmatrix": collectives.store_matrices,
    "mma": collectives.matrix_product,
}
_TRANSFERS = {"ld": transfers.load, "st": transfers.store, "atom": transfers.atomic, "cp": transfers.asynchronous_copy}
_ENDINGS = ("bra", "bra.uni", "ret", "bar.sync")
_JUNK = 0xA5A5A5A5A5A5A5A5  # in a register that was never written


def _decoded(kernel, instruction):
    act = (_COLLECTIVES | _TRANSFERS).get(instruction.name, arithmetic)(kernel, instruction)
    if instruction.guard is None:
        return act
    holds = reader(kernel, instruction.guard, TYPES["pred"])

    def guarded(warp, mask):
        mask = holds(warp) if mask is None else holds(warp) & mask
        if active := np.count_nonzero(mask):
            act(warp, None if active == WARP_SIZE else mask)

    return guarded


def _longest_load_chain(instructions):
    """Count the global loads that must follow one another, since each needs the result of the one before."""
    depths = {}
    for instruction in instructions:
        depth = max((depths.get(name, 0) for name in instruction.read_registers), default=0)
        depth += instruction.name == "ld" and "global" in instruction.modifiers
        depths.update(dict.fromkeys(instruction.written_registers, depth))
    return max(depths.values(), default=0)


class BasicBlock:
    """Instructions that are entered only at the first. Only the last may be a branch, a return or a barrier."""

    def __init__(self, kernel, start, end):
        self._kernel, self.instructions, self.end = kernel, kernel.instructions[start:end], end
        last = self.instructions[-1]
        self.ending = last if last.opcode in _ENDINGS else None
        self.condition = reader(kernel, last.guard, TYPES["pred"]) if self.ending and last.guard else None
        self.needs_all_lanes = any(it.name in _COLLECTIVES or it.name == "bar" for it in self.instructions)
        self.waits = _longest_load_chain(self.instructions)

    @functools.cached_property
    def actions(self):
        """Each action, and whether it stores. They are decoded late, so an unknown one raises only if it is reached."""
        acting = (it for it in self.instructions if it is not self.ending and it.opcode != "bar.warp.sync")
        return [(_decoded(self._kernel, it), it.name == "st") for it in acting]


class Program:
    def __init__(self, kernel):
        self.kernel, instructions = kernel, kernel.instructions
        after_endings = (at + 1 for at, it in enumerate(instructions) if it.opcode in _ENDINGS)
        targets = (kernel.labels[it.operands[0]] for it in instructions if it.name == "bra")
        starts = sorted({0, len(instructions), *targets, *after_endings})
        self._blocks = {start: BasicBlock(kernel, start, end) for start, end in itertools.pairwise(starts)}
        names = {name for it in instructions for name in (*it.written_registers, *it.read_registers)}
        self.first_registers = {name: np.full(WARP_SIZE, _JUNK).astype(register_type(kernel, name)) for name in names}

    def run(self, warp, runs):
        """Yield each barrier's position, and None after each store. `runs` counts the basic blocks.

        Where lanes diverge, those at the lowest position go first, but lanes that need the others wait for them.
        """
        lanes_at = {0: np.ones(WARP_SIZE, bool)}
        while lanes_at:
            start = min(lanes_at, key=lambda it: (self._blocks[it].needs_all_lanes, it))
            block, lanes = self._blocks[start], lanes_at.pop(start)
            mask = None if np.count_nonzero(lanes) == WARP_SIZE else lanes
            if block.needs_all_lanes and mask is not None:
                raise Fault(f"only some lanes reach a barrier or a collective near {block.instructions[-1].source}")
            runs[block] += 1
            warp.waits += block.waits
            for act, stores in block.actions:
                act(warp, mask)
                if stores:
                    yield None
            if block.ending is None or block.ending.name == "bar":
                if block.ending is not None:
                    yield block.end
                _join(lanes_at, block.end, lanes)
                continue
            leaving = lanes if block.condition is None else lanes & block.condition(warp)
            if block.ending.name == "bra":
                _join(lanes_at, self.kernel.labels[block.ending.operands[0]], leaving)
            _join(lanes_at, block.end, lanes & ~leaving)


def _join(lanes_at, position, lanes):
    if np.count_nonzero(lanes):
        lanes_at[position] = lanes_at[position] | lanes if position in lanes_at else lanes
