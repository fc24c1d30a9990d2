"""Effects, predictions, graphs, and the ranking of candidates."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd
from tests.network.simulators import random_sem
from tests.structure.helpers import (
    NET,
    QUIET,
    SEM,
    chain_sem,
    enumerate_posterior,
    fit,
    mean_effects,
)


def test_effects_have_the_true_signs_and_sizes(known):
    np.testing.assert_allclose(mean_effects(known, "total"), SEM.total_effects(), atol=0.04)
    direct, total = known.to_dataframe(ci_prob=0.999), known.effects("total")
    for edge, weight in zip(NET.edges, SEM.weights, strict=True):
        assert direct.loc[edge, "ci_lower"] < weight < direct.loc[edge, "ci_upper"]
        assert direct.loc[edge, "prob_positive" if weight > 0 else "prob_negative"] == 1
    assert total.loc[("a", "d"), "prob_negative"] == 1
    assert total.loc[("d", "a"), ["mean", "prob_positive"]].tolist() == [0, 0]
    assert direct["probability"].is_monotonic_decreasing


def test_parameters_given_the_graph_match_least_squares():
    data, do = SEM.simulate([({}, 2000), ({"b": 0.0}, 200)], 1)
    draws = fit(data, do, required=NET, sparsity=50.0).idata["posterior"]
    best = gd.fit_network(NET, data, do)
    errors = best.sem.standard_errors(gd.design_of(data, do))
    for (parent, child), weight, error in zip(NET.edges, best.weights, errors, strict=False):
        values = draws["weight"].sel(parent=parent, child=child)
        assert float(values.mean()) == pytest.approx(weight, abs=0.2 * error)
        assert float(values.std()) == pytest.approx(error, rel=0.08)
    np.testing.assert_allclose(draws["sigma"].mean(("chain", "draw")), best.sigma, rtol=0.01)
    np.testing.assert_allclose(
        draws["intercept"].mean(("chain", "draw")), best.intercepts, atol=0.02
    )


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_averaged_effects_match_enumeration(method):
    data, do = SEM.simulate([({}, 12), ({"b": 0.0}, 1)], 0)
    result = fit(data, do, refinements=False, method=method, draws=1000, thin=4, tune=24)
    scale = result.idata["constant_data"]["scale"].to_numpy()
    direct, total = np.zeros((2, 4, 4))
    for graph, probability in zip(*enumerate_posterior(result), strict=True):
        weights = np.zeros((4, 4))
        for child, parents in enumerate(graph.T):
            rows = data.to_numpy()[~do.to_numpy()[:, child]]
            gram = (len(rows) - 1) * np.cov(rows, rowvar=False) + np.diag(scale**2)
            weights[parents, child] = np.linalg.solve(
                gram[parents][:, parents], gram[parents, child]
            )
        # Each path passes a node once, and nodes are independent, so means multiply.
        direct += probability * weights
        total += probability * np.linalg.inv(np.eye(4) - weights)
    for kind, expected in (("direct", direct), ("total", total)):
        table = result.effects(kind)
        # An edge that is expected in a few draws may be in none, and then shows no sd.
        error = table["sd"].unstack().fillna(0) * 4.5 / np.sqrt(4000) + 3 / 4000
        assert (abs(mean_effects(result, kind) - expected) <= error).all(axis=None)


def test_an_unseen_double_knock_out_is_predicted(known):
    double = {"a": 0.0, "c": 1.0}
    table = known.predict(double, ci_prob=0.9, random_seed=0)
    mean, sd = SEM.mean(double), np.sqrt(np.diag(SEM.cov(double)))
    assert (abs(table["mean"] - mean) <= 4 * table["sd"]).all()
    assert table.loc["c"].tolist() == [1, 0, 1, 1, 1, 1]
    np.testing.assert_allclose(table["pi_upper"] - table["pi_lower"], 2 * 1.645 * sd, rtol=0.1)
    several = known.predict({"both": double, "none": {}}, ci_prob=0.9, random_seed=0)
    pd.testing.assert_frame_equal(several.loc["both"], table)
    assert known.predict([double, {}]).index.levshape == (2, 4)


def test_predictions_spread_over_equivalent_graphs(observed):
    # In two of the three graphs c does not descend from a; in the third it falls from 6 to 0.
    row = observed.predict({"a": 0.0}, random_seed=0).loc["c"]
    assert row["mean"] == pytest.approx(4, abs=0.5)
    assert (row["ci_lower"], row["ci_upper"]) == pytest.approx((0, 6), abs=0.8)


def test_undecided_edges_are_those_of_the_equivalence_class(observed, known):
    table = observed.undecided_edges()
    assert set(table.index) == {("b", "a"), ("b", "c")}
    assert (table["reversible"] > 0.95).all()
    np.testing.assert_allclose(table["forward"], 2 / 3, atol=0.03)
    assert known.undecided_edges().empty

    data, do = chain_sem(4).simulate([({}, 500), ({"c": 0.0}, 20)], 0)
    assert set(map(frozenset, fit(data, do).undecided_edges().index)) == {frozenset("ab")}
    assert fit(data, do, tiers=[["a"], ["b"]]).undecided_edges().empty


def test_a_lopsided_equivalence_class_is_still_undecided():
    star = gd.SEM(gd.Network(("hub", leaf) for leaf in range(11)), 0, 1, 1)
    result = fit(star.simulate([({}, 3000)], 0)[0], sparsity=5.0, draws=50, refinements=False)
    table = result.undecided_edges()
    assert len(table) == 11
    assert (table["forward"] > 0.9).all()


def test_graphs(known, observed):
    graph = known.to_networkx()
    assert set(graph.edges) == set(known.best_graph().edges) == set(NET.edges)
    assert graph.edges["a", "c"]["weight"] == pytest.approx(-1, abs=0.05)
    assert graph.edges["a", "c"]["prob_positive"] == 0
    assert nx.is_directed_acyclic_graph(observed.to_networkx(threshold=0.0))
    assert observed.to_networkx(threshold=0.0).number_of_edges() == 3
    sampled = observed.graphs(20)
    assert len(sampled) == 20
    assert all(map(nx.is_directed_acyclic_graph, sampled))
    assert observed.log_score(sampled[0]) == pytest.approx(
        observed.idata["sample_stats"]["lp"][0, 0]
    )
    assert "a -> c" in repr(known)
    assert "b -- a" in repr(observed)


def test_the_ranking_matches_the_entropy_of_what_each_knock_out_reveals(observed):
    # Three graphs are equally likely. The middle node tells all apart; an end, one from two.
    candidates = {node: [({node: 0.0}, 10)] for node in "abc"} | {"watch": [({}, 1)], "none": []}
    table = observed.rank_designs(candidates, simulations=400, **QUIET)
    assert table.index[0] == "b"
    assert table.loc["b", "mean"] == pytest.approx(np.log2(3), abs=0.2)
    np.testing.assert_allclose(table.loc[["a", "c"], "mean"], np.log2(3) - 2 / 3, atol=0.2)
    assert table.loc["watch", "mean"] < 0.01
    assert table.loc["none", "mean"] == 0
    assert table["prob_best"].sum() == pytest.approx(1)
    nats = observed.rank_designs(candidates, simulations=400, units="nats", n_jobs=2, **QUIET)
    np.testing.assert_allclose(nats["mean"], table["mean"] * np.log(2), rtol=1e-12)


def test_a_ranking_at_its_ceiling_gives_a_warning():
    result = fit(random_sem(8, 10, 0).simulate([({}, 10)], 0)[0], draws=20, chains=1)
    with pytest.warns(gd.ReliabilityWarning, match="single out one of the 20"):
        result.rank_designs({"many": [({"G0": 0.0}, 2000)]}, simulations=10, **QUIET)
