"""Loads, stores, atomics and asynchronous copies."""

import numpy as np

from gpu_simulator.memory import ADD, READ, SPACING_BITS, WRITE, Fault
from gpu_simulator.ptx import elements
from gpu_simulator.warp import LANE, TYPES, WARP_SIZE, reader, require_known, unsigned, writer


def address_reader(kernel, operand, is_global):
    base, _, offset = (it.strip() for it in operand.strip("[]").partition("+"))
    read, step = reader(kernel, base, TYPES["s64" if is_global else "s32"]), np.int64(offset or "0")
    return lambda warp: read(warp) + step


def _region(warp, addresses, is_global, source):
    block = warp.block
    if not is_global:
        return block.shared
    region = block.tensors.get((int(addresses[0]) + 2 ** (SPACING_BITS - 1)) >> SPACING_BITS)
    if region is None:
        raise Fault(f"out of bounds at {source}: {int(addresses[0]):#x} is in no tensor")
    return region


def read_bytes(warp, addresses, size, is_global, source):
    """Return [lanes, size]."""
    data = np.empty((len(addresses), size), np.uint8)
    _region(warp, addresses, is_global, source).access(READ, warp, addresses, data, source)
    return data


def write_bytes(warp, addresses, data, is_global, source):
    _region(warp, addresses, is_global, source).access(WRITE, warp, addresses, data, source)


def _active_lanes(mask):
    return LANE if mask is None else mask.nonzero()[0]


def load(kernel, instruction):
    require_known(instruction, "param global shared shared::cta nc v2 v4")
    dtype, is_global = TYPES[instruction.modifiers[-1]], "global" in instruction.modifiers
    writes = [writer(kernel, it) for it in elements(instruction.operands[0])]
    if "param" in instruction.modifiers:
        name = instruction.operands[1].strip("[]")
        return lambda warp, mask: writes[0](warp, mask, np.full(WARP_SIZE, warp.block.parameters[name]).astype(dtype))
    address, size = address_reader(kernel, instruction.operands[1], is_global), dtype.itemsize * len(writes)

    def act(warp, mask):
        lanes, values = _active_lanes(mask), np.zeros((len(writes), WARP_SIZE), dtype)
        values[:, lanes] = read_bytes(warp, address(warp)[lanes], size, is_global, instruction.source).view(dtype).T
        for write, value in zip(writes, values, strict=True):
            write(warp, mask, value)

    return act


def store(kernel, instruction):
    require_known(instruction, "global shared shared::cta v2 v4")
    dtype, is_global = unsigned(TYPES[instruction.modifiers[-1]]), "global" in instruction.modifiers
    address = address_reader(kernel, instruction.operands[0], is_global)
    reads = [reader(kernel, it, dtype) for it in elements(instruction.operands[1])]

    def act(warp, mask):
        lanes, data = _active_lanes(mask), np.array([read(warp) for read in reads]).T
        write_bytes(warp, address(warp)[lanes], data.take(lanes, axis=0).view(np.uint8), is_global, instruction.source)

    return act


def atomic(kernel, instruction):
    require_known(instruction, "global gpu relaxed acq_rel add")
    target, where, amount = instruction.operands
    write, address = writer(kernel, target), address_reader(kernel, where, is_global=True)
    read = reader(kernel, amount, TYPES[instruction.modifiers[-1]])

    def act(warp, mask):
        lanes, values = _active_lanes(mask), read(warp).copy()
        addresses, amounts = address(warp)[lanes], values[lanes]
        region = _region(warp, addresses, True, instruction.source)
        region.access(ADD, warp, addresses, amounts[:, None].view(np.uint8), instruction.source)
        words = region.data.view(values.dtype)
        for lane, at, added in zip(lanes, (addresses - region.base) // values.itemsize, amounts, strict=True):
            values[lane] = words[at]
            words[at] += added
        write(warp, mask, values)

    return act


def asynchronous_copy(kernel, instruction):
    """The target holds junk from the start of a copy until it is waited for."""
    operands, source = instruction.operands, instruction.source
    if instruction.modifiers == ("async", "commit_group"):
        return lambda warp, mask: warp.pending_copies.append([])
    if instruction.modifiers == ("async", "wait_group"):
        return lambda warp, mask: _finish_copies(warp, groups_left=int(operands[0]))
    require_known(instruction, "async ca cg shared global")
    target = address_reader(kernel, operands[0], is_global=False)
    origin = address_reader(kernel, operands[1], is_global=True)
    size, bytes_to_read = int(operands[2], 0), reader(kernel, operands[-1], TYPES["u32"])

    def act(warp, mask):
        lanes = _active_lanes(mask)
        targets, sizes, data = target(warp)[lanes], bytes_to_read(warp)[lanes], np.zeros((len(lanes), size), np.uint8)
        if (sizes % size).any():
            raise NotImplementedError("a partial cp.async")
        if sizes.any():
            data[sizes > 0] = read_bytes(warp, origin(warp)[lanes][sizes > 0], size, True, source)
        write_bytes(warp, targets, ~data, False, source)
        warp.pending_copies[-1].append((targets, data, source))

    return act


def _finish_copies(warp, groups_left):
    while len(warp.pending_copies) > groups_left + 1:
        for targets, data, source in warp.pending_copies.pop(0):
            write_bytes(warp, targets, data, False, source)
