"""Samplers on networks with loops, inputs, hidden causes and measurement noise."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from tests.network.general import PATHWAY, moments, row_densities
from tests.network.simulators import confounded_pathway
from tests.network.test_general_fit import DATA, DO, NET, NOISE

pytestmark = pytest.mark.slow
QUIET = {"random_seed": 1, "progressbar": False}


def model_of(truth, data, do):
    with pm.Model(coords=truth.net.coords) as model:
        m, w = pm.Normal("m", 0, 5, dims="node"), pm.Normal("w", 0, 1, dims="edge")
        sigma = pm.HalfNormal("sigma", 1, dims="node")
        sem = gd.SEM(truth.net, m, w, sigma, truth.measurement_sigma)
        gd.GaussianNetwork("x", sem, do, observed=data)
    return model


def measured_weights(net, idata):
    return az.summary(idata, "w", round_to="none")[[p not in net.hidden for p, _ in net.edges]]


@pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing would remove it")
@pytest.mark.parametrize("sampler", ["nutpie", "pymc", "numpyro"])
def test_samplers_agree_with_the_maximum(sampler):
    options = {"nuts": {"chain_method": "vectorized"}} if sampler == "numpyro" else {"cores": 1}
    with model_of(PATHWAY, DATA, DO):
        idata = pm.sample(400, tune=400, chains=2, nuts_sampler=sampler, **options, **QUIET)
    found, fit = (
        measured_weights(NET, idata),
        gd.fit_network(NET, DATA, DO, measurement_sigma=NOISE),
    )
    assert_allclose((found["mean"] - fit.weights[:6].to_numpy()) / found["sd"], 0, atol=0.4)
    assert_allclose(found["sd"], fit.weights_se[:6], rtol=0.2)
    one = gd.SEM.from_posterior(NET, idata.posterior.to_dataset().isel(chain=0, draw=0))
    assert_allclose(one.measurement_sigma, NOISE)


def test_a_plain_prior_converges():
    truth = confounded_pathway(11, 30, 2)
    targets = [{}, *({node: 0.0} for node in truth.nodes)]
    data, do = truth.simulate(
        [(t | {"U0": k % 2, "U1": k % 3}, 50) for k, t in enumerate(targets)], 1
    )
    idata = pm.sample(chains=4, cores=1, model=model_of(truth, data, do), **QUIET)
    assert measured_weights(truth.net, idata)["r_hat"].max() <= 1.01


def test_compiled_rows_and_predictions():
    point = {"m": PATHWAY.intercepts, "w": PATHWAY.weights, "sigma": PATHWAY.sigma}
    draws = {name: np.tile(value, (1, 100, 1)) for name, value in point.items()}
    dims = {"m": ["node"], "w": ["edge"], "sigma": ["node"]}
    idata = az.from_dict({"posterior": draws}, coords=NET.coords, dims=dims)
    values, mask = NET.align(DATA, DO)
    with model_of(PATHWAY, DATA, DO):
        pm.compute_log_likelihood(idata, progressbar=False)
        drawn = pm.sample_posterior_predictive(idata, **QUIET).posterior_predictive["x"]
    assert_allclose(idata.log_likelihood["x"][0, 0], row_densities(PATHWAY, values, mask))
    mean, cov = moments(PATHWAY, {"EGF": 1.0, "MEKi": 1.0})
    found = drawn[0, :, 300:450].mean(["draw", "x_row"])
    assert (abs(found - mean) < 4 * np.sqrt(np.diag(cov) / 15_000)).all()
