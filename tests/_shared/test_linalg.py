"""Collinear columns."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pm_gaussdep._shared import linalg


@given(st.integers(0, 999), st.floats(-8, 8), st.integers(1, 3))
def test_the_collinear_columns_are_the_ones_named(seed, exponent, count):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(20, 5))
    used = np.sort(rng.choice(4, count, replace=False))
    scale = 10.0 ** (exponent * rng.uniform(-1, 1, 5))
    assert linalg.find_exact_dependence(values * scale) == []
    values[:, 4] = values[:, used] @ rng.uniform(0.5, 2, count) + 3
    centred = linalg.centre(values * scale)[1]
    assert_allclose(centred.mean(axis=0) / scale, 0, atol=1e-12)
    assert linalg.find_dependence(centred) == [*used, 4]
