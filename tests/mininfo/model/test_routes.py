"""No way of fitting the model returns a wrong posterior silently."""

import warnings

import numpy as np
import pymc as pm
import pytest
from pymc.sampling.parallel import ParallelSamplingError
from scipy.integrate import cumulative_simpson

import pm_gaussdep as gd
from case_studies import penguins as penguin_study
from pm_gaussdep.mininfo.core.chain import SwapChain
from pm_gaussdep.mininfo.statistics import table_for
from tests.mininfo.exact import assert_posterior, moments, two_by_two, two_by_two_posterior

RUN = {"chains": 1, "cores": 1, "random_seed": 1, "quiet": True}
#: Cells of a 2 by 2 table, and the mean and sd of the prior.
ORDINARY = ((60, 40, 35, 65), 0.0, 5.0)
FAR_PRIOR = ((60, 40, 35, 65), -4.0, 0.1)
SEPARATED = ((15, 0, 0, 15), 0.0, 5.0)


def build(data, mu, sigma):
    statistics = gd.Statistics(data, "pairs")
    with pm.Model(coords=statistics.coords) as model:
        theta = pm.Normal("theta", pm.Data("mu", mu), pm.Data("sigma", sigma), dims="term")
        gd.MinInfo("table", theta, statistics, observed=data)
    return model


def build_case(case):
    return build(two_by_two(*case[0]), *case[1:])


def sample(model, route, **options):
    options = {**RUN, "tune": 200, "draws": 600, **options}
    if route == "model=m":
        return pm.sample(model=model, **options)
    with model:
        if route == "var_names":
            options["var_names"] = ["theta"]
        elif route == "nutpie":
            options["nuts_sampler"] = "nutpie"
        elif route == "nutpie, var_names":
            options.update(nuts_sampler="nutpie", var_names=["theta"])
        elif route != "plain":
            options["step"] = {"ExchangeStep": gd.ExchangeStep}.get(route) or getattr(pm, route)
            options["step"] = options["step"]()
        return pm.sample(**options)


EXCHANGE_ROUTES = ["plain", "model=m", "var_names", "ExchangeStep"]
TABLE_ROUTES = ["NUTS", "Metropolis", "nutpie"]


@pytest.mark.parametrize("case", [FAR_PRIOR, SEPARATED], ids=["far prior", "separated"])
@pytest.mark.parametrize("route", EXCHANGE_ROUTES)
def test_the_exchange_step_is_chosen_and_is_right(route, case):
    idata = sample(build_case(case), route, draws=400)
    assert "inner_sweeps" in idata.sample_stats
    assert_posterior(idata, *two_by_two_posterior(*case))


@pytest.mark.parametrize("route", ["plain", *TABLE_ROUTES])
def test_the_exact_posterior_at_200_rows(route):
    draws = {"plain": 3000, "Metropolis": 12_000}.get(route, 6000)
    idata = sample(build_case(ORDINARY), route, draws=draws, tune=400)
    assert ("inner_sweeps" in idata.sample_stats) == (route == "plain")
    assert_posterior(idata, *two_by_two_posterior(*ORDINARY), sd_within=0.05)


@pytest.mark.parametrize("route", TABLE_ROUTES)
def test_the_table_is_right_for_separated_data(route):
    idata = sample(build_case(SEPARATED), route, draws=1500)
    assert_posterior(idata, *two_by_two_posterior(*SEPARATED))


@pytest.mark.parametrize("route", ["NUTS", "Metropolis", "Slice", "nutpie, var_names"])
def test_the_table_warns_of_a_far_prior_each_time(route):
    model = build_case(ORDINARY)
    sample(model, route, draws=100)
    pm.set_data({"mu": -4.0, "sigma": 0.1}, model=model)
    for _ in range(2):
        with pytest.warns(gd.ReliabilityWarning, match=r"step=gd.ExchangeStep\(\)"):
            sample(model, route, tune=100, draws=100)


@pytest.mark.parametrize("route", [pytest.param("plain", marks=pytest.mark.slow), "NUTS"])
@pytest.mark.parametrize(("kind", "sigma"), [("equal", 5.0), ("threshold", 10.0)])
def test_separated_measurements_whose_likelihood_is_skewed(route, kind, sigma):
    x = np.random.default_rng(0).normal(size=100)
    data = {"x": x, "y": x if kind == "equal" else x > 0}
    # The slope of the log-likelihood is a mean at fixed θ, which needs neither route.
    chain = SwapChain(table_for(gd.Statistics(data, "pairs")), np.random.default_rng(0))
    grid = np.linspace(2, 50, 49)
    slopes = [-chain.run(np.array([theta]), 4000)[500:].mean() for theta in grid]
    logp = cumulative_simpson(slopes, x=grid, initial=0) - (grid / sigma) ** 2 / 2
    assert_posterior(sample(build(data, 0.0, sigma), route), *moments(grid, logp), slack=0.03)


def test_a_long_approach_in_the_columns_own_units_raises_no_alarm():
    data = penguin_study.load()[["bill_depth", "flipper", "mass"]]
    fit = gd.fit_mininfo(gd.Statistics(data, "pairs"), random_seed=1, progressbar=False)
    idata = sample(build(data, 0.0, 5.0), "nutpie", tune=300)
    assert_posterior(idata, fit.theta.to_numpy(), fit.se.to_numpy(), slack=0.15)


@pytest.mark.parametrize("beside_exchange", [False, True])
def test_separate_steps_for_separate_variables_still_warn(beside_exchange):
    statistics = gd.Statistics(two_by_two(*FAR_PRIOR[0]), "pairs")
    with pm.Model() as model:
        theta = pm.Normal("a", -2, 0.1) + pm.Normal("b", -2, 0.1)
        gd.MinInfo("table", theta, statistics, observed=statistics.encode())
        step = pm.Metropolis([model["a"]] if beside_exchange else None)
    with pytest.warns(gd.ReliabilityWarning, match="not reliable"):
        sample(model, "plain", step=step, tune=50, draws=50)


def test_nutpie_called_directly_is_heard_even_if_warnings_are_errors(caplog):
    nutpie = pytest.importorskip("nutpie")
    compiled = nutpie.compile_pymc_model(build_case(FAR_PRIOR))
    with warnings.catch_warnings():
        warnings.simplefilter("error", gd.ReliabilityWarning)
        nutpie.sample(compiled, tune=100, draws=100, chains=2, seed=1, progress_bar=False)
    assert "not reliable" in caplog.text
    with pytest.warns(gd.ReliabilityWarning):
        nutpie.sample(compiled, tune=10, draws=10, chains=1, seed=1, progress_bar=False)


def test_a_search_whose_end_cannot_be_seen_warns_once_it_has_settled():
    with pytest.warns(gd.ReliabilityWarning, match="not reliable"):
        pm.fit(2000, model=build_case(FAR_PRIOR), random_seed=1, progressbar=False)


def test_a_worker_process_stops_rather_than_warn_unheard():
    with pytest.raises(ParallelSamplingError, match=r"step=gd.ExchangeStep\(\)"):
        sample(build_case(FAR_PRIOR), "NUTS", chains=2, cores=2, mp_ctx="fork")


def test_find_map_is_judged_by_where_it_ends():
    options = {"return_inferencedata": True, "progressbar": False, "jitter": False}
    found = pm.find_MAP(model=build_case(ORDINARY), initvals={"theta": [-20.0]}, **options)
    mean, sd = two_by_two_posterior(*ORDINARY)
    assert found.posterior["theta"].item() == pytest.approx(mean, abs=0.1 * sd)
    with pytest.warns(gd.ReliabilityWarning):
        pm.find_MAP(model=build_case(FAR_PRIOR), **options)


def test_one_log_likelihood_for_each_draw():
    model = build_case(ORDINARY)
    idata = sample(model, "plain", draws=20, tune=20)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    assert idata.log_likelihood["table"].shape == (1, 20)
    theta = idata.posterior["theta"].to_numpy()[0, -1]
    direct = model.compile_logp(model["table"], mode="FAST_COMPILE")({"theta": theta})
    assert idata.log_likelihood["table"][0, -1] == pytest.approx(direct)


@pytest.fixture(scope="module")
def many_terms():
    cov = 0.3 ** np.abs(np.subtract.outer(range(10), range(10)))
    data = np.random.default_rng(0).multivariate_normal(np.zeros(10), cov, 100)
    return data, build(data, 0.0, 1.0)


@pytest.mark.parametrize(
    "route", ["plain", *(pytest.param(r, marks=pytest.mark.slow) for r in EXCHANGE_ROUTES[1:])]
)
def test_the_exchange_step_handles_45_terms(many_terms, route):
    data, model = many_terms
    # With normal margins, the posterior of minus the precision's off-diagonal is nearly Wishart.
    centred = data - data.mean(axis=0)
    scale = np.linalg.inv(centred.T @ centred)
    upper = np.triu_indices(10, 1)
    freedom = 100 + 9
    mean = -freedom * scale[upper]
    sd = np.sqrt(freedom * (scale**2 + np.outer(np.diag(scale), np.diag(scale))))[upper]
    assert_posterior(sample(model, route, draws=700), mean, sd, slack=0.15)


@pytest.mark.parametrize("route", TABLE_ROUTES)
def test_the_table_warns_with_45_terms(many_terms, route):
    options = {"nuts": {"max_treedepth": 5}} if route == "nutpie" else {}
    with pytest.warns(gd.ReliabilityWarning, match="many terms"):
        sample(many_terms[1], route, tune=40, draws=30, **options)
