"""Kinds of column, groups, and values ordered by label."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd
from pm_gaussdep._shared.ordering import in_order
from pm_gaussdep._shared.tables.groups import read_groups, read_trials
from pm_gaussdep._shared.tables.kinds import kind_of


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        ([1, 2.5], "numbers"),
        ([decimal.Decimal(1), None], "numbers"),
        ([True, None, False], "booleans"),
        (pd.Categorical([1, 2]), "categories"),
        ([datetime.date(2020, 1, day) for day in (1, 2)], "categories"),
        (["ctl"] * 8 + ["1", "2"], "categories"),
        (["ctl", "wt"] + ["1"] * 8, "categories"),
        (["ctl"] * 20 + ["0.5", "1.0"] * 5, "categories"),
        (["1,5", "2,5", "3"], "numbers as text"),
        (["1", "2", "3", "n.d."], "numbers as text"),
        (["n.d."] * 8 + ["1.5", "2.7"], "numbers as text"),
    ],
)
def test_the_kind_of_a_column(cells, kind):
    assert kind_of(pd.Series(cells)) == kind


TABLE = pd.DataFrame({"s": list("bbbbaaaa"), "trial": [1, 1, 2, 2] * 2, "turn": [5, 6] * 4})


def test_groups_are_a_label_a_vector_or_several_labels():
    for groups in ("s", ["s"], list(TABLE["s"]), TABLE["s"]):
        codes, labels = read_groups(TABLE, groups)
        assert [labels[code] for code in codes] == list(TABLE["s"])
    codes, labels = read_groups(TABLE, ["s", "trial"])
    assert [labels[code] for code in codes] == list(zip(TABLE["s"], TABLE["trial"], strict=True))
    with pytest.raises(gd.DataError, match="Mismatched lengths"):
        read_groups(TABLE, [0, 1])


def test_trials_may_take_turns_but_not_reuse_their_labels():
    assert read_trials(TABLE, "turn").rows.tolist() == [0, 2, 4, 6, 1, 3, 5, 7]
    assert read_trials(TABLE, ["s", "trial"]).track.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    with pytest.raises(gd.DataError, match="group 1 are not together"):
        read_trials(TABLE, "trial")


@pytest.mark.parametrize(
    "values",
    [
        {("b", "c"): 2, "a -> b": 1},
        pd.Series([2, 1], ["b -> c", "a -> b"]),
        xr.DataArray([2, 1], {"edge": ["b -> c", "a -> b"]}),
        pd.Series([1, 2]),
        [1, 2],
    ],
)
def test_values_are_put_in_the_order_of_their_labels(values):
    assert np.asarray(in_order("w", values, ["a -> b", "b -> c"])).tolist() == [1, 2]
