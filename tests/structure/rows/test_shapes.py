"""Edges at any ratio of scales."""

import numpy as np
import pytest
from scipy.special import multigammaln

import pm_gaussdep as gd
from tests.structure.helpers import quick_fit, row_model

NET = gd.Network([("a", "c"), ("b", "c"), ("c", "d"), ("d", "e")])
DATA = gd.SEM(NET, 0, [0.5, 0.5, 0.4, 0.4], 1).simulate([({}, 100)], random_seed=1)[0]
P, Q, NOISE = np.random.default_rng(101).normal(size=(3, 100))


def joined(result):
    return result.edge_probability + result.edge_probability.T.to_numpy()


@pytest.mark.parametrize("sd", [0.3, 0.1, 1e-2, 1e-4, 1e-5])
def test_a_precise_column_leaves_other_edges_alone(sd):
    rough, precise = (
        joined(quick_fit(DATA.assign(p=P, q=Q, total=P + Q + s * NOISE))) for s in (1, sd)
    )
    np.testing.assert_allclose(precise.iloc[:5, :5], rough.iloc[:5, :5], atol=0.1)
    assert precise.loc["total", ["p", "q"]].min() > 0.9


@pytest.mark.parametrize("sd", [1e-1, 1e-3, 1e-5])
def test_a_clear_edge_into_or_out_of_a_precise_node_is_kept(sd):
    data = DATA.assign(p=P, copy=P + sd * (NOISE + 0.7 * DATA["a"]), after=0.7 * P + Q)
    found = joined(quick_fit(data))
    assert found.loc["a", ["p", "copy"]].sum() > 0.95
    assert found.loc["after", ["p", "copy"]].sum() > 0.95


@pytest.mark.parametrize("sd", [1e-2, 1e-5])
def test_a_quiet_parent_shows_its_edge_when_it_is_set(sd):
    sem = gd.SEM(gd.Network([("a", "b")], nodes=list("abc")), [1, 0, 0], 1.0, [sd, 0.4, 1])
    result = quick_fit(*sem.simulate([({}, 100), ({"a": 0.5}, 1), ({"a": 0.0}, 4)], 0))
    assert result.edge_probability.loc["a", "b"] > 0.95


def test_a_complete_graph_has_the_evidence_of_the_shaped_wishart():
    data = DATA[["a", "b"]].assign(p=P, total=P + DATA["a"] + 0.01 * NOISE)
    result = quick_fit(data, sparsity=0.0)
    regressions = row_model(result).bge.regressions
    prior = regressions.shapes[0] * result.hyperparameters["prior_scale"]
    scatter = 99 * np.cov(regressions.values.T)
    expected = (
        multigammaln(105 / 2, 4) - multigammaln(6 / 2, 4) - 2 * (99 * np.log(np.pi) + np.log(100))
    )
    expected += 3 * np.linalg.slogdet(prior)[1] - 105 / 2 * np.linalg.slogdet(scatter + prior)[1]
    for order in (list(data), list(data)[::-1]):
        complete = [(a, b) for k, a in enumerate(order) for b in order[k + 1 :]]
        assert result.log_score(complete) == pytest.approx(expected)


def test_scales_too_far_apart_are_refused():
    sem = gd.SEM(gd.Network([("a", "b")]), 5, 1.0, [1e-9, 1])
    with pytest.raises(gd.LimitError, match="'a' is so nearly exact"):
        quick_fit(*sem.simulate([({}, 100), ({"a": 0.0}, 10)], 0))
