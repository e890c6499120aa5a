"""The greedy scheme: leave each variable free with probability 1/k, then give the free ones their best values."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from gpukcsp.kernels.interface import Backend, Rule, register_arrays
from gpukcsp.kernels.pairing import drawn_count
from gpukcsp.kernels.planes import pack, values_of
from gpukcsp.rounding.draws import Setting
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import starts_of


@dataclass(frozen=True, eq=False)
class Greedy:
    setting: Setting

    def module(self) -> "GreedyRule":
        return GreedyRule(self.setting)

    def ratio(self) -> float:
        """The share of OPT that is reached in expectation: d·(1 − 1/k)^(k−1)/dᵏ, which is above d/(e·dᵏ).

        A clause of the optimum is left with one free variable and its other literals true at least that often, and
        the best value for a free variable earns no less than the optimum's value for it.
        """
        k, d = self.setting.arity, self.setting.problem.largest_domain
        lengths = np.unique(self.setting.reduction.clauses.lengths).tolist() or [1]
        return min(s / k * math.pow((1 - 1 / k) / d, s - 1) for s in lengths)


class GreedyRule(nn.Module):
    """A free variable's value is judged on the reduced clauses in which it is the only free one."""

    first_literal: Tensor
    first_position: Tensor
    variable_of: Tensor
    literals: Tensor
    owners: Tensor
    weights: Tensor

    def __init__(self, setting: Setting) -> None:
        super().__init__()
        problem, reduction = setting.problem, setting.reduction
        sizes, free_chance = problem.sizes, np.full(problem.variable_count, 1 / setting.arity)
        # One extra position for each variable stands for "free".
        # The uniform draws keep this name, which is a key of the state_dict.
        self.lots = Rule(sizes + 1, np.arange(len(sizes) + problem.literal_count), sizes, sizes, free_chance)
        unit = reduction.weights.sum() / 2**60 or 1.0  # integers, so that every device breaks ties alike
        register_arrays(
            self,
            first_literal=problem.first_literal,
            first_position=starts_of(sizes + 1),
            variable_of=problem.variable_of.astype(np.int64),
            literals=reduction.clauses.literals.astype(np.int64),
            owners=reduction.clauses.owners().astype(np.int64),
            weights=np.ceil(reduction.weights / 2.0 ** math.ceil(math.log2(unit))).astype(np.int64),
        )

    def draw(self, backend: Backend, seed: int, samples: Tensor, paired: bool) -> Tensor:
        planes = backend.draw(self.lots, seed, samples, paired)
        values = values_of(planes, drawn_count(samples, paired), self.first_position)
        step = max(1, costs.TORCH_CHUNK_ENTRIES // (len(self.literals) + len(self.variable_of) + 1))
        completed = torch.cat([self._completed(part) for part in values.split(step, dim=1)], dim=1)
        return pack(completed, len(self.variable_of))

    def _completed(self, values: Tensor) -> Tensor:
        """The true literal of each variable, [variables, samples]."""
        literal = torch.arange(len(self.variable_of), device=values.device)[:, None]
        drawn = self.first_literal[:-1, None] + values
        free = drawn == self.first_literal[1:, None]
        obstacle = torch.where(free[self.variable_of], 1, 2 * (drawn[self.variable_of] != literal)).to(torch.int32)
        obstacles = obstacle.new_zeros(len(self.weights), values.shape[1])
        obstacles.index_add_(0, self.owners, obstacle[self.literals])
        within_reach = (obstacles == 1) * self.weights[:, None]
        gains = torch.zeros_like(obstacle, dtype=torch.int64).index_add_(0, self.literals, within_reach[self.owners])
        return torch.where(free, self._first_best(gains, literal), drawn)

    def _first_best(self, gains: Tensor, literal: Tensor) -> Tensor:
        """Each variable's first literal of highest gain, compared in 31-bit parts: macOS 14 cannot reduce int64."""
        owner = self.variable_of[:, None].expand_as(gains)
        leading = torch.ones_like(gains, dtype=torch.bool)
        for part in (gains >> 31, gains & (2**31 - 1), len(literal) - literal):
            contending = torch.where(leading, part, 0).to(torch.int32)
            highest = contending.new_zeros(len(self.first_literal) - 1, gains.shape[1])
            highest.scatter_reduce_(0, owner, contending, "amax")
            leading = leading & (contending == highest[self.variable_of])
        return len(literal) - highest.to(torch.int64)
