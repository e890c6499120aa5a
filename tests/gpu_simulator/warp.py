"""A warp's registers, and the reading and writing of operands.

An instruction is decoded once into an action, `act(warp, mask)`. The mask has the active lanes, or is None for all.
A register is an array of 32 unsigned numbers or truth values, which is replaced and never changed in place.
"""

from dataclasses import dataclass, field

import numpy as np

from gpu_simulator.memory import Region

WARP_SIZE = 32
LANE = np.arange(WARP_SIZE)
TYPES = {"pred": np.dtype(bool), "f16": np.dtype("f2"), "f32": np.dtype("f4"), "f64": np.dtype("f8")} | {
    f"{letter}{8 * size}": np.dtype(f"{kind}{size}") for letter, kind in ("bu", "uu", "si") for size in (1, 2, 4, 8)
}


@dataclass
class Block:
    tensors: dict[int, Region]  # by the high bits of their addresses
    shared: Region
    parameters: dict[str, int]
    first_phase: int
    phase: int


@dataclass
class Warp:
    block: Block
    number: int
    registers: dict[str, np.ndarray]
    pending_copies: list[list] = field(default_factory=lambda: [[]])  # asynchronous ones, by group
    waits: int = 0  # for global loads, one after another


def unsigned(dtype):
    return dtype if dtype.kind == "b" else np.dtype(f"u{dtype.itemsize}")


def require_known(instruction, modifiers):
    """Refuse a modifier that is neither a type nor one of these, since it might change the meaning."""
    if any(it not in TYPES and it not in modifiers.split() for it in instruction.modifiers):
        raise NotImplementedError(instruction.opcode)


def register_type(kernel, name):
    return unsigned(TYPES[kernel.register_types.get(name.rstrip("0123456789"), "b32")])


def _constant(text, dtype):
    text = "0" if text.startswith(("global_smem", "__")) else text.rstrip("U")
    number = int(text[2:], 16) if text[:2] in ("0f", "0d") else int(text, 0)
    return np.full(WARP_SIZE, number % 2**64, np.uint64).astype(unsigned(dtype)).view(dtype)


def reader(kernel, operand, dtype):
    """Return `read(warp)`. A register that is wider than the type gives its low bits."""
    if operand.startswith("!"):
        plain = reader(kernel, operand[1:], dtype)
        return lambda warp: ~plain(warp)
    if not operand.startswith("%"):
        constant = _constant(operand, dtype)
        return lambda warp: constant
    own = register_type(kernel, operand)
    if own == dtype:
        return lambda warp: warp.registers[operand]
    if own.itemsize == dtype.itemsize:
        return lambda warp: warp.registers[operand].view(dtype)
    return lambda warp: warp.registers[operand].astype(dtype)


def writer(kernel, operand):
    """Return `write(warp, mask, value)`. A register that is wider than the value extends it, by its sign if any."""
    own = register_type(kernel, operand)
    size = own.itemsize

    def write(warp, mask, value):
        if value.dtype is not own:
            value = value.view(own) if value.itemsize == size else value.astype(own)
        warp.registers[operand] = value if mask is None else np.where(mask, value, warp.registers[operand])

    return write
