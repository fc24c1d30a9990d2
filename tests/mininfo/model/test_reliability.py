"""No way of fitting the model returns a wrong posterior silently."""

from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import Competence
from scipy.integrate import cumulative_simpson

import pm_gaussdep as gd
from case_studies import penguins as penguin_study
from pm_gaussdep.mininfo.statistics import table_for
from pm_gaussdep.mininfo.swaps import SwapChain
from tests.mininfo.exact import assert_posterior, moments, two_by_two, two_by_two_posterior

# PyMC 6.3 lacks the arguments of find_MAP that later versions ask for.
pytestmark = pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")

FAST = {"mode": "FAST_COMPILE"}
RUN = {"chains": 1, "cores": 1, "random_seed": 1, "quiet": True}
#: Cells of a 2 by 2 table, and the mean and sd of the prior.
ORDINARY = ((60, 40, 35, 65), 0.0, 5.0)
FAR_PRIOR = ((60, 40, 35, 65), -4.0, 0.1)
SEPARATED = ((15, 0, 0, 15), 0.0, 5.0)


def build(data, mu, sigma):
    statistics = gd.Statistics(data, "pairs", copula=False)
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


def first_is_quick(values):
    return [values[0], *(pytest.param(own, marks=pytest.mark.slow) for own in values[1:])]


@pytest.mark.parametrize("case", [FAR_PRIOR, SEPARATED], ids=["far prior", "separated"])
@pytest.mark.parametrize("route", first_is_quick(EXCHANGE_ROUTES))
def test_the_exchange_step_is_chosen_and_is_right(route, case):
    idata = sample(build_case(case), route, draws=400)
    assert "inner_sweeps" in idata.sample_stats
    assert_posterior(idata, *two_by_two_posterior(*case))


@pytest.mark.parametrize("route", ["plain", *first_is_quick(TABLE_ROUTES)])
def test_the_exact_posterior_at_200_rows(route):
    draws = {"plain": 3000, "Metropolis": 12_000}.get(route, 6000)
    idata = sample(build_case(ORDINARY), route, draws=draws, tune=400)
    assert ("inner_sweeps" in idata.sample_stats) == (route == "plain")
    assert_posterior(idata, *two_by_two_posterior(*ORDINARY), sd_within=0.05)


@pytest.mark.parametrize("route", first_is_quick(TABLE_ROUTES[::-1]))
def test_the_table_is_right_for_separated_data(route):
    idata = sample(build_case(SEPARATED), route, draws=1500)
    assert_posterior(idata, *two_by_two_posterior(*SEPARATED))


@pytest.mark.parametrize("route", ["NUTS", "Slice", "nutpie, var_names"])
def test_the_table_is_refused_for_a_far_prior(route):
    model = build_case(ORDINARY)
    model.compile_logp(**FAST)
    pm.set_data({"mu": -4.0, "sigma": 0.1}, model=model)
    with pytest.raises(gd.ModelError, match=r"step=gd.ExchangeStep\(\)"):
        sample(model, route)


@pytest.mark.parametrize("route", first_is_quick(["NUTS", "plain"]))
@pytest.mark.parametrize(
    ("kind", "sigma"), [("equal", 5.0), pytest.param("threshold", 10.0, marks=pytest.mark.slow)]
)
def test_separated_measurements_whose_likelihood_is_skewed(route, kind, sigma):
    x = np.random.default_rng(0).normal(size=100)
    data = {"x": x, "y": x if kind == "equal" else x > 0}
    # The slope of the log-likelihood is a mean at fixed θ, which needs neither route.
    chain = SwapChain(table_for(gd.Statistics(data, "x:y")), np.random.default_rng(0))
    grid = np.linspace(2, 50, 49)
    slopes = [-chain.run(np.array([theta]), 4000)[500:].mean() for theta in grid]
    logp = cumulative_simpson(slopes, x=grid, initial=0) - (grid / sigma) ** 2 / 2
    assert_posterior(sample(build(data, 0.0, sigma), route), *moments(grid, logp), slack=0.03)


@pytest.mark.slow
def test_a_long_approach_in_the_columns_own_units_raises_no_alarm():
    data = penguin_study.load()[["bill_depth", "flipper", "mass"]]
    fit = gd.fit_mininfo(
        gd.Statistics(data, "pairs", copula=False), random_seed=1, progressbar=False
    )
    idata = sample(build(data, 0.0, 5.0), "nutpie", tune=300)
    assert_posterior(idata, fit.theta.to_numpy(), fit.se.to_numpy(), slack=0.15)


@pytest.mark.parametrize("beside_exchange", [False, True])
def test_separate_steps_for_separate_variables_are_still_refused(beside_exchange):
    statistics = gd.Statistics(two_by_two(*FAR_PRIOR[0]), "pairs")
    with pm.Model() as model:
        theta = pm.Normal("a", -2, 0.1) + pm.Normal("b", -2, 0.1)
        gd.MinInfo("table", theta, statistics, observed=statistics.encode())
        with pytest.raises(gd.ModelError, match="not reliable"):
            pm.Metropolis([model["a"]] if beside_exchange else None)


def test_the_refusal_comes_before_sampling():
    with pytest.raises(gd.ModelError, match="not reliable"):
        pytest.importorskip("nutpie").compile_pymc_model(build_case(FAR_PRIOR))


ALGORITHMS = {
    "ADVI": lambda model: pm.fit(1, model=model, progressbar=False),
    "MAP": lambda model: pm.find_MAP(model=model, progressbar=False),
    "SMC": lambda model: pm.sample_smc(20, model=model, chains=1, cores=1, progressbar=False),
    "NUTS outside the context": lambda model: pm.NUTS(model=model),
    "numpyro": lambda model: pm.sample(5, model=model, nuts_sampler="numpyro", **RUN),
}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_is_refused_for_a_far_prior(name):
    if name == "numpyro":
        pytest.importorskip("numpyro")
    with pytest.raises(gd.ModelError, match="not reliable"):
        ALGORITHMS[name](build_case(FAR_PRIOR))


def test_a_copy_of_a_model_is_never_judged_by_the_originals_prior():
    original = build_case(ORDINARY)
    copy = pm.do(original, {"mu": -4.0, "sigma": 0.1})
    with pytest.raises(gd.ModelError, match="could not be checked"):
        pm.NUTS(model=copy)
    with copy, pytest.raises(gd.ModelError, match="not reliable"):
        pm.NUTS()


def test_steps_that_cannot_move_theta_raise_no_alarm():
    with build_case(FAR_PRIOR):
        pm.Normal("reading", pm.Bernoulli("coin", 0.5), pm.HalfNormal("noise"), observed=0.9)
        for step, name in ((pm.NUTS, "noise"), (pm.BinaryGibbsMetropolis, "coin")):
            assert step([pm.modelcontext(None)[name]], compile_kwargs=FAST).vars


@pytest.mark.parametrize("centred", first_is_quick([True, False]))
@pytest.mark.parametrize("mean", [0.0, -3.0])
def test_a_hierarchical_prior_is_judged_with_its_scale_free(penguins, centred, mean):
    data, statistics = penguins
    with pm.Model(coords=statistics.coords) as model:
        scale = pm.HalfNormal("scale", 0.02 if mean else 2)
        if centred:
            theta = pm.Normal("theta", mean, scale, dims="term")
        else:
            theta = mean + scale * pm.Normal("z", dims="term")
        gd.MinInfo("table", theta, statistics, observed=data)
    with pytest.raises(gd.ModelError, match="not reliable") if mean else nullcontext():
        assert np.isfinite(model.compile_logp(**FAST)(model.initial_point()))


@pytest.mark.parametrize("route", EXCHANGE_ROUTES[1:])
def test_a_copy_of_a_model_gets_the_exchange_step_by_any_route(route):
    copy = pm.do(build_case(ORDINARY), {"mu": 1.0})
    assert "inner_sweeps" in sample(copy, route, draws=5, tune=5).sample_stats


def test_the_call_stack_is_not_read_for_an_unrelated_model(monkeypatch):
    related = build_case(ORDINARY)
    monkeypatch.setattr("traceback.walk_stack", lambda _: pytest.fail("read"))
    with pm.Model():
        assert gd.ExchangeStep.competence(pm.Normal("x"), True) == Competence.INCOMPATIBLE
    with related, pytest.raises(pytest.fail.Exception, match="read"):
        gd.ExchangeStep.competence(related["theta"], True)


def test_find_map_from_far_away():
    model = build_case(ORDINARY)
    model.set_initval(model["theta"], [-20.0])
    found = pm.find_MAP(model=model, progressbar=False)
    mean, sd = two_by_two_posterior(*ORDINARY)
    assert found["theta"].item() == pytest.approx(mean, abs=0.1 * sd)


@pytest.mark.slow
def test_the_exact_posterior_under_jax():
    pytest.importorskip("numpyro")
    options = {"nuts_sampler": "numpyro", "tune": 300, **RUN}
    for case in (ORDINARY, SEPARATED):
        idata = pm.sample(3000, model=build_case(case), **options)
        assert_posterior(idata, *two_by_two_posterior(*case))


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


@pytest.mark.slow
@pytest.mark.parametrize("route", EXCHANGE_ROUTES)
def test_the_exchange_step_handles_45_terms(many_terms, route):
    data, model = many_terms
    # With normal margins, the posterior of minus the precision's off-diagonal is nearly Wishart.
    centred = data - data.mean(axis=0)
    scale = np.linalg.inv(centred.T @ centred)
    upper = np.triu_indices(10, 1)
    freedom = 100 + 9
    mean = -freedom * scale[upper]
    pairs = np.einsum("ik,jl->ijkl", scale, scale) + np.einsum("il,jk->ijkl", scale, scale)
    flat = freedom * pairs[upper][:, *upper]
    # Taken as normal, that is then combined with the prior.
    cov = np.linalg.inv(np.linalg.inv(flat) + np.eye(45))
    mean, sd = cov @ np.linalg.solve(flat, mean), np.sqrt(np.diag(cov))
    assert_posterior(sample(model, route, tune=500, draws=1500), mean, sd, slack=0.15)


@pytest.mark.parametrize("route", TABLE_ROUTES)
def test_the_table_is_refused_with_45_terms(many_terms, route):
    with pytest.raises(gd.LimitError, match="terms to tabulate: 45"):
        sample(many_terms[1], route)
