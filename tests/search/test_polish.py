"""Chosen engines, and a device beside the threads."""

import numpy as np
import pytest
import torch
from gpu_simulator import stand_in_device

import gpukcsp
from gpukcsp import InputError
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime.budget import Budget, Effort
from gpukcsp.scheduling.scheduler import Scheduler
from gpukcsp.scheduling.shares import Group
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.search import ENGINES
from gpukcsp.search.engines import Engines
from gpukcsp.search.population.choice import agree
from gpukcsp.search.population.device import device_population
from gpukcsp.search.population.models import model_of
from gpukcsp.search.population.numba.backend import numba_sweeper
from gpukcsp.search.population.reference import TorchSweeper
from gpukcsp.solving.machine import Machine

pytestmark = pytest.mark.usefixtures("without_enumeration")

PROBLEM, PLANTED = gpukcsp.generate(20, 3, 2, 90, planted=0.7, seed=1)
UNPLANTED = gpukcsp.generate(20, 3, 3, 200, seed=1)[0]
LANDSCAPE = Landscape(PROBLEM, rank(PROBLEM))


@pytest.fixture
def prepared(monkeypatch):
    """The engines that join the threads."""
    names, prepare = [], Engines.prepare
    monkeypatch.setattr(Engines, "prepare", lambda self, name: names.append(name) or prepare(self, name))
    return names


class Troubled(TorchSweeper):
    """A population of 256 walkers on the stand-in device, that notes its sizes and can fail."""

    def __init__(self, model, trouble=lambda populations: None):
        super().__init__(model, torch.device("cuda:0"))
        self.populations, self._trouble = [], trouble

    def population_for(self, ticks):
        return 256

    def sweep_ticks(self, walkers):
        return 50_000

    def walkers(self, starts, chosen):
        self.populations.append(len(chosen))
        self._trouble(self.populations)
        return super().walkers(starts, chosen)


def polished(sweeper, with_engines=False):
    subproblem, warnings = Subproblem(LANDSCAPE), []
    subproblem.offer_values(np.zeros(PROBLEM.variable_count, np.int32), "initial")
    subproblem.inherit_starts()
    with Scheduler(Budget(), 2, warnings.append) as scheduler:
        on_device = device_population(LANDSCAPE, lambda _: sweeper, warnings.append)
        scheduler.add(Group(subproblem, 1, Effort(Budget(), 0.1), [1]), [on_device])
        if with_engines:
            scheduler.add(
                Group(subproblem, 1, Effort(Budget(), 0.1), [2]), Engines(LANDSCAPE).methods(0.1, ["population"])
            )
        scheduler.run(lambda: False)
    assert subproblem.best.key == LANDSCAPE.key(subproblem.best.values) >= LANDSCAPE.key(PLANTED)
    return warnings


@pytest.fixture
def stand_in():
    with stand_in_device():
        yield


@pytest.fixture
def on_a_device(stand_in, monkeypatch):
    """Give solves a device, whose sweeper the test chooses."""
    monkeypatch.setattr(Machine, "has_fast_device", True)
    return lambda make: monkeypatch.setattr(Machine, "sweeper", lambda _, model, most_ticks: make(model))


def test_a_device_that_cannot_make_enough_sweeps_does_not_start(on_a_device, caplog):
    sweepers = []

    class Slow(Troubled):
        def sweep_ticks(self, walkers):
            return 10**8

    on_a_device(lambda model: sweepers.append(Slow(model)) or sweepers[-1])
    with caplog.at_level("INFO", "gpukcsp"):
        result = gpukcsp.solve(UNPLANTED, samples=8, sdp="none", seed=1, engines="population", device="cpu")
    assert "device_population" not in result.methods and sweepers[0].populations == []
    assert "device_population declines: at 0.3 s a sweep" in caplog.text


def test_a_device_that_runs_out_of_memory_gets_fewer_walkers(stand_in):
    def trouble(populations):
        if populations[-1] > 64:
            raise torch.OutOfMemoryError("CUDA out of memory")

    sweeper = Troubled(model_of(LANDSCAPE), trouble)
    assert polished(sweeper) == []
    assert sweeper.populations[1:4] == [256, 128, 64]


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (RuntimeError("an illegal address"), "the device failed: an illegal address"),
        (MemoryError("none"), "memory ran out"),
    ],
)
def test_the_threads_go_on_without_a_device_that_fails(stand_in, prepared, error, words):
    def trouble(populations):
        if len(populations) > 1:
            raise error

    (warning,) = polished(Troubled(model_of(LANDSCAPE), trouble), with_engines=True)
    assert words in warning
    assert prepared == ["population"]


def test_the_self_test_tells_a_wrong_sweep(stand_in):
    model, other = model_of(LANDSCAPE), gpukcsp.generate(20, 3, 2, 90, seed=2)[0]
    assert agree(Troubled(model), numba_sweeper(model))
    assert not agree(Troubled(model_of(Landscape(other, rank(other)))), numba_sweeper(model))


@pytest.mark.parametrize("name", ENGINES)
def test_an_engine_runs_alone_and_repeatably(prepared, name):
    results = [
        gpukcsp.solve(UNPLANTED, samples=8, sdp="none", seed=1, engines=[name], threads=count) for count in (1, 3)
    ]
    assert set(prepared) == {name}
    assert results[0].objective > results[0].best_rounded
    assert results[0].assignment == results[1].assignment


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"engines": "population,tabu"}, "tabu"),
        ({"engines": []}, "some of population"),
        ({"engines": 3}, "some of population"),
        ({"engines": "fusion", "polish": False}, "does not go with"),
    ],
)
def test_bad_engines_are_explained(options, cause):
    with pytest.raises(InputError, match=cause):
        gpukcsp.solve(PROBLEM, **options)


def test_an_engine_that_does_not_suit_is_reported():
    with_a_sum = gpukcsp.ProblemBuilder()
    for name in range(40):
        with_a_sum.add_variable(name, 2)
        with_a_sum.add_clause({name: 1}, weight=100 + name * name % 17)
    with_a_sum.add_sum({name: 90 + name for name in range(40)}, high=1500, hard=True)
    result = gpukcsp.solve(with_a_sum.build(), samples=8, sdp="none", seed=1, engines="propagation")
    assert result.warnings == ("the propagation engine does not suit this problem, and was left out",)
