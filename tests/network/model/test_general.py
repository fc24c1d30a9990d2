"""The likelihood with loops, inputs, hidden causes and measurement noise, against SciPy."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import rewrite_pregrad

import pm_gaussdep as gd
from pm_gaussdep._shared.containers import read_table
from pm_gaussdep.network.likelihood import density
from pm_gaussdep.network.moments import has_equilibrium
from pm_gaussdep.network.network import graph_of
from pm_gaussdep.network.readings import read_readings
from pm_gaussdep.network.sufficient import patterns
from tests.network import reference
from tests.network.general import PATHWAY, general_models, moments, random_model, row_densities
from tests.network.model.test_density import largest_constant

PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
NET, NAMES = PATHWAY.net, ("m", "w", "sigma", "tau")
DESIGN = [
    ({"EGF": np.linspace(0, 2, 14)}, 14),
    ({"MEKi": 1.0, "EGF": 1.0}, 8),
    ({"MEK": np.linspace(-1, 1, 8)}, 8),
    ({"ERK": 0.0, "S6": 1.0, "EGF": 1.0}, 6),
]
DATA, DO = PATHWAY.simulate(DESIGN, random_seed=1)
GAPS = DATA.copy()
GAPS[DO.columns] = DATA[DO.columns].mask((np.random.default_rng(1).random(DO.shape) < 0.15) & ~DO)
LOOP = gd.Network([("a", "b"), ("b", "a")], feedback=True)


def parts(sem):
    return [sem.intercepts, sem.weights, sem.sigma, sem.measurement_sigma]


def flat_sem(net=NET):
    return gd.SEM(net, *(pm.Flat(k, dims="edge" if k == "w" else "node") for k in NAMES))


def summed(sem, values, mask, readings=None, summarise=False):
    """Run the kernel on the summaries; return the total and its gradient in the parameters."""
    graph, readout = graph_of(sem.net), read_readings(readings, sem.nodes, read_table(values))
    found = patterns(values, mask[:, : len(sem.nodes)], readout=readout, summarise_counts=summarise)
    centres = np.tile(sem.intercepts, (len(found.means), 1))
    own = np.concatenate([*parts(sem)[1:], sem.correlations])[None]
    tables = graph.edge_table, graph.link_table, readout.limits
    _, total, _, by_row, rest = density(found.means, centres, own, *found.summaries, *tables)
    return total[0] + found.constant, np.append(by_row.sum(axis=0), rest)


def nearby(sem):
    """Return a small step in all the parameters, and the models that far up and down."""
    own = [*parts(sem), sem.correlations]
    steps = [1e-6 * part * np.cos(np.arange(len(part)) + 1) for part in own]
    moved = ([p + sign * step for p, step in zip(own, steps, strict=True)] for sign in (1, -1))
    return np.concatenate(steps), *(gd.SEM(sem.net, *m[:4], correlations=m[4]) for m in moved)


def along_a_line(sem, values, mask, offsets=None):
    """Return a small step in all the parameters, and what it adds to SciPy's log-likelihood."""
    step, up, down = nearby(sem)
    gain = row_densities(up, values, mask, offsets) - row_densities(down, values, mask, offsets)
    return step, gain.sum() / 2


@given(general_models(links=3), st.integers(0, 999))
def test_the_kernel_gives_the_density_and_its_gradient(sem, seed):
    rng, size = np.random.default_rng(seed), len(sem.nodes)
    doses = {label: rng.normal(size=9) for label in sem.net.inputs}
    data, do = sem.simulate([(doses, 9), *reference.random_design(sem, seed)], random_seed=seed)
    values, mask = sem.net.align(data, do)
    values[(rng.random(values.shape) < 0.15) & ~mask] = np.nan
    total, gradient = summed(sem, values, mask)
    assert total == pytest.approx(row_densities(sem, values, mask[:, :size]).sum())
    step, gain = along_a_line(sem, values, mask)
    assert gradient @ step == pytest.approx(gain, rel=1e-5, abs=1e-11)


@given(reference.models(), st.integers(0, 999))
def test_the_kernel_agrees_with_the_plain_likelihood(sem, seed):
    data, do = sem.simulate([({}, 12), *reference.random_design(sem, seed)], random_seed=seed)
    fit = gd.fit_network(sem.net, data, do)
    total, gradient = summed(fit.sem, *sem.net.align(data, do))
    assert total == pytest.approx(fit.loglik)
    assert_allclose(gradient, 0, atol=1e-7)


@given(st.integers(0, 9999))
def test_every_loop_that_is_left_needs_an_equilibrium(seed):
    rng, base = np.random.default_rng(seed), random_model(seed, 6, inputs=0, hidden=0)
    for mask in rng.random((30, 1, 6)) < 0.25:
        weights = rng.normal(0, 1.5, len(base.weights))
        total = summed(gd.SEM(base.net, 0, weights, 1), np.ones((1, 6)), mask)[0]
        graph, system = graph_of(base.net), np.eye(6)
        system[graph.parents, graph.children] = -weights
        signs = [np.linalg.det(system[np.ix_(loop, loop)]) > 0 for loop in graph.loops(mask[0])]
        assert (total > -np.inf) == all(signs) >= has_equilibrium(graph, weights, mask[0])


def test_two_runaway_loops_do_not_cancel_and_a_cut_loop_may_be_singular():
    edges = [*LOOP.edges, ("c", "d"), ("d", "c"), ("b", "k"), ("k", "c"), ("d", "a")]
    sem = gd.SEM(gd.Network(edges, feedback=True), 0, [2, 2, 2, 2, 1, 1, 1], 1)
    assert np.isfinite(summed(sem, np.ones((1, 5)), np.zeros((1, 5), dtype=bool))[0])
    assert summed(sem, np.ones((1, 5)), np.arange(5)[None] == 4)[0] == -np.inf
    sem, values, mask = gd.SEM(LOOP, 0, 1, 1, 0.5), np.array([[1.0, 3]]), np.array([[True, False]])
    assert summed(sem, values, mask)[0] == pytest.approx(row_densities(sem, values, mask)[0])


def test_huge_means_and_unequal_units_cost_no_precision():
    graph, (values, mask) = graph_of(NET), NET.align(GAPS, DO)
    units, shift = np.array([1e-4, 1e4, 1, 1e2, 1e-3, 1e3, 1]), np.append(np.full(6, 1e7), 0)
    inherited = np.bincount(graph.children, PATHWAY.weights * shift[graph.parents])
    own = np.array([PATHWAY.intercepts + 1e7 - inherited, PATHWAY.sigma, PATHWAY.measurement_sigma])
    m, sigma, tau = own * units[:4]
    sem = gd.SEM(NET, m, PATHWAY.weights * units[graph.children] / units[graph.parents], sigma, tau)
    volume = (~mask & ~np.isnan(values)).sum(axis=0) @ np.log(units[:6])
    expected = row_densities(PATHWAY, values, mask).sum() - volume
    assert summed(sem, (values + 1e7) * units[:6], mask)[0] == pytest.approx(expected, abs=1e-5)


def check(model, data=DATA, offsets=None, sem=PATHWAY):
    """Compare the rows, and their sum and its gradients on both paths, with SciPy."""
    [rows], total = model.logp(model.observed_RVs, sum=False), rewrite_pregrad(model.logp())
    free = [model.rvs_to_values[model[name]] for name in NAMES]
    costs = total, rows @ np.ones(len(data))
    slopes = [pt.concatenate(pt.grad(cost, free, disconnected_inputs="ignore")) for cost in costs]
    run = pytensor.function(free, [rows, total, *slopes], "FAST_COMPILE", on_unused_input="ignore")
    (rows, total, *slopes), arrays = run(*map(np.array, parts(sem))), sem.net.align(data, DO)
    assert_allclose(rows, row_densities(sem, *arrays, offsets))
    assert total == pytest.approx(rows.sum())
    step, gain = along_a_line(sem, *arrays, offsets)
    assert_allclose(np.array(slopes) @ step, gain, rtol=1e-5)


@pytest.mark.parametrize("offsets", [None, "groups", "rows"])
def test_a_table_with_everything(offsets):
    table, groups = np.sin(np.arange(8.0)).reshape(2, 4), np.arange(len(DATA)) % 2
    options = {None: (), "groups": (groups, table), "rows": (None, table[groups])}[offsets]
    with pm.Model(coords=NET.coords) as model:
        gd.GaussianNetwork("x", flat_sem(), DO, *options, observed=GAPS[GAPS.columns[::-1]])
    check(model, GAPS, table[groups] if offsets else None)


@pytest.mark.parametrize("mutable", [False, True])
def test_inputs_alone_keep_the_regressions(mutable):
    edges = [edge for edge in NET.edges if edge[0] != "load" and edge != ("ERK", "EGFR")]
    net, data = gd.Network(edges, inputs=NET.inputs), DATA if mutable else GAPS
    sem = gd.SEM(net, 0.3, [1.2, 0.9, 0.8, 0.7, -1.5], 0.7)
    with pm.Model(coords=net.coords) as model:
        observed = pm.Data("values", net.align(data)[0]) if mutable else data
        priors = flat_sem(net)
        gd.GaussianNetwork("x", gd.SEM(net, *parts(priors)[:3]), DO, observed=observed)
    check(model, data, sem=sem)


@pytest.mark.parametrize("form", ["Do", "mask", "mask of nodes", "table"])
def test_pm_data(form):
    values, mask = NET.align(DATA, DO)
    with pm.Model(coords=NET.coords) as model:
        observed = pm.Data("values", values + ~mask)
        flags = pm.Data("mask", mask[:, :4] if form == "mask of nodes" else mask)
        do = {"Do": gd.Do(flags, observed), "table": DO}.get(form, flags)
        gd.GaussianNetwork("x", flat_sem(), do, observed=observed)
        pm.set_data({"values": values})
    check(model)
    check(freeze_dims_and_data(model))


def test_the_sampled_graph_holds_no_rows():
    data, do = PATHWAY.simulate([({"EGF": np.linspace(0, 1, 900)}, 900), *DESIGN], random_seed=1)
    with pm.Model(coords=NET.coords) as model:
        gd.GaussianNetwork("x", flat_sem(), do, observed=data)
    assert largest_constant(model) < 200


def test_minibatches_carry_their_doses():
    arrays = NET.align(DATA, DO)
    with pm.Model() as model:
        values, mask = pm.Minibatch(*arrays, batch_size=1)
        gd.GaussianNetwork("x", PATHWAY, mask, observed=values, total_size=10)
    found = pm.draw(model.logp(), 8, random_seed=1, mode="FAST_COMPILE") / 10
    assert np.isclose(found[:, None], row_densities(PATHWAY, *arrays)).any(axis=1).all()
    assert np.ptp(found) > 0


def test_batches_of_models():
    values, mask = NET.align(GAPS, DO)
    other = gd.SEM(NET, PATHWAY.intercepts, PATHWAY.weights / 2, PATHWAY.sigma, 0.1)
    batch = gd.SEM(NET, *map(np.stack, zip(parts(PATHWAY), parts(other), strict=True)))
    expected = np.array([row_densities(sem, values, mask) for sem in (PATHWAY, other)])
    rows = pm.logp(gd.GaussianNetwork.dist(batch, gd.Do(mask, values)), values[:, :4])
    assert_allclose(rows.eval(mode="FAST_COMPILE"), expected)
    one = pm.logp(gd.GaussianNetwork.dist(batch, {"MEKi": 1.0, "EGF": 1.0}), values[14, :4])
    assert_allclose(one.eval(mode="FAST_COMPILE"), expected[:, 14])


def test_draws_have_the_moments_of_each_condition():
    conditions, count = [{}, {"MEKi": 2.0, "EGF": 0.5}, {"MEK": 1.0, "EGF": 1.0}], 20_000
    rows = gd.GaussianNetwork.dist(PATHWAY, conditions, size=(count, 3))
    drawn = pm.draw(rows, random_seed=1, mode="FAST_COMPILE")
    for row, do in enumerate(conditions):
        mean, cov = moments(PATHWAY, do)
        sd = np.sqrt(np.diag(cov)) + 1e-9
        assert (abs(drawn[:, row].mean(axis=0) - mean) <= 4 * sd / count**0.5).all()
        assert (abs(np.cov(drawn[:, row].T) - cov) <= 6 * np.outer(sd, sd) / count**0.5).all()


def test_predictions_at_new_doses_need_no_new_data():
    quiet = gd.SEM(NET, PATHWAY.intercepts, PATHWAY.weights * (np.arange(9) < 6), 1e-9)
    values, mask = NET.align(DATA, DO)
    with pm.Model(coords={"backwards": NET.nodes[::-1]}):
        do = gd.Do(pm.Data("mask", mask), pm.Data("levels", values))
        x = gd.GaussianNetwork("x", quiet, do, observed=DATA)
        y = gd.GaussianNetwork("y", quiet, {"MEKi": pm.Data("dose", 1.0)}, dims="backwards")
        new = NET.align(DATA[:2].assign(EGF=0.0, MEKi=7.0))
        pm.set_data({"levels": new[0], "mask": new[1], "dose": 7.0})
    drawn, expected = pm.draw([x, y], mode="FAST_COMPILE"), moments(quiet, {"MEKi": 7.0})[0]
    assert_allclose(drawn[0], [expected] * 2, atol=1e-6)
    assert_allclose(drawn[1], expected[::-1], atol=1e-6)


@pytest.mark.parametrize("form", ["table of nodes", "mask of nodes", "observed", "guide"])
def test_new_doses_are_read_from_whichever_table_can_change(form):
    quiet = gd.SEM(NET, PATHWAY.intercepts, PATHWAY.weights * (np.arange(9) < 6), 1e-9)
    values, mask = NET.align(DATA, DO)
    with pm.Model(coords=NET.coords | {"row": DATA.index}):
        held = pm.Data("values", values, dims=("row", "column"))
        do, observed = {
            "table of nodes": (gd.Do(DO, held), DATA),
            "mask of nodes": (gd.Do(pm.Data("mask", mask[:, :4]), held), DATA),
            "observed": (gd.Do(mask, values), held),
            "guide": (gd.Do(pm.Data("flags", mask, dims=("row", "column")), held), held),
        }[form]
        x = gd.GaussianNetwork("x", quiet, do, observed=observed, dims=("row", "node"))
        pm.set_data({"values": NET.align(DATA.assign(EGF=0.0, MEKi=7.0))[0]})
        drawn = pm.sample_prior_predictive(1, random_seed=1, **PYTHON).prior_predictive[x.name]
    assert_allclose(drawn[0, 0, 0], moments(quiet, {"MEKi": 7.0})[0], atol=1e-6)


def test_draws_without_an_equilibrium_are_nan_with_one_warning():
    with pm.Model(coords=LOOP.coords):
        sem = gd.SEM(LOOP, 0, pm.Normal("w", dims="edge"), 1)
        gd.GaussianNetwork("x", sem, [{}, {"a": 0.0}])
        with warnings.catch_warnings(record=True, action="default") as seen:
            prior = pm.sample_prior_predictive(200, random_seed=1, **PYTHON).prior
    lost = (prior["w"].prod("edge") >= 1).to_numpy()[0]
    assert ["no equilibrium" in str(warning.message) for warning in seen] == [True]
    assert (np.isnan(prior["x"][0]).any(axis=-1) == np.outer(lost, [True, False])).all()
    batch = gd.GaussianNetwork.dist(gd.SEM(LOOP, 0, prior["w"][0].to_numpy(), 1), [{}] * 3)
    with pytest.warns(gd.ReliabilityWarning, match="no equilibrium"):
        pm.draw(batch, mode="FAST_COMPILE")
    with pytest.raises(gd.ModelError, match="no equilibrium with no node set"):
        gd.GaussianNetwork.dist(gd.SEM(LOOP, 0, 2, 1), [{"a": 0.0}, {}])


def test_the_distribution_sets_no_initial_values():
    with pm.Model(coords=LOOP.coords) as model:
        gd.GaussianNetwork("x", gd.SEM(LOOP, 0, pm.HalfNormal("w", 3, dims="edge"), 1))
    assert all(value is None for value in model.rvs_to_initial_values.values())


@pytest.mark.parametrize("form", ["number", "prior", "named prior"])
def test_measurement_noise_stays_with_the_draws(form):
    with pm.Model(coords=NET.coords):
        name = "measurement_sigma" if form == "named prior" else "tau"
        noise = 0.3 if form == "number" else pm.Uniform(name, 0.299, 0.301)
        sem = gd.SEM(NET, pm.Normal("m", dims="node"), PATHWAY.weights, 1, noise)
        for variable in "xy":
            gd.GaussianNetwork(variable, sem, DO, observed=DATA)
        idata = pm.sample_prior_predictive(2, random_seed=1, **PYTHON)
        with pytest.raises(gd.ModelError, match="not this SEM's measurement_sigma"):
            gd.GaussianNetwork("z", PATHWAY)
    found = gd.SEM.from_posterior(NET, idata, weights=PATHWAY.weights, sigma=1, group="prior")
    assert_allclose(found.measurement_sigma, 0.3, atol=1e-3)


@pytest.mark.parametrize("form", ["constant", "data", "prior", "named prior"])
def test_var_names_cannot_lose_measurement_noise_silently(form):
    with pm.Model(coords=NET.coords):
        name = "measurement_sigma" if form == "named prior" else "tau"
        make = {"constant": lambda _, value: pt.constant(value), "data": pm.Data}
        sem = gd.SEM(NET, pm.Normal("m"), 0, 1, make.get(form, pm.HalfNormal)(name, 0.3))
        gd.GaussianNetwork("x", sem)
        idata = pm.sample_prior_predictive(2, var_names=["m"], random_seed=1, **PYTHON)
    rest = {"weights": 0, "sigma": 1, "group": "prior"}
    if form != "constant":
        with pytest.raises(gd.DataError, match="the draws leave out 'measurement_sigma'"):
            gd.SEM.from_posterior(NET, idata, **rest)
        rest["measurement_sigma"] = 0.3
    assert_allclose(gd.SEM.from_posterior(NET, idata, **rest).measurement_sigma, 0.3)


def test_measurement_noise_is_found_in_nested_models():
    with pm.Model(coords=NET.coords):
        for name, noise in {"old": 0.3, "new": 0.0}.items():
            with pm.Model(name):
                gd.GaussianNetwork("x", gd.SEM(NET, 0, 0, pm.HalfNormal("sigma"), noise))
        idata = pm.sample_prior_predictive(1, random_seed=1, **PYTHON)
    for name, noise in {"old::sigma": 0.3, "new::sigma": 0.0}.items():
        sem = gd.SEM.from_posterior(NET, idata, intercepts=0, weights=0, sigma=name, group="prior")
        assert_allclose(sem.measurement_sigma, noise)


def test_open_parameters_and_totals_are_named():
    edges = [("a", "b"), ("h", "a"), ("h", "b")]
    sem = gd.SEM(gd.Network(edges, hidden="h"), 3, 1, 1)
    with pm.Model(), pytest.warns(gd.IdentifiabilityWarning, match="knock-out of 'a'"):
        gd.GaussianNetwork("x", sem, observed=sem.simulate([({}, 30)], random_seed=1)[0])
    data, do = (
        pd.concat([DATA, DATA.sum().to_frame(99).T]),
        DO.reindex([*DO.index, 99], fill_value=False),
    )
    with pm.Model(), pytest.warns(gd.DataWarning, match="Row 99 holds the sum of the other rows"):
        gd.GaussianNetwork("x", PATHWAY, do, observed=data)


def in_model(net, data, do):
    with pm.Model():
        gd.GaussianNetwork("x", PATHWAY, do, observed=data)


@pytest.mark.parametrize("call", [gd.fit_network, in_model])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.drop(columns="MEKi"), "no column for the input 'MEKi'"),
        (DATA.to_numpy()[:, :4], "4 unlabelled columns.*'EGF', 'MEKi'"),
        (DATA.assign(EGF=DATA["EGF"].mask(DATA.index == 3)), r"'EGF' \(rows 3\). An input is"),
        (DATA.assign(load=np.nan), "hidden cause 'load' has a column"),
    ],
)
def test_bad_columns_are_named(call, data, message):
    with pytest.raises(gd.DataError, match=message):
        call(NET, data, DO)


def test_doses_must_be_stated_and_agree():
    with pytest.raises(gd.ModelError, match="values of the inputs"):
        gd.GaussianNetwork.dist(PATHWAY, NET.align(DATA, DO)[1])
    with pytest.raises(gd.DataError, match=r"do sets 'MEKi' to 5\.0"):
        in_model(NET, DATA, {"MEKi": 5.0})
    with pm.Model(), pytest.raises(gd.DataError, match=r"do sets 'MEKi' to 5\.0"):
        gd.GaussianNetwork("x", PATHWAY, {"MEKi": 5.0}, observed=pm.Data("x_", DATA.to_numpy()))
    chain = gd.Network((j, j + 1) for j in range(1000))
    with pytest.raises(gd.LimitError, match="1,001, where the limit is 1,000"):
        gd.GaussianNetwork.dist(gd.SEM(chain, 0, 1, 1, 0.1))
