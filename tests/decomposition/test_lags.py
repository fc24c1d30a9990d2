import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd


@pytest.mark.parametrize("lags", [[1], [2, -1], [12], [1, 11, 13]])
def test_a_lag_is_found_by_its_date(lags):
    table = pd.DataFrame({"x": np.arange(96.0)}, pd.date_range("1980", periods=96, freq="MS"))
    winter = table[table.index.month.isin([11, 12, 1, 2])]
    right = winter.join([winter["x"].shift(lag, freq="MS").rename(lag) for lag in lags]).dropna()
    with pytest.warns(gd.DataWarning, match="left out"):
        found = gd.lag_table(winter, {"x": lags})
    np.testing.assert_array_equal(found, right)
    assert found.index.equals(right.index)


@pytest.mark.parametrize("lags", [range(1, 20_000), range(10**12)])
def test_a_table_past_the_limit_is_refused_at_once(lags):
    with pytest.raises(gd.LimitError):
        gd.lag_table({"a": np.arange(1e5)}, {"a": lags})
