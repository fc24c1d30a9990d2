"""The distribution as users meet it: samplers, predictions and model comparison."""

import arviz as az
import cloudpickle
import networkx as nx
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.testing import assert_support_point_is_expected

import pm_gaussdep as gd
from tests.network import reference
from tests.network.reference import CONDITIONS, TOY

NET = TOY.net
DATA, DO = TOY.simulate([(do, 20) for do in CONDITIONS], random_seed=1)
CANDIDATES = {"1 off": [({1: 0.0}, 40)], "2 off": [({2: 0.0}, 40)]}
PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
PRIOR = {"location": 0, "scale": 1, "noise": 0.1, "weight_scale": 1}
QUIET = {"random_seed": 1, "progressbar": False}


def conjugate_model():
    """The prior of network_posterior with the settings PRIOR, whose posterior is known."""
    with pm.Model(coords=NET.coords) as model:
        sigma = pm.Deterministic(
            "sigma", pm.InverseGamma("v", 0.5, 0.005, dims="node") ** 0.5, dims="node"
        )
        m = pm.Normal("m", 0, 10 * sigma, dims="node")
        sem = gd.SEM(NET, m, pm.Normal("w", 0, 10 * sigma[[1, 2, 2]], dims="edge"), sigma)
        gd.GaussianNetwork("x", sem, do=DO, observed=DATA)
        gd.PID("pid", sem, sources=(1, 2), target=3)
        gd.DesignScore("score", sem, CANDIDATES, given=gd.design_of(DATA, DO))
    return model


def assert_exact(idata):
    exact = gd.network_posterior(NET, DATA, DO, **PRIOR, draws=25_000, random_seed=1)
    found = az.summary(idata, ["m", "w", "sigma"], round_to="none")
    expected = az.summary(exact, ["m", "w", "sigma"], kind="stats", round_to="none")
    assert (abs(found["mean"] - expected["mean"]) < 4 * found["mcse_mean"]).all()
    assert (abs(found["sd"] - expected["sd"]) < 4 * found["mcse_sd"]).all()
    sem = gd.SEM.from_posterior(NET, idata)
    scores = gd.score_designs(sem, CANDIDATES, gd.design_of(DATA, DO))
    assert_allclose(idata.posterior["score"], scores)
    assert_allclose(idata.posterior["pid"], gd.pid(sem, sources=(1, 2), target=3), atol=1e-10)


@pytest.fixture(scope="module")
def fitted():
    model = cloudpickle.loads(cloudpickle.dumps(conjugate_model()))
    return model, pm.sample(
        chains=2, cores=1, model=model, compute_convergence_checks=False, **QUIET
    )


@pytest.mark.xdist_group("network fit")
def test_the_default_sampler_finds_the_exact_posterior(fitted):
    assert fitted[1].posterior.attrs["inference_library"] == "nutpie"
    assert_exact(fitted[1])
    assert gd.rank_designs(fitted[1])["prob_best"].sum() == pytest.approx(1)


@pytest.mark.parametrize("sampler", [pytest.param("pymc", marks=pytest.mark.slow), "numpyro"])
def test_other_samplers_find_the_exact_posterior(sampler):
    options = {"nuts": {"chain_method": "vectorized"}} if sampler == "numpyro" else {"cores": 1}
    with conjugate_model():
        assert_exact(pm.sample(500, tune=500, chains=2, nuts_sampler=sampler, **options, **QUIET))


# One row has a Pareto k of 0.6 under exact draws, which Monte Carlo error can take past 0.7.
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
@pytest.mark.xdist_group("network fit")
def test_log_likelihood_by_row_feeds_model_comparison(fitted):
    model, idata = fitted[0], fitted[1].copy()
    pm.compute_log_likelihood(idata, model=model, progressbar=False, **PYTHON)
    one = gd.SEM.from_posterior(NET, idata.isel(chain=1, draw=7))
    assert_allclose(idata.log_likelihood["x"][1, 7], reference.row_densities(one, DATA, DO))

    fewer = gd.Network([(1, 2), (2, 3)])
    wrong = gd.network_posterior(fewer, DATA, DO, draws=1000, chains=2, random_seed=1)
    with pm.Model(coords=fewer.coords):
        priors = (pm.Flat(n, dims=d) for n, d in [("m", "node"), ("w", "edge"), ("sigma", "node")])
        gd.GaussianNetwork("x", gd.SEM(fewer, *priors), do=DO, observed=DATA)
        pm.compute_log_likelihood(wrong, progressbar=False, **PYTHON)
    assert az.loo(idata).n_data_points == len(DATA)
    assert az.compare({"wrong": wrong, "right": idata}).index[0] == "right"


@pytest.mark.xdist_group("network fit")
def test_predictive_draws_honour_do(fitted):
    model, idata = fitted
    drawn = pm.sample_posterior_predictive(idata, model, **QUIET).posterior_predictive["x"]
    assert drawn["node"].to_numpy().tolist() == [1, 2, 3]
    assert (drawn.to_numpy()[..., DO] == DATA.to_numpy()[DO]).all()
    gap = drawn[:, :, :20].mean("x_row") - gd.SEM.from_posterior(NET, idata).mean(CONDITIONS[0])
    assert (abs(gap.mean(["chain", "draw"])) <= 4 * gap.std(["chain", "draw"]) / 2000**0.5).all()


def test_predictions_under_interventions_never_performed():
    values, mask = NET.align(DATA, DO)
    idata = gd.network_posterior(NET, DATA, DO, draws=200, chains=1, random_seed=1)
    with pm.Model(coords=NET.coords | {"row": range(len(DATA))}):
        priors = (pm.Flat(n, dims=d) for n, d in [("m", "node"), ("w", "edge"), ("sigma", "node")])
        observed = pm.Data("values", values, dims=("row", "node"))
        do = gd.Do(pm.Data("mask", mask, dims=("row", "node")), observed)
        gd.GaussianNetwork("x", gd.SEM(NET, *priors), do, observed=observed, dims=("row", "node"))
        new = {"values": [[9.0, 0, 4.0]], "mask": [[True, False, True]]}
        pm.set_data({name: np.array(array) for name, array in new.items()}, coords={"row": ["new"]})
        drawn = pm.sample_posterior_predictive(idata, **QUIET, **PYTHON).posterior_predictive["x"]
    gap = drawn.sel(row="new") - gd.SEM.from_posterior(NET, idata).mean({1: 9.0, 3: 4.0})
    assert (
        abs(gap.mean(["chain", "draw"])) <= 4 * gap.std(["chain", "draw"]) / 200**0.5 + 1e-12
    ).all()


def test_draws_have_the_moments_of_each_row():
    offset, count = np.array([[0.0, 1, 0], [5, 0, -2]]), 20_000
    rows = gd.GaussianNetwork.dist(TOY, do=[{}, {1: 2.0}], offset=offset, size=(count, 2))
    drawn = pm.draw(rows, random_seed=1, mode="FAST_COMPILE")
    for row, do in enumerate([{}, {1: 2.0}]):
        mean, cov = reference.moments(TOY, do, offset[row])
        sd = np.sqrt(np.diag(cov))
        assert (abs(drawn[:, row].mean(axis=0) - mean) <= 4 * sd / count**0.5).all()
        assert (
            abs(np.cov(drawn[:, row].T) - cov) <= 4 * np.outer(sd, sd) * (2 / count) ** 0.5
        ).all()


def test_batches_come_before_rows():
    sem = gd.SEM(NET, 0.0, [[0.0] * 3, [1.0] * 3], 1e-9)
    drawn = pm.draw(gd.GaussianNetwork.dist(sem, do=[{1: 1.0}, {2: 1.0}]), mode="FAST_COMPILE")
    assert_allclose(drawn, [[[1, 0, 0], [0, 1, 0]], [[1, 1, 2], [0, 1, 1]]], atol=1e-7)


def test_drawing_needs_the_values_that_are_set():
    with pytest.raises(gd.ModelError, match=r"gd\.Do"):
        pm.draw(gd.GaussianNetwork.dist(TOY, do=DO), mode="FAST_COMPILE")


def test_support_point():
    with pm.Model() as model:
        gd.GaussianNetwork("x", TOY, do=[{}, {2: 3.0}], default_transform=None)
    assert_support_point_is_expected(model, np.array([TOY.mean(), TOY.mean({2: 3.0})]))


def test_an_unobserved_network_is_sampled_with_its_cells_held():
    options = {"tune": 100, "chains": 2, "cores": 1, "compute_convergence_checks": False}
    with pm.Model(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        gd.GaussianNetwork("x", TOY, do=[{2: 3.0}])
        drawn = pm.sample(400, **options, **QUIET).posterior["x"]
    assert_array_equal(drawn[..., 1], 3.0)
    last = drawn[:, :, 0, 2].to_numpy()
    assert abs(last.mean() - TOY.mean({2: 3.0})[3]) < 4 * az.mcse(last)
    assert abs(last.std() - TOY.cov({2: 3.0}).loc[3, 3] ** 0.5) < 4 * az.mcse(last, method="sd")


@pytest.mark.slow
def test_two_networks_one_without_edges_and_one_with_gaps_and_an_open_node():
    bare = gd.Network(nx.empty_graph([1, 2], nx.DiGraph), name="bare")
    data, do = TOY.simulate([({3: 0.0}, 60)], random_seed=2)
    data.loc[:9, 1] = np.nan
    with pm.Model(coords=NET.coords | bare.coords):
        sem = gd.SEM(NET, TOY.intercepts, pm.Normal("w", 2, 0.5, dims="edge"), TOY.sigma)
        with pytest.warns(gd.IdentifiabilityWarning, match="'1 -> 3', '2 -> 3'"):
            gd.GaussianNetwork("x", sem, do=do, observed=data)
        other = gd.SEM(
            bare, pm.Normal("m", 0, 100, dims="bare_node"), pm.Normal("none", dims="bare_edge"), 1.0
        )
        with pytest.warns(gd.DataWarning, match="not marked as set"):  # DATA without its DO
            gd.GaussianNetwork("y", other, observed=DATA)
        idata = pm.sample(chains=2, cores=1, var_names=["w", "m"], **QUIET)
        prior = pm.sample_prior_predictive(5, random_seed=1, **PYTHON).prior_predictive
    found = az.summary(idata, ["w", "m"], round_to="none")

    grid = np.linspace(-2, 4, 61)
    logs = [
        reference.row_densities(gd.SEM(NET, TOY.intercepts, [w, 0, 0], TOY.sigma), data, do).sum()
        for w in grid
    ]
    first = np.average(grid, weights=np.exp(logs - np.max(logs) - 2 * (grid - 2) ** 2))
    assert (abs(found["mean"] - [first, 2, 2, *DATA[[1, 2]].mean()]) < 4 * found["mcse_mean"]).all()
    assert (abs(found["sd"] - 0.5) < 4 * found["mcse_sd"]).iloc[1:3].all()
    assert_array_equal(prior["x"].sel(node=3), 0.0)
    assert prior["y"].shape == (1, 5, 100, 2)
