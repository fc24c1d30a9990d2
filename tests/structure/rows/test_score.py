"""The score's symmetries, and what counts as evidence."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import multigammaln

import pm_gaussdep as gd
from tests.network.simulators import random_sem
from tests.structure.helpers import (
    chain_sem,
    enumerate_posterior,
    equivalence_key,
    fit,
    gene_table,
    mean_effects,
    misfit,
    quick_fit,
)
from tests.structure.simulators import learn_genes


def test_a_complete_graph_has_the_normal_wishart_evidence():
    data, _ = random_sem(4, 4, 0).simulate([({}, 30)], 0)
    result = quick_fit(data, refinements=False, sparsity=0.0)
    scale = result.idata["constant_data"]["scale"].to_numpy()
    scatter, before = 29 * np.cov(data / scale, rowvar=False), 4 + 2
    expected = multigammaln((before + 29) / 2, 4) - multigammaln(before / 2, 4)
    expected -= (before + 29) / 2 * np.linalg.slogdet(scatter + np.eye(4))[1]
    expected -= 4 / 2 * (29 * np.log(np.pi) + np.log(30))
    complete = [(a, b) for k, a in enumerate(data) for b in data.columns[k + 1 :]]
    assert result.log_score(complete) == pytest.approx(expected)


@misfit
@pytest.mark.parametrize("case", ["plain", "groups", "heavy tails", "knock-out"])
def test_equivalent_graphs_get_equal_probability(case):
    rng, targets = np.random.default_rng(1), [[0]] if case == "knock-out" else []
    design = [({}, 60), ({"G0": 0.0}, 3 * len(targets))]
    data, do = random_sem(4, 4, 1).simulate(design, rng)
    groups = np.arange(60) // 20 if case == "groups" else None
    if case == "groups":
        data += rng.standard_normal((3, 4))[groups]
    if case == "heavy tails":
        data = (data - data.mean()).mul(np.where(np.arange(60) < 10, 6, 1), axis=0)
    result = quick_fit(data, do, groups)
    assert (result.hyperparameters["group_variance"] > 0) == (case == "groups")
    classes = defaultdict(list)
    for graph, probability in zip(*enumerate_posterior(result), strict=True):
        classes[equivalence_key(graph, targets)].append(probability)
    assert case == "knock-out" or len(classes) == 185
    for members in classes.values():
        np.testing.assert_allclose(members, members[0], rtol=1e-9)


@misfit
@pytest.mark.parametrize("method", ["exact", "mcmc"])
@settings(max_examples=3)
@given(seed=st.integers(1, 10_000))
def test_units_origins_and_column_order_change_nothing(method, seed):
    table, rng = gene_table(), np.random.default_rng(seed)
    genes = list(table.columns[2:])
    scale = pd.Series(10 ** rng.uniform(-6, 6, 6), genes)
    shift = scale * rng.uniform(-1e4, 1e4, 6)
    moved = table.assign(**(table[genes] * scale + shift))
    moved = moved[["kind", "targets", *rng.permutation(genes)]]
    options = {"using": "rows", "method": method, "draws": 150, "chains": 2, "tune": 48}
    first, second = (learn_genes(t, **options) for t in (table, moved))

    for name in ("edge_probability", "ancestor_probability"):
        np.testing.assert_allclose(
            getattr(second, name).loc[genes, genes], getattr(first, name), atol=1e-7
        )
    effects = mean_effects(second, "total").loc[genes, genes].mul(scale, axis=0) / scale
    np.testing.assert_allclose(effects, mean_effects(first, "total"), atol=1e-6)
    assert set(first.to_networkx().edges) == set(second.to_networkx().edges)
    predicted = second.predict({"G0": shift["G0"]}, random_seed=0)["pi_upper"][genes]
    expected = first.predict({"G0": 0.0}, random_seed=0)["pi_upper"]
    np.testing.assert_allclose((predicted - shift) / scale, expected, atol=1e-6)


def test_a_mean_of_1e8_a_negative_scale_and_row_order_change_nothing():
    data, do = random_sem(5, 6, 0).simulate([({}, 100), ({"G0": 0.0}, 2)], 0)
    moved = quick_fit((1e8 - data)[::-1], do[::-1])
    np.testing.assert_allclose(
        moved.edge_probability, quick_fit(data, do).edge_probability, atol=1e-5
    )


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("target", ["a", "b"])
def test_one_replicate_of_a_knock_out_orients_an_edge(grouped, target):
    data, do = chain_sem(2).simulate([({}, 200), ({target: 0.0}, 1)], 0)
    assert quick_fit(data[:200]).edge_probability.loc["a", "b"] == pytest.approx(0.5)
    result = quick_fit(data, do, np.arange(201) // 200 if grouped else None)
    assert result.edge_probability.loc["a", "b"] > 0.95


def test_single_replicates_count_beside_real_batch_effects():
    sem, rng = chain_sem(4, mean=10.0), np.random.default_rng(0)
    design = [({}, 30)] * 6 + [({node: 0.0}, 1) for node in sem.nodes]
    runs = [
        gd.SEM(sem.net, sem.intercepts + rng.normal(0, 1, 4), 1.0, 1.0).simulate([entry], rng)
        for entry in design
    ]
    data, do = (pd.concat(part, ignore_index=True) for part in zip(*runs, strict=True))
    result = quick_fit(data, do, np.repeat(range(10), [n for _, n in design]))
    assert 0.25 <= result.hyperparameters["group_variance"] <= 4
    assert all(result.edge_probability.loc[edge] > 0.95 for edge in sem.net.edges)


@misfit
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_groups_keep_batch_effects_from_becoming_edges(spread):
    rng, groups = np.random.default_rng(0), np.repeat(range(4), 100)
    data = rng.standard_normal((400, 5)) + 2 * rng.standard_normal((4, 5))[groups]
    do = groups[:, None] == np.array([1, 2, 3, -1, -1])
    data[do] = -5 + spread * rng.standard_normal(300)
    assert quick_fit(data, do).edge_probability.max(axis=None) > 0.99
    assert quick_fit(data, do, groups).edge_probability.max(axis=None) < 0.5


@pytest.mark.parametrize("replicates", [1, 30])
def test_a_knock_down_orients_an_edge_as_a_shift(replicates):
    sem = chain_sem(2)
    lowered = gd.SEM(sem.net, [6.0, -7.0], 1.0, 1.0).simulate([({}, replicates)], 1)[0]
    data = pd.concat([sem.simulate([({}, 200)], 0)[0], lowered], ignore_index=True)
    table = pd.DataFrame({"b": data.index >= 200})
    result = quick_fit(data, shifts=table)
    assert result.edge_probability.loc["a", "b"] > 0.99
    assert mean_effects(result, "direct").loc["a", "b"] == pytest.approx(1, abs=0.25)
    for form in (-7.0 * table, [{}] * 200 + [{"b": -7}] * replicates):
        np.testing.assert_allclose(
            quick_fit(data, shifts=form).edge_probability, result.edge_probability
        )


def test_a_shifted_node_still_shows_its_parents():
    data, _ = chain_sem(2).simulate([({}, 90)], 0)
    doses = pd.DataFrame({"b": np.repeat([1.0, 2.0, 3.0], 30)})
    result = fit(data.assign(b=data["b"] + 20 * doses["b"] ** 2), shifts=doses)
    assert mean_effects(result, "direct").loc["a", "b"] == pytest.approx(1, abs=0.35)


def test_the_prior_is_as_stated():
    data = np.random.default_rng(0).standard_normal((20, 7))
    edges = [(0, 1), (2, 1), (3, 4)]
    flat, default, sparse = (
        quick_fit(data, sparsity=s, refinements=False) for s in (0.0, None, 5.0)
    )
    assert sparse.log_score(edges) - flat.log_score(edges) == pytest.approx(-15)
    assert default.log_score(edges) - flat.log_score(edges) == pytest.approx(-3 * np.log(6 / 1.5))
    assert sparse.edge_probability.sum().sum() < flat.edge_probability.sum().sum() / 10


def test_a_nearly_exact_relation_keeps_its_small_noise():
    sem = gd.SEM(gd.Network([("a", "b"), ("b", "c")]), 3, 1.0, [1, 0.01, 0.01])
    result = fit(*sem.simulate([({}, 200), ({"a": 0.0}, 5), ({"b": 0.0}, 5)], 0))
    sigma = result.idata["posterior"]["sigma"].mean(("chain", "draw"))
    np.testing.assert_allclose(sigma, sem.sigma, rtol=0.2)
    assert set(result.to_networkx().edges) == set(sem.net.edges)
