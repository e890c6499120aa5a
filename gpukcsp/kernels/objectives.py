"""The exact objectives of a batch, as the torch modules return them."""

import numpy as np
import torch
from torch import Tensor

from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import INT64_SAFE, exact_sum
from gpukcsp.problem.ranking import Ranking


def units_tell_objectives(problem: Problem, ranking: Ranking) -> bool:
    gains = (problem.listed.gain, problem.default.gain)
    return ranking.exact and sum(exact_sum(np.abs(part)) for part in gains) < INT64_SAFE


def objectives_of_units(problem: Problem, ranking: Ranking, units: Tensor) -> Tensor:
    return problem.signed(units * ranking.scale.unit + int(ranking.scale.offset))


def objectives_of_values(problem: Problem, values: Tensor, device: torch.device) -> Tensor:
    """Scored on the host: int64 where weights are integers and every total fits, and otherwise float64."""
    batches = values.cpu().split(problem.scoring_batch)
    objectives = [score.objective for batch in batches for score in problem.scores(batch.numpy())]
    if problem.integral and all(abs(objective) < 2**63 for objective in objectives):
        return torch.tensor(objectives, dtype=torch.int64, device=device)
    return torch.from_numpy(np.array(objectives, np.float64)).to(
        "cpu" if device.type == "mps" else device
    )  # no float64
