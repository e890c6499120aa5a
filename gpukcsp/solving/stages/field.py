"""What polish searches: the whole frame, or the values in it that could still beat the best answer."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from gpukcsp.bounds.pruning import promising_literals
from gpukcsp.errors import Warn
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.numbers import Number
from gpukcsp.problem.ranking import rank
from gpukcsp.problem.restriction import Restriction
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Int32s, Integers
from gpukcsp.runtime.limits import surviving_lack_of_memory
from gpukcsp.scheduling.task import Found
from gpukcsp.search.polish import Aside, Listener
from gpukcsp.solving.stages.frame import Frame
from gpukcsp.solving.stages.proving import Provers
from gpukcsp.solving.stages.scoring import score_by_key


class Field:
    def __init__(self, frame: Frame, may_prune: bool, provers: Provers) -> None:
        self.landscape = self._whole = frame.landscape
        self.narrower: Field | None = None  # once it is set, the search here is over
        self._frame, self._may_prune, self._provers, self._incumbent = frame, may_prune, provers, frame.incumbent
        self._restriction: Restriction | None = None
        self._outside_bound: Number | None = None  # on the gain of the assignments that were pruned
        self._heard: Found | None = None  # the provers' best, when it was last passed on
        self._best: Found | None = None  # in the frame's terms
        self._pruned_with: tuple[object, object] = (None, None)

    def starts(self, roundings: Sequence[Integers]) -> list[Int32s]:
        """Best first. The roundings are in the frame's terms."""
        known = [self._frame.narrowed(values) for _, values in self._incumbent.ranked(costs.STARTS)]
        known += [self._best.values] if self._best else []
        narrowed = (self._narrowed(values) for values in (*known, *roundings))
        return list({values.tobytes(): values for values in narrowed if values is not None}.values())

    def listener(self, done: Callable[[], bool], warn: Warn) -> Listener:
        def after_round(seconds: float) -> Aside:
            aside = Aside(self._provers.after_round(seconds), self._news(), self._incumbent.infeasible)
            if self._may_prune:
                with surviving_lack_of_memory("pruning", warn):
                    self._may_prune = False  # for good, if memory runs out
                    self.narrower = self._pruned()
                    self._may_prune = True
            return aside

        return Listener(
            lambda: done() or self.narrower is not None, self._on_found, self._on_ceiling, warn, after_round
        )

    def _narrowed(self, values: Integers) -> Int32s | None:
        return values.astype(np.int32) if self._restriction is None else self._restriction.narrowed(values)

    def _on_found(self, found: Found) -> None:
        score = score_by_key(self.landscape.problem, self.landscape.ranking, found.values, found.key)
        self._frame.offer(self._restriction.widened(found.values) if self._restriction else found.values, score)

    def _on_ceiling(self, key: int) -> None:
        bounds = [self.landscape.ranking.gain_bound(key), self._outside_bound]
        self._frame.tighten(max((bound for bound in bounds if bound is not None), default=None), "search")

    def _news(self) -> Found | None:
        found = self._provers.panel.best
        if found is None or found is self._heard:
            return None
        self._heard, values = found, self._narrowed(found.values)
        return None if values is None else Found(self.landscape.key(values), values)

    def _pruned(self) -> "Field | None":
        """The field of the promising values, if it is much smaller than this one."""
        desk = self._provers.panel.desk
        if desk.regrets is None or self._incumbent.standing()[0] is None:
            return None
        if self._pruned_with[0] is desk.regrets and self._pruned_with[1] is self._incumbent.best:
            return None
        self._pruned_with = (desk.regrets, self._incumbent.best)
        best = self._frame.best()
        alive = promising_literals(desk, best)
        if alive is None or self._open_literals(alive) > costs.PRUNED_SHARE * self.landscape.problem.literal_count:
            return None
        field = copy.copy(self)
        field._restriction = Restriction(self._whole.problem, alive)
        field.landscape = Landscape(field._restriction.problem, rank(field._restriction.problem))
        field._outside_bound, field._best, field._may_prune = self._whole.ranking.gain_bound(best.key), best, True
        return field

    def _open_literals(self, alive: Bools) -> int:
        left = np.bincount(self._whole.problem.variable_of[alive])
        return int(left[left > 1].sum())
