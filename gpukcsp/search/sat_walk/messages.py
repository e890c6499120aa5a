"""What the child process sends to the engine. Only the child imports python-sat."""

from typing import NamedTuple

from gpukcsp.runtime.arrays import Int32s


class WalkReport(NamedTuple):
    seconds: float  # modelled
    values: Int32s | None  # the best so far, if that is new
