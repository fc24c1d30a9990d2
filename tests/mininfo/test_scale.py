"""θ on scales that do not depend on the columns' units."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import pm_gaussdep as gd

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def data():
    mixing = np.array([[1, 0.8, 0.5], [0, 1, -0.9], [0, 0, 1]])
    rows = np.random.default_rng(0).normal(size=(200, 3)) @ mixing
    return pd.DataFrame(rows * [1, 30, 0.01] + [0, 100, 0], columns=list("xyz"))


def test_the_scale_of_products_and_functions(data):
    sd = data.std(ddof=0)
    table = data.assign(rare=np.arange(200) < 3)
    scale = gd.Statistics(table, ["x:y", "x:rare"]).scale
    assert_allclose(scale[["x:y", "x:rare[True]"]], [1 / (sd.x * sd.y), 2 / sd.x])
    for names, function in {
        "x:y": lambda x, y: x * y + y**2,
        "x:y:z": lambda x, y, z: x * y * z,
    }.items():
        product = gd.Statistics(data, [names]).scale
        assert_allclose(gd.Statistics(data, {"f": function}).scale, product, rtol=0.02)


@pytest.mark.parametrize("size", [2, 200])
def test_scales_and_partial_correlations_are_those_within_groups(size):
    rng, site = np.random.default_rng(0), np.arange(2000) // size
    rows = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 2000) + 4 * site[:, None]
    table = pd.DataFrame(rows, columns=["x", "y"]).assign(site=site)
    # A variance from 1,000 degrees of freedom is good to 4.5%.
    product = gd.Statistics(table, "x:y", groups="site")
    assert product.scale.item() == pytest.approx(1, rel=0.1)
    found = gd.MinInfoModel(product, [0.5 / 0.75]).summary(scale="partial_correlation")
    assert found["mean"].item() == pytest.approx(0.5, abs=0.03)
    if size > 2:
        function = gd.Statistics(table, {"f": lambda x, y: x * y}, groups="site")
        assert_allclose(function.scale, product.scale, rtol=0.03)


def test_an_interval_from_few_runs_is_students_on_every_scale():
    series = signal.lfilter([1], [1, -0.95], np.random.default_rng(0).normal(size=(150, 2)), axis=0)
    fit = gd.fit_mininfo(gd.Statistics(series, "pairs"), method="ple", **QUIET)
    assert fit._errors.freedom < 10
    ends, shown = (
        fit.to_dataframe(0.95, scale=scale)[["ci_lower", "ci_upper"]].to_numpy()
        for scale in ("common", "partial_correlation")
    )
    # The quantiles of 4,000 draws are good to 2%, and a normal's are at least 13% nearer.
    assert np.ptp(shown / (1 - shown**2)) == pytest.approx(np.ptp(ends), rel=0.06)


def test_the_scale_multiplies_a_tensor_from_either_side(data):
    scale, z = gd.Statistics(data, "pairs").scale, pt.constant([1.0, 2.0, 3.0])
    for product in (2 * scale * z, z * scale * 2):
        assert_allclose(product.eval(mode="FAST_COMPILE"), scale * [2, 4, 6])


def test_partial_correlations_are_those_of_the_precision_matrix(data):
    precision, upper = np.linalg.inv(data.cov(ddof=0)), np.triu_indices(3, 1)
    root = np.sqrt(np.diag(precision))
    model = gd.MinInfoModel(gd.Statistics(data, "pairs", copula=False), -precision[upper])
    found = model.summary(scale="partial_correlation")["mean"]
    assert_allclose(found, (-precision / root / root[:, None])[upper], atol=1e-8)
    statistics = gd.Statistics(data, {"f": lambda x, y: x * y})
    found = gd.MinInfoModel(statistics, statistics.scale).summary(scale="partial_correlation")
    assert_allclose(found["mean"], (np.sqrt(5) - 1) / 2)


@pytest.mark.parametrize("scale", ["common", "partial_correlation"])
def test_summaries_and_figures_do_not_depend_on_units(data, scale):
    fits = [
        gd.fit_mininfo(gd.Statistics(t, "pairs"), method="ple", **QUIET)
        for t in (data, data / data.std())
    ]
    first, second = (fit.to_dataframe(scale=scale) for fit in fits)
    assert_allclose(first, second, rtol=1e-4, atol=1e-9)
    assert_allclose(
        gd.plot_mininfo(fits[0], scale=scale).lines[0].get_xdata().astype(float), first.theta
    )


def test_evidence_on_the_scale_does_not_depend_on_units(data):
    small = data[:6]
    factors = []
    for table in (small, small * 1000):
        statistics = gd.Statistics(table, ["x:y"])
        factors.append(gd.mininfo_evidence(statistics, sigma=statistics.scale, **QUIET).iloc[0])
    assert factors[0] == pytest.approx(factors[1], abs=1e-4)


def test_selection_returns_statistics_for_its_terms_and_rows(data):
    table = data.assign(z=np.random.default_rng(3).normal(size=200))
    fit = gd.select_mininfo(gd.Statistics(table, "pairs"), table[:150], "ple", **QUIET)
    assert fit.statistics.coords == {"term": ["x:y"]}
    assert len(fit.statistics.encode()) == 150
    assert_allclose(fit.model.predict(table, "z")["mean"], table.z[:150].mean())
    assert not fit.model.log_score(table, "z").round(9).any()


def test_a_function_term_bears_large_offsets_or_is_refused(data):
    table = data[["x", "y"]] / [1, 30]

    def theta(rows):
        return gd.fit_mininfo(gd.Statistics(rows, {"xy": lambda x, y: x * y}), **QUIET).theta

    assert_allclose(theta(table.add([5e4, 5e3])), theta(table), atol=0.015)
    with pytest.raises(gd.NotIdentifiedError, match="centre the columns"):
        theta(table.add([5e6, 5e5]))
    with pytest.raises(gd.NotIdentifiedError, match="Additive"):
        gd.Statistics(table + 5e6, {"sum": lambda x, y: x * x + 0.3 * y})
    with pytest.raises(gd.NotIdentifiedError, match="centre the columns"):
        gd.Statistics(table + 2e9, {"xy": lambda x, y: x * y})


def test_the_graph_joins_the_variables_of_each_term(data):
    table = data.rename(columns={"x": "cost_$_per_$"})
    statistics = gd.Statistics(table, [("cost_$_per_$", "y"), tuple(table)])
    pos = dict(zip(table, [(0, 0), (3, 0), (0, 3)], strict=True))
    ax = gd.plot_mininfo_graph(gd.MinInfoModel(statistics, [0.5, -2]), scale="raw", pos=pos)
    ax.figure.canvas.draw()
    assert [text.get_position() for text in ax.texts[:3]] == list(pos.values())
    assert len(ax.patches) == 4
    texts = [text.get_text() for text in ax.texts if text.get_text().strip()]
    assert texts == [r"cost_\$_per_\$", "y", "z", "0.5", "-2"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["positive", "negative"]
