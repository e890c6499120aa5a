"""How the host shares work out for the GPU's rounding kernels."""

import numpy as np
import pytest
import torch
from gpu_simulator import simulated_gpu

from gpukcsp.kernels.interface import ClauseSet
from gpukcsp.kernels.selftest import packings_agree
from gpukcsp.kernels.torch.backend import TorchBackend
from gpukcsp.kernels.triton.clause_groups import GROUP, grouped_clauses

launching = pytest.importorskip("gpukcsp.kernels.triton.launching")
backend = pytest.importorskip("gpukcsp.kernels.triton.backend")


@pytest.mark.parametrize("largest", [1, 100, 2**40])
def test_each_clause_is_evaluated_once_with_its_own_weight(largest):
    weights = np.random.default_rng(0).integers(-largest, largest + 1, 2500)
    grouped = grouped_clauses(ClauseSet(np.arange(2501), np.arange(2500), weights))  # clause i is literal i
    totals = torch.zeros(2500, dtype=torch.int64)
    totals.index_add_(0, grouped.singles.literals, grouped.single_weights)
    totals.index_add_(
        0, grouped.counted.literals, grouped.segment_weights.repeat_interleave(GROUP * grouped.first_group.diff())
    )
    assert totals.tolist() == weights.tolist()
    assert len(grouped.singles.literals) + len(grouped.counted.literals) < np.count_nonzero(weights) + GROUP


def test_ranges_are_as_long_as_they_may_be_and_a_long_item_stands_alone():
    assert launching.short_ranges(np.cumsum([0, 2, 3, 1, 9, 5]), 5) == [range(2), range(2, 3), range(3, 4), range(4, 5)]


def test_a_long_packing_is_cut_into_short_launches(monkeypatch):
    monkeypatch.setattr(launching, "LAUNCH_STEPS", 25)
    with simulated_gpu() as gpu:
        device = torch.device("cuda:0")
        assert packings_agree(backend.TritonBackend(device, False), TorchBackend(device, False))
    waits = [report.waits / report.blocks for report in gpu.reports if report.kernel == "pack_clauses"]
    assert len(waits) > 2 and max(waits) <= 25 < sum(waits) / 2
