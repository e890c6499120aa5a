"""Timing several kinds of work side by side."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch

Work = Callable[[int], object]  # does so many units, such as samples


class Timing(NamedTuple):
    turns: int
    turn_seconds: float  # at least


def product_alone(vectors: torch.Tensor, chunk: int) -> Work:
    """Multiply the vectors by Gaussians that are already drawn, `chunk` samples at a time, and do nothing else."""
    rows = vectors.flatten(0, 1)
    gaussian, out = torch.ones(rows.shape[1], chunk, device=rows.device).normal_(), rows.new_empty(len(rows), chunk)
    return lambda samples: [torch.mm(rows, gaussian, out=out) for _ in range(samples // chunk)]


def product_chunks(device: torch.device) -> tuple[int, ...]:
    """The sizes among which the product is fastest."""
    return (64, 256, 1024) if device.type == "cpu" else (1024, 4096, 16384)


def _seconds(work: Work, units: int, device: torch.device) -> float:
    began = time.perf_counter()
    work(units)
    if device.type != "cpu":
        torch.zeros(1, device=device).item()  # waits for all that was queued
    return time.perf_counter() - began


def rates(works: Mapping[str, Work], device: torch.device, least: int, timing: Timing) -> dict[str, float]:
    """Units a second: the median of several turns, taken in rotation so that noise meets all alike."""
    counts = dict.fromkeys(works, least)
    for name, work in works.items():
        _seconds(work, min(least, 2**16), device)  # compiles
        while _seconds(work, counts[name], device) < timing.turn_seconds:
            counts[name] *= 2
    turns = [
        {name: _seconds(works[name], count, device) for name, count in counts.items()} for _ in range(timing.turns)
    ]
    return {name: count / statistics.median(turn[name] for turn in turns) for name, count in counts.items()}
