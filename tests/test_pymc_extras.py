"""The Laplace and Pathfinder approximations of pymc-extras work on each of our distributions."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import stats

import pm_gaussdep as gd
from tests.mininfo.exact import two_by_two_posterior
from tests.mininfo.model.test_reliability import FAR_PRIOR, ORDINARY, build_case

pytestmark = [pytest.mark.pymc_extras, pytest.mark.xdist_group("pymc_extras")]

DRAWS = 1000
#: Pathfinder resamples its draws, so only a quarter of them are counted as independent.
INDEPENDENT = {"laplace": DRAWS, "pathfinder": DRAWS / 4}


@pytest.fixture(params=INDEPENDENT)
def method(request):
    return request.param


def fit(method, **options):
    import pymc_extras as pmx

    options |= {"random_seed": 1, "progressbar": False}
    if method == "laplace":
        return pmx.fit_laplace("trust-ncg", draws=DRAWS, **options)
    return pmx.fit_pathfinder(num_draws=DRAWS, parallel=False, **options)


def assert_moments(draws, mean, sd, method):
    """Allow four Monte Carlo errors, and 0.1 sd between a skewed posterior's mode and its mean."""
    error = 4 / np.sqrt(INDEPENDENT[method])
    assert_array_less(abs(draws.mean(("chain", "draw")).to_numpy() - mean) / sd, error + 0.1)
    assert_allclose(draws.std(("chain", "draw")), sd, rtol=error / np.sqrt(2))


def test_a_network_with_its_pid_and_design_scores(method):
    net, roles = gd.Network([("a", "b"), ("a", "y"), ("b", "y")]), {"sources": ("a", "b")}
    truth = gd.SEM(net, 0.0, [0.8, -0.5, 0.4], 0.5)
    data, do = truth.simulate([({}, 400), ({"b": 0.0}, 200)], random_seed=1)
    designs, given = gd.candidate_designs(net, 40), gd.design_of(data, do)
    with pm.Model(coords=net.coords):
        m, w = pm.Normal("m", 0, 5, dims="node"), pm.Normal("w", 0, 5, dims="edge")
        sem = gd.SEM(net, m, w, pm.HalfNormal("sigma", 5, dims="node"))
        gd.GaussianNetwork("x", sem, do=do, observed=data)
        gd.PID("pid", sem, target="y", **roles)
        gd.DesignScore("score", sem, designs, given)
        idata = fit(method)

    # Under priors this wide, each node is a regression on the rows where it was left alone.
    for child, rows, edges in (("b", data[:400], [0]), ("y", data, [1, 2])):
        x = np.column_stack([np.ones(len(rows)), rows[["a", "b"][: len(edges)]]])
        slopes, [squares], *_ = np.linalg.lstsq(x, rows[child])
        variance = squares / len(rows)
        errors = np.sqrt(variance * np.diag(np.linalg.inv(x.T @ x)))
        assert_moments(idata.posterior["w"].isel(edge=edges), slopes[1:], errors[1:], method)
        sigma = idata.posterior["sigma"].sel(node=child)
        assert_moments(sigma, np.sqrt(variance), np.sqrt(variance / 2 / len(rows)), method)

    drawn = gd.SEM.from_posterior(net, idata)
    assert_allclose(idata.posterior["pid"], gd.pid(drawn, target="y", **roles), atol=1e-8)
    assert_allclose(idata.posterior["score"], gd.score_designs(drawn, designs, given))


def test_a_markov_chain_with_its_information(method):
    events = np.cumsum(np.random.default_rng(0).random(2000) < 0.3) % 2
    with pm.Model():
        transition = pm.Dirichlet("transition", np.ones((2, 2)))
        gd.MarkovSequence("events", transition, observed=events)
        gd.SequenceInformation("memory", transition)
        posterior = fit(method).posterior

    counts = 1 + np.bincount(2 * events[:-1] + events[1:]).reshape(2, 2)
    exact = stats.beta(counts, counts[:, ::-1])
    assert_moments(posterior["transition"], exact.mean(), exact.std(), method)
    tables = posterior["transition"].to_numpy()[0]
    stationary = tables[:, [1, 0], [0, 1]] / tables[:, [1, 0], [0, 1]].sum(axis=1, keepdims=True)
    left = (stationary * stats.entropy(tables, base=2, axis=2)).sum(axis=1)
    assert_allclose(posterior["memory"][0], stats.entropy(stationary, base=2, axis=1) - left)


def test_a_minimum_information_model(method):
    with build_case(ORDINARY):
        assert_moments(fit(method).posterior["theta"], *two_by_two_posterior(*ORDINARY), method)


def test_a_prior_beyond_the_tabulated_normaliser_is_never_silent(method):
    model = build_case(FAR_PRIOR)
    with model, pytest.raises(gd.ModelError, match="not reliable"):
        fit(method)
    with pytest.raises(gd.ModelError, match="tabulated normaliser"):
        fit(method, model=model)
