"""Groups and tracks, which several columns may name together, and gaps in dates."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pm_gaussdep as gd
from tests.sequences.reference import QUIET

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.integers(2, size=(800, 5)), columns=["x", "s", "tr", "day", "run"])
DATA["s"] = DATA["s"].map({0: "ann", 1: "bob"})
LISTS = {"groups": ["s", "tr"], "tracks": ["day", "run"]}
VECTORS = {"groups": DATA["s"] + DATA["tr"].astype(str), "tracks": 2 * DATA["day"] + DATA["run"]}
LABELS = (("ann", 0), ("ann", 1), ("bob", 0), ("bob", 1))


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (gd.sequence_information, {"draws": 20, **QUIET}),
        (gd.sequence_partition, {"draws": 20, **QUIET}),
        (gd.sequence_variability, {"draws": 20, **QUIET}),
        (gd.sequence_markov_check, {"draws": 20, **QUIET}),
        (gd.sequence_transitions, {"by_group": True}),
        (gd.sequence_tuples, {}),
    ],
)
def test_lists_of_labels_match_one_joined_column(function, options):
    found = [function("x", data=DATA, **columns, **options) for columns in (LISTS, VECTORS)]
    tables = [each if isinstance(each, pd.DataFrame) else each.to_dataframe() for each in found]
    np.testing.assert_array_equal(*tables)


def test_listed_columns_are_not_features_of_a_table():
    expected = gd.sequence_tuples("x", data=DATA, **VECTORS)
    pd.testing.assert_frame_equal(gd.sequence_tuples(DATA, **LISTS), expected)


def test_groups_are_labelled_by_tuples():
    events = gd.Sequences("x", data=DATA, **LISTS)
    assert events.groups == LABELS
    assert events.to_dataframe()["group"].tolist() == list(zip(DATA["s"], DATA["tr"], strict=True))
    sizes = DATA.groupby(["s", "tr"]).size()
    found = gd.sequence_variability(events, durations=sizes[::-1], draws=20, **QUIET)
    assert found.weights.to_dict() == pytest.approx(dict.fromkeys(LABELS, 0.25))


def test_models_match_tables_to_groups_of_several_columns():
    events, tables = gd.Sequences("x", data=DATA, **LISTS), RNG.dirichlet([2, 2], (4, 2))
    with pm.Model(coords=events.coords | {"group": events.coords["group"][::-1]}) as model:
        table = pm.Data("table", tables[::-1], dims=("group", "state", "next_state"))
        gd.MarkovSequence("labels", table, observed="x", data=DATA, **LISTS)
        gd.MarkovSequence("codes", table, observed=pm.Data("x", events.codes), data=DATA, **LISTS)
        gd.MarkovSequence("plain", tables, observed="x", data=DATA, **VECTORS)
        found = gd.SequenceInformation("a", table, split=True, weights={LABELS[0]: 1, LABELS[1]: 3})
        expected = gd.SequenceInformation("b", tables, split=True, weights=[1, 3, 0, 0])
    labels, codes, plain = model.compile_logp(sum=False, mode="FAST_COMPILE")({})
    np.testing.assert_allclose([labels, codes], [plain, plain])
    np.testing.assert_allclose(found.eval(mode="FAST_COMPILE"), expected.eval(mode="FAST_COMPILE"))


def test_gaps_in_a_dated_index_end_tracks_unless_they_are_times():
    days = pd.date_range("2020-01-01", periods=30).delete([10, 11])
    values = pd.Series(DATA["x"].to_numpy()[:28], days)
    assert gd.Sequences(values).to_dataframe()["track"].tolist() == [0] * 10 + [1] * 18
    assert len(gd.sequence_tuples(values, times=days)) == 27
