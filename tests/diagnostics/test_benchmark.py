"""`gpukcsp info --benchmark`, on small problems."""

import json

import pytest
from gpu_simulator import Schedule, simulated_gpu
from typer.testing import CliRunner

from gpukcsp import InputError
from gpukcsp.cli.commands import app
from gpukcsp.diagnostics import benchmark, checks, rates, workloads
from gpukcsp.kernels import selftest

WORKS = ["fp32 product", "independent rounding", "paired rounding", "annealing"]


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(workloads, "SHAPES", [workloads.Shape(6, 2, 2, 8, 4)])
    monkeypatch.setattr(workloads, "ANNEALED", {"a cut": lambda: workloads.random_cut(6, 9)})
    monkeypatch.setattr(benchmark, "_TIMING", rates.Timing(1, 0))
    monkeypatch.setattr(benchmark, "product_chunks", lambda device: (64,))


@pytest.fixture
def few_checks(monkeypatch):
    """The others run on the simulator elsewhere, and take long."""
    pytest.importorskip("triton")
    monkeypatch.setattr(checks, "_ROUNDING_CHECKS", {"coins": checks._ROUNDING_CHECKS["coins"]})
    monkeypatch.setattr(checks, "_SWEPT_PROBLEMS", {})


def output(arguments, status=0):
    result = CliRunner().invoke(app, ["info", "--threads", "1", *arguments.split()], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout


def test_it_works_with_no_gpu_and_beside_a_file(tmp_path):
    (tmp_path / "problem.cnf").write_text("p cnf 5 1\n1 -5 0\n")
    document = json.loads(output(f"{tmp_path / 'problem.cnf'} --benchmark --device cpu --json"))
    measured = document["benchmark"]
    assert document["variables"] == 5 and measured["passed"] and measured["backend"] == "numba"
    assert measured["faults"] == dict.fromkeys(checks.kernel_checks(checks.CPU))
    assert [rate["work"] for rate in measured["rates"] if rate["per_second"] > 0] == WORKS


def test_a_gpu_is_checked_and_timed_beside_the_cpu(few_checks, monkeypatch):
    monkeypatch.setattr(selftest, "fault_of", lambda *_: None)
    with simulated_gpu() as gpu:
        lines = output("--benchmark").splitlines()
    assert {"toss_coins", "draw_planes", "sweep_sparse_spins"} <= {report.kernel for report in gpu.reports}
    assert "triton kernels: all 1 agree" in lines[3] and "cuda:0" in lines[-6] and "÷ cpu" in lines[-6]
    assert [line[: len(work)] for line, work in zip(lines[-4:], WORKS, strict=True)] == WORKS


def test_a_gpu_whose_kernels_do_nothing_fails_and_the_cpu_is_still_timed(few_checks):
    with simulated_gpu(schedule=Schedule(blocks=lambda grid: [])):
        measured = json.loads(output("--benchmark --json", status=1))["benchmark"]
        assert "FAILED" in output("--benchmark", status=1)
    assert "disagreed with the reference" in measured["faults"]["coins"]
    assert [(rate["work"], rate["device"]) for rate in measured["rates"]] == [(work, "cpu") for work in WORKS]


def test_a_rate_is_units_over_seconds(monkeypatch):
    done = []
    monkeypatch.setattr(rates.time, "perf_counter", lambda: sum(done) / 500)
    assert rates.rates({"work": done.append}, checks.CPU, 1, rates.Timing(3, 0.1)) == {"work": pytest.approx(500)}
    assert done[-3:] == [64] * 3


@pytest.mark.parametrize(("arguments", "cause"), [("", "name a FILE"), ("problem.json", "go with --benchmark")])
def test_misuse_is_explained(arguments, cause):
    with pytest.raises(InputError, match=cause):
        output(arguments)
