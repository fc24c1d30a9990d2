"""Counts and detection limits, against integration over their levels."""

import anndata
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymc.pytensorf import rewrite_pregrad
from scipy import integrate, special, stats

import pm_gaussdep as gd
from pm_gaussdep.network.readings import read_readings
from tests.network.general import general_models, moments, random_model
from tests.network.model.test_density import largest_constant
from tests.network.model.test_general import nearby, summed

NET = gd.Network([("a", "b")])
TRUTH = gd.SEM(NET, [0.5, 0.0], 0.8, 0.6)
COUNTS = gd.Readings(counts=True)
NONE = np.zeros((1, 2), dtype=bool)


@pytest.mark.parametrize("sd", [0.01, 0.3, 1.0, 2.0, 6.0])
@pytest.mark.parametrize("count", [0, 1, 7, 4000])
def test_one_count_is_poisson_log_normal(count, sd):
    grid = np.linspace(-10 * sd, max(10 * sd, 9), 400_001)
    terms = stats.norm.logpdf(grid, 0, sd) + stats.poisson.logpmf(count, 3 * np.exp(grid))
    expected = special.logsumexp(terms) + np.log(grid[1] - grid[0])
    sem, readings = gd.SEM(NET, 0, 0, sd), gd.Readings(counts="a", depth=3)
    found = summed(sem, np.array([[count, np.nan]]), NONE, readings)[0]
    assert found == pytest.approx(expected, abs=1e-6, rel=1e-9)


@pytest.mark.parametrize("limit", [-40.0, -3.0, 0.5, 40.0])
def test_a_censored_parent_is_exact(limit):
    (mean, cov), b = moments(TRUTH, {}), 0.3
    slope = cov[0, 1] / cov[1, 1]
    given_b = stats.norm(mean[0] + slope * (b - mean[1]), (cov[0, 0] - slope * cov[0, 1]) ** 0.5)
    for side, tail in (("lower", given_b.logcdf), ("upper", given_b.logsf)):
        found = summed(TRUTH, np.array([[limit, b]]), NONE, gd.Readings(**{side: {"a": limit}}))[0]
        assert found == pytest.approx(tail(limit) + stats.norm.logpdf(b, mean[1], cov[1, 1] ** 0.5))


def test_several_readings_of_a_row_are_close_to_their_integral():
    normal = stats.multivariate_normal(*moments(TRUTH, {}))
    found = summed(TRUTH, np.zeros((1, 2)), NONE, gd.Readings(lower=0.0))[0]
    assert found == pytest.approx(normal.logcdf([0, 0]), abs=5e-3)
    axis = np.linspace(-5, 5, 201)
    levels = np.stack(np.meshgrid(axis, axis), axis=-1)
    for counts in ([0.0, 0.0], [0.0, 4.0], [9.0, 2.0]):
        joint = normal.pdf(levels) * stats.poisson.pmf(counts, np.exp(levels)).prod(axis=-1)
        expected = np.log(integrate.trapezoid(integrate.trapezoid(joint, axis), axis))
        assert summed(TRUTH, np.array([counts]), NONE, COUNTS)[0] == pytest.approx(
            expected, abs=1e-3
        )


@given(general_models(links=2), st.integers(0, 999))
@example(random_model(2, 2, True, 2, 2, 0.0, 0), 0)  # counts of 0, from levels with the sd 5
def test_the_gradient_follows_the_density(sem, seed):
    rng, (first, *others) = np.random.default_rng(seed), sem.nodes
    readings = gd.Readings(counts=first, depth=2, lower=-0.5, upper={others[0]: 1.0})
    design = [(dict.fromkeys(sem.net.inputs, 1.0), 8), ({first: 0.5}, 4)]
    values, mask = sem.net.align(*sem.simulate(design, seed, readings=readings))
    values[(rng.random(values.shape) < 0.15) & ~mask] = np.nan
    values[:, 0] = np.where(np.isnan(values).all(axis=1), 1, values[:, 0])
    step, up, down = nearby(sem)
    gain = (summed(up, values, mask, readings)[0] - summed(down, values, mask, readings)[0]) / 2
    assert summed(sem, values, mask, readings)[1] @ step == pytest.approx(gain, rel=1e-2, abs=2e-8)


def test_summarised_counts_agree_with_their_rows():
    sem = random_model(3, size=3, links=1)
    depth, first = np.random.default_rng(0).uniform(2, 8, 4050), sem.nodes[0]
    readings = gd.Readings(counts=sem.nodes[:2], depth=depth)
    design = [
        ({"u0": np.linspace(0, 1, 2000)}, 2000),
        ({first: 0.5, "u1": 1.0}, 2000),
        ({sem.nodes[2]: 1.0}, 50),
    ]
    data, do = sem.simulate(design, 1, readings=readings)
    with pm.Model() as model:
        scale = pm.Flat("scale")
        own = gd.SEM(
            sem.net,
            sem.intercepts,
            scale * sem.weights,
            sem.sigma,
            sem.measurement_sigma,
            correlations=sem.correlations,
        )
        with pytest.warns(gd.IdentifiabilityWarning):
            gd.GaussianNetwork("x", own, do, readings=readings, observed=data)
    assert largest_constant(model) < 2000
    outputs = [rewrite_pregrad(model.logp()), model.logp(model["x"], sum=False)[0]]
    run = model.compile_fn(outputs, mode="FAST_COMPILE")
    found = [run({"scale": scale}) for scale in (0.97, 1.0, 1.03)]
    totals, exact = np.transpose([(total, rows.sum()) for total, rows in found])
    assert_allclose(totals, exact, atol=2)
    assert np.diff(totals, 2) == pytest.approx(np.diff(exact, 2), rel=0.1)


def test_the_gradient_of_summarised_counts_follows_their_density():
    sem = random_model(3, size=3, links=1)
    readings = gd.Readings(counts=sem.nodes[:2], depth=5)
    design = [({"u0": np.linspace(0, 1, 300)}, 300), ({sem.nodes[0]: 0.5, "u1": 1.0}, 300)]
    given = *sem.net.align(*sem.simulate(design, 1, readings=readings)), readings, True
    (step, up, down), (total, gradient) = nearby(sem), summed(sem, *given)
    assert total != summed(sem, *given[:3])[0]
    gain = (summed(up, *given)[0] - summed(down, *given)[0]) / 2
    assert gradient @ step == pytest.approx(gain, rel=1e-4)


@pytest.mark.parametrize("readings", [COUNTS, gd.Readings(lower=0.3)])
def test_the_fit_recovers_the_weight_and_passes_its_check(readings):
    data = TRUTH.simulate([({}, 1500)], 1, readings=readings)[0]
    fit = gd.fit_network(NET, data, readings=readings)
    table = fit.to_dataframe()
    assert (abs(table["estimate"] - [0.5, 0, 0.8, 0.6, 0.6]) < 3 * table["se"]).all()
    assert fit.loglik == pytest.approx(summed(fit.sem, *NET.align(data), readings)[0])
    assert gd.check_network(fit, data).empty
    lacking = gd.fit_network(gd.Network([], nodes=["a", "b"]), data, readings=readings)
    assert gd.check_network(lacking, data)["kind"].iloc[0] == "dependence"


def test_rough_levels_have_the_mean_and_spread_of_the_levels():
    rng = np.random.default_rng(0)
    depth = rng.uniform(1, 3, 50_000)
    counts = rng.poisson(depth * np.exp(rng.normal(-0.5, 0.6, len(depth))))[:, None]
    readout = read_readings(gd.Readings(counts=True, depth=depth), ["a"])
    rough = readout.rough_levels(1.0 * counts, counts < 0)
    assert_allclose([rough.mean(), rough.std()], [-0.5, 0.6], atol=0.025)


def test_an_anndata_of_whole_numbers_holds_counts():
    depth = np.random.default_rng(0).integers(20, 60, 300)
    readings = gd.Readings(counts=True, depth=depth)
    data = gd.SEM(NET, [-2, -1], 0.8, 0.6).simulate([({}, 300)], 1, readings=readings)[0]
    cells = anndata.AnnData(data.assign(rest=1.0 * depth).set_axis(data.index.astype(str)))
    assert gd.fit_network(NET, cells).loglik == gd.fit_network(NET, data, readings=readings).loglik
    with pytest.raises(gd.DataError, match=r"under half.*depth="):
        gd.fit_network(NET, cells[:, :2])


def in_model(data, do=None, **options):
    with pm.Model():
        gd.GaussianNetwork("x", TRUTH, do, observed=data, **options)


def with_prior(data, do=None, **options):
    with pm.Model():
        gd.SEM.prior(NET, data, do, **options)


def fit(data, do=None, **options):
    gd.fit_network(NET, data, do, **options)


def check(data, **options):
    gd.check_network(TRUTH, data, **options)


@pytest.mark.parametrize("call", [fit, in_model, with_prior, check])
def test_what_can_be_read_either_way_is_refused(call):
    for readings, words in (
        (COUNTS, r"'a' holds small, skewed.*counts=\['a'\]"),
        (gd.Readings(upper={"b": 0.5}), r"'b' is exactly 0.5.*upper=\{'b': 0.5\}"),
    ):
        data = TRUTH.simulate([({}, 200)], 2, readings=readings)[0]
        with pytest.raises(gd.DataError, match=words):
            call(data)
        call(data, readings=gd.Readings())


@pytest.mark.parametrize("call", [fit, in_model, with_prior])
@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (-1, {"counts": True}, "'a' holds -1 in row 1.*whole number"),
        (0.5, {"counts": "a"}, "'a' holds 0.5 in row 1.*whole number"),
        (1, {"counts": True, "depth": [1, 2, 0, 1]}, "depth is 0 in row 2"),
        (-1, {"lower": 0}, "'a' holds -1 in row 1.*below its limit"),
        (9, {"upper": {"a": 5}}, "'a' holds 9 in row 1.*above its limit"),
        (1, {"counts": ["A"]}, "Unknown node 'A' in counts. Did you mean 'a'"),
        (1, {"counts": True, "lower": {"a": 0}}, "'a' is counted, so it can have no lower"),
        (1, {"depth": 3}, "depth applies to counts"),
        (1, {"lower": 2, "upper": 1}, "must be below its upper"),
    ],
)
def test_bad_readings_are_named(call, a, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        call(pd.DataFrame({"a": [2, a, 3, 1], "b": [0, 2, 1, 4]}), readings=gd.Readings(**options))


def test_the_prior_leaves_room_for_a_weight_that_few_counts_cannot_show():
    readings = gd.Readings(counts=True, depth=0.5)
    data = gd.SEM(NET, 0, 0.8, [0.3, 0.18]).simulate([({}, 2000)], 1, readings=readings)[0]
    with pm.Model() as model:
        gd.SEM.prior(NET, data, readings=readings)
    weights = pm.draw(model["w"], 500, random_seed=1, mode="FAST_COMPILE")
    assert np.mean(weights > 0.8) > 0.2


def test_a_count_is_not_a_level_that_was_set():
    data = TRUTH.simulate([({}, 40)], 1, readings=COUNTS)[0]
    with pytest.raises(gd.DataError, match="does not say to what level"):
        fit(data, ["a", "control"] * 20, readings=COUNTS)
    with pytest.raises(gd.ModelError, match=r"no conjugate posterior with.*counts"):
        gd.network_posterior(NET, data, readings=COUNTS)
