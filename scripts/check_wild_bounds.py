"""Check bounds and proofs against brute force, on fresh problems whose weights trouble floating point.

Each case is a whole solve, an enumeration, and one prover alone.
Every fourth adds a problem with sums, for all that take those.

python scripts/check_wild_bounds.py [CASES]
"""

import collections
import secrets
import sys
from pathlib import Path
from unittest import mock

import gpukcsp
from gpukcsp.solving.stages import forms

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from oracle import check_solve, check_top, random_vectors, wild_plain, wild_sums
from provers import PROVERS, PROVERS_OF_SUMS, any_plain, check_prover

_SOLVERS = ("pairwise", "lowrank", "pairwise", "vectors", "pairwise", "none")
_PROVERS = ("free", *PROVERS)
_SCS_EVERY = 500  # it starts a process each time
_SUMS_EVERY, _CHILDREN_EVERY = 4, 52


def false_with_sums(seed: int) -> list[str]:
    """The methods that fail on this seed's problem."""
    plain, failed = wild_sums(seed, arity=2 + seed % 3 // 2), []
    tables = forms.with_tables_for_sums if seed // _SUMS_EVERY % 2 else lambda *_: None
    named = {} if seed % _CHILDREN_EVERY == 0 else {"engines": "exchanges,population", "sdp": "none"}
    for method in ("solve", "free", *PROVERS_OF_SUMS):
        try:
            if method != "solve":
                check_prover(method, plain)
                continue
            with mock.patch.object(forms, "with_tables_for_sums", tables):
                check_solve(plain, **named)
        except AssertionError:
            failed.append(method)
        except RuntimeError as error:  # a solve would warn, and go on without this prover
            if method == "solve":
                raise
            print(f"{method} gave up under sums on seed {seed}: {error}", flush=True)
    return failed


def main(cases: int) -> int:
    first, tried, false = secrets.randbits(48), collections.Counter[str](), 0
    for seed in range(first, first + cases):
        if seed % _SUMS_EVERY == 0:
            tried["sums"] += 1
            for method in false_with_sums(seed):
                false += 1
                print(f"false with {method} under sums on seed {seed}", flush=True)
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
        try:
            check_top(wild_sums(seed) if seed % 2 else plain, top=1 + seed % 7)
        except AssertionError:
            false += 1
            print(f"false with enumeration on seed {seed}", flush=True)
        tried["enumeration"] += 1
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
