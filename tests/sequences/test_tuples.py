from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import signal

import pm_gaussdep as gd
from tests.sequences.reference import tuples_of


@pytest.fixture
def bouts():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "fish": rng.integers(3, size=200),
            "track": np.arange(200) // 70,
            "angle": np.where(rng.random(200) < 0.1, np.nan, rng.normal(size=200)),
            "kind": pd.Categorical(rng.choice(["turn", "scoot"], 200)),
        }
    )
    return table.set_axis([f"row {row}" for row in range(200)])


def test_tuples_match_shifting_in_pandas(bouts):
    before = bouts.copy()
    tracks = bouts.groupby(["fish", "track"])
    shifted = {
        f"{c}[t{-lag or ''}]": tracks[c].shift(lag) for c in ("angle", "kind") for lag in (2, 1, 0)
    }
    expected = pd.DataFrame(shifted).dropna()
    by_label = gd.sequence_tuples(["angle", "kind"], 3, groups="fish", tracks="track", data=bouts)
    pd.testing.assert_frame_equal(by_label, expected)
    pd.testing.assert_frame_equal(
        gd.sequence_tuples(bouts, 3, groups="fish", tracks="track"), expected
    )
    pd.testing.assert_frame_equal(bouts, before)
    polars = gd.sequence_tuples(pl.from_pandas(bouts), 3, groups="fish", tracks="track")
    np.testing.assert_array_equal(polars["angle[t-2]"], expected["angle[t-2]"])


def test_a_dict_is_a_table_of_features():
    found = gd.sequence_tuples({"a": [1, 2], "b": [3, 4]})
    assert found.to_dict("records") == [{"a[t-1]": 1, "a[t]": 2, "b[t-1]": 3, "b[t]": 4}]


def test_tuples_without_overlap_or_with_a_gap_limit():
    assert gd.sequence_tuples(range(5), overlap=False).to_numpy().tolist() == [[0, 1], [2, 3]]
    near = gd.sequence_tuples(range(4), times=[0, 1, 9, 10], max_gap=1)
    assert near.to_dict("list") == {"value[t-1]": [0, 2], "value[t]": [1, 3]}


def test_a_huge_table_of_tuples_is_refused():
    with pytest.raises(gd.LimitError, match="cells"):
        gd.sequence_tuples(np.zeros(30_000), 10_000)


def test_transitions_match_counting_by_hand(bouts):
    counts = gd.sequence_transitions(
        "kind", 3, groups="fish", data=bouts, by_group=True, normalize=False
    )
    expected = Counter(
        (fish, *word)
        for fish, rows in bouts.groupby("fish")
        for word in tuples_of([rows["kind"].tolist()], 3)
    )
    assert Counter(counts.stack().to_dict()) == expected
    assert counts.index.names == ["group", "state[t-2]", "state[t-1]"]
    pooled = counts.groupby(level=["state[t-2]", "state[t-1]"]).sum()
    found = gd.sequence_transitions("kind", 3, groups="fish", data=bouts)
    pd.testing.assert_frame_equal(found, pooled.div(pooled.sum(axis=1), axis=0))


def test_tuples_feed_the_decomposition_and_the_minimum_information_model():
    rng = np.random.default_rng(1)
    series = signal.lfilter([1], [1, -0.5], rng.normal(size=3000))
    triples = gd.sequence_tuples(series, 3, overlap=False)
    found = gd.pid_posterior(
        triples, sources=("value[t-1]", "value[t-2]"), target="value[t]", random_seed=0
    )
    total = found.posterior["pid"].sum("atom")
    assert abs(total.mean() + np.log2(1 - 0.5**2) / 2) < 4 * total.std()
    terms = [
        ("value[t-1]", "value[t]"),
        ("value[t-2]", "value[t-1]"),
        ("value[t-2]", "value[t]"),
    ]
    few = triples.head(200)
    fit = gd.fit_mininfo(gd.Statistics(few, terms), few, method="ple", random_seed=0)
    assert (abs(fit.theta - [0.5, 0.5, 0]) < 4 * fit.se).all()


def test_tuples_are_named_as_lag_table_names_them():
    data = pd.DataFrame({"x": np.arange(8.0) ** 2, "trial": np.arange(8) // 4})
    expected = gd.lag_table(data, {"x": [2, 1, 0]}, groups="trial").drop(columns=data.columns)
    pd.testing.assert_frame_equal(gd.sequence_tuples("x", 3, groups="trial", data=data), expected)


def test_lagged_tuples_cross_no_break_and_need_not_overlap():
    values = [0, 1, 2, 3, 4, 5, 6, None, 8, 9, 10]
    pairs = gd.sequence_tuples(values, lag=2, overlap=False)
    assert pairs.columns.tolist() == ["value[t-2]", "value[t]"]
    assert pairs.to_numpy().tolist() == [[0, 2], [1, 3], [4, 6], [8, 10]]
    with pytest.raises(gd.DataError, match="at lag 7 is longer"):
        gd.sequence_tuples(values, lag=7)
