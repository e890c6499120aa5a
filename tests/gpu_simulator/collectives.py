"""Instructions that a whole warp does together."""

import numba
import numpy as np

from gpu_simulator.ptx import elements
from gpu_simulator.transfers import address_reader, read_bytes, write_bytes
from gpu_simulator.warp import LANE, TYPES, WARP_SIZE, reader, require_known, writer

_U32 = TYPES["u32"]
_REDUCTIONS = {"add": np.add, "max": np.maximum, "min": np.minimum, "or": np.bitwise_or, "and": np.bitwise_and}
_NUMBERS_IN_WORDS = {
    "s8": lambda words: words.view(np.int8),
    "bf16": lambda words: (words.view(np.uint16).astype(np.uint32) << 16).view(np.float32),
    "tf32": lambda words: (words & 0xFFFFE000).view(np.float32),
}


def shuffle(kernel, instruction):
    require_known(instruction, "sync bfly idx")
    target, source, lane, clamp, _ = instruction.operands
    if int(clamp, 0) != WARP_SIZE - 1:
        raise NotImplementedError("a shuffle within part of a warp")
    write, read, which = writer(kernel, target), reader(kernel, source, _U32), reader(kernel, lane, _U32)
    origin = LANE * ("bfly" in instruction.modifiers)
    return lambda warp, mask: write(warp, mask, read(warp)[origin ^ (which(warp) % WARP_SIZE)])


def reduction(kernel, instruction):
    _, operation, kind = instruction.modifiers
    target, source, members = instruction.operands
    write, read, lanes = writer(kernel, target), reader(kernel, source, TYPES[kind]), reader(kernel, members, _U32)

    def act(warp, mask):
        if (lanes(warp) != 0xFFFFFFFF).any():
            raise NotImplementedError("a reduction over part of a warp")
        write(warp, mask, np.full(WARP_SIZE, _REDUCTIONS[operation].reduce(read(warp), dtype=TYPES[kind])))

    return act


def load_matrices(kernel, instruction):
    require_known(instruction, "sync aligned m8n8 x1 x2 x4 trans shared")
    writes = [writer(kernel, it) for it in elements(instruction.operands[0])]
    address = address_reader(kernel, instruction.operands[1], is_global=False)

    def act(warp, mask):
        rows = read_bytes(warp, address(warp)[: 8 * len(writes)], 16, False, instruction.source)
        for write, matrix in zip(writes, rows.view(np.uint16).reshape(-1, 8, 8), strict=True):
            write(warp, mask, (matrix.T if "trans" in instruction.modifiers else matrix).flatten().view(np.uint32))

    return act


def store_matrices(kernel, instruction):
    require_known(instruction, "sync aligned m8n8 x1 x2 x4 trans shared")
    reads = [reader(kernel, it, _U32) for it in elements(instruction.operands[1])]
    address = address_reader(kernel, instruction.operands[0], is_global=False)

    def act(warp, mask):
        matrices = np.array([read(warp) for read in reads]).view(np.uint16).reshape(-1, 8, 8)
        rows = (matrices.transpose(0, 2, 1) if "trans" in instruction.modifiers else matrices).copy().reshape(-1, 8)
        write_bytes(warp, address(warp)[: len(rows)], rows.view(np.uint8), False, instruction.source)

    return act


@numba.njit(cache=True)
def _multiply_and_add(factors, addends):
    """Lane 4g + t holds row g of A and column g of B, at place t of each stretch of the depth.

    factors: [registers, lanes · numbers in a word]. A has two registers for each stretch, and then B has one.
    """
    stretches, depth, sums = len(factors) // 3, factors.shape[1] // 8, addends.astype(np.float64)
    for register in range(4):
        for lane in range(WARP_SIZE):
            row, column = lane // 4, 2 * (lane % 4) + register % 2
            for stretch in range(stretches):
                a, b = factors[2 * stretch + register // 2], factors[2 * stretches + stretch]
                for at in range(depth):
                    sums[register, lane] += np.float64(a[row * depth + at]) * b[column * depth + at]
    return sums


def matrix_product(kernel, instruction):
    require_known(instruction, "sync aligned m16n8k8 m16n8k16 m16n8k32 row col satfinite bf16 tf32")
    dtype, numbers = TYPES[instruction.modifiers[-1]], _NUMBERS_IN_WORDS[instruction.modifiers[-2]]
    targets, *sources = (elements(it) for it in instruction.operands)
    writes = [writer(kernel, it) for it in targets]
    reads = [reader(kernel, it, _U32) for source in sources for it in source]

    def act(warp, mask):
        words = np.array([read(warp) for read in reads])
        sums = _multiply_and_add(numbers(words[:-4]), words[-4:].view(dtype))
        if dtype.kind == "i":
            sums = sums.clip(-(2**31), 2**31 - 1) if "satfinite" in instruction.modifiers else sums.astype(np.int64)
        for write, value in zip(writes, sums.astype(dtype).view(np.uint32), strict=True):
            write(warp, mask, value)

    return act
