"""Normal scores, ordered categories, groups and series."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

import pm_gaussdep as gd
from pm_gaussdep.mininfo.inference import widening
from pm_gaussdep.mininfo.scores import Scores
from pm_gaussdep.mininfo.statistics import table_for
from tests.mininfo.exact import two_by_two

QUIET = {"random_seed": 1, "progressbar": False}


@given(st.lists(st.integers(1, 50), min_size=3, max_size=8))
def test_a_score_is_the_mean_of_a_truncated_normal(counts):
    edges = stats.norm.ppf(np.cumsum([0, *counts]) / sum(counts))
    expected = stats.truncnorm.mean(edges[:-1], edges[1:])
    assert_allclose(Scores.of(edges[1:], np.array(counts)).pooled, expected, atol=1e-9)


def test_groups_that_differ_in_shape_are_scored_by_their_own_ranks():
    rng, groups = np.random.default_rng(0), np.repeat([3, 7], 1000)
    values = np.where(groups == 3, rng.normal(size=2000), rng.poisson(4, 2000))
    levels, rows, counts = np.unique(values, return_inverse=True, return_counts=True)
    found = Scores.of(levels, counts).within(rows, groups).at(values, groups)
    ranks = pd.Series(values).groupby(groups)
    edges = stats.norm.ppf([(ranks.rank("min") - 1) / 1000, ranks.rank("max") / 1000])
    assert_allclose(found, stats.truncnorm.mean(*edges), atol=0.05)


def test_small_groups_that_differ_only_in_level_lose_nothing_to_their_ranks():
    rng, group = np.random.default_rng(0), np.repeat(range(300), 5)
    values = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], len(group))
    data = pd.DataFrame(values + rng.normal(size=(300, 2))[group]).assign(site=group)
    fit = gd.fit_mininfo(gd.Statistics(data, "pairs", groups="site"), draws=200, **QUIET)
    assert abs(fit.theta.item() - 0.8 / (1 - 0.8**2)) < 2 * fit.se.item()


def test_a_column_that_is_constant_in_each_group_can_strengthen_a_link():
    rng, site = np.random.default_rng(0), np.repeat(range(3), 300)
    x, noise, rho = *rng.normal(size=(2, 900)), np.array([0, 0.4, 0.7])[site]
    dose = pd.Categorical(site, ordered=True)
    data = {"x": x, "y": rho * x + np.sqrt(1 - rho**2) * noise, "dose": dose, "site": site}
    statistics = gd.Statistics(data, ["x:y", "x:y:dose"], groups="site")
    fit = gd.fit_mininfo(statistics, method="ple", partners=40, **QUIET)
    scores = stats.truncnorm.mean(*stats.norm.ppf([site / 3, (site + 1) / 3]))
    slope = np.polyfit(scores, rho / (1 - rho**2), 1)[0]
    assert abs(fit.theta["x:y:dose"] - slope) < 3 * fit.se["x:y:dose"] < 0.5


def test_groups_of_one_row_do_not_widen_the_errors():
    values = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 1800)
    data = pd.DataFrame(values).assign(site=np.r_[np.repeat(range(12), 50), 12 + np.arange(1200)])
    few, every = (gd.Statistics(own, "pairs", groups="site") for own in (data[:600], data))
    errors = [gd.fit_mininfo(own, draws=500, **QUIET).se.item() for own in (few, every)]
    assert errors[1] < 1.2 * errors[0]


def test_rows_of_no_fitted_group_are_refused():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["x", "y"])
    data = data.assign(a=np.repeat(list("ppq"), 20), b=np.repeat(list("uvu"), 20))
    statistics = gd.Statistics(data, "pairs", groups=["a", "b"])
    with pytest.raises(gd.DataError, match="a group that the fitted table lacks"):
        statistics.evaluate(data.assign(a="q", b="v"))
    (encoded := statistics.encode())[0, 2] = np.nan
    with pytest.raises(gd.DataError, match="not a table encoded"):
        statistics.evaluate(encoded)


def test_groups_with_margins_of_their_own_give_the_theta_of_the_copula():
    rng, group = np.random.default_rng(0), np.repeat(range(3), 700)
    cov = 0.7 ** np.abs(np.subtract.outer(range(3), range(3)))
    spreads = np.array([[1, 8, 1], [6, 1, 2], [1, 3, 9]])
    values = rng.multivariate_normal(np.zeros(3), cov, len(group)) * spreads[group]
    data = pd.DataFrame(values + 5 * group[:, None], columns=list("xyz")).assign(site=group)
    fit = gd.fit_mininfo(gd.Statistics(data, "pairs", groups="site"), draws=500, **QUIET)
    truth = -np.linalg.inv(cov)[np.triu_indices(3, 1)]
    assert (np.abs(fit.theta - truth) < 3 * fit.se).all()
    assert fit.se.max() < 0.1


def test_pairs_are_unchanged_by_increasing_transformations(mixed):
    data = mixed.assign(flag=mixed.flag.astype(int))
    bent = data.assign(x=np.exp(3 * data.x), count=data["count"] ** 2, flag=5 * data.flag + 2)
    first, second = (gd.fit_mininfo(gd.Statistics(t, "pairs"), **QUIET) for t in (data, bent))
    pd.testing.assert_frame_equal(first.to_dataframe(), second.to_dataframe())
    assert_allclose(first.model.predict(data, "y"), second.model.predict(bent, "y"))


def test_copula_chooses_for_all_products(mixed):
    # Quantiles at mid-ranks are within 5% of the scores, and furthest at the extremes.
    scores = stats.norm.ppf((mixed[["x", "y"]].rank() - 0.5) / 40).prod(axis=1)
    for terms, copula, scored in [
        ("pairs", None, True),
        ("x:y", None, False),
        ("x:y", True, True),
        ("pairs", False, False),
    ]:
        found = gd.Statistics(mixed, terms, copula=copula).evaluate()["x:y"]
        assert_allclose(found, scores if scored else mixed.x * mixed.y, rtol=0.1 * scored + 1e-9)


def test_an_ordered_category_is_one_column_of_scores(mixed):
    ordered = mixed.astype({"kind": pd.CategoricalDtype(["c", "a", "b"], ordered=True)})
    coded = mixed.assign(kind=ordered.kind.cat.codes)
    pd.testing.assert_frame_equal(*(gd.Statistics(t, "pairs").evaluate() for t in (ordered, coded)))
    assert gd.Statistics(ordered, "x:kind").terms == ("x:kind",)
    for options in ({"copula": False}, {"reference": {"kind": "c"}}):
        assert gd.Statistics(ordered, "x:kind", **options).terms == ("x:kind[a]", "x:kind[b]")
    model = gd.MinInfoModel(gd.Statistics(ordered, "x:kind"), [1.0])
    assert model.predict({"x": [-1, 1]}, "kind").diff().iloc[1].is_monotonic_increasing


def test_the_error_of_the_scores_is_counted():
    """A normal-scores correlation has the variance (1 - r²)² / n, and θ is r / (1 - r²)."""
    data = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 1000)
    fit = gd.fit_mininfo(gd.Statistics(np.exp(data), "pairs"), **QUIET)
    r = np.corrcoef(data.T)[0, 1]
    assert fit.theta.item() == pytest.approx(r / (1 - r**2), abs=fit.se.item() / 2)
    assert fit.se.item() == pytest.approx((1 + r**2) / (1 - r**2) / np.sqrt(1000), rel=0.07)


def test_much_of_what_noisy_ranks_take_from_a_strong_link_is_given_back():
    """The reference is r / (1 - r²) for the Gaussian values themselves, which have no noise."""
    ratios, rng = [], np.random.default_rng(0)
    for data in rng.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], (12, 200)):
        fit = gd.fit_mininfo(gd.Statistics(data, "pairs"), draws=50, **QUIET)
        r = np.corrcoef(data.T)[0, 1]
        ratios.append(np.append(fit.theta, fit._errors.peak) * (1 - r**2) / r)
    corrected, plain = np.transpose(ratios)
    assert plain.mean() < 1 - 3 * stats.sem(plain)
    assert np.mean(corrected - plain) > 3 * stats.sem(corrected - plain)
    # A bootstrap has less noise in its ranks than the table had, so it finds about half.
    beyond_half = corrected - (1 + plain) / 2
    assert beyond_half.mean() == pytest.approx(0, abs=3 * stats.sem(beyond_half))


def clusters(count, size, spread=0.0):
    """Return y = slope x + noise within sites, whose means run against that."""
    rng, site = np.random.default_rng(0), np.arange(count * size) % count
    x, noise = rng.normal(size=(2, len(site)))
    slopes, shift = 0.5 + spread * rng.normal(size=count), 3 * rng.normal(size=count)[site]
    return pd.DataFrame({"x": x + shift, "y": slopes[site] * x + noise - shift, "site": site})


@pytest.mark.parametrize("method", ["cle", "ple"])
@pytest.mark.parametrize(("count", "size"), [(4, 100), (200, 4)])
def test_groups_have_their_own_margins(count, size, method):
    statistics = gd.Statistics(clusters(count, size), "x:y", groups="site")
    fit = gd.fit_mininfo(statistics, method=method, draws=500, **QUIET)
    assert fit.theta.item() == pytest.approx(0.5, abs=3 * fit.se.item())
    assert 1 <= fit.se.item() / np.sqrt(1.5 / count / (size - 1)) + 0.15 < 2


@pytest.mark.parametrize("method", ["cle", "ple"])
def test_errors_allow_for_groups_that_differ(method):
    data = clusters(30, 60, spread=0.5)
    fit = gd.fit_mininfo(gd.Statistics(data, "x:y", groups="site"), None, method, **QUIET)
    assert "errors from 30 groups" in repr(fit)
    # The jackknife of the Gaussian estimate, which is minus the off-diagonal of the precision.
    within = data[["x", "y"]] - data.groupby("site").transform("mean")
    left_out = [np.linalg.inv(within[data.site != k].cov())[0, 1] for k in range(30)]
    assert fit.se.item() == pytest.approx(np.sqrt(29) * np.std(left_out), rel=0.25)


def test_a_model_with_groups_predicts_within_one():
    data = clusters(4, 200).assign(
        half=lambda rows: rows.site // 2, site=lambda rows: rows.site % 2
    )
    model = gd.MinInfoModel(gd.Statistics(data, "x:y", groups=["half", "site"]), [0.5])
    assert model.columns == ("x", "y")
    with pytest.raises(gd.ModelError, match="for_group"):
        model.predict(data, "y")
    with pytest.raises(gd.ModelError, match="no group"):
        model.for_group((2, 0))
    own = data.query("half == 1 and site == 0")
    predicted = model.for_group((1, 0)).predict(own, "y")["mean"]
    assert predicted.mean() == pytest.approx(own.y.mean())
    assert np.polyfit(own.x, predicted, 1)[0] == pytest.approx(0.5, abs=0.08)
    assert model.impute(own.assign(y=np.nan), draws=2, random_seed=1).y.isin(own.y).all()


def test_bad_groups_are_refused():
    data = clusters(4, 20).assign(height=lambda rows: rows.site**2)
    with pytest.raises(gd.NotIdentifiedError, match=r"'x:height'.*within any groups"):
        gd.Statistics(data, ["x:y", "x:height"], groups="site")
    with pytest.raises(gd.ModelError, match="'site' are in a term"):
        gd.Statistics(data, "x:site", groups="site")
    with pytest.raises(gd.DataError, match="Missing values in column 'site'"):
        gd.Statistics(data.assign(site=data.site.shift()), "x:y", groups="site")
    with pytest.raises(gd.ModelError, match="labels of columns"):
        gd.Statistics(data, "x:y", groups=data.site)


@pytest.mark.parametrize("method", ["cle", "ple"])
def test_errors_allow_for_a_series(method):
    """Bartlett's formula gives the variance of the correlation of unrelated series."""
    noise = np.random.default_rng(0).normal(size=(4000, 2))
    statistics = gd.Statistics(signal.lfilter([1], [1, -0.8], noise, axis=0), "pairs")
    fit = gd.fit_mininfo(statistics, method=method, draws=200, partners=50, **QUIET)
    assert "runs of neighbours" in repr(fit)
    assert fit.se.item() == pytest.approx(np.sqrt(1.64 / 0.36 / 4000), rel=0.2)
    if method == "cle":
        assert fit.score_test().statistic == pytest.approx(fit.wald_test().statistic, abs=0.5)
        with pytest.raises(gd.ModelError, match="form a series"):
            gd.mininfo_evidence(statistics, sigma=1)


def test_the_likelihood_of_a_short_series_is_as_wide_as_the_fits_t():
    series = signal.lfilter([1], [1, -0.95], np.random.default_rng(0).normal(size=(150, 2)), axis=0)
    statistics = gd.Statistics(series, [(0, 1)])
    errors = gd.fit_mininfo(statistics, **QUIET)._errors
    assert errors.freedom < 10
    sd = np.sqrt(errors.plain.item()) / widening(table_for(statistics))[0, 0]
    # The widening rests on 500 draws, which give a standard deviation to 3%.
    assert sd == pytest.approx(stats.t.std(errors.freedom) * np.sqrt(errors.cov.item()), rel=0.1)


def test_a_sorted_table_is_no_series():
    counted = two_by_two(60, 40, 35, 65)
    in_blocks = pd.concat([counted[100:135], counted[:100], counted[135:]]).iloc[::-1]
    by_two = clusters(3, 100).eval("x = x + y / 2").sort_values(["site", "x"])[["site", "x"]]
    for table in (counted, in_blocks, by_two):
        fit = gd.fit_mininfo(gd.Statistics(table, "pairs"), draws=50, **QUIET)
        assert "errors from" not in repr(fit)
