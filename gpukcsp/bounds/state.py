"""What the provers share: the network, its best shift so far, and how the run stands."""

import math
from collections.abc import Callable, Generator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpukcsp.bounds.check import Checked, check
from gpukcsp.bounds.messages.passing import Passing
from gpukcsp.bounds.shift import Proof, Shift, no_shift
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.layouts.network import Network
from gpukcsp.layouts.network_builder import Costs, network_of
from gpukcsp.problem.numbers import Number
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.runtime.budget import Budget, clock

Prover = Generator[Proof, None, None]
Standing = Callable[[], tuple[Number | None, Number]]  # the best gain without violations, and the bound on it


class Regrets(NamedTuple):
    """An assignment without violations loses at least `least_loss` plus the regret of any one of its literals."""

    least_loss: int
    of_literals: Int64s


class ProverState:
    def __init__(self, landscape: Landscape, seed: int, standing: Standing) -> None:
        self.standing = standing
        self.landscape, self.random = landscape, np.random.default_rng(seed)
        self.best_loss = math.inf  # of any known assignment without violations, roughly
        self.proven_loss = 0.0  # by anyone, roughly
        self.budget = Budget()
        self.seconds_left = math.inf  # for all the provers
        self._most_seconds = 0.0  # that the provers have had left
        self._step_deadline = math.inf
        self.regrets: Regrets | None = None  # replaced whole, so that any thread may read it
        self.decoded: Int32s | None = None  # from the same shift

    @cached_property
    def cases(self) -> Costs:
        return Costs(self.landscape)

    @cached_property
    def network(self) -> Network:
        return network_of(self.cases)

    @cached_property
    def passing(self) -> Passing:
        return Passing(self.network)

    @cached_property
    def unshifted(self) -> Checked:
        return check(self.network, no_shift(self.network))

    @cached_property
    def shifted(self) -> Checked:
        """By the best shift so far."""
        return self.unshifted

    @property
    def affords_network(self) -> bool:
        """Laying it out cannot be interrupted."""
        problem = self.landscape.problem
        seconds = costs.first_shift_seconds(len(problem.clauses.literals), problem.constraint_count)
        return "network" in vars(self) or seconds < self.seconds_left

    def catch_up(self, budget: Budget, seconds: float) -> None:
        gain, gain_bound = self.standing()
        self.budget, self.seconds_left = budget, min(seconds, budget.remaining())
        self._most_seconds = max(self._most_seconds, self.seconds_left)
        self._step_deadline = clock.now() + costs.LONGEST_STEP_SHARE * self._most_seconds if budget.timed else math.inf
        self.proven_loss = max(self.proven_loss, self.cases.loss_of_gain(gain_bound))
        if gain is not None:
            self.best_loss = min(self.best_loss, self.cases.loss_of_gain(gain))

    def step_is_in_time(self) -> bool:
        """Under a deadline, a child that overruns its slice must not keep the other provers and polish waiting."""
        return clock.now() <= self._step_deadline

    @property
    def is_settled(self) -> bool:
        """Whether the bound has met a known assignment, or has shown that none is without violations."""
        return self.best_loss - self.proven_loss < self.cases.grain or self.proven_loss > self.cases.worst_loss

    def propose(self, shift: Shift) -> Generator[Proof, None, Checked]:
        """Check a shift. If it is the best so far, note its regrets and decode it."""
        checked = check(self.network, shift)
        is_best = checked.least_loss >= self.shifted.least_loss
        if is_best:
            self.shifted, self.proven_loss = checked, max(self.proven_loss, checked.least_loss)
        yield Proof(costs.check_seconds(self.network.entries), checked.least_loss)
        if is_best:
            self.regrets = Regrets(checked.least_loss, self.passing.regrets(checked))
            self.decoded = self.passing.decoded(checked)
            yield Proof(costs.survey_seconds(self.passing.pass_seconds), None, self.decoded)
        return checked

    @property
    def telling_gain(self) -> float:
        """A smaller rise in the bound is not worth doubling a prover's time for."""
        return costs.TELLING_SHARE * min(self.best_loss - self.proven_loss, self.proven_loss)
