"""Lays a model out for the Triton kernels, and launches them."""

import contextlib
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from triton.runtime import KernelInterface

from gpukcsp.runtime.arrays import Int64s, Integers, parts_needed, rounded_up
from gpukcsp.search.population.model import Model, SpinModel, TermModel
from gpukcsp.search.population.noise import LANES, Launch
from gpukcsp.search.population.tensors import DeviceSweeper, TensorWalkers
from gpukcsp.search.population.triton import kernels
from gpukcsp.search.population.walkers import Walkers

SPARSE_TILE = {"TILE": 32, "num_warps": 8}
DENSE_TILE = {"TILE": 32, "DEPTH": 64, "num_warps": 4}
TERM_TILE = {"TILE": 16, "num_warps": 8}
NVIDIA_OPTIONS = {"maxnreg": 168}  # left to itself, the assembler spills to save a few registers


class TritonSweeper(DeviceSweeper):
    name = "triton"
    kernel: KernelInterface
    arguments: dict[str, Tensor | int]  # those that depend on the model alone

    def __init__(self, model: Model, device: torch.device) -> None:
        super().__init__(model, device)
        if isinstance(model, TermModel):
            self._lay_out_terms(model)
        else:
            assert isinstance(model, SpinModel)
            (self._lay_out_dense if model.is_dense else self._lay_out_sparse)(model)
        self.arguments["variables"] = len(model.sizes)
        if device.type == "cuda" and torch.version.hip is None:
            self.arguments |= NVIDIA_OPTIONS
        self.state_type: type[np.integer] = np.int32 if isinstance(model, TermModel) else np.int8
        self.block_bytes = LANES * len(model.sizes) * np.dtype(self.state_type).itemsize

    def _on_device(self, dtype: type[np.integer], **arrays: np.ndarray) -> dict[str, Tensor]:
        """An empty tensor has no address, so each gets a spare entry."""
        return {name: self.tensor(np.append(array, array.dtype.type(0)), dtype) for name, array in arrays.items()}

    def _visits(self, tile: Mapping[str, int], steps_per_variable: float) -> dict[str, Tensor | int]:
        order, first = self.model.visits
        self.steps = float((-(-np.diff(first) // tile["TILE"])).sum()) * (3 + steps_per_variable)
        return {**self._on_device(np.int32, order=order, first_of_colour=first), "colours": len(first) - 1, **tile}

    def _lay_out_sparse(self, model: SpinModel) -> None:
        start, partners, weights = model.links
        self.kernel = kernels.sweep_sparse_spins
        self.arguments = {
            **self._visits(SPARSE_TILE, 2 * len(partners) / max(1, len(model.sizes))),
            **self._on_device(np.int64, link_start=start),
            **self._on_device(np.int32, partners=partners, couplings=weights, bias=model.bias),
        }

    def _lay_out_dense(self, model: SpinModel) -> None:
        count, tile = len(model.sizes), DENSE_TILE["TILE"]
        width = rounded_up(count, DENSE_TILE["DEPTH"])
        matrix = np.pad(model.couplings.toarray(), (0, width - count))
        diagonal = np.concatenate([matrix[at : at + tile, at : at + tile] for at in range(0, width, tile)])
        # The highest digit carries the sign.
        places = max(1, parts_needed(int(np.abs(matrix).max()).bit_length(), kernels.DIGIT_BITS))
        digits = [matrix >> kernels.DIGIT_BITS * (places - 1)]
        digits += [
            matrix >> kernels.DIGIT_BITS * place & 2**kernels.DIGIT_BITS - 1 for place in range(places - 1)[::-1]
        ]
        self.kernel, self.steps = (
            kernels.sweep_dense_spins,
            width / tile * (places * width / DENSE_TILE["DEPTH"] / 2 + tile / 2),
        )
        self.arguments = {
            "digits": self.tensor(np.array(digits, np.int8), np.int8),
            **self._on_device(np.int32, diagonal_tiles=diagonal, bias=model.bias),
            "width": width,
            "DIGITS": places,
            **DENSE_TILE,
        }

    def _lay_out_terms(self, model: TermModel) -> None:
        first, variable_of, unary, conjunctions, tables = model.terms
        rest_variables = variable_of[conjunctions.rests]
        reads = (
            len(variable_of)
            + len(conjunctions.leads)
            + conjunctions.rest_length.sum()
            + np.diff(tables.first_table) @ model.sizes
        )
        self.kernel = kernels.sweep_terms
        self.arguments = {
            **self._visits(TERM_TILE, 2 * float(reads) / max(1, len(model.sizes))),
            **self._on_device(np.int8, leads=conjunctions.leads, is_hard=tables.is_hard),
            **self._on_device(
                np.int64,
                first_term=conjunctions.first_term,
                rest_start=conjunctions.rest_start,
                first_table=tables.first_table,
                table_start=tables.start,
            ),
            **self._on_device(
                np.int32,
                first=first,
                unary_soft=unary.soft,
                unary_hard=unary.hard,
                rest_length=conjunctions.rest_length,
                term_soft=conjunctions.worth.soft,
                term_hard=conjunctions.worth.hard,
                rest_variables=rest_variables,
                rest_values=conjunctions.rests - first[rest_variables],
                partners=tables.partner,
                entries=tables.entries,
            ),
        }

    def walkers(self, starts: Integers, chosen: Int64s) -> Walkers:
        return _TritonWalkers(self, starts, chosen)


class _TritonWalkers(TensorWalkers):
    def __init__(self, sweeper: TritonSweeper, starts: Integers, chosen: Int64s) -> None:
        super().__init__(sweeper, starts, chosen, sweeper.state_type)
        self._sweeper, self._has_terms = sweeper, isinstance(sweeper.model, TermModel)
        self._sums = torch.zeros(self.blocks * LANES, dtype=torch.int64, device=sweeper.device)

    def _run(self, launch: Launch, per_unit: int, per_violation: int, measures: bool) -> None:
        sweeper = self._sweeper
        prices = {"per_unit": per_unit, "per_violation": per_violation} if self._has_terms else {}
        table, keys = self._tensor(launch.noise, np.int32), self._tensor(launch.keys, np.int32)
        with torch.cuda.device(sweeper.device) if sweeper.device.type == "cuda" else contextlib.nullcontext():
            sweeper.kernel[(self.blocks,)](
                self.state,
                self._sums,
                table,
                keys,
                sweeps=launch.keys.shape[1],
                MEASURES=measures,
                **prices,
                **sweeper.arguments,
            )

    def _launch(self, launch: Launch) -> None:
        self._run(launch, 1, -launch.penalty, measures=False)

    def _totals(self, per_unit: int, per_violation: int) -> Int64s:
        self._run(
            Launch(np.zeros(1, np.int32), np.zeros((self.blocks, 1), np.uint32), 0),
            per_unit,
            per_violation,
            measures=True,
        )
        sums = self._sums.cpu().numpy()
        return sums.copy() if self._has_terms else sums // 2 * per_unit
