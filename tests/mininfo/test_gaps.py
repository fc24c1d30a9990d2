"""Missing cells, against Gaussian and binary answers that have a closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit

import pm_gaussdep as gd
from tests.mininfo.exact import assert_posterior, two_by_two

QUIET = {"random_seed": 1, "progressbar": False}
RUN = {"tune": 100, "chains": 1, "random_seed": 1, "quiet": True}


@pytest.fixture(scope="module")
def holes():
    """Return a table whose y is missing the more often the higher x is."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 400))
    return pd.DataFrame(
        {"x": x, "y": np.where(rng.random(400) < expit(x), np.nan, 0.7 * x + noise)}
    )


@pytest.fixture(scope="module")
def fit(holes):
    return gd.fit_mininfo(gd.Statistics(holes, "x:y"), **QUIET)


def regression(holes):
    """With gaps in y alone, θ is the complete rows' slope over their residual variance."""
    x, y = holes.dropna().to_numpy().T
    line = stats.linregress(x, y)
    variance = np.var(y - line.slope * x)
    theta = line.slope / variance
    return line, theta, np.hypot(line.stderr / variance, theta * np.sqrt(2 / len(x)))


def test_the_estimate_and_its_error_are_those_of_the_regression(holes, fit):
    _, theta, se = regression(holes)
    assert fit.theta.item() == pytest.approx(theta, abs=0.4 * se)
    assert fit.se.item() == pytest.approx(se, rel=0.15)


def test_imputations_pool_to_the_regression_and_mend_the_margin(holes, fit):
    line, copies = regression(holes)[0], fit.model.impute(holes, draws=60, random_seed=1)
    lines = [stats.linregress(holes.x, copies.loc[k, "y"]) for k in range(60)]
    slopes = [own.slope for own in lines]
    pooled = np.sqrt(np.mean([own.stderr**2 for own in lines]) + np.var(slopes, ddof=1))
    assert np.mean(slopes) == pytest.approx(line.slope, abs=0.6 * line.stderr)
    assert pooled == pytest.approx(line.stderr, rel=0.2)
    mean = line.intercept + line.slope * holes.x.mean()
    assert holes.y.mean() < mean - 0.2
    assert copies.y.mean() == pytest.approx(mean, abs=0.05)
    assert fit.model.simulate(4000, random_seed=1).y.mean() == pytest.approx(mean, abs=0.15)


def test_a_common_cause_with_gaps_invents_no_link():
    rng = np.random.default_rng(0)
    z, a, b = rng.normal(size=(3, 600))
    data = {"x": z + a, "y": z + b, "z": np.where(rng.random(600) < 0.3, np.nan, z)}
    for missing in ("fit", "level"):
        fit = gd.fit_mininfo(gd.Statistics(data, "pairs", missing=missing), draws=50, **QUIET)
        assert (fit.to_dataframe()["p_value"] < 0.01).tolist() == [False, True, True]


def test_binary_gaps_give_the_complete_rows_odds_ratio():
    data = two_by_two(90, 60, 50, 100).sample(frac=1, random_state=0).reset_index(drop=True)
    data["y"] = data.y.map({0: "no", 1: "yes"}).mask((data.index % 3 > 0) & (data.x == 1))
    counts = pd.crosstab(data.x, data.y).to_numpy()
    se = np.sqrt((1 / counts).sum())
    statistics = gd.Statistics(data, "pairs")
    fits = [gd.fit_mininfo(statistics, random_seed=seed, progressbar=False) for seed in range(6)]
    theta, error = np.mean([[fit.theta.item(), fit.se.item()] for fit in fits], axis=0)
    # One fit has a Monte Carlo error of 0.15 standard errors, so this is three of the mean's.
    assert theta == pytest.approx(np.log(counts).ravel() @ [1, -1, -1, 1], abs=0.2 * se)
    assert error == pytest.approx(se, rel=0.12)


def test_what_cannot_be_fitted_is_refused(holes, fit):
    with pytest.raises(gd.ModelError, match="cannot fit missing cells"):
        gd.fit_mininfo(fit.statistics, method="ple")
    for needs_likelihood in (fit.likelihood_ratio_test, fit.score_test, lambda: fit.aic):
        with pytest.raises(gd.ModelError, match="Use wald_test"):
            needs_likelihood()
    with pytest.raises(gd.ModelError, match="with gaps"):
        gd.mininfo_evidence(fit.statistics, sigma=1)
    with pytest.raises(gd.DataError, match=r"'y' has gaps, and only \d values"):
        gd.Statistics(holes.assign(family=holes.index // 5), "x:y", groups="family")
    with pytest.raises(gd.NotIdentifiedError, match="No two rows have a value of 'x:y'"):
        gd.Statistics(holes.assign(x=holes.x.where(holes.y.isna())), "x:y")
    with pytest.raises(gd.NotIdentifiedError, match="separated along 'x:y'"):
        gd.fit_mininfo(gd.Statistics(holes.assign(y=holes.x + 0 * holes.y), "x:y"))


def test_a_level_that_only_incomplete_rows_hold(holes):
    data = holes.assign(site=np.where(holes.index % 2, "east", "west"))
    data.loc[data.index[data.y.isna()][:2], "site"] = "north"
    model = gd.MinInfoModel(gd.Statistics(data, ["x:y", "x:site"]), [0.7, 0, 0])
    assert model.impute(data, draws=1, random_seed=1).notna().all(axis=None)
    dropped = gd.MinInfoModel(gd.Statistics(data, ["x:y", "x:site"], missing="drop"), [0.7, 0])
    with pytest.raises(gd.DataError, match=r"'north'.*lost with missing='drop'"):
        dropped.impute(data)


def test_the_exchange_step_fits_gaps_and_other_samplers_refuse(holes):
    statistics = gd.Statistics(holes, "x:y")
    with pm.Model():
        gd.MinInfo("table", statistics.prior("theta"), statistics, observed=holes)
        idata = pm.sample(1000, **RUN)
        tables = pm.sample_posterior_predictive(idata.isel(draw=[0, 300]), **QUIET)
        with pytest.raises(gd.ModelError, match=r"with gaps.*pm.sample\(\)"):
            pm.NUTS()
    assert_posterior(idata, *regression(holes)[1:], slack=0.15)
    assert statistics.decode(tables.posterior_predictive).notna().all(axis=None)
    model = gd.MinInfoModel.from_posterior(statistics, idata)
    assert f"with {holes.y.isna().sum()} gaps" in repr(model.statistics)


def test_a_posterior_of_scores_is_as_wide_as_the_fit():
    data = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 300)
    statistics = gd.Statistics(np.exp(data), "pairs")
    fit = gd.fit_mininfo(statistics, **QUIET)
    with pm.Model():
        gd.MinInfo("table", statistics.prior("theta"), statistics, observed=np.exp(data))
        idata = pm.sample(600, **RUN)
    # The plain likelihood would have 0.74 of this width.
    assert_posterior(idata, fit.theta.item(), fit.se.item(), sd_within=0.13, slack=0.15)
    assert gd.check_mininfo(idata, statistics, draws=200, **QUIET)["reliable"].all()
    with pytest.raises(gd.ModelError, match="copula="):
        gd.MinInfoModel.from_posterior(gd.Statistics(np.exp(data), "pairs", copula=False), idata)
    assert "normal scores" in repr(gd.MinInfoModel.from_posterior(statistics, idata).statistics)
    del idata["constant_data"]  # as draws of raw products are stored
    assert "normal scores" not in repr(gd.MinInfoModel.from_posterior(statistics, idata).statistics)
