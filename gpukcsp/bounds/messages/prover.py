"""Message passing: min-sum sweeps until they stall, and then ever slower coolings of smoothed ones."""

from gpukcsp.bounds.check import Checked
from gpukcsp.bounds.messages.kernels import Messages
from gpukcsp.bounds.shift import Proof
from gpukcsp.bounds.state import Prover, ProverState, network_seconds
from gpukcsp.runtime import costs
from gpukcsp.scheduling.task import Declined

_EARLY_SWEEPS = 8  # until about here a small gain is no sign of a stall, since costs take time to travel
_LEVELS = 8  # of a cooling; each halves the softness
_FIRST_SWEEPS_PER_LEVEL, _SLOWING = 3, 3
SOFT_SWEEP_FACTOR = 2  # against a sharp one
COOLING_SHARE = 0.4  # of the provers' time, for one cooling of soft messages


def message_passing(state: ProverState) -> Prover:
    if not len(state.landscape.problem.clauses):
        raise Declined("there are no clauses")
    messages = state.shared.passing.messages_from(state.shared.unshifted)
    checked, sweeps = state.shared.unshifted, 1
    yield Proof(network_seconds(len(state.landscape.problem.clauses.literals)), checked.least_loss)
    while sweeps == 1 or (
        2 * sweeps * state.shared.passing.pass_seconds < state.task.seconds_left and not state.is_settled
    ):
        before = checked.least_loss
        yield from _sweeps(state, messages, 0, sweeps)
        checked = yield from state.propose(state.shared.passing.shift_of(messages))
        if checked.least_loss - before <= state.significant_gain / (1 + _EARLY_SWEEPS / sweeps):
            break
        sweeps *= 2
    if state.is_settled or _is_symmetric(state, checked):
        return
    sweeps = _FIRST_SWEEPS_PER_LEVEL
    cooling_seconds = 2 * (_LEVELS * SOFT_SWEEP_FACTOR + 2) * state.shared.passing.pass_seconds  # at one sweep a level
    while sweeps * cooling_seconds < COOLING_SHARE * state.task.seconds_left:
        before, softest = checked.least_loss, _softest_bits(state)
        for bits in range(softest, max(softest - _LEVELS, 0), -1):
            yield from _sweeps(state, messages, bits, sweeps)
        yield from _sweeps(state, messages, 0, 2 * sweeps)
        checked = yield from state.propose(state.shared.passing.shift_of(messages))
        if state.is_settled:
            return
        if checked.least_loss - before <= state.significant_gain:
            yield Proof(0.0, stalled=True)
        sweeps *= _SLOWING


def _sweeps(state: ProverState, messages: Messages, bits: int, count: int) -> Prover:
    each = 2 * state.shared.passing.pass_seconds * (SOFT_SWEEP_FACTOR if bits else 1)
    step = max(1, int(costs.PROVING_SLICE_SECONDS / each))
    for done in range(0, count, step):
        state.shared.passing.sweep(messages, bits, min(step, count - done))
        yield Proof(each * min(step, count - done))


def _is_symmetric(state: ProverState, checked: Checked) -> bool:
    """No value is better than another, as in a cut or a colouring, and so no message has anything to say."""
    shift = state.best_shift
    return not checked.shift.nogood_prices.any() and shift is not None and not shift.regrets.any()


def _softest_bits(state: ProverState) -> int:
    """About twice what the bound takes from each table and variable."""
    network = state.network
    parts = len(network.dense.first_cost) + len(network.listed.first_row) + len(network.first)
    loss = max(state.shifted.least_loss, min(state.best_loss / 8, 2.0**40))
    return min(int(loss / parts).bit_length() + 1, 36)
