"""Exact sums, exact draws and the Markov chain, against enumeration."""

import warnings

import numpy as np
import pytest

import pm_gaussdep as gd
from pm_gaussdep.structure import protocol
from pm_gaussdep.structure.storage import Stored
from tests.network.simulators import random_sem
from tests.structure.helpers import (
    all_graphs,
    enumerate_posterior,
    fit,
    graph_counts_fit,
    misfit,
    quick_fit,
    reachable,
    small_experiment,
)

CONSTRAINTS = {
    "required": [("G0", "G1")],
    "forbidden": [("G2", "G3"), ("G3", "G1")],
    "tiers": [["G0"], ["G2", "G3"]],
    "max_parents": 2,
}


def test_the_enumeration_finds_the_known_numbers_of_graphs():
    assert [len(all_graphs(size)) for size in (2, 3, 4, 5)] == [3, 25, 543, 29_281]


@misfit
@pytest.mark.parametrize("size", [4, 5])
@pytest.mark.parametrize("rows", [15, 20_000])
@pytest.mark.parametrize("options", [{}, {"sparsity": 0.0}, CONSTRAINTS])
def test_exact_edges_and_ancestors_match_enumeration(size, rows, options):
    result = quick_fit(*small_experiment(size, rows), **options)
    graphs, probability = enumerate_posterior(result)
    for table, truth in (
        (result.edge_probability, graphs),
        (result.ancestor_probability, reachable(graphs)),
    ):
        np.testing.assert_allclose(table, np.tensordot(probability, truth, 1), atol=1e-9)


@misfit
@pytest.mark.parametrize("size", [4, 5])
@pytest.mark.parametrize("method", ["exact", "mcmc"])
@pytest.mark.parametrize("options", [{"sparsity": 0.0}, CONSTRAINTS])
def test_sampled_graphs_follow_the_posterior(size, method, options):
    result = fit(*small_experiment(size), method=method, draws=1000, thin=4, tune=24, **options)
    graphs, probability = enumerate_posterior(result)
    assert graph_counts_fit(Stored(result.idata)["edge"] > 0, graphs, probability) > 1e-3
    error = 4.5 * 0.5 / np.sqrt(4000)
    for table, truth in (
        (result.edge_probability, graphs),
        (result.ancestor_probability, reachable(graphs)),
    ):
        np.testing.assert_allclose(table, np.tensordot(probability, truth, 1), atol=error)


def test_mcmc_matches_the_exact_sums_beyond_its_tables_of_candidates():
    sem = random_sem(14, 28, 3)
    data, do = sem.simulate([({}, 500), ({"G0": 0.0}, 2)], 0)
    exact, sampled = quick_fit(data, do), fit(data, do, method="mcmc", draws=250, tune=120)
    assert (exact.method, sampled.method) == ("exact", "mcmc")
    assert sampled.diagnostics["r_hat"] < 1.02
    error = 4.5 * 0.5 / np.sqrt(sampled.diagnostics["ess"])
    np.testing.assert_allclose(sampled.edge_probability, exact.edge_probability, atol=error)
    np.testing.assert_allclose(sampled.ancestor_probability, exact.ancestor_probability, atol=error)


def test_a_larger_network_is_sampled_and_recovered():
    sem = random_sem(24, 30, 0)
    data, do = sem.simulate([({}, 300), *(({node: 0.0}, 5) for node in sem.nodes)], 0)
    result = fit(data, do, draws=50, tune=60)
    assert result.method == "mcmc"
    assert len(set(result.to_networkx().edges) ^ set(sem.net.edges)) <= 2


def test_chains_that_disagree_are_joined_by_more_within_a_budget(monkeypatch):
    data, _ = random_sem(18, 90, 0).simulate([({}, 20_000)], 0)
    options = {"tune": 0, "draws": 8, "thin": 1, "refinements": False}
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
        assert fit(data, **options).diagnostics["edge_mcse"] <= 0.1
    monkeypatch.setattr(protocol, "_MOST_RUNS", 4)
    with pytest.warns(gd.ReliabilityWarning, match="The chains disagree.*Raise chains"):
        result = fit(data, **options)
    assert result.check()["kind"].iloc[0] == "chains"


def test_workers_do_not_change_the_draws():
    options = {"method": "mcmc", "draws": 200, "tune": 24, "chains": 2}
    serial = fit(*small_experiment(4), **options)
    assert serial.idata.identical(fit(*small_experiment(4), n_jobs=2, **options).idata)
    assert not serial.idata.identical(fit(*small_experiment(4), random_seed=1, **options).idata)
