"""The keys of all assignments of one part, in batches of bit planes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpukcsp.kernels.interface import BLOCK, Backend, to_numpy
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime.arrays import Bytes, Int64s, parts_needed, rounded_up, starts_of
from gpukcsp.runtime.limits import require_memory
from gpukcsp.scheduling.subproblem import NO_KEY
from gpukcsp.scoring.hidden import Completion
from gpukcsp.scoring.sums import plane_weights, scored_set
from gpukcsp.search.exhaustive.parts import Best, Part

_CPU_BATCH_SECONDS = 2e-3  # long enough to hide Python
_CPU_BATCH_BYTES = 2**22
_LARGEST_CPU_BATCH, _LARGEST_BATCH = 2**18, 2**22


class Leading(NamedTuple):
    """The best keys with their assignments' numbers. Of equal keys the lower number leads."""

    keys: Int64s
    numbers: Int64s

    @staticmethod
    def of(parts: "list[Leading]", keep: int) -> "Leading":
        keys, numbers = (np.concatenate([np.zeros(0, np.int64), *(part[at] for part in parts)]) for at in range(2))
        kept = np.lexsort((numbers, -keys))[:keep]
        return Leading(keys[kept], numbers[kept])

    def cut(self, keep: int) -> int:
        """The key that an assignment of a higher number must beat."""
        return int(self.keys[keep - 1]) if len(self.keys) >= keep else NO_KEY


class Scan:
    """A batch has all values of the inner variables, whose planes are made once, and one value of each outer one."""

    def __init__(self, landscape: Landscape, part: Part, backend: Backend) -> None:
        problem, self._backend = landscape.problem, backend
        self._sizes = problem.sizes[part.variables]
        self._first = starts_of(self._sizes)
        shift = np.zeros(problem.variable_count, np.int32)  # from the problem's literals to the part's
        shift[part.variables] = self._first[:-1] - problem.first_literal[part.variables]
        clauses, sums = problem.clauses.take(part.clauses), problem.sums.take(part.sums)
        clauses = replace(clauses, literals=clauses.literals + shift[problem.variable_of[clauses.literals]])
        sums = replace(sums, literals=sums.literals + shift[problem.variable_of[sums.literals]])
        of_planes = plane_weights(sums, landscape.ranking.sum_prices(problem.sums)[part.sums])
        self._clauses = scored_set(clauses, landscape.weights[part.clauses], sums, of_planes).to(backend.device)
        hidden = problem.hidden
        self._completion = None if hidden is None else Completion(hidden, landscape.weights).to(backend.device)

        self._inner, self._outer, self.batch_size = list[int](), list[int](), 1
        most = self._largest_batch(part, int(self._first[-1]) + len(of_planes))
        for variable in np.argsort(-self._sizes[: len(self._sizes) - problem.hides_last], kind="stable").tolist():
            size = int(self._sizes[variable])
            if not self._inner or size == 1 or self.batch_size * size <= most:
                self._inner.append(variable)
                self.batch_size *= size
            else:
                self._outer.append(variable)
        self.batch_count = math.prod(self._sizes[self._outer].tolist())
        self._planes = torch.from_numpy(self._inner_planes()).to(backend.device)

    def _largest_batch(self, part: Part, planes: int) -> float:
        if self._backend.name != "numba":
            return min(self._backend.batch_size(planes, 0, self._clauses), _LARGEST_BATCH)
        most = min(_CPU_BATCH_SECONDS / part.seconds_each, 8 * _CPU_BATCH_BYTES / (planes + 1), _LARGEST_CPU_BATCH)
        return max(most, 8 * BLOCK)

    def _inner_planes(self) -> Bytes:
        length, stride = rounded_up(self.batch_size, BLOCK), 1
        require_memory((1 + self._backend.threads) * int(self._first[-1]) * length / 8, "enumeration")
        planes = np.zeros((length // BLOCK, self._first[-1], BLOCK // 8), np.uint8)
        for variable in self._inner:
            first, size = self._first[variable], int(self._sizes[variable])
            period = np.arange(size, dtype=np.int32).repeat(stride)
            values = np.tile(period, parts_needed(length, len(period)))[:length].reshape(-1, 1, BLOCK)
            for low in range(0, size, 8):  # more at once would take a multiple of the planes' memory
                own = np.arange(low, min(low + 8, size), dtype=np.int32)
                planes[:, first + own] = np.packbits(values == own[:, None], axis=2, bitorder="little")
            stride *= size
        return planes

    def leading(self, batches: range, keep: int, cut: int) -> Leading:
        """The best of these batches whose keys are above the cut."""
        planes, true = self._planes.clone(), set[int]()
        found, waiting = [], 0
        for batch in batches:
            wanted = set(self._outer_literals(batch))
            for literal in wanted ^ true:
                planes.select(1, literal).fill_(255 * (literal in wanted))
            true = wanted
            if self._completion is not None:
                self._completion.complete(self._backend, planes, self.batch_size)
            keys = self._backend.total(self._clauses, planes, self.batch_size)
            if _highest(keys) > cut:
                places = _leading_places(keys, keep, cut)
                found.append(Leading(to_numpy(keys[places]), to_numpy(places) + batch * self.batch_size))
                waiting += len(places)
            if waiting >= keep:
                found, waiting = [Leading.of(found, keep)], 0
                cut = found[0].cut(keep)
        return Leading.of(found, keep)

    def _outer_literals(self, batch: int) -> list[int]:
        literals = []
        for variable in self._outer:
            batch, value = divmod(batch, int(self._sizes[variable]))
            literals.append(int(self._first[variable]) + value)
        return literals

    def assignments(self, leading: Leading) -> Best:
        """A hidden variable is left at its first value."""
        values, rest = np.zeros((len(leading.keys), len(self._sizes)), np.int32), leading.numbers
        for variable in (*self._inner, *self._outer):
            rest, values[:, variable] = np.divmod(rest, self._sizes[variable])
        return Best(leading.keys, values)


def _highest(keys: Tensor) -> int:
    """On the CPU, NumPy is several times as fast at this."""
    return int(keys.numpy().max() if keys.device.type == "cpu" else keys.max())


def _leading_places(keys: Tensor, keep: int, cut: int) -> Tensor:
    if keep == 1:
        return keys.argmax(dim=0, keepdim=True)
    places = (keys > cut).nonzero()[:, 0]
    if len(places) <= keep:
        return places
    own = keys[places]
    last = own.topk(keep, sorted=False).values.min()  # topk breaks ties as it likes
    return torch.cat([places[own > last], places[own == last][:keep]])
