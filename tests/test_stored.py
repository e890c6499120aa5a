"""What earlier releases wrote still opens, whole."""

import json
from pathlib import Path

import numpy as np

import gpukcsp

V1 = Path(__file__).parent / "stored" / "v1"


def test_a_version_1_problem_and_result():
    problem = gpukcsp.read(V1 / "problem.json")
    assert problem.score({"room": "red", "day": 3, "spare": 1}) == (2**53 + 6, 1)
    assert problem.constraint_name(0) == "first choice"
    assignment = gpukcsp.read_solution(problem, V1 / "result.json")
    assert (assignment, problem.score(assignment)) == ({"room": "blue", "day": 3, "spare": 0}, (3, 0))


def test_a_version_1_relaxation_still_belongs_to_its_problem():
    relaxation = gpukcsp.Relaxation.load(V1 / "relaxation.npz", gpukcsp.read(V1 / "problem.json"))
    with np.load(V1 / "relaxation.npz") as stored:
        assert (relaxation.value, relaxation.bound) == (stored["value"], stored["bound"])
        assert np.array_equal(relaxation.vectors[1], stored["rows"][2:5])
        assert np.array_equal(relaxation.clause_values, stored["clause_values"])


def test_a_version_1_estimate_is_drawn_again_and_merges():
    stored = gpukcsp.Estimate.load(V1 / "estimate.json")
    arguments = (gpukcsp.read(V1 / "problem.json"), V1 / "relaxation.npz", "uniform", 1000, 1)
    assert stored.hits.tolist() == gpukcsp.estimate(*arguments).hits.tolist() == [104, 896, 649, 472]
    assert (stored + gpukcsp.estimate(*arguments, start=1000)).samples == 2000
    assert json.loads(stored.to_json()).keys() >= json.loads((V1 / "estimate.json").read_text()).keys()
