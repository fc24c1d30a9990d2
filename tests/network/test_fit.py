import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pm_gaussdep as gd
from tests.network import reference
from tests.network.departures import FAULTS
from tests.network.reference import CONDITIONS, TOY, models, random_design

DATA, DO = TOY.simulate([(do, 12) for do in CONDITIONS], random_seed=1)
FREE = TOY.simulate([({}, 30)], random_seed=1)[0]
PRIOR = {"noise": 0.1 * DATA.std(ddof=0), "weight_scale": 1}


def robust_errors(inputs, response):
    """The larger of the usual standard errors and HC2, from the textbook's matrices."""
    (rows, count), solver = inputs.shape, np.linalg.pinv(inputs)
    left, room = response - inputs @ solver @ response, 1 - np.diag(inputs @ solver)
    usual = left @ left / (rows - count) * (solver**2).sum(axis=1)
    sandwich = solver**2 @ (left**2 / room)
    return np.sqrt(np.maximum(usual, sandwich))


@given(models(), st.integers(0, 999))
def test_fit_is_least_squares_on_the_free_rows(sem, seed):
    data, do = sem.simulate([({}, 12), *random_design(sem, seed)], random_seed=seed)
    data, do = (table.sample(frac=1, random_state=seed) for table in (data, do))
    fit = gd.fit_network(sem.net, data.sample(frac=1, axis=1, random_state=seed), do)
    for node in sem.nodes:
        parents = [parent for parent, child in sem.net.edges if child == node]
        rows = data[~do[node]]
        inputs = np.column_stack([np.ones(len(rows)), rows[parents]])
        best = np.linalg.lstsq(inputs, rows[node])[0]
        table = fit.to_dataframe().loc[[f"intercept[{node}]", *(f"{p} -> {node}" for p in parents)]]
        assert_allclose(table["estimate"], best, atol=1e-9)
        assert_allclose(table["se"], robust_errors(inputs, rows[node].to_numpy()))
    assert fit.loglik == pytest.approx(reference.row_densities(fit.sem, data, do).sum())


def test_a_huge_mean_costs_no_precision():
    moved = gd.fit_network(TOY.net, DATA + 1e8, DO)
    assert_allclose(moved.weights, gd.fit_network(TOY.net, DATA, DO).weights, atol=1e-6)


def test_a_graph_without_edges():
    fit = gd.fit_network(gd.Network(nx.empty_graph([1, 2, 3], nx.DiGraph)), DATA, DO)
    assert_allclose(fit.sigma, DATA.mask(DO).std(ddof=0))
    assert fit.weights.empty


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ([({3: 0.0}, 20)], r"'1 -> 3', '2 -> 3', 'sigma\[3\]' \(3 is set by intervention in every"),
        ([({1: 0.0}, 20), ({2: 0.0}, 20)], r"'1 -> 2' \(1 is constant in the rows where 2 is free"),
        ([({3: 0.0}, 20), ({}, 3)], r"'sigma\[3\]' \(3 is free in 3 rows and needs 4"),
    ],
)
def test_unidentified_parameters_are_named(design, message):
    with pytest.raises(gd.NotIdentifiedError, match=message):
        gd.fit_network(TOY.net, *TOY.simulate(design, random_seed=1))


@pytest.mark.parametrize("fit", [gd.fit_network, gd.network_posterior])
@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        (2, 0.1, "2 is constant"),
        (2, 3 * FREE[1] + 1, "1, 2 are collinear"),
        (3, FREE[1] - FREE[2], "1, 2, 3 are collinear"),
    ],
)
def test_degenerate_columns_are_named(fit, column, values, message):
    data = FREE.copy()
    data[column] = values
    with pytest.raises(gd.DataError, match=message):
        fit(TOY.net, data)


def test_the_conjugate_posterior_needs_complete_rows():
    with pytest.raises(gd.DataError, match=r"Missing values in 1, 2 \(rows 4\).*GaussianNetwork"):
        gd.network_posterior(TOY.net, FREE.mask((FREE.index == 4)[:, None] & (FREE.columns < 3)))


def conjugate_regression(node, parents):
    """The prior of network_posterior's docstring, with every density written out."""
    rows = DATA[~DO[node]]
    inputs = np.column_stack([np.ones(len(rows)), (rows - DATA.mean())[parents]])
    prior = np.diag(np.append(1.0, 1 / DATA.std(ddof=0)[parents]) ** 2 * 100)
    return inputs, (rows - DATA.mean())[node].to_numpy(), prior, (0.1 * DATA[node].std(ddof=0)) ** 2


def test_marginal_likelihood_is_a_multivariate_t():
    idata = gd.network_posterior(TOY.net, DATA, DO, draws=1, **PRIOR)
    expected = []
    for node, parents in {1: [], 2: [1], 3: [1, 2]}.items():
        inputs, response, prior, noise = conjugate_regression(node, parents)
        shape = noise * (np.eye(len(inputs)) + inputs @ prior @ inputs.T)
        expected.append(stats.multivariate_t(shape=shape, df=1).logpdf(response))
    assert_allclose(idata["marginal_likelihood"]["log_marginal_likelihood"], expected)
    assert idata.posterior.attrs["log_marginal_likelihood"] == pytest.approx(sum(expected))


def test_conjugate_draws_follow_the_textbook_posterior():
    draws = gd.network_posterior(TOY.net, DATA, DO, random_seed=1, **PRIOR).posterior
    inputs, response, prior, noise = conjugate_regression(3, [1, 2])
    spread = np.linalg.inv(inputs.T @ inputs + np.linalg.inv(prior))
    centre = spread @ inputs.T @ response
    df, squares = 1 + len(inputs), noise + response @ (response - inputs @ centre)
    level = np.array([1, -DATA[1].mean(), -DATA[2].mean()])
    for found, row, shift in [
        (draws["w"].sel(edge="1 -> 3"), np.eye(3)[1], 0),
        (draws["w"].sel(edge="2 -> 3"), np.eye(3)[2], 0),
        (draws["m"].sel(node=3), level, DATA[3].mean()),
    ]:
        exact = stats.t(df, shift + row @ centre, np.sqrt(squares / df * row @ spread @ row))
        assert stats.kstest(np.ravel(found), exact.cdf).pvalue > 1e-3
    pivot = squares / np.ravel(draws["sigma"].sel(node=3)) ** 2
    assert stats.kstest(pivot, stats.chi2(df).cdf).pvalue > 1e-3


def test_conjugate_posterior_does_not_depend_on_units():
    scale = pd.Series({1: 1e-4, 2: 1e4, 3: 1.0})
    plain = gd.network_posterior(TOY.net, DATA, DO, draws=9, random_seed=1).posterior
    scaled = gd.network_posterior(TOY.net, (DATA + 7) * scale, DO, draws=9, random_seed=1).posterior
    assert_allclose(scaled["w"] / [1e8, 1e4, 1e-4], plain["w"])


def test_a_node_that_is_always_set_keeps_its_conjugate_prior():
    data, do = TOY.simulate([({3: 0.0}, 20)], random_seed=1)
    with pytest.warns(gd.IdentifiabilityWarning, match="1 -> 3"):
        idata = gd.network_posterior(TOY.net, data, do, scale=1.0, weight_scale=1, random_seed=1)
    found = np.ravel(idata.posterior["w"].sel(edge="1 -> 3"))
    assert stats.kstest(found, stats.cauchy.cdf).pvalue > 1e-3


def test_the_default_prior_does_not_swamp_small_noise():
    truth, repeats = gd.SEM(gd.Network([("a", "b")]), 100, 1, 0.1), 200
    design, covered = [({}, 20), ({"a": 0.0}, 10), ({"b": 0.0}, 10)], np.zeros(3)
    for seed in range(repeats):
        idata = gd.network_posterior(
            truth.net, *truth.simulate(design, seed), chains=1, random_seed=1
        )
        draws = np.concatenate([idata.posterior["w"][0], idata.posterior["sigma"][0]], axis=1)
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        covered += (low < [1, 0.1, 0.1]) & (high > [1, 0.1, 0.1])
    assert_allclose(covered / repeats, 0.9, atol=3 * np.sqrt(0.09 / repeats))


def test_the_learned_scale_is_a_mixture_of_fixed_ones():
    data = gd.SEM(gd.Network([("a", "b")]), 0, 0.3, 1).simulate([({}, 25)], 1)[0]
    options = {"location": 0, "scale": 1, "noise": 1, "draws": 1}
    idata = gd.network_posterior(gd.Network([("a", "b")]), data, **options)

    def density(root):  # the square root of a Beta(1/2, 1) variable is uniform
        shape = np.eye(25) + 100 + root**2 / (1 - root**2) * np.outer(data["a"], data["a"])
        return stats.multivariate_t(shape=shape, df=1).pdf(data["b"])

    found = idata["marginal_likelihood"]["log_marginal_likelihood"].sel(node="b")
    assert found == pytest.approx(np.log(integrate.quad(density, 0, 1, epsabs=0)[0]), abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:One row decides")
@pytest.mark.parametrize("fault", FAULTS)
def test_intervals_cover_when_the_noise_is_not_as_assumed(fault):
    rng, repeats, covered = np.random.default_rng(0), 120, 0
    net = gd.Network([("a", "b")])
    for _ in range(repeats):
        data, groups = FAULTS[fault](rng), "plate" if fault == "named plates" else None
        ends = [gd.fit_network(net, data, groups=groups).to_dataframe(0.9).iloc[2, 2:]]
        if fault != "gaps":
            idata = gd.network_posterior(net, data, groups=groups, chains=1, random_seed=rng)
            ends.append(np.quantile(idata.posterior["w"], [0.05, 0.95]))
        covered += np.array([low < 0.5 < high for low, high in ends])
    assert (covered >= stats.binom.ppf(0.002, repeats, 0.88)).all()


def test_groups_are_dummy_variables():
    data = FREE.assign(day=np.random.default_rng(0).choice(["a", "b", "c"], len(FREE)))
    data[3] += 5 * (data["day"] == "b")
    inputs = pd.get_dummies(data[[1, 2, "day"]].astype({"day": "category"}), dtype=float)
    best = np.linalg.lstsq(inputs, data[3])[0]
    gappy = pd.concat([data, data[:1].assign(day="a").replace({3: {data[3][0]: np.nan}})])
    for table in (data, gappy):
        fit = gd.fit_network(TOY.net, table, groups="day")
        assert_allclose(fit.weights[["1 -> 3", "2 -> 3"]], best[:2], atol=1e-5)
        assert_allclose(fit.intercepts[3] + fit.offset[3], best[2:], atol=1e-5)
        assert gd.check_network(fit, table, groups="day").empty
    draws = gd.network_posterior(TOY.net, data, groups="day", random_seed=1).posterior["m"]
    assert draws.sel(node=3).mean(["chain", "draw"]).diff("group")[0] == pytest.approx(
        best[3] - best[2], abs=0.01
    )


def test_intervals_are_those_of_least_squares():
    x = np.repeat(np.arange(6.0), 2)[np.random.default_rng(0).permutation(12)]
    y = x + (3 - abs(x - 2.5)) * np.where(pd.Series(x).duplicated(), 1, -1)  # quiet at the ends
    fit = gd.fit_network(gd.Network([(1, 2)]), {1: x, 2: y})
    table = fit.to_dataframe(ci_prob=0.9)[["ci_lower", "ci_upper"]]
    line, df = stats.linregress(x, y), len(x) - 2
    assert_allclose(table.loc["1 -> 2"], stats.t.interval(0.9, df, line.slope, line.stderr))
    expected = stats.t.interval(0.9, df, line.intercept, line.intercept_stderr)
    assert_allclose(table.loc["intercept[2]"], expected)
    squares = np.sum((y - line.intercept - line.slope * x) ** 2)
    assert_allclose(table.loc["sigma[2]"], np.sqrt(squares / stats.chi2.ppf([0.95, 0.05], df)))
