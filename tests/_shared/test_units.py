"""Units against the known variance of a mean."""

import numpy as np
from scipy.signal import lfilter

from pm_gaussdep._shared.units import Units, autocorrelation_time


def test_independent_rows_are_their_own_units():
    values = np.random.default_rng(1).normal(size=(500, 3))
    units = Units.find(values)
    assert units.kind == "rows"
    np.testing.assert_allclose(units.covariance(values), 500 * np.cov(values.T))


def test_a_series_has_the_long_run_variance_of_its_autoregression():
    values = lfilter([1], [1, -0.8], np.random.default_rng(2).normal(size=(50_000, 1)), axis=0)
    units = Units.find(values)
    assert units.kind == "runs"
    np.testing.assert_allclose(autocorrelation_time(values), 1.8 / 0.2, rtol=0.15)
    # Runs of five autocorrelation times lose a tenth, and 1,100 of them have an error of 4%.
    np.testing.assert_allclose(units.covariance(values / 50_000), 25 / 50_000, rtol=0.22)


def test_enough_groups_are_the_units():
    rng = np.random.default_rng(3)
    groups = rng.permutation(np.repeat(np.arange(12), 20))
    values = rng.normal(size=(12, 1))[groups]
    means = [values[groups == group].mean() for group in range(12)]
    found = Units.find(values, groups).covariance(values / 240)
    np.testing.assert_allclose(found, np.var(means, ddof=1) / 12)


def test_sorting_by_a_column_is_no_memory():
    column = np.sort(np.random.default_rng(4).normal(size=1000))
    influence = column[:, None] ** 2 + np.random.default_rng(5).normal(size=(1000, 1))
    assert Units.find(influence).kind == "runs"
    assert Units.find(influence, columns=[column]).kind == "rows"


def test_pools_hold_whole_units_in_even_numbers():
    units = Units(np.repeat(np.arange(30), 3), "groups")
    pools = units.pooled(10).reshape(30, 3)
    assert (pools == pools[:, :1]).all()
    assert np.bincount(pools[:, 0]).tolist() == [3] * 10
    assert units.pooled(64).max() == 29


def test_a_weak_batch_effect_is_seen_and_independent_rows_seldom_seem_a_series():
    """Batches hold a tenth of the variance, so no one lag is clear; the time is 1 + 31 / 10."""
    rng = np.random.default_rng(5)
    noise = rng.normal(size=(200, 768, 1))
    batches = rng.normal(size=(200, 24, 1)).repeat(32, axis=1)
    times = np.array([autocorrelation_time(values) for values in 3 * noise + batches])
    assert np.mean(times > 1) > 0.85
    assert 4.1 / 2 < np.median(times) < 4.1, "the window ends before the batches do"
    assert sum(autocorrelation_time(values) > 1 for values in noise) <= 4
