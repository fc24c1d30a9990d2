"""Joint tables of a fitted model, and the informations that come from them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pm_gaussdep as gd
from pm_gaussdep.mininfo.joint import recentre
from pm_gaussdep.mininfo.statistics import table_for

ROLES = {"sources": ("x0", "x1"), "target": "x2"}


def gaussian_model(size, rows=2000, **options):
    """Return a model, and the covariance that its θ and its variances imply."""
    rng = np.random.default_rng(size)
    loadings = rng.uniform(-1, 1.5, (size, 2))
    normal = rng.multivariate_normal(np.zeros(size), loadings @ loadings.T + np.eye(size), rows)
    data = pd.DataFrame(normal).add_prefix("x")
    theta = -np.linalg.inv(data.cov(ddof=0))[np.triu_indices(size, 1)]
    return gd.MinInfoModel(gd.Statistics(data, "pairs", copula=False), theta, **options), data.cov()


@pytest.mark.parametrize(("size", "error"), [(3, 0.008), (4, 0.008), (6, 0.02)])
def test_gaussian_columns_agree_with_the_closed_form(size, error):
    model, cov = gaussian_model(size)
    table = model.joint(["x2", "x0", "x1"])
    assert table.probabilities.dims == ("x2", "x0", "x1")
    for measure in (
        lambda source: gd.pid(source, **ROLES),
        lambda source: gd.mutual_information(source, "x0", "x2"),
        lambda source: gd.conditional_information(source, "x0", "x2", "x1"),
        lambda source: gd.total_correlation(source, ["x0", "x1", "x2"]),
    ):
        assert_allclose(measure(table), measure(cov), atol=1.5 * error if size > 4 else error)
    assert_allclose(gd.pid(model, **ROLES), gd.pid(cov, **ROLES), atol=error)


def test_a_product_has_synergy_that_no_correlation_shows():
    x0, x1, noise = np.random.default_rng(0).normal(size=(3, 2000))
    data = pd.DataFrame({"x0": x0, "x1": x1, "x2": x0 * x1 + noise})
    statistics = gd.Statistics(data, ["pairs", "x0:x1:x2", "x0:x0:x1:x1"])
    fit = gd.fit_mininfo(statistics, method="ple", partners=50, progressbar=False)
    assert_allclose(gd.pid(fit.model, **ROLES), [0.014, 0.077, 0.077, 0.308], atol=0.04)
    assert gd.pid(data.cov(), **ROLES).sum() < 0.01


@pytest.mark.parametrize("chosen", [["d"], ["b", "a"], ["c", "a", "b"], list("abcd")])
@pytest.mark.parametrize("terms", [["a:b", "b:c", "c:d"], ["pairs", "a:b:d"], ["a:b:c:d"]])
def test_other_columns_are_summed_out_exactly(chosen, terms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers([2, 3, 4, 3], size=(60, 4)), columns=list("abcd"))
    statistics = gd.Statistics(data, terms)
    theta = rng.normal(size=len(statistics)) * statistics.scale
    exact = gd.mininfo_joint({c: data[c].value_counts().sort_index() for c in data}, terms, theta)
    expected = exact.probability.sum(set(data) - set(chosen)).transpose(*chosen)
    found = gd.MinInfoModel(statistics, theta).joint(chosen).probabilities
    xr.testing.assert_allclose(found, expected, atol=1e-6)
    assert gd.total_correlation(exact) == pytest.approx(exact.total_correlation)


def test_a_vector_is_one_axis():
    rng = np.random.default_rng(0)
    kind = rng.choice(["b", "a"], 200)
    data = pd.DataFrame({"u": rng.integers(3, size=200), "w": rng.integers(2, size=200), "k": kind})
    model = gd.MinInfoModel(gd.Statistics(data, [("v", "k")], vectors={"v": ["u", "w"]}), [0.7, -1])
    table, margin = model.joint(["k", "v"]).probabilities, data.groupby(["u", "w"]).size() / 200
    assert list(table.v) == list(map(str, margin.index))
    assert_allclose(table.sum("k"), margin, atol=1e-6)
    odds = np.log(table.sel(k="b") / table.sel(k="a"))
    assert_allclose(odds - odds[0], np.array(list(margin.index)) @ [0.7, -1], atol=1e-6)
    with pytest.raises(gd.ModelError, match="takes a vector whole"):
        model.joint(["u", "k"])


def test_draws_carry_the_uncertainty_of_the_margins():
    """With it, the spread of the information is that of Fisher's z: r / (√n log 2)."""
    n, r, rng = 500, 0.8, np.random.default_rng(0)
    data = rng.multivariate_normal([0, 0], [[1, r], [r, 1]], n)
    statistics = gd.Statistics(data, "pairs", copula=False)
    r = np.corrcoef(data.T)[0, 1]
    common = rng.normal(r, np.sqrt((1 + r**2) / n), (2, 200, 1)) / (1 - r**2)
    draws = xr.Dataset({"theta": (("chain", "draw", "term"), common * statistics.scale.item())})
    model = gd.MinInfoModel.from_posterior(statistics, draws)
    information = gd.mutual_information(model, 0, 1)
    assert information.sizes == {"chain": 2, "draw": 200}
    assert information.std() == pytest.approx(r / np.sqrt(n) / np.log(2), rel=0.12)
    assert model.joint(draws=8).probabilities.draw.values.tolist() == [0, 50, 100, 150]
    fixed = gd.MinInfoModel(statistics, draws.theta[:1, :2])
    one = gd.mutual_information(gd.MinInfoModel(statistics, draws.theta[0, 1]), 0, 1)
    assert gd.mutual_information(fixed, 0, 1)[0, 1] == pytest.approx(one, abs=1e-5)


def normal_posterior(data):
    fit = gd.fit_mininfo(gd.Statistics(data, "pairs"), draws=300, random_seed=1, progressbar=False)
    draws = np.random.default_rng(0).multivariate_normal(fit.theta, fit.cov, 100)
    return gd.MinInfoModel(fit.statistics, draws, fixed_margins=False)


def test_the_information_of_unrelated_columns_can_be_zero():
    lowest = []
    for rng in map(np.random.default_rng, range(5)):
        data = {"x": rng.normal(size=200), "kind": rng.choice(list("abcdef"), 200)}
        lowest.append(gd.mutual_information(normal_posterior(data), "x", "kind").quantile(0.05))
    assert max(lowest) < 1e-6


def test_terms_that_stand_in_for_each_other_keep_their_information():
    common, *noise = np.random.default_rng(0).normal(size=(4, 150))
    data = {"a": common + 0.1 * noise[0], "b": common + 0.1 * noise[1], "y": common + noise[2]}
    model = normal_posterior(data)
    slopes = recentre(table_for(model.statistics), model.theta.to_numpy())[:, 1:].sum(axis=1)
    before = model.theta.to_numpy()[:, 1:].sum(axis=1)
    assert slopes.mean() == pytest.approx(before.mean(), abs=before.std() / 2)
    assert slopes.min() > 0.5 * before.min()


def test_warnings_and_limits():
    normal = stats.norm.ppf(np.linspace(0.001, 0.999, 999))
    statistics = gd.Statistics({"x": normal, "y": normal}, "pairs")
    with pytest.warns(gd.ReliabilityWarning, match="32 bins are coarse"):
        gd.MinInfoModel(statistics, 500).joint(bins=32)
    model = gaussian_model(20, 100)[0]
    with pytest.raises(gd.LimitError, match="fewer columns"):
        gd.total_correlation(model)
    with pytest.raises(gd.ModelError, match="Unknown column 'z'"):
        model.joint(["x0", "z"])


def test_the_information_of_a_vector_of_measurements():
    x, z, noise = np.random.default_rng(0).normal(size=(3, 2000))
    data = {"x": x, "z": z, "y": (x + z) / 2 + noise}
    model = gd.MinInfoModel(gd.Statistics(data, [("v", "y")], vectors={"v": ["x", "z"]}), [0.5] * 2)
    assert gd.mutual_information(model, "v", "y") == pytest.approx(np.log2(1.5) / 2, abs=0.02)


def test_a_very_strong_dependence_gets_more_bins():
    normal, r = stats.norm.ppf((np.arange(5000) + 0.5) / 5000), 0.995
    model = gd.MinInfoModel(gd.Statistics({"x": normal, "y": normal}, "pairs"), r / (1 - r**2))
    # With 32 bins, it would be 0.06 bit too low.
    assert gd.mutual_information(model, "x", "y") == pytest.approx(-np.log2(1 - r**2) / 2, abs=0.03)
