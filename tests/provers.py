"""Running one prover alone, and comparing what it says with enumeration."""

import itertools
from random import Random
from unittest import mock

import numpy as np
from oracle import Plain, random_plain, wild_plain

from gpukcsp.bounds.buckets.prover import mini_buckets
from gpukcsp.bounds.free import free_ceiling
from gpukcsp.bounds.linear import prover as linear
from gpukcsp.bounds.messages.prover import message_passing
from gpukcsp.bounds.sat import prover as sat
from gpukcsp.bounds.state import ProverState
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime import costs


def desk_of(problem):
    desk = ProverState(Landscape(problem, rank(problem)), 0, lambda: (None, problem.trivial_gain_bound))
    desk.seconds_left = 5.0
    return desk


def _in_this_process(work, *_):
    reports = []
    work(reports.append)
    yield from reports


def _buckets_after(first):
    def prover(desk):
        yield from first(desk)
        with mock.patch.multiple(costs, FIRST_BUCKET_ROOM=2, BUCKET_ROOM_GROWTH=3):  # so that small problems split too
            yield from mini_buckets(desk)

    return prover


PROVERS = {
    "messages": message_passing,
    "linear": linear.linear_program,
    "buckets": _buckets_after(lambda desk: ()),
    "buckets after messages": _buckets_after(message_passing),
    "buckets after linear": _buckets_after(linear.linear_program),
    "satisfying": sat.satisfying,
    "cores": sat.cores,
}


def proofs_of(name, desk):
    """Without child processes, which would take a third of a second each."""
    with (
        mock.patch.object(linear, "reports_of_child", _in_this_process),
        mock.patch.object(sat, "reports_of_child", _in_this_process),
    ):
        return list(PROVERS[name](desk))


def gain_bound_of(desk, proofs):
    """None if they prove that nothing is feasible."""
    least_loss = max((proof.least_loss for proof in proofs if proof.least_loss is not None), default=0)
    return desk.landscape.ranking.gain_bound(desk.cases.ceiling(least_loss))


def sparse_plain(seed):
    """Wide tables with few rows, forbidden pairs and forbidden defaults."""
    random = Random(seed)
    sizes = [random.choice([1, 2, 2, 3, 4]) for _ in range(6)]
    tables = []
    for _ in range(random.randint(2, 14)):
        scope = random.sample(range(6), random.choice([1, 2, 2, 2, 3, 5, 6]))
        every = list(itertools.product(*(range(sizes[u]) for u in scope)))
        rows = random.sample(every, min(len(every), random.choice([1, 1, 2, 4])))
        forbids = len(scope) == 2 and random.random() < 0.7
        gains = {row: None if forbids or random.random() < 0.1 else random.randint(-9, 9) for row in rows}
        tables.append((scope, gains, None if random.random() < 0.04 else 0))
    return Plain(sizes, tables, random.choice(["max", "min"]))


def any_plain(seed):
    kind = seed % 3
    return wild_plain(seed) if kind == 0 else sparse_plain(seed) if kind == 1 else random_plain(seed, 6, hard=0.1)


def check_prover(name, plain):
    """Returns the bound and the optimum, as gains; either is None for "infeasible"."""
    problem = plain.build()
    desk, (objective, violations) = desk_of(problem), plain.optimum()
    if name == "free":
        proofs, bound = [], desk.landscape.ranking.gain_bound(free_ceiling(desk.landscape))
    else:
        proofs = proofs_of(name, desk)
        bound = gain_bound_of(desk, proofs)
    for proof in proofs:
        assert proof.values is None or np.array_equal(problem.indices(proof.values), proof.values)
        if name in ("satisfying", "cores") and proof.values is not None and problem.satisfiable_alone.all():
            assert plain.score(proof.values.tolist())[1] == 0
    if not violations:
        assert bound is not None and not plain.excludes(problem.signed(bound), objective)
    return bound, None if violations else problem.signed(objective)
