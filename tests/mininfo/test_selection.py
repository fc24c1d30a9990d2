"""Backward selection, and marginal likelihoods."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pm_gaussdep as gd
from tests.mininfo.exact import two_by_two, two_by_two_loglik

QUIET = {"progressbar": False, "random_seed": 1}


def test_selection_finds_the_papers_graph(penguins):
    chosen = gd.select_mininfo(gd.Statistics(penguins[0], "pairs"), **QUIET)
    assert set(chosen.theta.index) == set(penguins[1].terms[:6])
    assert len(chosen.dropped) == 4
    assert (chosen.dropped["aic_change"] < 0).all()


@pytest.mark.parametrize("test", ["wald", "likelihood_ratio"])
def test_selection_keeps_levels_together_and_products_nested(mixed, test):
    terms = [("x", "y"), ("x", "kind"), ("x", "count"), ("x", "y", "count")]
    options = {"test": test, "draws": 200, **QUIET}
    chosen = gd.select_mininfo(gd.Statistics(mixed, terms), keep=["x:y:count"], **options)
    assert list(chosen.theta.index) == ["x:y", "x:count", "x:y:count"]
    assert list(chosen.dropped.index) == ["x:kind"]


def test_selection_is_the_same_for_any_number_of_workers(mixed):
    terms = [("x", "y"), ("x", "kind"), {"wave": lambda x, count: np.cos(x - count)}]
    statistics, options = gd.Statistics(mixed, terms), {"test": "score", "draws": 200, **QUIET}
    alone, shared = (gd.select_mininfo(statistics, n_jobs=n, **options) for n in (1, 2))
    assert len(alone.dropped) > 0
    pd.testing.assert_frame_equal(shared.dropped, alone.dropped)
    pd.testing.assert_series_equal(shared.theta, alone.theta)


@pytest.mark.parametrize("cells", [(60, 40, 35, 65), (2, 1, 1, 3)])
def test_evidence_against_quadrature(cells):
    grid, spacing = np.linspace(-15, 15, 3001, retstep=True)
    exact = logsumexp(two_by_two_loglik(cells, grid) + stats.norm.logpdf(grid, 0.5, 2), b=spacing)
    statistics = gd.Statistics(two_by_two(*cells), "pairs")
    found = gd.mininfo_evidence(statistics, mu=0.5, sigma=2, **QUIET)
    assert found["log_bayes_factor"] == pytest.approx(exact, abs=4 * found["se"])
    assert found["se"] < 0.06


def test_evidence_warns_when_the_prior_is_far_from_the_data():
    statistics = gd.Statistics(two_by_two(60, 40, 35, 65), "pairs")
    with pytest.warns(gd.ReliabilityWarning, match="may be too high"):
        gd.mininfo_evidence(statistics, mu=-4, sigma=0.1, draws=200, **QUIET)
