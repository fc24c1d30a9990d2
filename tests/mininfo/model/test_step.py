import os

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, gammaln, logsumexp, softmax

import pm_gaussdep as gd
from case_studies import penguins as penguin_study
from pm_gaussdep.mininfo.model.exchange import Auxiliary
from pm_gaussdep.mininfo.model.ops import Normaliser
from pm_gaussdep.mininfo.statistics import table_for
from tests.mininfo.exact import (
    all_sums,
    assert_posterior,
    enumerated_loglik,
    moments,
    two_by_two,
    two_by_two_loglik,
    two_by_two_posterior,
)

RUN = {"chains": 1, "cores": 1, "random_seed": 1, "quiet": True, "tune": 200}
CELLS, OTHER_CELLS = (14, 6, 7, 13), (9, 3, 8, 10)
PENGUIN_MEAN = np.array([0.37, 1.33, 1.06, 1.30, 0.61, 3.03, 0.05, -0.80])
PENGUIN_SD = np.array([0.26, 0.36, 0.31, 0.38, 0.12, 0.61, 0.34, 0.36])


def observe(theta, cells=CELLS, name="table"):
    data = two_by_two(*cells)
    return gd.MinInfo(name, theta, gd.Statistics(data, "pairs"), observed=data)


@pytest.fixture
def no_table(monkeypatch):
    failing = property(lambda _: pytest.fail("tabulated"))
    monkeypatch.setattr(Normaliser, "tabulation", failing)


@pytest.fixture(scope="module")
def penguin_model(penguins):
    data, statistics = penguins
    with pm.Model(coords=statistics.coords) as model:
        gd.MinInfo("table", pm.Normal("theta", 0, 5, dims="term"), statistics, observed=data)
    return model


@pytest.fixture(scope="module")
def penguin_draws(penguin_model):
    with penguin_model:
        return pm.sample(chains=2, cores=1, random_seed=1, quiet=True, discard_tuned_samples=False)


def assert_penguin_posterior(idata):
    # The reference is good to about 0.03, and to a tenth of a small sd.
    assert_posterior(idata, PENGUIN_MEAN, PENGUIN_SD, slack=np.minimum(0.03 / PENGUIN_SD, 0.1))


def test_penguins_with_default_settings(penguin_draws):
    assert_penguin_posterior(penguin_draws)
    assert az.rhat(penguin_draws)["theta"].max() <= 1.01
    assert az.ess(penguin_draws)["theta"].min() >= 400


@pytest.mark.slow
def test_penguins_under_nutpie(penguin_model):
    assert_penguin_posterior(pm.sample(700, model=penguin_model, nuts_sampler="nutpie", **RUN))


def test_tuning_is_frozen_after_warm_up(penguin_draws):
    warm_up, after = penguin_draws.warmup_sample_stats, penguin_draws.sample_stats
    size = warm_up["exchange_step_size"]
    assert (size.std("draw") > 0).all()
    assert (after["exchange_step_size"] == size.isel(draw=-1, drop=True)).all()
    assert (after["inner_sweeps"].diff("draw") >= 0).all()
    assert (after["inner_sweeps"] > 1.25 * after["inner_autocorrelation_time"]).all()
    assert 0.2 < after["exchange_acceptance"].mean() < 0.8
    assert 0.2 < after["inner_acceptance"].mean() < 0.8


@pytest.mark.filterwarnings("ignore:.*(Zarr format 3|Zarr V3)")
def test_draws_and_statistics_survive_saving(penguins, penguin_model, penguin_draws, tmp_path):
    idata = penguin_draws.isel(draw=slice(0, 20)).copy()
    pm.sample_posterior_predictive(
        idata, penguin_model, extend_inferencedata=True, progressbar=False, random_seed=1
    )
    idata.to_netcdf(tmp_path / "a.nc")
    idata.to_zarr(tmp_path / "a.zarr")
    for name, engine in [("a.nc", None), ("a.zarr", "zarr")]:
        with xr.open_datatree(tmp_path / name, engine=engine) as loaded:
            for group in ("posterior", "sample_stats", "posterior_predictive", "observed_data"):
                xr.testing.assert_equal(loaded[group].to_dataset(), idata[group].to_dataset())
    data, statistics = penguins
    tables = statistics.decode(idata.posterior_predictive["table"])
    assert tables.mass.corr(tables.flipper) == pytest.approx(data.mass.corr(data.flipper), abs=0.05)


def test_sampling_with_pymcs_progress_bar(penguin_model, capsys):
    pm.sample(5, model=penguin_model, tune=5, chains=1, random_seed=1)
    assert "Progress" in capsys.readouterr().out


def test_the_inner_run_is_lengthened_when_it_is_too_short(monkeypatch):
    table = table_for(gd.Statistics(two_by_two(5, 3, 3, 289), "pairs"))
    auxiliary = Auxiliary(table, np.random.default_rng(0), 1)
    assert auxiliary.sweeps > 10
    auxiliary.sweeps = 1
    auxiliary.probe(auxiliary.centre, tune=False)
    assert auxiliary.sweeps >= 2 * auxiliary.time > 10
    auxiliary.sweeps = 1
    monkeypatch.setattr("pm_gaussdep.mininfo.model.exchange.MAX_SWEEPS", 5)
    with pytest.raises(gd.ModelError, match="nearly every swap is refused"):
        auxiliary.probe(auxiliary.centre, tune=False)


@pytest.fixture
def no_fastmath(monkeypatch):
    """With fastmath, PyTensor's code may round one way when compiled and another when loaded."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    monkeypatch.setenv("PYTENSOR_FLAGS", f"{flags},numba__fastmath=False")  # for spawned chains
    with pytensor.config.change_flags(numba__fastmath=False):
        yield


@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_one_seed_gives_the_same_draws_in_any_kind_of_process(mixed, no_fastmath, method):
    statistics = gd.Statistics(mixed, [("x", "y"), {"wave": lambda x, count: np.cos(x - count)}])
    with pm.Model(coords=statistics.coords):
        theta = pm.Normal("theta", 0, pm.HalfNormal("scale"), dims="term")
        gd.MinInfo("table", theta, statistics, observed=mixed)
        options = {**RUN, "draws": 20, "tune": 30, "chains": 2}
        alone = pm.sample(**options)
        found = pm.sample(**{**options, "cores": 2}, mp_ctx=method)
    xr.testing.assert_equal(found.posterior.to_dataset(), alone.posterior.to_dataset())
    assert not np.array_equal(*alone.posterior["theta"])


def test_two_terms_against_enumeration(no_table):
    x, y = np.array([[0.3, -1.2, 0.8, 2.0, -0.4, 1.1], [1.0, 0.0, 3.0, 2.0, 0.0, 5.0]])
    sums = all_sums([x, y], lambda x, y: [x * y, x / (1 + y)])
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 71)] * 2), axis=-1).reshape(-1, 2)
    exact = moments(grid, enumerated_loglik(sums, grid) + stats.norm.logpdf(grid, 0, 1.5).sum(1))
    data = {"x": x, "y": y}
    statistics = gd.Statistics(data, [("x", "y"), {"ratio": lambda x, y: x / (1 + y)}])
    with pm.Model(coords=statistics.coords):
        gd.MinInfo("table", pm.Normal("theta", 0, 1.5, dims="term"), statistics, observed=data)
        assert_posterior(pm.sample(4000, **RUN), *exact, sd_within=0.05)


def test_a_hierarchy_over_two_tables_composes_with_nuts():
    with pm.Model():
        mean = pm.Normal("mean", 0, 1)
        theta = pm.Normal("theta", mean, 0.7, shape=2)
        observe(theta[0])
        observe(theta[1], OTHER_CELLS, "other")
        pm.Normal("unrelated", pm.Bernoulli("coin", 0.5), 1, observed=0.9)
        idata = pm.sample(1200, **RUN)
    grid = np.linspace(-5, 6, 441)
    link = stats.norm.logpdf(grid, grid[:, None], 0.7)
    first, second = (link + two_by_two_loglik(cells, grid) for cells in (CELLS, OTHER_CELLS))
    joint = first + (stats.norm.logpdf(grid) + logsumexp(second, axis=1))[:, None]
    assert_posterior(idata, *moments(grid, logsumexp(joint, axis=1)), name="mean")
    assert_posterior(
        idata.isel(theta_dim_0=0, missing_dims="ignore"), *moments(grid, logsumexp(joint, axis=0))
    )
    assert {"tree_depth", "inner_sweeps"} <= set(idata.sample_stats.data_vars)
    chance = expit(0.4)
    assert_posterior(idata, chance, np.sqrt(chance * (1 - chance)), name="coin", slack=0.01)


def test_a_constrained_theta_shared_by_tables_with_a_potential(no_table):
    with pm.Model():
        theta = pm.Gamma("theta", 1.5, 1.0)
        observe(theta)
        observe(-theta / 2, OTHER_CELLS, "other")
        pm.Potential("tilt", -(theta**2) / 4)
        pm.Normal("reading", theta, 2, observed=1.0)
        idata = pm.sample(1500, **RUN)
    grid = np.linspace(0.001, 8, 4000)
    logp = stats.gamma.logpdf(grid, 1.5) - grid**2 / 4 + stats.norm.logpdf(1, grid, 2)
    logp += two_by_two_loglik(CELLS, grid) + two_by_two_loglik(OTHER_CELLS, -grid / 2)
    assert_posterior(idata, *moments(grid, logp))


@pytest.mark.slow
def test_a_horseshoe(no_table):
    with pm.Model():
        observe(pm.Deterministic("theta", pm.Normal("z") * pm.HalfCauchy("local", 0.3)))
        idata = pm.sample(2000, **RUN)
    rng = np.random.default_rng(0)
    prior = (0.3 * rng.standard_cauchy(400_000) * rng.normal(size=400_000)).clip(-20, 20)
    grid = np.linspace(-20, 20, 4001)
    assert_posterior(idata, *moments(prior, np.interp(prior, grid, two_by_two_loglik(CELLS, grid))))


def test_a_small_second_mode_of_the_prior_is_kept(no_table):
    cells = (18, 11, 12, 19)
    with pm.Model():
        observe(pm.NormalMixture("theta", [0.9, 0.1], [0, 1.5], [0.05, 0.1]), cells)
        idata = pm.sample(1200, **RUN)
    grid = np.linspace(-1, 3, 4001)
    prior = 0.9 * stats.norm.pdf(grid, 0, 0.05) + 0.1 * stats.norm.pdf(grid, 1.5, 0.1)
    assert_posterior(idata, *moments(grid, two_by_two_loglik(cells, grid) + np.log(prior)))


def test_a_spike_and_slab(no_table):
    with pm.Model():
        observe(pm.Bernoulli("included", 0.3) * pm.Normal("slab", 0, 1.5))
        idata = pm.sample(2000, **RUN)
    grid = np.linspace(-9, 9, 1801)
    factor = softmax(stats.norm.logpdf(grid, 0, 1.5)) @ np.exp(two_by_two_loglik(CELLS, grid))
    chance = 0.3 * factor / (0.3 * factor + 0.7)
    assert_posterior(idata, chance, np.sqrt(chance * (1 - chance)), name="included")


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_a_theta_without_a_gradient(no_table):
    double = pytensor.wrap_py([pt.dscalar], [pt.dscalar])(lambda value: np.asarray(2 * value))
    with pm.Model():
        observe(pm.Deterministic("theta", double(pm.Normal("half", 0, 1))))
        idata = pm.sample(600, **RUN)
    assert_posterior(idata, *two_by_two_posterior(CELLS, 0, 2))


def test_one_step_follows_set_data_on_the_prior_and_on_the_table(no_table):
    statistics = gd.Statistics(two_by_two(*CELLS), "pairs")
    with pm.Model():
        theta = pm.Normal("theta", pm.Data("mu", 0.0), 1)
        gd.MinInfo("table", theta, statistics, observed=pm.Data("data", statistics.encode()))
        step = gd.ExchangeStep()
        pm.sample(5, step=step, **{**RUN, "tune": 5})
        pm.set_data({"mu": -2.0, "data": statistics.encode(two_by_two(8, 12, 13, 7))})
        assert_posterior(
            pm.sample(500, step=step, **RUN), *two_by_two_posterior((8, 12, 13, 7), -2, 1)
        )
        pm.set_data({"data": statistics.encode(two_by_two(10, 10, 10, 10))})
        with pytest.raises(gd.DataError, match="not a rearrangement"):
            pm.sample(5, step=step, **RUN)


def test_grams_beside_millimetres_from_a_distant_start():
    data = penguin_study.load()[["flipper", "mass"]]
    statistics = gd.Statistics(data, "flipper:mass")
    fit = gd.fit_mininfo(statistics, draws=20_000, random_seed=1, progressbar=False)
    with pm.Model():
        gd.MinInfo("table", pm.HalfNormal("theta", 5), statistics, observed=data)
        idata = pm.sample(600, **RUN)
    assert az.ess(idata)["theta"] > 300
    # The posterior is a little skewed, so its mean lies a little above the estimate.
    assert_posterior(idata, fit.theta.item(), fit.se.item(), slack=0.1)


@pytest.mark.slow
def test_rare_events_mix_slowly_and_get_a_longer_run():
    cells = (5, 3, 3, 289)
    with pm.Model():
        observe(pm.Normal("theta", 0, 5), cells)
        idata = pm.sample(4000, **{**RUN, "tune": 500})
    assert idata.sample_stats["inner_sweeps"].min() > 15
    assert_posterior(idata, *two_by_two_posterior(cells, 0, 5), sd_within=0.05)


@pytest.mark.slow
def test_a_large_table_that_the_model_fits_badly():
    x, noise = np.random.default_rng(0).normal(size=(2, 3000))
    data = {"x": x, "y": np.where(np.abs(x) > 1, x, -x) + 0.1 * noise}
    statistics = gd.Statistics(data, "pairs")
    fit = gd.fit_mininfo(statistics, draws=20_000, random_seed=1, progressbar=False)
    with pm.Model():
        gd.MinInfo("table", pm.Normal("theta", 0, 5), statistics, observed=data)
        assert_posterior(pm.sample(2000, **RUN), fit.theta.item(), fit.se.item(), slack=0.03)


@pytest.mark.parametrize("others", [[], [("u", "v")]], ids=["all terms", "one term"])
def test_frozen_probes_do_not_shorten_the_inner_run(others):
    data = two_by_two(40, 0, 0, 40).assign(u=np.arange(80) % 2, v=np.arange(80) // 2 % 2)
    table = table_for(gd.Statistics(data, [tuple(data.columns[:2]), *others]))
    auxiliary = Auxiliary(table, np.random.default_rng(0), None)
    for _ in range(4):
        auxiliary.probe(np.array([80.0] + [0.0] * len(others)), tune=True)
    # One pair is put right by 2 of the 80² swaps, and a sweep offers 160: once in 20 sweeps.
    assert auxiliary.sweeps > 20


def test_the_step_evaluates_only_the_terms_that_its_variables_reach():
    calls = []

    @pytensor.wrap_py([pt.dscalar], [pt.dscalar])
    def costly(value):
        calls.append(value)
        return np.asarray(-(value**2))

    with pm.Model() as model:
        observe(pm.Normal("theta"))
        pm.Potential("elsewhere", costly(pm.Normal("other")))
        step = gd.ExchangeStep(compile_kwargs={"mode": "FAST_COMPILE"}, rng=1)
    point, _ = step.step({"theta": np.array(0.0), "other": np.array(0.5)})
    assert step.vars == [model.rvs_to_values[model["theta"]]]
    assert point["theta"] != 0
    assert point["other"] == 0.5
    assert not calls


@pytest.mark.slow
def test_a_normaliser_inside_a_mixture_is_not_taken_for_a_constant():
    statistics = gd.Statistics(two_by_two(*CELLS), "pairs")
    with pm.Model():
        theta = pm.Normal("theta")
        observe(theta)
        own = pm.logp(gd.MinInfo.dist(theta, statistics), statistics.encode())
        pm.Potential("mixture", pt.logaddexp(own + 2 * gammaln(41), pm.Normal("weight")))
        idata = pm.sample(1000, **RUN)
    grid = np.linspace(-6, 6, 401)
    prior, loglik = stats.norm.logpdf(grid), two_by_two_loglik(CELLS, grid)
    joint = prior[:, None] + prior + loglik + np.logaddexp(loglik, grid[:, None])
    # Were Ψ taken for 0 when the weight moves, the weight's mean would be 0.62, not about 0.2.
    assert_posterior(idata, *moments(grid, logsumexp(joint, axis=1)), name="weight")


def test_the_step_needs_a_table():
    with pm.Model():
        pm.Normal("theta")
        with pytest.raises(gd.ModelError, match=r"observed gd\.MinInfo"):
            gd.ExchangeStep()
