"""Check bounds and proofs against brute force, on fresh problems whose weights trouble floating point.

Each case is a whole solve, and then one prover alone.

python scripts/check_wild_bounds.py [CASES]
"""

import collections
import secrets
import sys
from pathlib import Path

import gpukcsp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from oracle import check_solve, random_vectors, wild_plain
from provers import PROVERS, any_plain, check_prover

_SOLVERS = ("pairwise", "lowrank", "pairwise", "vectors", "pairwise", "none")
_PROVERS = ("free", *PROVERS)
_SCS_EVERY = 500  # it starts a process each time


def main(cases: int) -> int:
    first, tried, false = secrets.randbits(48), collections.Counter[str](), 0
    for seed in range(first, first + cases):
        solver = "scs" if seed % _SCS_EVERY == 0 else _SOLVERS[seed % len(_SOLVERS)]
        plain, options = wild_plain(seed, arity=2 if solver == "pairwise" else 3), {"sdp": solver}
        if solver == "vectors":
            problem = plain.build()
            options = {"relaxation": gpukcsp.Relaxation.from_vectors(problem, *random_vectors(problem, 4, seed, 0.1))}
        try:
            check_solve(plain, polish=seed // len(_SOLVERS) % 2 == 0, **options)
        except AssertionError:
            false += 1
            print(f"false with {solver} on seed {seed}", flush=True)
        tried[solver] += 1
        prover = _PROVERS[seed % len(_PROVERS)]
        try:
            check_prover(prover, any_plain(seed))
        except AssertionError:
            false += 1
            print(f"false with {prover} on seed {seed}", flush=True)
        tried[prover] += 1
    print(f"{false} false in {cases} cases from seed {first}: {dict(tried)}")
    return int(false > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000))
