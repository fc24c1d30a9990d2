"""Exact sums, exact draws and the Markov chain, against enumeration."""

from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

import pm_gaussdep as gd
from benchmarks._networks import random_sem
from pm_gaussdep.structure.core import chain, moves
from pm_gaussdep.structure.core.equivalence import reversible_edges
from pm_gaussdep.structure.core.exact import ExactPosterior
from tests.structure.helpers import (
    all_graphs,
    enumerate_posterior,
    equivalence_key,
    fit,
    quick_fit,
    reachable,
)

CONSTRAINTS = {
    "required": [("G0", "G1")],
    "forbidden": [("G2", "G3"), ("G3", "G1")],
    "tiers": [["G0"], ["G2", "G3"]],
    "max_parents": 2,
}


def small_experiment(size, rows=15):
    sem = random_sem(size, size + 1, size)
    return sem.simulate([({}, rows), ({"G1": 0.0}, 1), ({"G0": 1.0, "G2": 0.0}, 2)], 1)


def graph_counts_fit(drawn, graphs, probability):
    """Return the p-value of the counts of whole graphs, with the rare ones pooled."""
    position = {graph.tobytes(): k for k, graph in enumerate(graphs)}
    counts = np.bincount([position[graph.tobytes()] for graph in drawn], minlength=len(graphs))
    assert not counts[probability == 0].any()
    common = probability * len(drawn) > 8
    observed = np.append(counts[common], counts[~common].sum())
    expected = np.append(probability[common], probability[~common].sum()) * len(drawn)
    return stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue


def test_the_enumeration_finds_the_known_numbers_of_graphs():
    assert [len(all_graphs(size)) for size in (2, 3, 4, 5)] == [3, 25, 543, 29_281]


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


@pytest.mark.parametrize("size", [4, 5])
@pytest.mark.parametrize("method", ["exact", "mcmc"])
@pytest.mark.parametrize("options", [{"sparsity": 0.0}, CONSTRAINTS])
def test_sampled_graphs_follow_the_posterior(size, method, options):
    result = fit(*small_experiment(size), method=method, draws=1000, thin=4, tune=24, **options)
    graphs, probability = enumerate_posterior(result)
    assert graph_counts_fit(result._graphs, graphs, probability) > 1e-3
    error = 4.5 * 0.5 / np.sqrt(4000)
    for table, truth in (
        (result.edge_probability, graphs),
        (result.ancestor_probability, reachable(graphs)),
    ):
        np.testing.assert_allclose(table, np.tensordot(probability, truth, 1), atol=error)


@pytest.mark.parametrize("left_out", [(), ("reverse_edges", "update_edges"), ("update_blocks",)])
def test_moves_keep_the_posterior_when_candidates_and_blocks_are_too_small(monkeypatch, left_out):
    """One sweep from exact draws must give exact draws, so no move can hide behind another."""
    result = quick_fit(*small_experiment(4), sparsity=0.0)
    model, rng = result._model, np.random.default_rng(0)
    monkeypatch.setattr(chain, "_CANDIDATES", 2)
    monkeypatch.setattr(chain, "_BLOCK_SIZE", 3)
    sampler = chain.Chain(model.scores, rng)
    sampler.warm_up(24)
    for name in left_out:
        assert getattr(chain, name) is getattr(moves, name)
        monkeypatch.setattr(chain, name, lambda *_: None)
    starts, ends = ExactPosterior(model.scores).draw(8000, rng), []
    for start in starts:
        sampler._parents[:] = np.argsort(~start.T, axis=1, kind="stable")
        sampler._counts[:] = start.sum(axis=0)
        ends.append(sampler.draw(1, 1)[0][0])
    assert (starts != ends).any(axis=(1, 2)).mean() > 0.5
    assert graph_counts_fit(model.to_user(np.array(ends), 2), *enumerate_posterior(result)) > 1e-3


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


def test_chains_that_have_not_mixed_give_a_warning():
    data, _ = random_sem(25, 150, 0).simulate([({}, 20_000)], 0)
    with pytest.warns(gd.ReliabilityWarning, match="chains disagree.*Raise tune"):
        result = fit(data, tune=0, draws=8, thin=1, refinements=False)
    assert result.diagnostics["edge_mcse"] > 0.1


def test_workers_do_not_change_the_draws():
    options = {"method": "mcmc", "draws": 200, "tune": 24, "chains": 2}
    serial = fit(*small_experiment(4), **options)
    assert serial.idata.identical(fit(*small_experiment(4), n_jobs=2, **options).idata)
    assert not serial.idata.identical(fit(*small_experiment(4), random_seed=1, **options).idata)


@pytest.mark.parametrize(("size", "targets"), [(4, []), (4, [[0]]), (4, [[0, 1], [2]]), (5, [[0]])])
def test_reversible_edges_are_those_that_differ_within_a_class(size, targets):
    classes = defaultdict(list)
    for graph in all_graphs(size):
        classes[equivalence_key(graph, targets)].append(graph)
    fixed = np.zeros((size, size), dtype=bool)
    for target in targets:
        hit = np.isin(np.arange(size), target)
        fixed |= hit != hit[:, None]
    for members in list(classes.values())[:: 1 if size == 4 else 7]:
        union = np.any(members, axis=0)
        np.testing.assert_array_equal(reversible_edges(members[0], fixed), union & union.T)
