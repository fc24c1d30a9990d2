import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import pm_gaussdep as gd
from tests.sequences.reference import QUIET

RNG = np.random.default_rng(0)
#: Two chains that take turns, so that an event depends on the one before last.
TURNS = ((RNG.random((600, 2)) < 0.2).cumsum(axis=0) % 2).ravel()
JOURNEYS = [["home", "a", "buy"], ["home", "b", "a", "quit"], ["home", "quit"]]


@pytest.mark.parametrize("lag", [2, 3])
def test_a_lag_pairs_events_that_far_apart(lag):
    counts = pd.crosstab(TURNS[:-lag], TURNS[lag:]).to_numpy()
    found = gd.sequence_information(TURNS, lag=lag, draws=99, **QUIET)
    single = stats.entropy(counts.sum(axis=0) + counts.sum(axis=1), base=2)
    assert found.plugin == pytest.approx(2 * single - stats.entropy(counts.ravel(), base=2))
    assert (found.p_value == 0.01) == (lag == 2)
    np.testing.assert_array_equal(gd.sequence_transitions(TURNS, lag=lag, normalize=False), counts)
    parts = gd.sequence_partition(TURNS, groups=np.arange(1200) // 100, lag=lag, draws=50, **QUIET)
    assert (parts.loc["memory", "estimate"] > 0.1) == (lag == 2)


def test_lagged_tuples_cross_no_break_and_need_not_overlap():
    values = [0, 1, 2, 3, 4, 5, 6, None, 8, 9, 10]
    pairs = gd.sequence_tuples(values, lag=2, overlap=False)
    assert pairs.columns.tolist() == ["value[t-2]", "value[t]"]
    assert pairs.to_numpy().tolist() == [[0, 2], [1, 3], [4, 6], [8, 10]]
    with pytest.raises(gd.DataError, match="at lag 7 is longer"):
        gd.sequence_tuples(values, lag=7)


def test_each_animal_gets_what_it_would_get_alone():
    animals = {"b": TURNS, "a": RNG.integers(2, size=500), "lone": [1], "still": [0] * 30}
    table = gd.sequence_information(animals, lag=2, by_group=True, draws=99, **QUIET)
    assert table["n_tuples"].to_dict() == {"b": 1198, "a": 498, "lone": 0, "still": 28}
    for name in "ab":
        alone = gd.sequence_information(animals[name], lag=2, draws=99, **QUIET)
        for column in table.columns.drop(["excess", "p_value"]):
            assert table.loc[name, column] == pytest.approx(getattr(alone, column))
    assert table.loc[["b", "still"], "p_value"].tolist() == [0.01, 1]
    assert table.loc["lone"].drop("n_tuples").isna().all()


def test_bins_can_be_named_and_are_intervals_otherwise():
    values, options = [-30, 0, 30, 0], {"bins": [-10, 10]}
    assert gd.Sequences(values, **options).states == ("(-inf, -10]", "(-10, 10]", "(10, inf]")
    named = gd.Sequences(values, labels=["left", "ahead", "right"], **options)
    assert gd.sequence_transitions(named).loc["left", "ahead"] == 1
    with pytest.raises(gd.ModelError, match="each of the 3 bins"):
        gd.Sequences(values, labels=["left", "right"], **options)


@pytest.mark.parametrize("make", [pd.Series, pl.Series, lambda v: np.array(v, dtype=object)])
def test_a_column_of_lists_holds_a_sequence_in_each_cell(make):
    right = gd.Sequences(JOURNEYS).to_dataframe()
    pd.testing.assert_frame_equal(gd.Sequences(make(JOURNEYS)).to_dataframe(), right)
    pd.testing.assert_frame_equal(
        gd.Sequences("v", data={"v": make(JOURNEYS)}).to_dataframe(), right
    )


def test_a_series_of_lists_labels_its_groups():
    assert gd.Sequences(pd.Series(JOURNEYS, list("zxy"))).groups == ("z", "x", "y")


def test_tuples_that_look_like_sequences_warn():
    with pytest.warns(gd.DataWarning, match="pass lists"):
        gd.Sequences(list(map(tuple, JOURNEYS)))
    assert len(gd.Sequences([("left", "long", 1), ("right", "short", 2)])) == 2


@pytest.mark.parametrize("make", [list, np.array, pd.Series, lambda v: pd.Series(v, dtype=object)])
@pytest.mark.parametrize("bins", [None, 2])
def test_complex_values_are_refused(make, bins):
    with pytest.raises(gd.DataError, match="real numbers"):
        gd.Sequences(make([1j, 2, 1j]), bins=bins)


@pytest.mark.parametrize("make", [lambda v: v, list, lambda v: pd.Series(list(v), dtype=object)])
@pytest.mark.parametrize("values", [[1, 2, 1], ["a", "b", "a"]])
def test_masked_values_are_missing(make, values):
    assert gd.Sequences(make(np.ma.array(values, mask=[0, 1, 0]))).codes.tolist() == [0, -1, 0]


def test_gaps_in_a_dated_index_warn_unless_they_end_tracks():
    days = pd.date_range("2020-01-01", periods=30).delete([10, 11])
    values = pd.Series(TURNS[:28], days)
    for read in (gd.Sequences, gd.sequence_tuples):
        with pytest.warns(gd.DataWarning, match="has gaps in 1 place"):
            read(values)
        read(values, tracks=days > "2020-01-11")
