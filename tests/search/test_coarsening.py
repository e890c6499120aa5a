import itertools

import numpy as np
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import gpukcsp
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.ranking import rank
from gpukcsp.search.fusion.coarsening import Coarsener


@given(st.integers(0, 2**32), st.integers(1, 4))
def test_blocks_are_the_connected_sets_of_agreement_and_every_flip_keeps_its_key(seed, parent_count):
    random = np.random.default_rng(seed)
    matrix = np.triu(random.integers(-2, 3, (8, 8)) * (random.random((8, 8)) < 0.4))
    problem = gpukcsp.Problem.from_qubo(matrix)
    landscape, rows = Landscape(problem, rank(problem)), random.integers(2, size=(parent_count, 8), dtype=np.int32)
    coarsener = Coarsener(landscape.spin_graph)
    coarse, block_of = coarsening = coarsener.coarsened(landscape.spin_graph, rows, landscape.key(rows[0]))

    patterns = (rows ^ rows[0]).T
    agree = (patterns[:, None] == patterns[None]).all(axis=2) & (matrix != 0)
    count, expected = scipy.sparse.csgraph.connected_components(agree, directed=False)
    assert (block_of == expected).all() and len(coarse.bias) == count and coarse.links.weights.all()
    for flips in np.array(list(itertools.product(range(2), repeat=count)), np.int32):
        assert coarse.key(flips) == landscape.key(rows[0] ^ flips[block_of])
        child = coarsener.child(coarsening, rows[0], flips)
        assert child.key == landscape.key(child.values) >= max(coarse.key(flips), coarse.constant)
