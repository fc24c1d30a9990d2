"""The one matcher of labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd
from pm_gaussdep._shared.labels import axis_labels, find_labels, in_order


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


@pytest.mark.parametrize("given", [["CD8-", "CD4-"], ["cd8+", "cd4+"], ["CD8+ ", "CD4+"]])
def test_labels_match_exactly_or_are_refused(given):
    with pytest.raises(gd.ModelError, match="no entry for"):
        in_order("m", pd.Series([1, 2], given), ["CD4+", "CD8+"])


@pytest.mark.parametrize("unit", ["D", "s", "us", "ns"])
def test_dates_match_in_any_unit(unit):
    days = pd.date_range("2020-01-01", periods=3)
    given = list(days.to_numpy().astype(f"datetime64[{unit}]")[::-1])
    assert find_labels(given, list(days)).tolist() == [2, 1, 0]


@pytest.mark.parametrize("origin", [0, 1])
def test_the_numbers_that_arviz_gives_an_axis_are_no_labels(origin):
    values = xr.DataArray([5, 6], {"w_dim_0": [origin, origin + 1]})
    assert axis_labels(values, 0, [1, 0]) is None
