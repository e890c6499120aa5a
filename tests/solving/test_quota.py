import math

import pytest

import gpukcsp
from gpukcsp import InputError, Rounder
from gpukcsp.rounding.draws import Setting
from gpukcsp.runtime.budget import Budget
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.stages.quota import MOST_ROUND_SHARES, Quota

PROBLEM = gpukcsp.generate(30, 3, 3, 400, seed=1)[0]


@pytest.fixture(scope="module")
def relaxation():
    return gpukcsp.relax(PROBLEM, rank=8)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "paired"),
        ({"samples": 1000}, "independent"),
        ({"scheme": "gaussian"}, "independent"),
        ({"top": 100}, "independent"),
        ({"sampling": "independent"}, "independent"),
        ({"sampling": "paired", "scheme": "general", "top": 100}, "paired"),
    ],
)
def test_auto_pairs_only_many_samples_of_its_own_scheme(relaxation, options, expected):
    result = gpukcsp.solve(PROBLEM, **{"samples": 20_000, **options}, seed=1, relaxation=relaxation, polish=False)
    assert result.sampling == expected
    assert all(PROBLEM.score(it.assignment).objective == it.objective for it in result.top)


def test_a_rounder_draws_the_best_paired_sample_again(relaxation):
    options = {"scheme": "gaussian", "sampling": "paired"}
    result = gpukcsp.solve(PROBLEM, samples=5001, seed=2, relaxation=relaxation, polish=False, **options)
    values, objectives = Rounder(PROBLEM, relaxation, **options)(5001, seed=2)
    assert (result.best_sample, result.objective) == (objectives.argmax(), objectives.max())
    assert PROBLEM.named(values[result.best_sample].numpy()) == result.assignment


def test_an_unknown_sampling_is_refused():
    with pytest.raises(InputError, match="independent"):
        gpukcsp.solve(PROBLEM, sampling="pairs")


def quota_of(relaxation, log_rounds=0.0, sampling="auto"):
    unset = dict.fromkeys(("samples", "rank", "relaxation", "threads"))
    automatic = dict.fromkeys(("scheme", "sdp", "device", "backend"), "auto")
    options = SolveOptions(
        **unset, **automatic, seed=0, distributed=False, sampling=sampling, polish=True, top=1, engines=None
    )
    incumbent = Incumbent(PROBLEM, 1, None, 0.0)
    return Quota(options, Setting(PROBLEM, relaxation), log_rounds, Budget.of(100), incumbent), incumbent


def test_a_fast_device_draws_on_until_its_samples_stop_gaining(relaxation):
    quota, _ = quota_of(relaxation)
    quota.note(10**7, gpukcsp.Score(40, 0))
    quota.note(10**8, gpukcsp.Score(40, 0))
    assert quota.samples > 10**12
    assert not quota.has_stalled(10**8) and quota.has_stalled(2 * 10**8)


@pytest.mark.parametrize(("earlier_shortfall", "expected"), [(0, 0), (10, MOST_ROUND_SHARES - 1)])
def test_rounding_gets_more_time_only_while_it_closes_the_gap(relaxation, earlier_shortfall, expected):
    quota, incumbent = quota_of(relaxation)
    incumbent.make_sure_of_an_answer()
    incumbent.tighten(incumbent.best.objective + 50, "sdp")
    quota.note(1000, gpukcsp.Score(incumbent.best.objective - earlier_shortfall, 0))
    quota.note(8000, incumbent.best)
    extensions = 0
    while quota.deserves_more_time(8000):
        quota.extend()
        extensions += 1
    assert extensions == expected


def test_a_theorems_rounds_are_blocks_when_paired(relaxation):
    assert quota_of(relaxation, math.log(9), "independent")[0].samples == 9
    assert quota_of(relaxation, math.log(9), "paired")[0].samples == 9 * 512
