"""Rows that are not observations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pm_gaussdep as gd
from pm_gaussdep._shared.influence import most_influential, warn_of_constant_cells


def influence(values, responses=1):
    scores, size = np.linalg.qr(values - values.mean(axis=0))[0], len(values)
    return most_influential(scores, responses, size - 1 - values.shape[1] + responses, 1 / size)


@given(st.integers(0, 999), st.integers(0, 59))
def test_the_distance_is_the_residual_of_a_fit_without_the_row(seed, row):
    values = np.random.default_rng(seed).normal(size=(60, 3))
    values[row] += [4, -3, 25]
    design = np.column_stack([np.ones(60), values[:, :2], np.arange(60) == row])
    slopes, [squares] = np.linalg.lstsq(design, values[:, 2])[:2]
    t = slopes[-1] / np.sqrt(squares / 56 * np.linalg.inv(design.T @ design)[-1, -1])
    found = influence(values)
    assert (found.row, found.distance) == (row, pytest.approx(abs(t)))
    assert found.p_value == pytest.approx(60 * 2 * stats.t.sf(abs(t), 56), rel=1e-6)


def test_a_far_row_that_fits_is_no_outlier():
    cause, noise = np.random.default_rng(1).normal(size=(2, 50))
    cause[0] = 1000
    values = np.column_stack([cause, 2 * cause + noise])
    assert influence(values) is None
    assert influence(values, responses=2).row == 0


def test_a_mild_outlier_in_a_long_table_changes_nothing():
    values = np.random.default_rng(1).normal(size=(100_000, 2))
    values[0] = 10
    assert influence(values) is None


@pytest.mark.parametrize("size", [40, 1000, 100_000])
def test_a_constant_stretch_is_named_and_rounding_is_not(size):
    values = np.random.default_rng(1).normal(8, 1, (size, 2))
    marked = np.zeros(values.shape, dtype=bool)
    for digits in (0, 1, 2):
        warn_of_constant_cells(values.round(digits), marked, range(size), "ab")
    stuck = max(10, size // 100)
    values[-stuck:, 1] = 0
    with pytest.warns(gd.DataWarning, match=f"'b' is exactly 0 in {stuck:,} rows"):
        warn_of_constant_cells(values, marked, range(size), "ab")
    warn_of_constant_cells(values, values == 0, range(size), "ab")
