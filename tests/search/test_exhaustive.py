"""Enumeration's keys against those of every assignment, one by one."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import random_plain, with_sums

from gpukcsp.kernels.choice import choose_backend
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime.budget import Budget, clock
from gpukcsp.scheduling.task import Declined
from gpukcsp.search.exhaustive import parts
from gpukcsp.search.exhaustive.engine import enumeration
from gpukcsp.search.exhaustive.scan import Scan


def task_of(plain, keep, device="cpu", backend="auto", threads=1, budget=None):
    problem = plain.build()
    landscape, kernels = (
        Landscape(problem, rank(problem)),
        choose_backend(backend, torch.device(device), "fp32", threads, print),
    )
    plan = parts.plan_within(landscape, keep, seconds=1e9, speed_up=1)
    return landscape, plan, enumeration(landscape, plan, kernels, keep, budget or Budget())


def check(plain, keep, **options):
    landscape, plan, steps = task_of(plain, keep, **options)
    with pytest.raises(StopIteration) as end:
        while True:
            next(steps)
    keys, values = end.value.value
    assert keys.tolist() == sorted((landscape.key(np.array(it)) for it in plain.assignments()), reverse=True)[:keep]
    assert keys.tolist() == list(map(landscape.key, values)) and len(np.unique(values, axis=0)) == len(values)
    return plan, values


@given(st.integers(0, 2**32), st.sampled_from([1, 5, 10**4]), st.sampled_from([1, 20, 10**6]))
def test_the_best_keys_are_found_in_batches_of_any_size_and_the_same_on_any_threads(seed, keep, batch):
    plain = with_sums(random_plain(seed, 3, sizes=(1, 2, 3, 9), constraints=6, hard=0.1), seed, count=seed % 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Scan, "_largest_batch", lambda *_: batch)
        assert np.array_equal(check(plain, keep)[1], check(plain, keep, threads=3)[1])


@pytest.mark.parametrize("keep", [1, 7, 300])
def test_the_lists_of_components_are_joined(keep, monkeypatch):
    monkeypatch.setattr(parts, "_UNDIVIDED_BITS", 3)
    monkeypatch.setattr(parts, "_SMALL_COMPONENT_BITS", 1)
    counts = []
    for seed in range(8):
        plain = random_plain(seed, 8, arities=(1, 1, 2), constraints=9, hard=0.1)
        plain.sums = with_sums(random_plain(seed, 2, sizes=(2,), constraints=0), seed, count=1).sums
        counts.append(len(check(plain, keep)[0].parts))
    assert min(counts) > 1


def test_plain_torch_finds_the_same():
    check(with_sums(random_plain(1, 7, hard=0.1), 1), 9, backend="torch")


def test_the_gpu_finds_the_same(gpu, monkeypatch):
    monkeypatch.setattr(Scan, "_largest_batch", lambda *_: 40)
    check(with_sums(random_plain(1, 5, constraints=8, hard=0.1), 1), 9, device=gpu)


def test_it_declines_once_its_pace_shows_that_it_would_be_late(monkeypatch):
    moments = iter(np.arange(0, 10**4, 0.25).tolist())
    monkeypatch.setattr(clock, "now", lambda: next(moments))
    _, _, steps = task_of(random_plain(1, 36, sizes=(2,), constraints=200), 1, budget=Budget.of(100))
    with pytest.raises(Declined):
        list(steps)
    assert clock.now() < 5
