"""A problem as hard clauses, and a loss for each literal. A code is twice a Boolean's number, plus 1 if it is true."""

from typing import NamedTuple

import numpy as np

from gpukcsp.runtime.arrays import Bools, Int32s, Int64s, UInt32s, grouped, positions_in, reduce_rows, starts_of
from gpukcsp.search.weighting.engine import Nogoods

LIMITED = 1  # the code that switches the limit on the loss on; its Boolean stands for nothing else
_MOST_LITERALS = 2**26


class Implications(NamedTuple):
    """What a code forces by itself, and what it loses."""

    first_implied: UInt32s  # per code
    implied: UInt32s
    first_rival: UInt32s  # per code: the values of its variable, if that is no Boolean, as a range of Booleans
    last_rival: UInt32s
    loss: Int64s  # per code
    costly: UInt32s  # the codes with a loss, the largest first


class Formula:
    """A variable with two values is one Boolean, and any other has one for each value.

    A soft nogood of several literals gets a Boolean of its own, which is true exactly if the nogood holds.
    """

    def __init__(self, nogoods: Nogoods) -> None:
        self.landscape = landscape = nogoods.landscape
        index, hard, sizes = nogoods.model.nogoods, nogoods.model.hard, landscape.problem.sizes
        is_negative = np.repeat(sizes == 2, sizes) & (positions_in(sizes) == 0)
        self._codes = 2 * (np.cumsum(~is_negative) + is_negative) + ~is_negative  # of the problem's literals
        self.own_count = 1 + int(np.count_nonzero(~is_negative))
        lengths, codes = np.diff(index.start), self._codes[index.literals]
        is_named = ~hard & (lengths > 1)
        names = 2 * (self.own_count + np.arange(np.count_nonzero(is_named))) + 1
        self.count = self.own_count + len(names)
        self._named_start, self._named_codes = starts_of(lengths[is_named]), codes[np.repeat(is_named, lengths)]

        loss, is_single = np.zeros(2 * self.count, np.int64), ~hard & (lengths == 1)
        np.add.at(loss, codes[index.start[:-1][is_single]], nogoods.model.key_loss[is_single])
        loss[names] = nogoods.model.key_loss[is_named]
        loss[self._codes] -= np.repeat(reduce_rows(np.minimum, loss[self._codes], landscape.first, 0), sizes)

        is_choice = np.repeat(sizes != 2, sizes)
        clauses = [
            (lengths[hard], codes[np.repeat(hard, lengths)] ^ 1),
            (sizes[sizes != 2], self._codes[is_choice]),
            (lengths[is_named] + 1, np.insert(self._named_codes ^ 1, self._named_start[1:], names)),
            (
                np.full(len(self._named_codes), 2),
                np.c_[self._named_codes, np.repeat(names ^ 1, lengths[is_named])].ravel(),
            ),
        ]
        lengths, codes = (np.concatenate(part) for part in zip(*clauses, strict=True))
        self.has_empty_clause = bool((lengths == 0).any())
        self.units = codes[np.repeat(lengths == 1, lengths)].astype(np.uint32)
        self.long_lengths, self.long_codes = lengths[lengths > 2], codes[np.repeat(lengths > 2, lengths)]

        pairs = codes[np.repeat(lengths == 2, lengths)].reshape(-1, 2)
        first_implied, order = grouped(pairs.ravel() ^ 1, 2 * self.count)
        first_rival, last_rival = np.zeros((2, 2 * self.count), np.uint32)
        first_rival[self._codes[is_choice]] = np.repeat(self._codes[landscape.first[:-1]] >> 1, sizes)[is_choice]
        last_rival[self._codes[is_choice]] = first_rival[self._codes[is_choice]] + np.repeat(sizes, sizes)[is_choice]
        self.implications = Implications(
            first_implied=first_implied.astype(np.uint32),
            implied=pairs[:, ::-1].ravel()[order].astype(np.uint32),
            first_rival=first_rival,
            last_rival=last_rival,
            loss=loss,
            costly=np.argsort(-loss, kind="stable")[: np.count_nonzero(loss)].astype(np.uint32),
        )

    @staticmethod
    def of(nogoods: Nogoods | None) -> "Formula | None":
        """None where the clauses would be too many to number in 32 bits."""
        return None if nogoods is None or len(nogoods.model.nogoods.literals) > _MOST_LITERALS else Formula(nogoods)

    def booleans_of(self, values: Int32s) -> Bools:
        booleans, is_positive = np.zeros(self.count, bool), self._codes & 1 == 1
        booleans[self._codes[is_positive] >> 1] = self.landscape.truth(values)[is_positive]
        holds = booleans[self._named_codes >> 1] == self._named_codes & 1
        booleans[self.own_count :] = reduce_rows(np.minimum, holds, self._named_start, 1)
        return booleans

    def values_of(self, booleans: Bools) -> Int32s:
        holds = booleans[self._codes >> 1] == self._codes & 1
        return (np.flatnonzero(holds) - self.landscape.first[:-1]).astype(np.int32)

    def loss_of(self, booleans: Bools) -> int:
        costly = self.implications.costly
        return int(self.implications.loss[costly[booleans[costly >> 1] == costly & 1]].sum())
