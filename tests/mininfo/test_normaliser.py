"""The tabulated normaliser is accurate and smooth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp, softmax

import pm_gaussdep as gd
from pm_gaussdep.mininfo.estimation import WeightedDraws
from pm_gaussdep.mininfo.normaliser import tabulate
from pm_gaussdep.mininfo.statistics import table_for
from pm_gaussdep.mininfo.swaps import SwapChain
from tests.mininfo.exact import two_by_two


def at_distance(tabulation, distance, seed):
    """Return a θ that lies so many standard errors from the estimate."""
    direction = np.random.default_rng(seed).normal(size=len(tabulation.centre))
    information = tabulation.expand(tabulation.centre)[2]
    z = distance * direction / np.linalg.norm(direction)
    return tabulation.centre + np.linalg.solve(np.linalg.cholesky(information).T, z)


def gradient(tabulation, theta):
    return -tabulation.expand(theta)[1]


def test_the_tabulation_agrees_with_long_runs(penguins, tabulation):
    chain = SwapChain(table_for(penguins[1]), np.random.default_rng(0))
    root, errors = np.linalg.cholesky(tabulation.expand(tabulation.centre)[2]), []
    for seed in range(4):
        theta = at_distance(tabulation, 3.0, seed)
        assert tabulation.trusts(theta)
        errors.append(chain.run(theta, 6000)[100:].mean(axis=0) - gradient(tabulation, theta))
    # In standard errors, a run is good to 0.02, and the tabulation to about 0.04 with long tails.
    assert np.sqrt(np.mean(np.linalg.solve(root, np.transpose(errors)) ** 2)) < 0.08


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(0, 14), st.integers(0, 100))
def test_the_gradient_is_that_of_the_value_near_and_far(tabulation, distance, seed):
    theta = at_distance(tabulation, distance, seed)
    up, down = ([tabulation.weigh(theta + h)[1] for h in s * np.eye(8)] for s in (1e-6, -1e-6))
    np.testing.assert_allclose(np.subtract(up, down) / 2e-6, gradient(tabulation, theta), atol=1e-4)


def test_separated_data_against_the_exact_mean():
    found = tabulate(table_for(gd.Statistics(two_by_two(15, 0, 0, 15), "pairs")), 1)
    exact = stats.nchypergeom_fisher(30, 15, 15, np.exp(5))
    assert gradient(found, [5.0]) == pytest.approx(exact.mean() - 15, abs=0.05 * exact.std())


@pytest.mark.parametrize("seed", range(4))
def test_a_very_skewed_likelihood_is_tabulated_whatever_the_seed(seed):
    x = np.random.default_rng(0).normal(size=100)
    found = tabulate(table_for(gd.Statistics({"x": x, "y": x}, "x:y")), seed)
    assert all(map(found.trusts, np.arange(30.0)[:, None]))


@pytest.mark.parametrize("scale", [0.0, 0.3, 500.0])
def test_reweighting_against_scipy(scale):
    rng = np.random.default_rng(6)
    sums, theta = rng.normal(size=(3, 5000)), scale * rng.normal(size=3)
    log_weights = rng.normal(size=5000)
    value, slope, information = WeightedDraws(sums, log_weights).expand(theta)
    weights = softmax(theta @ sums + log_weights)
    assert -value == pytest.approx(logsumexp(theta @ sums + log_weights), rel=1e-12)
    np.testing.assert_allclose(-slope, sums @ weights, atol=1e-12)
    np.testing.assert_allclose(information, np.cov(sums, aweights=weights, ddof=0), atol=1e-12)
