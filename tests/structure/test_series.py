"""Graphs from series."""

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
