"""Two real workers on loopback."""

import json
import os
import socket
import subprocess
import sys

import pytest
from processes import COMMAND, document

import gpukcsp


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun():
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    return [*launcher, "--master-addr", "127.0.0.1", "--master-port", free_port(), "-m", "gpukcsp"]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    problem = gpukcsp.generate(40, 3, 3, 500, seed=1)[0]
    gpukcsp.write(problem, tmp_path / "problem.json")
    return problem, tmp_path / "problem.json"


def test_two_workers_find_the_best_sample_that_one_does_and_both_polish(files):
    problem, path = files
    two = document("solve", path, "--samples", 30_001, "--seed", 3, command=torchrun())
    one = gpukcsp.solve(problem, samples=30_001, seed=3)
    assert two["workers"] == 2 and two["objective"] == problem.score(two["assignment"]).objective >= one.best_rounded
    for key in ("best_rounded", "best_sample", "samples", "schemes", "relaxation"):
        assert two[key] == getattr(one, key)


def test_two_workers_count_what_one_does(files):
    problem, path = files
    relaxation = gpukcsp.relax(problem, rank=8)
    relaxation.save(saved := path.with_suffix(".npz"))
    options = ("--relaxation", saved, "--scheme", "general", "--samples", 30_001, "--seed", 3)
    one = gpukcsp.estimate(problem, relaxation, "general", 30_001, 3)
    assert document("estimate", path, *options, command=torchrun()) == json.loads(one.to_json())


def test_under_a_time_limit_one_workers_success_stops_both(files):
    two = document("solve", files[1], "--time-limit", 300, "--target", 55, "--sdp", "none", command=torchrun())
    assert (two["stopped"], two["workers"]) == ("target", 2) and two["objective"] >= 55 > two["best_rounded"]


def test_a_dead_worker_ends_the_job_with_an_error(files):
    team = {**os.environ, "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    command = [*COMMAND, "solve", files[1], "--time-limit", "300", "--sdp", "none"]
    first, second = (
        subprocess.Popen(command, env={**team, "RANK": rank}, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        for rank in "01"
    )
    try:
        next(line for line in first.stderr if "polish" in line)
        second.kill()
        complaints = first.communicate(timeout=100)[1]
    finally:
        for worker in (first, second):
            worker.kill()
            worker.wait()
    assert first.returncode == 1 and "worker has died" in complaints and "Traceback" not in complaints
