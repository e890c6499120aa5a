"""Each scheme against a plain loop that follows its definition, on the joint law of all variables."""

import collections
import math

import numpy as np
import pytest
import scipy.stats
import torch
from oracle import random_vectors

import gpukcsp
from gpukcsp import Relaxation, Rounder

ARITY = 2


class PlainSchemes:
    def __init__(self, sizes, vectors, slack, seed):
        self.sizes, self.vectors, self.slack, self.rng = sizes, vectors, slack, np.random.default_rng(seed)
        lengths = np.square(vectors).sum(axis=2) + np.square(slack)
        orders = [np.argsort(lengths[u, :d]).tolist() for u, d in enumerate(sizes)]
        self.short = [order[: math.ceil(len(order) / 2)] for order in orders]
        self.long = [order[math.ceil(len(order) / 2) :] for order in orders]
        self.whole = [list(range(d)) for d in sizes]

    def one_of(self, values):
        return values[int(self.rng.random() * len(values))]

    def projections(self, slack=1):
        noise = self.rng.normal(size=self.slack.shape)
        return self.vectors @ self.rng.normal(size=self.vectors.shape[2]) + slack * self.slack * noise

    def random(self, within=None):
        return [self.one_of(values) for values in within or self.whole]

    def gaussian(self, within=None, slack=1):
        projections = np.abs(self.projections(slack))
        return [max(values, key=projections[u].__getitem__) for u, values in enumerate(within or self.whole)]

    def signed(self, slack=1):
        projections = self.projections(slack)
        return [max(values, key=projections[u].__getitem__) for u, values in enumerate(self.whole)]

    def sharpened(self):
        shared = np.einsum("uir,uis->rs", self.vectors, self.vectors)
        projections = np.abs(self.vectors @ (shared @ self.rng.normal(size=len(shared))))
        return [max(values, key=projections[u].__getitem__) for u, values in enumerate(self.whole)]

    def uniform(self, within=None):
        return self.gaussian(within) if self.rng.random() < 0.5 else self.random(within)

    def partial(self):
        rest = self.uniform(self.short)
        return [
            self.one_of(self.long[u]) if self.rng.random() < len(self.long[u]) / d else rest[u]
            for u, d in enumerate(self.sizes)
        ]

    def biased(self):
        return [
            self.one_of(self.long[u] if self.rng.random() < 0.75 else self.short[u]) for u in range(len(self.sizes))
        ]

    def general(self):
        return self.partial() if self.rng.random() < 0.5 else self.biased()

    def boolean(self):
        return self.signed() if self.rng.random() < 1 / ARITY else self.random()

    def auto(self):
        coin = self.rng.random()
        if coin < 0.375:
            return self.sharpened()
        return self.gaussian(slack=0) if coin < 0.625 else self.signed(slack=0) if coin < 0.875 else self.random()

    def uniform_with_a_coin_for_each_variable(self):
        return [self.one_of(pair) for pair in zip(self.gaussian(), self.random(), strict=True)]


def independent_draws(rounder):
    if rounder.sampling == "independent":
        return rounder(100_000, seed=1)[0]
    blocks = torch.arange(50_000)  # one sample of each, from every place in turn
    return rounder._sampler.assignments(rounder._backend(), 1, 512 * blocks + blocks % 512)[0]


def chance_of_so_great_a_difference(scheme, plain_scheme, sizes, sampling="independent"):
    problem = gpukcsp.Problem.from_clauses(sizes, [[0, 1]], [[0, 0]])
    vectors, slack = random_vectors(problem, max(sizes), 3, slack=0.05)
    vectors[1], slack[1] = vectors[0], slack[0]  # strongly correlated variables show whose coin is whose
    draw = getattr(PlainSchemes(sizes, vectors, slack, 0), plain_scheme)
    plain = collections.Counter(tuple(draw()) for _ in range(20_000))
    relaxation = Relaxation.from_vectors(problem, vectors, slack)
    drawn = independent_draws(Rounder(problem, relaxation, scheme, sampling=sampling))
    ours = collections.Counter(map(tuple, drawn.tolist()))
    table = np.array([[plain[row], ours[row]] for row in plain | ours])
    rare = table.sum(axis=1) < 60
    table = np.vstack([table[~rare], table[rare].sum(axis=0)]) if rare.any() else table
    return scipy.stats.chi2_contingency(table).pvalue


@pytest.mark.parametrize("sizes", [[2, 2, 2], [3, 3, 2], [5, 5, 4]], ids=str)
@pytest.mark.parametrize(
    "scheme",
    ["random", "gaussian", "signed", "sharpened", "uniform", "partial", "biased", "general", "boolean", "auto"],
)
def test_joint_frequencies_match_the_plain_loop(scheme, sizes):
    assert chance_of_so_great_a_difference(scheme, scheme, sizes) > 1e-4


@pytest.mark.parametrize("scheme", ["gaussian", "signed", "sharpened", "general", "boolean"])
def test_a_paired_sample_has_its_schemes_law(scheme):
    assert chance_of_so_great_a_difference(scheme, scheme, [5, 5, 4], "paired") > 1e-4


def test_that_comparison_notices_a_coin_in_the_wrong_place():
    assert chance_of_so_great_a_difference("uniform", "uniform_with_a_coin_for_each_variable", [3, 3, 2]) < 1e-9
