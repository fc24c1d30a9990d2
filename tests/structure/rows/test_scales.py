"""Scores, weights, predictions and checks when a node's noise is tiny, against exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import gammaln, softmax

import pm_gaussdep as gd
from pm_gaussdep._shared.limits import Limit
from tests.structure.helpers import (
    QUIET,
    all_graphs,
    fit,
    mean_effects,
    misfit,
    quick_fit,
    row_model,
)

RATIOS = [1e-3, 1e-4, 1e-5]
EDGES = [("p", "total"), ("q", "total"), ("a", "total"), ("a", "b")]
DESIGNS = ["observed", "set", "grouped"]
exact = np.vectorize(Fraction, otypes=[object])


def table(ratio, design, rows=120):
    """``total`` is ``p + q``, but for a tiny noise and an effect of ``a`` that is as tiny."""
    rng = np.random.default_rng(0)
    groups = np.arange(rows) % 4 if design == "grouped" else None
    p, q, a, b, own = noise = rng.standard_normal((5, rows))
    if groups is not None:
        noise += 0.5 * rng.standard_normal((5, 4))[:, groups]
    do = pd.DataFrame(False, range(rows), ["p", "q", "a", "total", "b"])
    if design != "observed":
        do.loc[:9, "p"] = do.loc[10:19, "a"] = do.loc[20:29, "total"] = True
    p, a = np.where(do["p"], 3.0, p), np.where(do["a"], -3.0, a)
    total = np.where(do["total"], 2.0, p + q + ratio * (own + 0.8 * a))
    return pd.DataFrame({"p": p, "q": q, "a": a, "total": total, "b": b + 0.5 * a}), do, groups


def log_pivots(matrix):
    """Eliminate in exact fractions; return the logs of the pivots."""
    matrix = matrix.copy()
    for k in range(len(matrix)):
        matrix[k + 1 :] -= np.outer(matrix[k + 1 :, k], matrix[k]) / matrix[k, k]
    return np.array([math.log(v.numerator) - math.log(v.denominator) for v in matrix.diagonal()])


def exact_edges(result, data, do, groups):
    """Score every graph by the manual's formula, with cross-products of the user's own numbers."""
    model, size = row_model(result).bge, data.shape[1]
    values = exact(data.to_numpy()) / exact(model.regressions.scale)
    scale, pooling = map(Fraction, result.hyperparameters)
    groups, graphs = np.zeros(len(data)) if groups is None else groups, all_graphs(size)
    logs = (graphs * model.scores.prior.log_odds).sum(axis=(1, 2))
    for child, free in enumerate(~do[data.columns].to_numpy().T):
        rows = np.column_stack([values, np.ones(len(data), dtype=object)])[free]
        products = rows.T @ rows
        for group in np.unique(groups):
            own = rows[groups[free] == group]
            products -= np.outer(own.sum(0), own.sum(0)) * pooling / (1 + pooling * len(own))
        scatter = (products - np.outer(products[-1], products[-1]) / products[-1, -1])[:-1, :-1]
        shape = exact(model.regressions.shapes[child])
        families, which = np.unique(graphs[:, :, child], axis=0, return_inverse=True)
        scores = []
        for family in families:
            cells = np.ix_(*[[*np.flatnonzero(family), child]] * 2)
            before, after = (log_pivots((scale * shape + s)[cells]) for s in (0, scatter))
            nu, n = 3 + family.sum(), free.sum() - 1
            volume = (before - after)[:-1].sum() + nu * before[-1] - (nu + n) * after[-1]
            scores.append(gammaln((nu + n) / 2) - gammaln(nu / 2) + volume / 2)
        logs += np.array(scores)[which]
    return np.average(graphs, axis=0, weights=softmax(logs))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("ratio", RATIOS)
def test_probabilities_equal_those_in_exact_fractions(ratio, design):
    data, do, groups = table(ratio, design)
    result = quick_fit(data, do, groups, refinements=["prior_scale"])
    # Sums of squares are good to a few parts in 1e14, and the residual one is ratio² of them.
    tolerance = 1e-6 + 1e-13 / ratio**2
    expected = exact_edges(result, data, do, groups)
    np.testing.assert_allclose(result.edge_probability, expected, atol=tolerance)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_ratio_changes_no_probability_and_no_finding(design):
    results = [quick_fit(*table(ratio, design)) for ratio in RATIOS]
    for result in results:
        found = result.edge_probability
        np.testing.assert_allclose(found, results[0].edge_probability, atol=0.01)
        assert found.loc["a", "b"] + found.loc["b", "a"] > 0.99
        assert design == "observed" or min(found.loc[edge] for edge in EDGES) > 0.9
        assert set(result.check()["kind"]) <= {"untested", "refinement"}


@pytest.mark.parametrize("design", DESIGNS)
def test_chains_agree_with_the_sum_at_the_smallest_ratio(design):
    arguments = table(RATIOS[-1], design)
    sampled = fit(*arguments, method="mcmc", draws=200, tune=60)
    np.testing.assert_allclose(
        sampled.edge_probability, quick_fit(*arguments).edge_probability, atol=4 * 0.5 / 800**0.5
    )


@pytest.mark.parametrize("ratio", RATIOS)
def test_weights_and_predictions_resolve_the_tiny_effect(ratio, tmp_path):
    data, do, _ = table(ratio, "set")
    fit(data, do, chains=1).idata.to_netcdf(tmp_path / "result.nc")
    result = gd.StructurePosterior(xr.load_datatree(tmp_path / "result.nc"))
    free = data[~do["total"]]
    p, q, total = exact(free[["p", "q", "total"]].to_numpy().T)
    left = ((total - p - q) / Fraction(ratio)).astype(float)
    design = np.column_stack([np.ones(len(free)), free[["p", "q", "a"]]])
    slopes, [squares], *_ = np.linalg.lstsq(design, left)
    sigma = np.sqrt(squares / (len(free) - 4))
    errors = sigma * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))

    weights = result.effects().xs("total", level="child").loc[["p", "q", "a"]]
    np.testing.assert_allclose((weights["mean"] - [1, 1, 0]) / ratio, slopes[1:], atol=0.03)
    np.testing.assert_allclose(weights["sd"] / ratio, errors[1:], rtol=0.2)
    found = result.predict({"p": 1.0, "q": -1.0, "a": 2.0}, ci_prob=0.9, random_seed=0).loc["total"]
    assert found["mean"] / ratio == pytest.approx(slopes @ [1, 1, -1, 2], abs=0.06)
    assert (found["pi_upper"] - found["pi_lower"]) / ratio == pytest.approx(3.3 * sigma, rel=0.2)


@misfit
@pytest.mark.parametrize("ratio", RATIOS)
def test_the_check_finds_a_tiny_edge_that_was_forbidden(ratio):
    found = quick_fit(*table(ratio, "set"), forbidden=[("a", "total"), ("b", "total")]).check()
    assert tuple(found.iloc[0][["kind", "node", "other"]]) == ("dependence", "total", "a")


def quiet_network(sd):
    """Every node has this noise, so that setting one moves its descendants by 1 / sd."""
    net = gd.Network([("a", "b"), ("b", "c"), ("a", "d")], nodes=list("abcde"))
    sem = gd.SEM(net, 1.0, [0.8, -0.6, 0.5], sd)
    return sem.simulate([({}, 60), *(({node: 0.0}, 5) for node in "abe")], 0)


def test_a_network_with_hardly_any_noise_is_found_and_ranked():
    candidates = {node: [({node: 0.0}, 3)] for node in "cd"}
    results = [fit(*quiet_network(sd), draws=50) for sd in (1e-3, 1e-4, 1e-5)]
    for result in results:
        assert set(result.to_networkx().edges) == {("a", "b"), ("b", "c"), ("a", "d")}
        np.testing.assert_allclose(result.edge_probability, results[0].edge_probability, atol=0.02)
        assert result.check().empty
        assert np.isfinite(result.rank_designs(candidates, simulations=5, **QUIET)).all(axis=None)


@pytest.mark.parametrize("ratio", [1.0, 1e-5])
def test_wildly_different_units_change_nothing(ratio):
    data, do, groups = table(ratio, "grouped")
    units = pd.Series([1e-60, 1e60, 1e-20, 1.0, 1e30], data.columns)
    plain, scaled = (quick_fit(d, do, groups) for d in (data, data * units))
    np.testing.assert_allclose(scaled.edge_probability, plain.edge_probability, atol=1e-3)
    assert list(scaled.check()["kind"]) == list(plain.check()["kind"])
    weight = mean_effects(scaled, "direct").loc["q", "total"] * units["q"]
    assert weight == pytest.approx(mean_effects(plain, "direct").loc["q", "total"])


@pytest.mark.parametrize(("offset", "kind"), [(0, float), (1e9, float), (0, np.float32)])
def test_exact_copies_and_sums_are_refused(offset, kind):
    data = (table(1.0, "observed")[0] + offset).astype(kind)
    with pytest.raises(gd.DataError, match=r"'total' is .* function of 'p',? (and )?'q'\."):
        quick_fit(data.assign(total=data["p"] + 0.3 * data["q"]))
    with pytest.raises(gd.DataError, match=r"'b' is a duplicate .* of 'a'\."):
        quick_fit(data.assign(b=data["a"]))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("ratio", [1e-6, 1e-9, 1e-12])
def test_a_noise_that_rounding_would_hide_is_refused(ratio, design):
    with pytest.raises(gd.LimitError, match="among 'p', 'q', 'total' is so nearly exact"):
        quick_fit(*table(ratio, design))


def test_the_limit_on_noise_does_not_tighten_with_more_rows():
    found = quick_fit(*table(1e-5, "set", rows=20_000)).edge_probability
    assert min(found.loc[edge] for edge in EDGES) > 0.9


def test_exact_relations_among_inputs_do_no_harm():
    data = table(1.0, "observed")[0].assign(x=np.arange(120) % 2, y=1 - np.arange(120) % 2)
    data["b"] += 3 * data["x"]
    found = quick_fit(data, inputs=["x", "y"]).edge_probability
    assert found.loc["x", "b"] == pytest.approx(found.loc["y", "b"])
    assert found.loc[["x", "y"], "b"].sum() > 0.99


def test_a_stored_result_past_the_limit_still_predicts(monkeypatch):
    data, do, _ = table(1e-6, "set")
    with monkeypatch.context() as patch:
        patch.setattr(Limit.RANGE, "size", 10**14)
        result = quick_fit(data, do)
    again = gd.StructurePosterior(result.idata)
    pd.testing.assert_frame_equal(*(r.predict({"p": 1.0}, random_seed=0) for r in (again, result)))
    assert repr(again) == repr(result)
