"""Networks with lags, against statsmodels, SciPy and long simulations."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import VARProcess

import pm_gaussdep as gd

EDGES = [(f"{parent}[t-{lag}]", child) for lag in (1, 2) for child in "ab" for parent in "ab"]
NET = gd.Network(EDGES, lags=2, links=[("a", "b")])
#: By lag, child and parent, as statsmodels has them.
COEFS = np.array([[[0.5, -0.1], [0.4, 0.2]], [[-0.3, 0.0], [0.1, 0.3]]])
NOISE = np.array([[1.0, 0.8], [0.8, 4.0]])
SEM = gd.SEM(NET, [1.0, -2.0], COEFS.ravel(), [1.0, 2.0], correlations=0.4)
PEER = VARProcess(COEFS, np.array([[1.0], [-2.0]]), NOISE, _params_info={"k_trend": 1})
SERIES = SEM.simulate([({}, 400)], random_seed=0)[0]


def test_stationary_moments_match_statsmodels():
    np.testing.assert_allclose(SEM.mean(), PEER.mean())
    cov = SEM.cov()
    assert list(cov) == ["a", "b", "a[t-1]", "b[t-1]", "a[t-2]", "b[t-2]"]
    np.testing.assert_allclose(cov.iloc[:2], np.hstack(PEER.acf(2)))
    np.testing.assert_allclose(SEM.cov(given=list(cov)[2:]).iloc[:2, :2], NOISE)


def test_covariance_and_mean_match_a_long_simulation_under_an_intervention():
    edges = [("a[t-1]", "a"), ("a", "b"), ("b[t-2]", "c"), ("c[t-1]", "a"), ("drug[t-1]", "b")]
    net = gd.Network([*edges, ("h", "a"), ("h", "c")], inputs="drug", hidden="h", lags=2)
    sem = gd.SEM(net, 1.0, [0.4, 0.7, 0.5, -0.4, 2.0, 1.0, 0.5], 1.0)
    for do in ({"drug": 1.5}, {"b": 3.0}):
        data = sem.simulate([(do, 20_000)], random_seed=1)[0][20:]
        table = gd.lag_table(data, dict.fromkeys(net.nodes, (1, 2)))[list(sem.states)]
        # An autocorrelation time under 3 makes these four standard errors or more.
        scale = 4 * np.sqrt(2 * 3 / 20_000) * sem.cov(do).max().max()
        np.testing.assert_allclose(table.cov(), sem.cov(do), atol=scale)
        np.testing.assert_allclose(data[list(net.nodes)].mean(), sem.mean(do), atol=scale / 2)
        np.testing.assert_allclose(sem.response(do, 200).iloc[-1], sem.mean(do), atol=1e-12)


def test_fit_and_forecast_match_statsmodels():
    fit, peer = gd.fit_network(NET, SERIES), VAR(SERIES).fit(2)
    np.testing.assert_allclose(fit.weights, peer.coefs.ravel(), atol=1e-4)
    assert fit.loglik == pytest.approx(peer.llf)
    found = fit.sem.forecast(SERIES, 5, ci_prob=0.9, random_seed=0)
    mean = peer.forecast(SERIES.to_numpy(), 5)
    variances = np.diagonal(peer.mse(5), axis1=1, axis2=2) * peer.df_resid / peer.nobs
    lower = stats.norm.ppf(0.05, mean, np.sqrt(variances))
    error = found["sd"] / np.sqrt(4000)
    assert (abs(found["mean"] - mean.T.ravel()) < 4 * error).all()
    assert (abs(found["ci_lower"] - lower.T.ravel()) < 4 * 2.1 * error).all()


@pytest.mark.parametrize(("tracks", "length"), [(1, 402), (200, 4)])
def test_fisher_information_counts_the_rows_of_each_track_beyond_its_lags(tracks, length):
    # Lütkepohl's proposition 3.1: the inverse covariance of the past, times that of the noise.
    past = np.diag(np.linalg.inv(SEM.cov().iloc[2:, 2:])).reshape(2, 1, 2)
    expected = np.sqrt(past * np.diag(NOISE)[:, None] / 400).ravel()
    np.testing.assert_allclose(SEM.standard_errors([({}, length)] * tracks)[:8], expected)


def test_a_pulse_gives_the_impulse_response():
    net = gd.Network([*EDGES, ("kick", "a")], inputs="kick", lags=2)
    sem = gd.SEM(net, [1.0, -2.0], [*COEFS.ravel(), 1.0], 1.0)
    path = sem.response([({"kick": 1.0}, 1), ({}, 7)])
    np.testing.assert_allclose(path - sem.mean(), PEER.ma_rep(7)[:, :, 0], atol=1e-12)


def test_the_likelihood_skips_the_start_of_each_track_and_cells_that_were_set():
    net = gd.Network([("a[t-1]", "a"), ("a[t-2]", "b")], lags=2)
    sem = gd.SEM(net, 0.0, [0.5, 1.0], 1.0)
    runs = [sem.simulate([({}, 6), ({"a": 2.0}, 3), ({}, 4)], random_seed=k) for k in range(2)]
    data, do = (pd.concat(parts, ignore_index=True) for parts in zip(*runs, strict=True))
    data["trial"], data["day"] = data.index // 13, pd.to_datetime(data.index % 13, unit="D")
    a, b, free = (part.to_numpy().reshape(2, 13) for part in (data["a"], data["b"], ~do["a"]))
    expected = stats.norm.logpdf(a[:, 2:] - 0.5 * a[:, 1:-1]) * free[:, 2:]
    expected += stats.norm.logpdf(b[:, 2:] - a[:, :-2])
    with pm.Model() as model:
        gd.SEM.prior(net, data, do)
        x = gd.GaussianNetwork("x", sem, do[::-1], tracks="trial", observed=data[::-1])
    found = pm.logp(x, model.rvs_to_values[x]).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, expected.ravel())


def test_groups_are_tracks_with_their_own_intercepts():
    data = pd.concat([SERIES.assign(who="x"), (SERIES + 10).assign(who="y")])
    net = gd.Network(EDGES, lags=2)
    fit = gd.fit_network(net, data, groups="who")
    np.testing.assert_allclose(fit.weights, gd.fit_network(net, SERIES).weights)
    draws = gd.SEM.from_posterior(
        net, gd.network_posterior(net, data, groups="who", draws=50, random_seed=0)
    )
    gap = draws.sel(group="y").mean() - draws.sel(group="x").mean()
    assert abs(gap.mean() - 10) < gap.std()


def test_informations_take_the_stationary_covariance_of_numbers_and_tensors():
    roles = {"sources": ("a[t-1]", "b[t-1]"), "target": "b"}
    with pm.Model():
        sem = gd.SEM(NET, 0.0, pt.as_tensor(COEFS.ravel()), [1.0, 2.0], correlations=0.4)
        atoms = gd.PID("pid", sem, **roles).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(atoms, gd.pid(SEM.cov(), **roles))
    assert gd.phiid(SEM, sources=roles["sources"], targets=("a", "b")).sum() > atoms.sum()


def test_weights_that_are_not_stationary_are_refused_alone_and_nan_in_a_batch():
    net = gd.Network([("a[t-1]", "a")], nodes="b", lags=1)
    walk = gd.SEM(net, 0, 1.0, 1)
    for asked in (walk.cov, walk.mean, lambda: walk.simulate([({}, 5)])):
        with pytest.raises(gd.ModelError, match="not stationary: 'a' never"):
            asked()
    assert walk.forecast(SERIES, 4, random_seed=0).loc[("a", 4), "sd"] == pytest.approx(2, rel=0.05)
    variances = gd.SEM(net, 0, [[0.6], [1.2]], 1).cov().sel(node="a", node_aux="a")
    np.testing.assert_allclose(variances, [1 / 0.64, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.Network([("a", "b[t-1]")], lags=1), r"child 'b\[t-1\]' has a lag"),
        (lambda: gd.Network([("a[t-3]", "b")], lags=2), "1 to lags=2 steps"),
        (lambda: gd.fit_network(NET, SERIES, tracks=SERIES.index // 2), "No track has the 3 rows"),
        (lambda: gd.fit_network(gd.Network([("a", "b")]), SERIES, tracks="a"), "needs lags="),
        (lambda: gd.SEM(NET, 0, 0, 1, 0.5), "drop measurement_sigma"),
        (lambda: gd.GaussianNetwork.dist(SEM), "Use sem.simulate"),
        (lambda: SEM.forecast(SERIES[:1], 3), "latest 2 rows"),
        (lambda: gd.score_designs(SEM, [[({"a": np.arange(9)}, 9)]]), "holds one level"),
        (lambda: SEM.response({"a": 1.0}), "Give steps"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(gd.GaussdepError, match=message):
        call()
