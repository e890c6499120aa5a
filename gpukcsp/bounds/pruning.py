"""Which values could still be part of a better assignment."""

from gpukcsp.bounds.state import SharedNetwork
from gpukcsp.runtime.arrays import Bools


def promising_literals(shared: SharedNetwork) -> Bools | None:
    """An assignment with any other literal has a violation, or no higher key than the best, whose own are all kept.

    None while nothing can be said.
    """
    shift, best = shared.best_shift, shared.subproblem.best
    if shift is None or not shared.subproblem.is_feasible:
        return None
    most_regret = shared.cases.most_loss_to_beat(best.key) - shift.checked.least_loss
    return (shift.regrets <= most_regret) | shared.landscape.truth(best.values)
