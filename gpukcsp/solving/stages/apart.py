"""Polishing the parts of a problem that share no constraint, one at a time. Their answers and their bounds add up."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from gpukcsp.errors import Warn
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.presolve.components import Part, parts_of
from gpukcsp.problem.numbers import Number
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s
from gpukcsp.runtime.budget import Effort
from gpukcsp.scheduling.task import Found
from gpukcsp.search.polish import Aside, Listener, Means, polish
from gpukcsp.solving.stages.frame import Frame
from gpukcsp.solving.stages.proving import Provers


class Search(NamedTuple):
    """How polish is run."""

    means: Means
    seed: list[int]
    done: Callable[[], bool]
    warn: Warn


class _Piece:
    def __init__(self, part: Part, values: Int32s) -> None:
        self.variables, self.landscape = part.variables, Landscape(part.problem, rank(part.problem))
        self.size, self.ceiling = len(part.problem.clauses.literals) + 1, self.landscape.ideal_key
        self.key = self.landscape.key(values[self.variables])

    def gain_bound(self) -> Number | None:
        return self.landscape.ranking.gain_bound(self.ceiling)


class _Apart:
    def __init__(
        self, frame: Frame, parts: list[Part], starts: Sequence[Int32s], provers: Provers, search: Search
    ) -> None:
        self._frame, self._starts, self._provers, self._search = frame, starts, provers, search
        self._values = frame.best_values()
        self.pieces = [_Piece(part, self._values) for part in parts]

    def polish(self, pieces: list[_Piece], effort: Effort) -> None:
        """Each gets time by its size. What a proved one leaves goes to the larger ones after it."""
        for place, piece in enumerate(pieces):
            if effort.left() <= 0 or self._search.done() or self._frame.incumbent.infeasible:
                return
            if piece.key < piece.ceiling:
                with effort.portion(piece.size / sum(it.size for it in pieces[place:] if it.key < it.ceiling)) as own:
                    self._polish(piece, own)

    def _polish(self, piece: _Piece, effort: Effort) -> None:
        def on_found(found: Found) -> None:
            if found.key > piece.key:
                piece.key, self._values[piece.variables] = found.key, found.values
                self._frame.offer(self._values.copy())

        def on_ceiling(key: int) -> None:
            if key < piece.ceiling:
                piece.ceiling = key
                self._add_up_bounds()

        known = self._frame.best_values()[piece.variables]  # the provers may have done better
        on_found(Found(piece.landscape.key(known), known))
        means, seed, done, warn = self._search
        listener = Listener(done, on_found, on_ceiling, warn, lambda seconds: Aside(self._provers.after_round(seconds)))
        polish(
            piece.landscape,
            [values[piece.variables] for values in (self._values, *self._starts)],
            effort,
            means,
            seed,
            listener,
        )

    def _add_up_bounds(self) -> None:
        bounds = [bound for piece in self.pieces if (bound := piece.gain_bound()) is not None]
        total = sum(map(Fraction, bounds))
        most = math.floor(total) if self._frame.landscape.problem.integral else math.nextafter(float(total), math.inf)
        self._frame.tighten(most if len(bounds) == len(self.pieces) else None, "search")


def polish_apart(frame: Frame, starts: Sequence[Int32s], provers: Provers, effort: Effort, search: Search) -> None:
    """Nothing, if the problem is all of a piece."""
    landscape = frame.landscape
    most = costs.most_parts(effort.left(), len(landscape.problem.clauses.literals) + landscape.problem.literal_count)
    parts = parts_of(landscape.problem, landscape.scopes, most) if most > 1 else []
    if not parts:
        return
    apart = _Apart(frame, parts, starts, provers, search)
    dominates = apart.pieces[-1].size > costs.DOMINANT_PART * sum(piece.size for piece in apart.pieces)
    with effort.portion(costs.FIRST_PASS_SHARE) as brief:
        apart.polish(apart.pieces[:-1] if dominates else apart.pieces, brief)
    if not dominates:
        with effort.portion(costs.APART_SHARE) as rest:
            apart.polish(apart.pieces, rest)
