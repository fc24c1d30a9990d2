"""Correlated noises, and categorical inputs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from tests.network.general import general_models, moments, row_densities

NET = gd.Network([("z", "a"), ("a", "b")], links=[("a", "b")])
TRUTH = gd.SEM(NET, 1, [1.0, 0.5], [1, 0.8, 0.6], correlations={("b", "a"): -0.6})


@given(general_models(links=3))
def test_moments_are_those_of_the_equations(sem):
    for do in ({}, {sem.nodes[0]: 1.0}):
        assert_allclose(sem.cov(do), moments(sem, do)[1], atol=1e-12)


def test_simulated_rows_have_the_covariance():
    for do in ({}, {"a": 2.0}):
        cov, data = moments(TRUTH, do)[1], TRUTH.simulate([(do, 20_000)], random_seed=1)[0]
        sd = np.sqrt(np.diag(cov))
        assert (abs(data.cov() - cov) <= 6 * np.outer(sd, sd) / 20_000**0.5).all(axis=None)


def test_the_fit_is_that_of_an_instrument():
    data = TRUTH.simulate([({}, 400)], random_seed=1)[0]
    fit, cov = gd.fit_network(NET, data), data.cov()
    assert fit.weights["a -> b"] == pytest.approx(cov.loc["z", "b"] / cov.loc["z", "a"], abs=1e-5)
    assert fit.loglik == pytest.approx(row_densities(fit.sem, *NET.align(data)).sum())
    low, high = fit.to_dataframe(0.99).loc["a <-> b", ["ci_lower", "ci_upper"]]
    assert high - 0.3 < low < -0.6 < high
    assert gd.check_network(fit, data).empty


def test_an_edge_beside_a_link_needs_an_intervention():
    sem = gd.SEM(gd.Network([("a", "b")], links=[("a", "b")]), 0, 0.5, 1, correlations=0.5)
    with pytest.raises(gd.NotIdentifiedError, match=r"'a -> b'.*knock-out of 'a'"):
        gd.fit_network(sem.net, sem.simulate([({}, 50)], random_seed=1)[0])
    fit = gd.fit_network(sem.net, *sem.simulate([({}, 300), ({"a": 3.0}, 300)], random_seed=1))
    assert abs(fit.correlations.item() - 0.5) < 3 * fit.correlations_se.item() < 0.2


def test_a_link_whose_ends_are_never_read_together_is_open():
    net = gd.Network([], nodes=["a", "b"], links=[("a", "b")])
    data = gd.SEM(net, 0, 0, 1).simulate([({}, 60)], random_seed=1)[0]
    with pytest.warns(gd.IdentifiabilityWarning, match="cannot identify 'a <-> b'"):
        fit = gd.fit_network(net, data.mask(np.arange(60)[:, None] % 2 == [0, 1]))
    assert np.isinf(fit.to_dataframe()["se"]).tolist() == [False] * 4 + [True]


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([("u", "b")], "ends at the input 'u'"),
        ([("a", "B")], "Unknown node 'B'. Did you mean 'b'.* in the link a <-> B"),
        ([("a", "a")], "joins a node to itself"),
        ([("a", "b"), ("b", "a")], "Duplicate links"),
        (("a", "b"), "A link must be a pair"),
    ],
)
def test_bad_links_are_named(links, message):
    with pytest.raises(gd.ModelError, match=message):
        gd.Network([("u", "a"), ("a", "b")], inputs="u", links=links)


def test_correlations_that_no_covariance_has():
    net = gd.Network([], nodes="abcde", links=[("a", "b"), ("b", "c"), ("d", "e")])
    with pytest.raises(gd.ModelError, match="correlations of 'a <-> b', 'b <-> c', given"):
        gd.SEM(net, 0, 0, 1, correlations=0.8)
    with pytest.raises(gd.ModelError, match="correlations needs links"):
        gd.SEM(gd.Network([("a", "b")]), 0, 0, 1, correlations=0.5)
    with pm.Model() as model:
        sem = gd.SEM(net, 0, 0, 1, 2.0, correlations=pm.Flat("rho"))
        gd.GaussianNetwork("x", sem, observed=np.random.default_rng(0).normal(size=(9, 5)))
    logp = model.compile_logp(mode="FAST_COMPILE")
    assert logp({"rho": 0.7}) > logp({"rho": 0.71}) == -np.inf


def test_a_categorical_input_has_a_weight_for_each_level_but_one():
    net = gd.Network([("drug", "a"), ("a", "b")], inputs={"drug": ["none", "A", "B"]})
    assert net.coords["edge"] == ["drug[A] -> a", "drug[B] -> a", "a -> b"]
    sem, drug = gd.SEM(net, 0, [1, -2, 0.5], 1), np.tile(["B", "none", "A"], 20)
    assert sem.mean({"drug": "B"}).tolist() == [-2, -1]
    data = sem.simulate([({"drug": drug}, 60)], random_seed=1)[0][["a", "b"]].assign(drug=drug)
    means = data.groupby("drug")["a"].mean()
    assert_allclose(gd.fit_network(net, data).weights[:2], means[["A", "B"]] - means["none"])
    with pytest.raises(gd.ModelError, match="'drug' has no level 'C'"):
        gd.fit_network(net, data.replace({"drug": {"B": "C"}}))
    bare = gd.Network([("drug", "a"), ("a", "b")], inputs="drug")
    assert_allclose(gd.fit_network(bare, data).weights[:2], means[["B", "none"]] - means["A"])
    draws = gd.SEM.from_posterior(bare, gd.network_posterior(bare, data, random_seed=1))
    assert draws.mean({"drug": "B"}).sel(node="a").mean() == pytest.approx(means["B"], abs=0.1)
    assert gd.check_network(draws, data).empty
    with pm.Model(), pytest.raises(gd.DataError, match=r"inputs=\{'drug': \['A', 'B', 'none'\]\}"):
        gd.GaussianNetwork("x", gd.SEM(bare, 0, 1, 1), observed=data)


def test_a_loop_that_oscillates_has_no_equilibrium():
    """A ring of three settles while its gain is above -8, by the secant condition."""
    ring = gd.Network([("a", "b"), ("b", "c"), ("c", "a")], feedback=True)
    with pytest.raises(gd.ModelError, match="runs away or oscillates"):
        gd.SEM(ring, 1, [2, 2, -2.01], 1).mean()
    assert gd.SEM(ring, 1, [2, 2, -2.01], 1).mean({"a": 0.0}).tolist() == [0, 1, 3]
    weights = np.array([[2, 2, -1.99], [2, 2, -2.01]])
    with pytest.warns(gd.ReliabilityWarning, match="1 of 2 draws"):
        assert np.isnan(gd.SEM(ring, 1, weights, 1).mean())[:, 0].values.tolist() == [False, True]
    with pytest.warns(gd.ReliabilityWarning, match="no equilibrium"):
        drawn = pm.draw(gd.GaussianNetwork.dist(gd.SEM(ring, 1, weights, 1)), mode="FAST_COMPILE")
    means = gd.SEM(ring, 1, pt.as_tensor(weights), 1).mean().eval(mode="FAST_COMPILE")
    assert np.isnan([drawn, means])[..., 0].tolist() == [[False, True]] * 2


@pytest.mark.slow
def test_estimates_agree_with_semopy():
    semopy = pytest.importorskip("semopy")
    data = TRUTH.simulate([({}, 2000)], random_seed=1)[0]
    peer = semopy.Model("a ~ z\nb ~ a\na ~~ b")
    peer.fit(data)
    table, fit = peer.inspect().set_index(["op", "rval", "lval"]), gd.fit_network(NET, data)
    rows = table.loc[[("~", *edge) for edge in NET.edges]]
    assert_allclose(fit.weights, rows["Estimate"], atol=2e-3)
    assert_allclose(fit.weights_se, pd.to_numeric(rows["Std. Err"]), rtol=0.05)
    covariance = fit.correlations.item() * fit.sigma[["a", "b"]].prod()
    assert covariance == pytest.approx(table["Estimate"]["~~", "b", "a"], abs=2e-3)
