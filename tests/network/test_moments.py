import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pm_gaussdep.network.moments import total_effects


@given(st.integers(1, 8), st.integers(0, 999))
def test_total_effects_sum_the_paths_of_graphs_in_any_order(nodes, seed):
    rng = np.random.default_rng(seed)
    shape = (4, nodes, nodes)
    weights = np.triu(rng.uniform(1, 100, shape) * (rng.random(shape) < 0.5), 1)
    for matrix in weights:
        order = rng.permutation(nodes)
        matrix[:] = matrix[order][:, order]
    expected = sum(np.linalg.matrix_power(weights, length) for length in range(nodes))
    assert_allclose(total_effects(weights), expected, rtol=1e-12, atol=0)
