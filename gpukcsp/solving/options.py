"""The options that solving and estimating share."""

from dataclasses import dataclass
from typing import Any

DEFAULT_SECONDS = 10.0  # of a solve that is given neither a time limit nor a number of samples


@dataclass(frozen=True)
class Options:
    samples: int | None
    seed: int
    scheme: str
    sdp: str
    rank: int | None
    relaxation: Any  # a Relaxation, the path of a saved one, or None
    device: Any
    backend: str
    threads: int | None
    distributed: bool
