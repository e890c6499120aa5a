"""What the user asked for."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from gpukcsp.problem.model import Problem
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget
from gpukcsp.runtime.files import PathLike

if TYPE_CHECKING:
    import torch

    from gpukcsp.relaxation.model import Relaxation
    from gpukcsp.rounding.schemes import Scheme


def top_scoring_share(top: int, literals: int, seconds_left: float) -> float:
    """What drawing and scoring `top` answers will take."""
    return min(0.6, (top - 1) * costs.answer_seconds(literals) / max(seconds_left, 1e-9))


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those that solving and estimating share."""

    samples: int | None
    seed: int
    scheme: "Scheme"
    sdp: str
    rank: int | None
    relaxation: "Relaxation | PathLike | None"
    device: "str | torch.device"
    backend: str
    threads: int | None
    distributed: bool

    @property
    def of_drawing(self) -> tuple[object, ...]:
        """Those on which all workers must agree, beside the scheme."""
        return (self.samples,)


@dataclass(frozen=True, kw_only=True)
class SolveOptions(Options):
    sampling: str
    polish: bool
    top: int
    engines: tuple[str, ...] | None
    rounds: bool = True  # False in a side solve, which goes straight to polish
    only_decides: bool = False  # a proof of infeasibility ends the solve, with no search for fewer violations

    @property
    def of_drawing(self) -> tuple[object, ...]:
        return *super().of_drawing, self.sampling

    @property
    def is_open_ended(self) -> bool:
        """Whether the user has left it to the solve how often to relax, and how much to round."""
        return self.polish and self.samples is None and self.scheme == "auto"

    @property
    def wants_only_the_answer(self) -> bool:
        """Whether the user has asked for no relaxation and no samples, so that a solve may do without."""
        names_a_relaxation = self.sdp not in ("auto", "none") or self.rank is not None or self.relaxation is not None
        return self.is_open_ended and self.sampling == "auto" and not names_a_relaxation

    @property
    def rounds_as_a_rounder(self) -> bool:
        """Whether the user has named a scheme or a program that is defined on the clauses of `Problem.for_solving`."""
        return self.scheme not in ("auto", "adaptive") or self.sdp in ("scs", "lowrank")

    def top_share(self, problem: Problem, budget: Budget) -> float:
        """Return the share of the remaining time that each stage keeps back for collecting `top` answers."""
        return top_scoring_share(self.top, problem.entry_count + problem.literal_count, budget.remaining())
