"""Graphs from series."""

import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd

QUIET = {"random_seed": 0, "progressbar": False, "draws": 100}
EDGES = [("a[t-1]", "a"), ("a[t-2]", "b"), ("c[t-1]", "c")]
SEM = gd.SEM(gd.Network(EDGES, links=[("b", "c")], lags=2), 0, 0.6, 1, correlations=0.6)


def trials():
    runs = [SEM.simulate([({}, 90), ({"a": 0.0}, 10)], random_seed=k) for k in range(6)]
    data, do = (pd.concat(parts, ignore_index=True) for parts in zip(*runs, strict=True))
    return data.assign(trial=data.index // 100), do


def test_edges_from_the_past_are_found_and_go_back_into_a_network():
    data, do = trials()
    result = gd.sample_structure(data, do, lags=2, tracks="trial", **QUIET)
    found = result.edge_probability.stack()
    assert set(found.index[found > 0.9]) == set(EDGES)
    assert result.adjacency_probability.loc["b", "c"] > 0.9
    fit = gd.fit_network(gd.Network(result.to_networkx(), lags=2), data, do, tracks="trial")
    assert abs(fit.weights["a[t-2] -> b"] - 0.6) < 4 * fit.weights_se["a[t-2] -> b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tracks": "trial"}, "needs lags="),
        ({"lags": 1, "using": "responses"}, "using='mixed' or 'rows'"),
        ({"lags": 2, "tracks": pd.RangeIndex(600) // 2}, "No track has the 3 rows"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        gd.sample_structure(trials()[0], **options, **QUIET)


@pytest.mark.filterwarnings("ignore::pm_gaussdep.ReliabilityWarning")  # few draws
def test_a_hidden_driver_with_a_memory_makes_no_sure_edge_and_still_predicts():
    edges = [("a[t-1]", "a"), ("b[t-1]", "b"), ("h[t-1]", "h"), ("h", "a"), ("h", "b")]
    sem = gd.SEM(gd.Network(edges, lags=1), 0, [0.3, 0.3, 0.7, 0.7, 0.7], 1)
    data = sem.simulate([({}, 1000)], random_seed=0)[0][["a", "b"]]
    result = gd.sample_structure(data, lags=1, chains=1, **QUIET)
    assert result.adjacency_probability.loc["a", "b"] > 0.9
    assert result.edge_probability.loc[["a", "a[t-1]"], "b"].max() < 0.9
    assert result.edge_probability.loc[["b", "b[t-1]"], "a"].max() < 0.9
    slope = np.linalg.lstsq(data[:-1] - data.mean(), data["b"][1:])[0][0]
    total = result.effects("total").loc["a[t-1]", "b"]
    assert abs(total["mean"] - slope) < 2 * total["sd"] < slope
