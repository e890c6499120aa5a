"""Memory that checks bounds and alignment, and finds races by remembering who last touched each element.

Time is counted in phases. The phase rises at each barrier and from one block to the next, and 0 means never. Two
accesses are ordered only if one warp made both, or if one block made them in different phases.
"""

from typing import NamedTuple

import numba
import numpy as np

SPACING_BITS = 44  # between the addresses of tensors, so that a stray one still shows which tensor was meant
SECTOR_BYTES = 32
READ, WRITE, ADD = range(3)
_SEVERAL_WARPS = -1
_HISTORY = np.dtype(  # of one element
    [(name, np.int32) for name in ("write_phase", "read_phase", "first_read_phase")]
    + [(name, np.int8) for name in ("writer", "reader", "was_atomic")],
    align=True,
)
# An access returns what it found as bits, in this order. Each race has a bit for warps and then one for blocks.
_FINDINGS = (
    "out of bounds",
    "misaligned",
    "read of undefined bytes",
    "lanes write different values to one place",
    *(
        f"{race}, between {parties}"
        for race in ("read after write", "write after read", "write after write")
        for parties in ("warps", "blocks")
    ),
)
_OUT_OF_BOUNDS, _MISALIGNED, _UNDEFINED, _LANES_DIFFER = 1, 2, 4, 8
_READ_AFTER_WRITE, _WRITE_AFTER_READ, _WRITE_AFTER_WRITE = 16, 64, 256


class Fault(Exception):
    """What a GPU would trap, hang on, or silently get wrong."""


class Race(NamedTuple):
    kind: str
    region: str
    source: str  # of the later access


@numba.njit(cache=True)
def _race(bit, earlier_phase, earlier_warp, warp, phase, first_phase):
    """Return the race's bit if nothing orders the earlier access before this one, and else 0."""
    if 0 < earlier_phase < first_phase:
        return 2 * bit
    return bit if earlier_phase == phase and earlier_warp != warp else 0


@numba.njit(cache=True)
def _book(kind, cell, changes, warp, phase, first_phase):
    """Add an access to an element's history, and return its races."""
    if kind == READ:
        read_by_others = cell.read_phase == phase and cell.reader != warp
        cell.reader, cell.read_phase = _SEVERAL_WARPS if read_by_others else warp, phase
        cell.first_read_phase = cell.first_read_phase or phase
        return _race(_READ_AFTER_WRITE, cell.write_phase, cell.writer, warp, phase, first_phase)
    read_phase = cell.first_read_phase if cell.first_read_phase < first_phase else cell.read_phase
    found = _race(_WRITE_AFTER_READ, read_phase, cell.reader, warp, phase, first_phase)
    # Triton lets several threads hold one element and store it together, so only a different value is a race.
    if not cell.was_atomic if kind == ADD else changes:
        found |= _race(_WRITE_AFTER_WRITE, cell.write_phase, cell.writer, warp, phase, first_phase)
    cell.write_phase, cell.writer, cell.was_atomic = phase, warp, kind == ADD
    return found


@numba.njit(cache=True)
def _access(kind, data, history, base, starts_undefined, addresses, values, warp, phase, first_phase):
    """Return what was found, and the number of sectors that were touched."""
    size, element_size, found, sectors = values.shape[1], len(data) // max(1, len(history)), 0, 0
    for lane, address in enumerate(addresses):
        first = address - base
        if first < 0 or first + size > len(data):
            return _OUT_OF_BOUNDS, 0
        if address % size:
            return _MISALIGNED, 0
        is_new_sector = True
        for earlier in addresses[:lane]:
            is_new_sector &= earlier // SECTOR_BYTES != address // SECTOR_BYTES
        sectors += is_new_sector
        for at in range(0, size, element_size):
            cell, changes = history[(first + at) // element_size], False
            for byte in range(at, min(at + element_size, size)):
                changes |= data[first + byte] != values[lane, byte]
            if kind == READ and starts_undefined and not cell.write_phase:
                found |= _UNDEFINED
            races = _book(kind, cell, changes, warp, phase, first_phase)
            found |= races
            for byte in range(at, min(at + element_size, size)):
                if kind == READ:  # one that races gives junk, as it might on a GPU
                    values[lane, byte] = data[first + byte] ^ (0xA5 if races else 0)
                elif kind == WRITE:
                    data[first + byte] = values[lane, byte]
    if kind == WRITE:
        for lane, address in enumerate(addresses):
            for byte in range(size):
                if data[address - base + byte] != values[lane, byte]:
                    found |= _LANES_DIFFER
    return found, sectors


class Region:
    """The bytes of one tensor, or of one block's shared memory. The races that are found go to `races`."""

    def __init__(self, name, data, base, element_size, races, starts_undefined=False):
        self.name, self.data, self.base, self.sectors = name, data, base, 0
        self._races, self._starts_undefined = races, starts_undefined
        self._history = np.zeros(len(data) // element_size, _HISTORY)

    def access(self, kind, warp, addresses, values, source):
        """READ into the bytes `values` [lanes, size], or WRITE them. ADD is only checked, and changes nothing."""
        memory = (self.data, self._history, self.base, self._starts_undefined)
        time = (warp.number, warp.block.phase, warp.block.first_phase)
        found, sectors = _access(kind, *memory, addresses, values, *time)
        self.sectors += sectors
        if not found:
            return
        findings = [it for bit, it in enumerate(_FINDINGS) if found >> bit & 1]
        if found & (_OUT_OF_BOUNDS | _MISALIGNED):
            span = f"bytes {addresses.min() - self.base} to {addresses.max() - self.base + values.shape[1]}"
            raise Fault(f"{findings[0]} at {source}: {span} of {self.name}, which has {len(self.data)}")
        self._races.update(Race(it, self.name, source) for it in findings)
