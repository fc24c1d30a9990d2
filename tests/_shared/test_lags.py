"""Steps of time."""

import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd
from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.groups import read_trials
from pm_gaussdep._shared.lags import read_clock


def steps(index):
    table = read_table(pd.DataFrame(index=index))
    return np.diff(read_clock(table, read_trials(table, None))).tolist()


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=30, freq="MS"),
        pd.date_range("2020-03-20", periods=30, freq="D", tz="Europe/Paris"),
        pd.date_range("2020-01-01", periods=30, freq="B"),
        pd.Index(pd.date_range("2020-01-01", periods=30).date),
        pd.period_range("2020", periods=30, freq="Q"),
        pd.timedelta_range("0s", periods=30, freq="4ms"),
        pd.date_range("2020-03-29", periods=30, freq="h", tz="Europe/Paris"),
        pd.date_range("2020-01-01", periods=30, freq="QE"),
        pd.to_timedelta(np.round(np.arange(30) / 60, 3), "s"),
    ],
)
def test_a_gap_in_the_dates_is_counted_in_steps(index):
    assert steps(index) == [1] * 29
    with pytest.warns(gd.DataWarning, match="has gaps in 1 place,"):
        assert steps(index.delete(range(5, 14))) == [1] * 4 + [10] + [1] * 15
    with pytest.warns(gd.DataWarning, match="does not move forward"):
        steps(index[::-1])
