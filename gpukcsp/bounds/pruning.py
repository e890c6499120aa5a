"""Which values could still be part of a better assignment."""

from gpukcsp.bounds.state import ProverState
from gpukcsp.runtime.arrays import Bools
from gpukcsp.scheduling.task import Found


def promising_literals(state: ProverState, best: Found) -> Bools | None:
    """An assignment with any other literal has a violation, or no higher key than `best`, whose own are all kept.

    None while nothing can be said. Any thread may call this.
    """
    regrets = state.regrets
    if regrets is None or best.key < state.landscape.feasible_floor:
        return None
    room = state.cases.most_loss_to_beat(best.key) - regrets.least_loss
    return (regrets.of_literals <= room) | state.landscape.truth(best.values)
