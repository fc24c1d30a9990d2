import pickle

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from tests.network import reference
from tests.network.reference import TOY, models, random_design
from tests.network.simulators import random_sem


@given(models(), st.integers(0, 999))
def test_moments_match_dense_algebra(sem, seed):
    do = {node: np.ravel(level)[0] for node, level in random_design(sem, seed)[1][0].items()}
    mean, cov = reference.moments(sem, do)
    assert_allclose(sem.mean(do), mean, atol=1e-10)
    assert_allclose(sem.cov(do), cov, atol=1e-10)


@given(models())
def test_a_total_effect_is_the_response_to_setting_the_cause(sem):
    for cause in sem.nodes:
        response = sem.mean({cause: 1.0}) - sem.mean({cause: 0.0})
        assert_allclose(sem.total_effects().loc[cause], response, atol=1e-10)


@given(models(), st.integers(0, 999), st.sampled_from(["shared", "per_condition"]))
def test_fisher_information_matches_the_sum_over_rows(sem, seed, intercepts):
    design = [({}, 9), *random_design(sem, seed)]
    expected = reference.fisher(sem, design, intercepts == "per_condition")
    assert_allclose(sem.fisher_information(design, intercepts=intercepts), expected, atol=1e-8)
    errors = sem.standard_errors(design, intercepts=intercepts)
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(expected))))


def test_information_is_unaffected_by_extreme_units():
    scale = np.array([1e-8, 1e8, 1.0])
    ratio = scale[[1, 2, 2]] / scale[[0, 0, 1]]
    scaled = gd.SEM(TOY.net, TOY.intercepts * scale, TOY.weights * ratio, TOY.sigma * scale)
    found = scaled.standard_errors([({}, 9), ({2: 0.0}, 9)])
    assert_allclose(found / [*ratio, *scale], TOY.standard_errors([({}, 9), ({2: 0.0}, 9)]))
    assert_allclose(scaled.cov() / np.outer(scale, scale), TOY.cov())


@pytest.mark.parametrize(
    ("design", "lost"),
    [
        ([({1: 0.0}, 40)], ["1 -> 2", "1 -> 3", "sigma[1]"]),
        ([({3: 0.0}, 40), ({}, 1)], ["1 -> 3", "2 -> 3", "sigma[3]"]),
        ([({3: 0.0}, 9), ({1: 0.0, 2: 0.0}, 9), ({1: 1.0, 2: 2.0}, 9)], ["1 -> 3", "2 -> 3"]),
    ],
)
def test_a_singular_design_names_its_parameters(design, lost):
    with pytest.warns(gd.IdentifiabilityWarning, match=lost[0]):
        errors = TOY.standard_errors(design)
    assert list(errors.index[np.isinf(errors)]) == lost
    with pytest.warns(gd.IdentifiabilityWarning):
        assert np.linalg.eigvalsh(TOY.fisher_information(design)).min() > -1e-9


def test_batches_tensors_and_single_models_agree():
    sem = random_sem(5, 7, 1)
    weights = sem.weights * np.linspace(0.5, 1.5, 6).reshape(2, 3, 1)
    batch = gd.SEM(sem.net, sem.intercepts, weights, sem.sigma)
    one = gd.SEM(sem.net, sem.intercepts, weights[1, 2], sem.sigma)
    design, do = random_design(sem, 1), {"G1": 2.0}

    def everything(model):
        moments = [model.mean(do), model.cov(do), model.total_effects(do)]
        return [*moments, model.fisher_information(design), model.standard_errors(design)]

    for values, numbers in ((weights, batch), (weights[1, 2], one)):
        symbol = pt.tensor(shape=(None,) * values.ndim)
        outputs = everything(gd.SEM(sem.net, sem.intercepts, symbol, sem.sigma))
        found = pytensor.function([symbol], outputs, mode="FAST_COMPILE")(values)
        for tensor, number in zip(found, everything(numbers), strict=True):
            assert_allclose(tensor, number, atol=1e-12)
    for many, single in zip(everything(batch), everything(one), strict=True):
        assert_allclose(many[1, 2], single, atol=1e-12)


def test_the_level_of_an_intervention_may_be_a_tensor():
    level = pt.dscalar()
    slope = pt.grad(TOY.mean({1: level})[2], level)
    assert slope.eval({level: 0.0}, mode="FAST_COMPILE", on_unused_input="ignore") == pytest.approx(
        0.5
    )


def test_parameters_match_by_label():
    sem = gd.SEM(
        TOY.net,
        intercepts={3: 0.7, 1: 0.5, 2: 1.2},
        weights={(2, 3): 0.5, "1 -> 2": -0.8, (1, 3): 0.9},
        sigma=pd.Series({2: 1.1, 3: 0.6, 1: 0.3}),
    )
    assert_allclose(sem.cov(), TOY.cov())
    assert_allclose(pickle.loads(pickle.dumps(sem)).mean(), TOY.mean())


def test_from_posterior_follows_labels_and_keeps_draws():
    data, do = TOY.simulate([({}, 30)], random_seed=1)
    draws = gd.network_posterior(TOY.net, data, do, draws=5, chains=2, random_seed=1).posterior
    shuffled = draws.to_dataset().isel(node=[2, 0, 1], edge=[1, 0, 2]).transpose("node", ...)
    sem = gd.SEM.from_posterior(TOY.net, shuffled)
    assert sem.cov().dims == ("chain", "draw", "node", "node_aux")
    assert_allclose(sem.total_effects().sel(node=1, node_aux=2), draws["w"].sel(edge="1 -> 2"))
    assert sem.simulate([({}, 4)])[0].shape == (2, 5, 4, 3)
    common = gd.SEM.from_posterior(TOY.net, draws, sigma=xr.ones_like(draws["m"].sum("node")))
    assert_allclose(common.sigma, np.ones((2, 5, 3)))
    with pytest.raises(gd.DataError, match="no variable 'beta'"):
        gd.SEM.from_posterior(TOY.net, draws, weights="beta")


def test_simulated_rows_have_the_stated_moments():
    sem, rows = random_sem(6, 9, 2), 20_000
    data, do = sem.simulate([({"G2": 1.5}, rows)], random_seed=1)
    mean, cov = reference.moments(sem, {"G2": 1.5})
    sd = np.sqrt(np.diag(cov))
    assert (np.abs(data.mean() - mean) <= 4 * sd / np.sqrt(rows) + 1e-12).all()
    assert (
        (np.abs(data.cov() - cov) <= 4 * np.outer(sd, sd) * np.sqrt(2 / rows) + 1e-12).all().all()
    )
    assert do.sum().to_dict() == {node: rows * (node == "G2") for node in sem.nodes}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.SEM(TOY.net, [1, 2], 0, 1), "intercepts has 2 entries"),
        (lambda: gd.SEM(TOY.net, 0, pt.zeros(4), 1), "weights has 4 entries"),
        (lambda: gd.SEM(TOY.net, 0, 0, [1, 0, 1]), "positive, and is not for 2"),
        (lambda: gd.SEM(TOY.net, 0, [1, np.nan, 1], 1), "not finite for '1 -> 3'"),
        (lambda: gd.SEM(TOY.net, {1: 0, 2: 0}, 0, 1), "no entry for '3'"),
        (lambda: TOY.mean({"1": 0}), "target '1'.*of type int"),
        (lambda: TOY.simulate({1: 0}), "list of \\(do, replicates\\)"),
        (lambda: TOY.simulate([({}, 2.5)]), "whole number"),
        (lambda: TOY.simulate([({1: [1, 2]}, 3)]), "2 values for 3 replicates"),
        (lambda: TOY.simulate([({}, 10**10)]), "limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gd.GaussdepError, match=message):
        call()


def test_default_dimensions_are_positions_even_for_integer_nodes():
    draws = xr.Dataset({"m": (("draw", "m_dim_0"), [[10.0, 20, 30]])}, {"m_dim_0": range(3)})
    sem = gd.SEM.from_posterior(gd.Network([(2, 0), (0, 1)]), draws, weights=1, sigma=1)
    assert_allclose(sem.mean()[0], [10, 30, 60])


def test_from_posterior_reads_draws_of_graphs_that_the_network_holds():
    data = TOY.simulate([({}, 200)], random_seed=1)[0][[3, 1, 2]]
    options = {"tiers": [[1], [2], [3]], "draws": 50, "random_seed": 1, "progressbar": False}
    result = gd.sample_structure(data, using="rows", **options)
    with pytest.raises(gd.DataError, match="using='rows'"):
        gd.SEM.from_posterior(TOY.net, result.idata.posterior.dataset.assign(factor_share=0.5))
    sem = gd.SEM.from_posterior(TOY.net, result.idata)
    expected = result.predict({1: 2.0}, random_seed=1)["mean"].loc[[1, 2, 3]]
    assert_allclose(sem.mean({1: 2.0}).mean(["chain", "draw"]), expected)
    with pytest.raises(gd.DataError, match="the network lacks: '1 -> 3'"):
        gd.SEM.from_posterior(gd.Network([(1, 2), (2, 3)]), result.idata)
    with pytest.raises(gd.DataError, match="'activity', which a SEM lacks"):
        gd.SEM.from_posterior(TOY.net, result.idata.posterior.dataset.assign_attrs(activity=1.0))
