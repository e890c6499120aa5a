"""python-sat may be absent: it has no wheel for some platforms, and some users cannot accept its licences."""

import importlib

from gpukcsp.errors import first_line


def encoding_seconds(entries: int) -> float:
    return 1e-6 * entries


def sat_seconds(calls: int, conflicts: int, propagations: int) -> float:
    return 1e-4 * calls + 2e-5 * conflicts + 1e-7 * propagations


class SatUnavailable(Exception):
    """Its message is the same for every method that needs python-sat, so a run warns once."""


def require_sat() -> None:
    try:
        importlib.import_module("pysat.solvers")
    except ImportError as error:
        raise SatUnavailable(
            f"python-sat cannot be imported ({first_line(error)}), so the run has no SAT solver: it lacks their search "
            "for a feasible answer, their proofs of infeasibility, and their bounds from cores"
        ) from error
