"""Cliques of literals that exclude each other, grown greedily where a fractional solution breaks them."""

import numpy as np

from gpukcsp.runtime.arrays import Float64s, Int64s, grouped, owners_of

Clique = tuple[int, ...]
_TOLERANCE = 1e-4
_ATTEMPTS = 6  # with ever more noise in the order of growth


class Conflicts:
    def __init__(self, pairs: Int64s, first: Int64s, seed: int) -> None:
        """pairs: of literals that forbid each other. first: each variable's first literal."""
        self._pairs, self._random = pairs, np.random.default_rng(seed)
        self.visits = 0  # the work so far
        start, order = grouped(self._pairs.ravel(), int(first[-1]))
        others, owner = self._pairs[:, ::-1].ravel()[order], owners_of(np.diff(first))
        self._rivals: dict[int, set[int]] = {}
        contested = np.diff(start) > 0
        for literal in np.flatnonzero(contested).tolist():
            begin, end = first[owner[literal]], first[owner[literal] + 1]
            siblings = set((begin + np.flatnonzero(contested[begin:end])).tolist()) - {literal}
            self._rivals[literal] = siblings.union(others[start[literal] : start[literal + 1]].tolist())

    def broken_cliques(self, chances: Float64s) -> list[Clique]:
        """Maximal cliques whose chances sum to more than 1. If any pair's do, some clique is returned."""
        found: dict[Clique, None] = {}
        weights, support = chances.tolist(), set(np.flatnonzero(chances > _TOLERANCE).tolist())
        broken = self._pairs[chances[self._pairs].sum(axis=1) > 1 + _TOLERANCE]
        seeds: list[list[int]] = broken[np.unique(broken[:, 0], return_index=True)[1]].tolist()
        singles = [[literal] for literal in sorted(support & self._rivals.keys()) if weights[literal] < 1 - _TOLERANCE]
        for attempt in range(_ATTEMPTS):
            appeal = (chances + (1e-6 + 0.1 * attempt) * self._random.random(len(chances))).tolist()
            for clique in seeds or singles:
                clique = self._grown(clique, appeal, support)
                if sum(weights[literal] for literal in clique) > 1 + _TOLERANCE:
                    found[tuple(sorted(self._grown(clique, appeal, None)))] = None
            if len(found) > len(seeds or singles) / 4:
                break
        return list(found)

    def _grown(self, clique: list[int], appeal: list[float], within: set[int] | None) -> list[int]:
        clique, candidates = list(clique), set.intersection(*(self._rivals[literal] for literal in clique))
        if within is not None:
            candidates &= within
        while candidates:
            self.visits += len(candidates) + 10
            clique.append(max(candidates, key=appeal.__getitem__))
            candidates &= self._rivals[clique[-1]]
        return clique
