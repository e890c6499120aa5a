"""The state of message passing, from any checked shift."""

import numpy as np

from gpukcsp.bounds.check import Checked
from gpukcsp.bounds.messages.kernels import Incidence, Members, Messages, pass_messages, survey
from gpukcsp.bounds.messages.marginals import ListedState, MarginalScratch
from gpukcsp.bounds.shift import Shift, highest_shifts, no_shift, row_excesses
from gpukcsp.layouts.network import Network, variable_of
from gpukcsp.runtime.arrays import Int32s, Int64s, grouped, owners_of


def message_pass_seconds(dense_entries: int, listed_entries: int, nogood_values: int, edges: int) -> float:
    each_edge = 1.2e-7 if edges < 10**5 else 4e-7  # once they outgrow the cache
    return 1e-9 * dense_entries + 6e-9 * listed_entries + 6e-9 * nogood_values + each_edge * edges + 2e-6


class Passing:
    def __init__(self, network: Network) -> None:
        self.network, variables = network, len(network.first) - 1
        dense, listed, nogoods = network.dense, network.listed, network.nogoods
        first_use, order = grouped(nogoods.literals, len(network.unary))
        self._incidence = Incidence(
            dense_edges=Members(*grouped(dense.edges.variable, variables)),
            listed_edges=Members(*grouped(listed.edges.variable, variables)),
            nogoods=Members(first_use, owners_of(np.diff(nogoods.start))[order].astype(np.int64)),
            variable_of=variable_of(network),
        )
        self._first_use, order = grouped(listed.row_slots, len(listed.edges.literal))
        self._uses = owners_of(np.diff(listed.row_start))[order].astype(np.int64)
        dense_work = int(np.diff(dense.first_cost) @ (np.diff(dense.edges.first_edge) - 1))
        listed_work = int(np.diff(listed.first_row) @ np.diff(listed.edges.first_edge))
        nogood_work = int(np.diff(network.first)[self._incidence.variable_of[nogoods.literals]].sum())
        edge_count = len(dense.edges.variable) + len(listed.edges.variable)
        self.pass_seconds = message_pass_seconds(dense_work, listed_work, nogood_work, edge_count)

    def messages_from(self, checked: Checked) -> Messages:
        network, shift = self.network, checked.shift
        highest = highest_shifts(network, shift.listed)
        excess = row_excesses(network, shift.listed, highest)
        widest, largest = (int(np.diff(start).max(initial=1)) for start in (network.first, network.dense.first_cost))
        return Messages(
            unary=checked.unary.copy(),
            dense_shift=shift.dense.copy(),
            listed=ListedState(
                shift.listed.copy(), highest, excess, self._first_use, self._uses, np.full(len(excess), -1)
            ),
            prices=shift.nogood_prices.copy(),
            scratch=MarginalScratch(*(np.empty(size, np.int64) for size in (widest, widest, largest, largest))),
            onward=np.empty(widest, np.int64),
            ending=np.empty(widest, np.int64),
            leads=np.empty(np.diff(network.nogoods.start).max(initial=1)),
        )

    def shift_of(self, messages: Messages) -> Shift:
        return no_shift(self.network)._replace(
            dense=messages.dense_shift, listed=messages.listed.shift, nogood_prices=messages.prices
        )

    def sweep(self, messages: Messages, bits: int, sweeps: int) -> None:
        """Each sweep is a pass forwards and one back."""
        pass_messages(self.network, self._incidence, messages, bits, 2 * sweeps)

    def regrets(self, checked: Checked) -> Int64s:
        """For each literal, how much more than the bound any assignment with it must lose."""
        return self._survey(checked, np.zeros(0, np.int32))

    def decoded(self, checked: Checked) -> Int32s:
        """The variables in order, each with its best value given the earlier ones."""
        values = np.zeros(len(self.network.first) - 1, np.int32)
        self._survey(checked, values)
        return values

    def _survey(self, checked: Checked, values: Int32s) -> Int64s:
        regrets, undecided = np.empty_like(checked.unary), np.diff(self.network.nogoods.start)
        survey(self.network, self._incidence, self.messages_from(checked), regrets, undecided, values)
        return regrets
