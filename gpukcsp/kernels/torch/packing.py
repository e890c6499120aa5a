"""The greedy passes of a Packing, in plain torch. Clauses that cannot affect each other are visited together."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpukcsp.kernels.interface import BLOCK, Packing, to_numpy
from gpukcsp.runtime.arrays import Int64s, groups_of

_WAVE_SECONDS = 4e-4  # for the torch calls of both passes


class Wave(NamedTuple):
    """Clauses that share no variable, and whose earlier neighbours are all in earlier waves."""

    coins: Tensor  # [clauses]
    literals: Tensor  # [width·clauses], for a power of two; a shorter clause repeats its last literal
    variables: Tensor


def packing_seconds(lengths: Int64s, variables: int) -> float:
    """About the least that a batch takes, for clauses of these lengths. One of length k meets k²/n of the others."""
    return _WAVE_SECONDS * float(np.minimum(1, np.square(lengths) / max(variables, 1)).sum())


def waves_of(packing: Packing) -> list[Wave]:
    start, variables = to_numpy(packing.start), to_numpy(packing.variables)
    next_wave, wave_of = [0] * (len(packing.first) - 1), []
    for begin, end in itertools.pairwise(start.tolist()):
        own = variables[begin:end].tolist()
        wave_of.append(max(next_wave[u] for u in own))
        for u in own:
            next_wave[u] = wave_of[-1] + 1
    widths = 2 ** np.ceil(np.log2(np.diff(start))).astype(np.int64)
    literals, waves = to_numpy(packing.literals), []
    for _, wave in groups_of(np.array(wave_of, np.int64)):
        for width in np.unique(widths[wave]).tolist():
            members = wave[widths[wave] == width]
            entries = np.minimum(start[members] + np.arange(width)[:, None], start[members + 1] - 1).ravel()
            arrays = (members % packing.coins, literals[entries], variables[entries])
            waves.append(Wave(*(torch.from_numpy(it.astype(np.int64)).to(packing.start.device) for it in arrays)))
    return waves


def packed(packing: Packing, waves: list[Wave], drawn: Tensor) -> Tensor:
    literal_count, variable_count = packing.literal_count, len(packing.first) - 1
    by_literal = drawn.view(torch.int32).transpose(0, 1).flatten(1)  # [literals, words]
    taken = torch.zeros_like(by_literal[:literal_count])
    free = by_literal.new_full((variable_count, by_literal.shape[1]), -1)
    for side in range(2):
        in_this_pass = by_literal[literal_count + side :: 2].contiguous()
        for coins, literals, variables in waves:
            own_taken, own_free = taken.index_select(0, literals), free.index_select(0, variables)
            agrees = own_taken | own_free
            while len(agrees) > len(coins):
                agrees = torch.bitwise_and(*agrees.chunk(2))
            takes = (agrees & in_this_pass.index_select(0, coins)).repeat(len(literals) // len(coins), 1)
            taken.index_copy_(0, literals, own_taken | takes)
            free.index_copy_(0, variables, own_free & ~takes)
    taken |= by_literal[:literal_count] & free.repeat_interleave(packing.first.diff(), dim=0, output_size=literal_count)
    return taken.unflatten(1, (len(drawn), BLOCK // 32)).transpose(0, 1).contiguous().view(torch.uint8)
