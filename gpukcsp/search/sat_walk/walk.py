"""CaDiCaL mends one soft clause at a time. It holds the GIL, so this runs in a child process, and needs only NumPy.

The other soft clauses that hold are assumed, and every decision follows the present answer. Where that is refuted, one
of the clauses to blame is given up, while the loss stays below a random allowance.
"""

import itertools
import random
from collections.abc import Callable

import numpy as np
from pysat.solvers import Solver

from gpukcsp.layouts.cnf import Encoding
from gpukcsp.layouts.network import Network
from gpukcsp.runtime.arrays import Int32s, starts_of
from gpukcsp.runtime.sat import CORE_SLICE_CONFLICTS, sat_seconds
from gpukcsp.search.sat_walk.messages import WalkReport

_TEMPERATURE = 0.22  # of the median loss
_KICK, _KICK_CHANCE = 20, 0.002  # a rare hot move leaves a deep basin
_MOST_GIVEN_UP = 10
_MOST_CORES = 200  # that are kept for each soft clause
_FIRST_CONFLICTS, _MOST_CONFLICTS = 6, 3000  # for one call
_PATIENCE = 150  # undecided calls in a row, after which each gets twice the conflicts
WALK_SLICE_SECONDS = 0.015  # the SAT solver's turn as an engine


def walk_seconds(steps: int, passed_literals: int) -> float:
    """The Python around a SAT solver."""
    return 2e-5 * steps + 8e-8 * passed_literals


def hopeful_solver() -> Solver:
    """CaDiCaL, set to look for a model more than for a refutation."""
    solver = Solver(name="cadical195")
    solver.configure({"stabilizeonly": 1, "inprocessing": 0})
    return solver


class _Walk:
    def __init__(self, network: Network, seed: int) -> None:
        formula = Encoding(network, only_hard=False)
        count, soft = formula.top, [clause for clause, _ in formula.soft]
        self._random, self._solver, self._count = random.Random(seed), hopeful_solver(), count
        self._solver.append_formula(formula.hard)
        selectors, fresh = [], itertools.count(count + 1)
        for clause in soft:
            selectors.append(clause[0] if len(clause) == 1 else next(fresh))
            if len(clause) > 1:
                self._solver.add_clause([*clause, -selectors[-1]])
        self._selectors, self._losses = selectors, np.array([cost for _, cost in formula.soft], float)
        self._soft_start = starts_of(np.array([len(clause) for clause in soft]))[:-1]
        self._soft_literals = np.fromiter(itertools.chain.from_iterable(soft), np.int32)
        self._temperature, self._steps = _TEMPERATURE * float(np.median(self._losses)), 0
        self._loss_list: list[float] = self._losses.tolist()
        self._cores: list[list[frozenset[int]]] = [[] for _ in selectors]  # per soft clause: others that rule it out
        self._conflicts, self._undecided, self._calls, self._models = _FIRST_CONFLICTS, 0, 0, 0
        self._values: Int32s = np.full(count, -1, np.int32)  # no phase is forced until there is a model
        self.best_loss, self.is_feasible = np.inf, False
        self.news: Int32s | None = None

    def move_to(self, values: Int32s) -> None:
        changed = np.flatnonzero(values != self._values)
        self._solver.set_phases(((changed + 1) * (2 * values[changed] - 1)).tolist())
        true = values[np.abs(self._soft_literals) - 1] == (self._soft_literals > 0)
        holds = np.logical_or.reduceat(true, self._soft_start)
        self._values, self.loss = values, float(self._losses[~holds].sum())
        self._holding, self._broken = set(np.flatnonzero(holds).tolist()), np.flatnonzero(~holds).tolist()
        self._summed_losses = np.cumsum(self._losses[~holds]).tolist()

    @property
    def seconds(self) -> float:
        counts = self._solver.accum_stats()
        return sat_seconds(self._calls, counts["conflicts"], counts["propagations"]) + walk_seconds(
            self._steps, self._models * self._count + self._calls * len(self._selectors)
        )

    def _solve(self, assumed: list[int], conflicts: int) -> bool | None:
        self._calls += 1
        self._solver.conf_budget(conflicts)
        satisfiable = self._solver.solve_limited([self._selectors[at] for at in assumed])
        if satisfiable:
            true, values = np.array(self._solver.get_model()[: self._count]) > 0, np.maximum(self._values, 0)
            values[: len(true)] = true
            self.move_to(values)
            self._models, self.is_feasible = self._models + 1, True
            if self.loss < self.best_loss:
                self.best_loss, self.news = self.loss, values
        return satisfiable

    def step(self) -> bool:
        """Returns whether there is anything left to try."""
        if not self.is_feasible:
            return self._solve([], CORE_SLICE_CONFLICTS) is not False
        if not self._broken:
            return False
        satisfiable, self._steps = self._mend(), self._steps + 1
        self._undecided = 0 if satisfiable else self._undecided + (satisfiable is None)
        if self._undecided >= _PATIENCE:
            self._conflicts, self._undecided = min(2 * self._conflicts, _MOST_CONFLICTS), 0
        return True

    def _mend(self) -> bool | None:
        draw, losses, kept = self._random.expovariate, self._loss_list, set(self._holding)
        (mended,) = self._random.choices(self._broken, cum_weights=self._summed_losses)
        heat = _KICK if self._random.random() < _KICK_CHANCE else 1
        allowance = losses[mended] + heat * self._temperature * draw(1)
        for _ in range(_MOST_GIVEN_UP):
            core = next((known for known in reversed(self._cores[mended]) if known <= kept), None)
            if core is None:
                satisfiable = self._solve([mended, *self._random.sample(sorted(kept), len(kept))], self._conflicts)
                if satisfiable is not False:
                    return satisfiable
                core = self._note_core(mended, kept)
            blamed = [at for at in sorted(core) if losses[at] <= allowance]
            if not blamed:
                break
            given_up = min(blamed, key=lambda at: losses[at] * draw(1))
            kept.remove(given_up)
            allowance -= losses[given_up]
        return False

    def _note_core(self, mended: int, kept: set[int]) -> frozenset[int]:
        """Most refutations come up again and again."""
        selectors = set(self._solver.get_core() or ())
        core = frozenset(at for at in kept if self._selectors[at] in selectors)
        for member in (mended, *core):
            self._cores[member].append(core - {member} | {mended} - {member})
            del self._cores[member][:-_MOST_CORES]
        return core


def walk(network: Network, seed: int, report: Callable[[WalkReport], Int32s | None]) -> None:
    """The reply to a report may be a better assignment without violations, to go on from."""
    own, reported, goes_on = _Walk(network, seed), 0.0, True
    while True:
        seconds, news, own.news = own.seconds - reported, own.news, None
        better, reported = report(WalkReport(seconds, news)), reported + seconds
        if not goes_on:
            return
        if better is not None:
            own.move_to(better)
            own.best_loss, own.is_feasible = own.loss, True
        while goes_on and own.seconds < reported + WALK_SLICE_SECONDS:
            goes_on = own.step()
