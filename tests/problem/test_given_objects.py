"""What users pass in place of plain numbers, lists and dictionaries means what it says."""

import math

import numpy as np
import pytest
import torch
from oracle import random_vectors

import gpukcsp
from gpukcsp import InputError, Problem, ProblemBuilder, Relaxation


class Row:
    """Behaves as a pandas Series does: it is no Mapping, and it iterates over its values."""

    def __init__(self, labels, values):
        self.labels, self.entries = labels, values

    def keys(self):
        return self.labels

    def items(self):
        return zip(self.labels, self.entries, strict=True)

    def __iter__(self):
        return iter(self.entries)

    def __array__(self, dtype=None, copy=None):
        return np.array(self.entries)


def test_a_labelled_row_goes_by_its_labels():
    problem, row = Problem.from_clauses([2, 2], [[0, 1]], [[1, 0]], [5]), Row(["1", "0"], [0, 1])
    assert problem.score(row).objective == 5 and problem.violated(row) == []
    assert gpukcsp.solve(problem, initial=row, time_limit=0).objective == 5
    with pytest.raises(InputError, match="two values"):
        problem.score(Row(["0", "0", "1"], [0, 1, 0]))


def test_labels_that_only_number_a_row_leave_it_positional_and_the_builder_takes_labelled_rows():
    builder = ProblemBuilder()
    builder.add_variable("x", 2)
    builder.add_variable("y", 2)
    builder.add_table(["x", "y"], allowed=[Row(["y", "x"], [0, 1])])
    builder.add_clause(Row(["y", "x"], [0, 1]), weight=2)
    assert builder.build().score(Row([0, 1], [1, 0])).objective == 3


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bit_tensors_give_weights_and_vectors(dtype):
    weights = torch.tensor([1.5, 256], dtype=dtype, requires_grad=True)
    for given in (weights, list(weights)):
        problem = Problem.from_clauses([3, 2], [[0], [1]], [[1], [1]], given)
        assert problem.score([1, 1]).objective == 257.5
    vectors, slack = map(torch.from_numpy, random_vectors(problem, 5, 0, 0.1))
    relaxation = Relaxation.from_vectors(problem, vectors.to(dtype), slack.to(dtype))
    assert (relaxation.vectors - vectors).abs().max() < 0.02
    assert Relaxation.from_vectors(problem, relaxation.vectors, relaxation.slack).value == relaxation.value
    with pytest.raises(InputError, match="more than 1"):
        Relaxation.from_vectors(problem, 1.2 * vectors.to(dtype))
    with pytest.raises(InputError, match="whole value indices"):
        problem.score(torch.ones(2, dtype=dtype))


@pytest.mark.filterwarnings("error")
def test_narrow_numpy_scalars_act_as_the_numbers_that_they_hold():
    def run(whole, real):
        problem, _ = gpukcsp.generate(*map(whole, (100, 3, 3)), 3001, planted=real(0.25), max_weight=whole(127), seed=1)
        options = {"samples": whole(100), "seed": whole(7), "rank": whole(16), "threads": whole(2)}
        with gpukcsp.memory_limit(real(4)):
            result = gpukcsp.solve(problem, top=whole(3), target=real(65000), polish=False, **options)
        table = gpukcsp.estimate(
            problem, sdp="none", samples=whole(100), start=whole(100), seed=1, confidence=real(0.5)
        )
        return problem.fingerprint, result, table.to_json()

    assert run(np.int8, np.float16) == run(int, lambda number: float(np.float16(number)))


def test_a_narrow_target_is_compared_exactly():
    builder = ProblemBuilder("min")
    builder.add_variable("x", 2)
    builder.add_scores(["x"], {(0,): 2**24 + 1, (1,): 0})
    for target in (np.float32(2**24), np.uint8(5)):
        assert gpukcsp.solve(builder.build(), target=target, initial=[0], samples=100, seed=1).objective == 0


@pytest.mark.parametrize("chosen", range(5))
def test_a_saved_result_loads_again_when_values_mix_numpy_numbers_and_tuples(chosen, tmp_path):
    values = [np.int64(3), (1, 2), np.float32(0.1), (np.int8(1), ("a", 2)), math.inf]
    builder = ProblemBuilder()
    builder.add_variable((np.int64(1), "x"), values)
    builder.add_clause({(1, "x"): values[chosen]})
    problem = builder.build()
    result = gpukcsp.solve(problem, samples=100, seed=1, sdp="none")
    result.save(tmp_path / "result.json")
    for assignment in (result.assignment, gpukcsp.read_solution(problem, tmp_path / "result.json")):
        assert problem.indices(assignment).tolist() == [chosen]


@pytest.mark.parametrize(("sense", "worst"), [("min", math.inf), ("min", np.float32("inf")), ("max", -math.inf)])
def test_an_infinite_cost_forbids_its_row(sense, worst):
    builder = ProblemBuilder(sense)
    builder.add_variable("x", 3)
    builder.add_scores(["x"], {(0,): worst, (1,): 4}, default=worst)
    assert [builder.build().score([x]) for x in range(3)] == [(0, 1), (4, 0), (0, 1)]
    with pytest.raises(InputError, match="finite"):
        builder.add_scores(["x"], {(0,): -worst})
