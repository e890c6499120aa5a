"""What the engine and its child process send each other. Only the child imports python-sat."""

from typing import NamedTuple

from gpukcsp.runtime.arrays import Float64s, Int32s, Int64s


class Formula(NamedTuple):
    """Clauses over the variables 1, 2, ..., with a minus for negation."""

    start: Int64s
    literals: Int32s
    losses: Float64s  # infinite for a hard clause


class WalkReport(NamedTuple):
    seconds: float  # modelled
    values: Int32s | None  # the best so far, if that is new
