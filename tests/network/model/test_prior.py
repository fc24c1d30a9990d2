"""The default prior: its density, its units, its start, and groups."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import pm_gaussdep as gd
from tests.network.general import PATHWAY, row_densities
from tests.network.model.test_density import largest_constant
from tests.network.test_general_fit import DATA, DO

EVERYTHING = ["intercepts", "weights", "sigma", "correlations"]
NET = gd.Network([("u", "a"), ("a", "b"), ("a", "c")], inputs="u", links=[("b", "c")])
LINES = {"wt": [1.0, 0.8, 0.5], "ko": [1.0, -0.4, 0.5], "old": [1.0, 0.8, 0.5]}


def lines(rows=150):
    """The line "old" never had the drug."""
    tables = [
        gd.SEM(NET, 3 + at, weights, 0.5, correlations=0.4)
        .simulate([({"u": np.arange(rows) % 2 * (line != "old")}, rows)], at)[0]
        .assign(line=line)
        for at, (line, weights) in enumerate(LINES.items())
    ]
    return pd.concat(tables, ignore_index=True)


@pytest.fixture
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def model_of(net, data, do=None, groups=None, **options):
    with pm.Model() as model:
        sem = gd.SEM.prior(net, data, do, groups=groups, **options)
        gd.GaussianNetwork("x", sem, do, groups, observed=data)
    return model


def jittered(model, seed=0):
    rng = np.random.default_rng(seed)
    return {k: v + rng.uniform(-1, 1, v.shape) for k, v in model.initial_point().items()}


def values_at(model, variables, point):
    outputs = model.replace_rvs_by_values(variables)
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")(point)


@pytest.mark.usefixtures("interpreted")
def test_each_row_gets_the_parameters_of_its_group():
    model = model_of(NET, data := lines(), groups="line", vary=EVERYTHING)
    assert largest_constant(model) < len(data)
    names, point = ["m", "w", "sigma", "rho"], jittered(model)
    m, w, sigma, rho = values_at(model, [model[name] for name in names], point)
    expected = 0.0
    for at, line in enumerate(model.coords["group"]):
        sem = gd.SEM(NET, m[at], w[at], sigma[at], correlations=rho[at])
        expected += row_densities(sem, *NET.align(data[data["line"] == line])).sum()
    assert model.compile_logp(model["x"])(point) == pytest.approx(expected)


@pytest.mark.usefixtures("interpreted")
def test_a_handwritten_prior_is_matched_to_groups_by_label():
    data, order = lines(8), ["old", "wt", "ko"]
    weights = xr.DataArray([LINES[k] for k in order], {"line": order}, ("line", "edge"))
    offset = pd.DataFrame(np.arange(9.0).reshape(3, 3), sorted(order), NET.nodes)
    expected = sum(
        row_densities(gd.SEM(NET, offset.loc[line], LINES[line], 1), *NET.align(own)).sum()
        for line, own in data.groupby("line")
    )
    with pm.Model(coords=NET.coords | {"line": order}) as model:
        for name, own in (("x", weights), ("y", pm.Data("w", weights.T, dims=("edge", "line")))):
            sem = gd.SEM(NET, 0, own, 1)
            x = gd.GaussianNetwork(name, sem, groups="line", offset=offset, observed=data)
            assert model.logp(x).eval() == pytest.approx(expected)
        with pytest.raises(gd.DataError, match="no row for the group 'new'"):
            gd.GaussianNetwork("z", sem, groups="line", observed=data.replace("ko", "new"))
        with pytest.raises(gd.ModelError, match="pass groups="):
            gd.GaussianNetwork("z", sem, observed=data)


@pytest.mark.usefixtures("interpreted")
def test_units_change_nothing_but_the_parameters_and_the_start_has_an_equilibrium():
    units = pd.Series([1e-4, 1e4, 1, 1e2, 1e-3, 1e3], DATA.columns)
    plain, moved = (model_of(PATHWAY.net, data, DO) for data in (DATA, (DATA + 50) * units))
    volume = (~DO).sum() @ np.log(units[:4])
    logps = [model.compile_logp() for model in (plain, moved)]
    for point in (jittered(plain, seed) for seed in range(10)):
        assert np.isfinite(found := logps[0](point))
        assert logps[1](point) == pytest.approx(found - volume)
    assert all(value is None for value in plain.rvs_to_initial_values.values())
    assert values_at(plain, [plain["w"]], point)[0][6] > 0, "the hidden cause's first weight"


@pytest.mark.usefixtures("interpreted")
def test_the_transforms_keep_the_density():
    model = model_of(NET, lines(20), groups="line", vary=EVERYTHING)
    point, logp = jittered(model), model.compile_logp()
    names = [rv.name for rv in model.free_RVs]
    own = values_at(model, model.free_RVs, point)
    bare = remove_value_transforms(model).compile_logp()(dict(zip(names, own, strict=True)))
    outputs = model.replace_rvs_by_values(model.free_RVs)
    slopes = [pytensor.grad(y.sum(), x) for x, y in zip(model.value_vars, outputs, strict=True)]
    slopes = model.compile_fn(slopes, inputs=model.value_vars)(point)  # the Jacobian is triangular
    assert logp(point) == pytest.approx(bare + sum(np.log(slope).sum() for slope in slopes))


@pytest.mark.usefixtures("interpreted")
def test_the_share_explained_has_its_beta_prior():
    net = gd.Network([("a", "b")], name="old")
    data = gd.SEM(net, 9, 2, 3).simulate([({}, 30)], random_seed=1)[0]
    with pm.Model():
        gd.SEM.prior(net, data)
        sem = gd.SEM.from_posterior(
            net, pm.sample_prior_predictive(1000, random_seed=1), group="prior"
        )
    rng = np.random.default_rng(1)
    share = rng.beta(0.5, 1, 20_000)
    expected = rng.normal(0, np.sqrt(share / (1 - share)))
    found = sem.weights[0, :, 0] * data["a"].std(ddof=0) / sem.sigma[0, :, 1]
    assert stats.ks_2samp(found, expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": "weights"}, "two or more groups"),
        ({"groups": "line", "vary": ["weight"]}, "Did you mean 'weights'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pm.Model(), pytest.raises(gd.ModelError, match=message):
        gd.SEM.prior(NET, lines(5), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing would remove it")
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_a_difference_between_groups_is_found(sampler):
    with pm.Model():
        sem = gd.SEM.prior(NET, data := lines(), groups="line", vary=["intercepts", "weights"])
        gd.GaussianNetwork("x", sem, groups="line", observed=data)
        gd.PID("pid", sem, sources=("a", "c"), target="b", dims="group")
        idata = pm.sample(
            1000, chains=2, cores=1, nuts_sampler=sampler, random_seed=1, progressbar=False
        )
    assert az.rhat(idata, var_names="w")["w"].max() < 1.03
    gap = idata.posterior["w"].sel(group="ko") - idata.posterior["w"].sel(group="wt")
    draws = gap.to_numpy().reshape(-1, 3)
    assert_allclose((draws.mean(axis=0) - [0, -1.2, 0]) / draws.std(axis=0), 0, atol=3)
    assert idata.posterior["pid"].dims == ("chain", "draw", "group", "atom")
    assert gd.check_network(gd.SEM.from_posterior(NET, idata), data, groups="line").empty
