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


def test_the_changes_in_aic_add_up_to_the_test_of_all_dropped_terms(mixed):
    statistics, options = gd.Statistics(mixed, "pairs"), {"method": "ple", **QUIET}
    dropped = gd.select_mininfo(statistics, **options).dropped["aic_change"][:3]
    test = gd.fit_mininfo(statistics, **options).wald_test(list(dropped.index))
    assert dropped.sum() == pytest.approx(test["statistic"] - 2 * test["df"])


@pytest.mark.slow
def test_selection_is_the_same_for_any_number_of_workers(mixed):
    terms = [("x", "y"), ("x", "kind"), {"wave": lambda x, count: np.cos(x - count)}]
    statistics, options = gd.Statistics(mixed, terms), {"test": "score", "draws": 200, **QUIET}
    alone, shared = (gd.select_mininfo(statistics, n_jobs=n, **options) for n in (1, 2))
    assert len(alone.dropped) > 0
    pd.testing.assert_frame_equal(shared.dropped, alone.dropped)
    pd.testing.assert_series_equal(shared.theta, alone.theta)


def test_selection_may_end_with_no_term():
    data = pd.DataFrame(np.random.default_rng(2).normal(size=(100, 3)), columns=list("xyz"))
    chosen = gd.select_mininfo(gd.Statistics(data, "pairs"), draws=200, **QUIET)
    assert (len(chosen.theta), len(chosen.dropped), chosen.aic) == (0, 3, 0)
    assert "No term is left" in repr(chosen)
    assert chosen.wald_test()["df"] == 3
    model = chosen.model
    np.testing.assert_allclose(model.predict(data, "x")["mean"], data.x.mean())
    assert gd.mutual_information(model, "x", "y") == pytest.approx(0, abs=1e-9)
    assert model.impute(data[:3].assign(x=np.nan), draws=2).x.isin(data.x).all()
    assert model.simulate(5).shape == (5, 3)
    assert not gd.plot_mininfo(chosen).get_yticklabels()
    assert {text.get_text() for text in gd.plot_mininfo_graph(chosen).texts} >= set("xyz")


def test_p_values_allow_for_the_search(mixed):
    statistics, options = gd.Statistics(mixed, "pairs"), {"method": "ple", **QUIET}
    chosen, full = gd.select_mininfo(statistics, **options), gd.fit_mininfo(statistics, **options)
    expected = (len(statistics) * full.to_dataframe()["p_value"]).clip(upper=1)
    np.testing.assert_allclose(chosen.to_dataframe()["p_value"], expected[chosen.theta.index])
    assert chosen.wald_test("x:y")["p_value"] == pytest.approx(10 * full.wald_test("x:y").p_value)


@pytest.mark.parametrize("cells", [(60, 40, 35, 65), (2, 1, 1, 3)])
def test_evidence_against_quadrature(cells):
    grid, spacing = np.linspace(-15, 15, 3001, retstep=True)
    exact = logsumexp(two_by_two_loglik(cells, grid) + stats.norm.logpdf(grid, 0.5, 2), b=spacing)
    statistics = gd.Statistics(two_by_two(*cells), "pairs")
    found = gd.mininfo_evidence(statistics, mu=0.5, sigma=2, **QUIET)
    assert found["log_bayes_factor"] == pytest.approx(exact, abs=4 * found["se"])
    assert found["se"] < 0.06


def test_evidence_is_refused_when_the_prior_is_far_from_the_data():
    statistics = gd.Statistics(two_by_two(60, 40, 35, 65), "pairs")
    with pytest.raises(gd.ModelError, match="not reliable"):
        gd.mininfo_evidence(statistics, mu=-4, sigma=0.1, draws=200, **QUIET)
