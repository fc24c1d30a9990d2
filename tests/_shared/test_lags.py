"""Steps of time."""

import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd


def series(dates):
    return pd.DataFrame({"x": np.arange(len(dates))}, dates)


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
        pd.date_range("2020-01-01", periods=30, freq="BME"),
        pd.Index(pd.date_range("2020-01-01", periods=30).strftime("%Y-%m-%d")),
        pd.Index(pd.date_range("2020-01-01", periods=30, freq="min").time),
        pd.Index(pd.date_range("2020-03-29", periods=30, freq="h", tz="Europe/Paris").astype(str)),
        *(
            pd.date_range("2020-01-01", periods=30, freq=step).strftime(form)
            for step in ("D", "MS")
            for form in ("%Y/%m/%d", "%m/%d/%Y", "%d/%m/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y")
        ),
        pd.period_range("2020", periods=30, freq="Q").astype(str),
        pd.bdate_range("2020", periods=30, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        pd.bdate_range("2020", periods=30, freq="C", weekmask="Mon Tue Wed Thu Fri Sat"),
        pd.bdate_range("2020", periods=30) + pd.to_timedelta(540 + np.arange(30) % 7, "min"),
    ],
)
def test_dates_give_the_order_and_the_gaps_wherever_they_stand(index):
    table = series(index).iloc[np.r_[:5, 14:30]]
    for rows in (table, table[::-1], table.sample(frac=1, random_state=0)):
        tables = [rows, rows.reset_index()]
        if index.dtype.kind == "m" or index.inferred_type == "time":  # a clock only if in order
            tables = tables[: 2 if rows.x.diff().abs().median() == 1 else 1]
        for each in tables:
            for found in (gd.lag_table(each, {"x": 2}), gd.sequence_tuples("x", 3, data=each)):
                assert found["x[t-2]"].tolist() == [0, 1, 2, *range(14, 28)]


@pytest.mark.parametrize("minutes", [[5, 15, 60] * 5, [5, 10], [5] * 9 + [1]])
def test_times_with_no_common_step_are_refused_except_for_events(minutes):
    table = series(pd.Timestamp("2020") + pd.to_timedelta(np.cumsum([0, *minutes]), "min"))
    with pytest.raises(gd.DataError, match=r"no common step.*resample"):
        gd.lag_table(table, {"x": 1})
    assert gd.sequence_tuples(table[::-1])["x[t-1]"].tolist() == list(range(len(minutes)))


@pytest.mark.parametrize("form", ["1-{}-10", "{}.5", "2020_{}", "MARCH{}", "{}/12", "A{}"])
def test_labels_that_only_resemble_dates_leave_the_order_alone(form):
    table = series([form.format(k) for k in (9, 7, 6, 1)])
    assert gd.lag_table(table, {"x": 1})["x[t-1]"].tolist() == [0, 1, 2]


def test_each_trial_has_its_own_dates():
    days = pd.date_range("2020", periods=4)
    table = pd.DataFrame({"who": list("aaaabbbb"), "day": [*days, *days], "x": range(8)})
    table["born"], table["wait"] = days[0], pd.to_timedelta([3, 1, 4, 1, 5, 9, 2, 6], "s")
    expected = gd.lag_table(table, {"x": 1}, groups="who")
    pd.testing.assert_frame_equal(gd.lag_table(table[::-1], {"x": 1}, groups="who"), expected)
    assert expected["x[t-1]"].tolist() == [0, 1, 2, 4, 5, 6]
    with pytest.raises(gd.DataError, match="occurs twice in column 'day'"):
        gd.lag_table(table, {"x": 1})
    with pytest.raises(gd.DataError, match="different time axes"):
        gd.lag_table(table.assign(due=table["day"].to_numpy()[::-1]), {"x": 1}, groups="who")
    with pytest.raises(gd.DataError, match="missing in column 'day'"):
        gd.lag_table(table.assign(day=table["day"].where(table.x > 0)), {"x": 1}, groups="who")


def test_events_at_the_same_date_are_reversed_with_the_rest():
    table = series(pd.to_datetime(["2020-01-01", "2020-01-01", "2020-01-02", "2020-01-09"]))[::-1]
    for times in (None, table.index):
        assert gd.sequence_tuples(table["x"], times=times)["x[t-1]"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("kind", ["clock", "intervals"])
def test_midnight_and_intervals_do_not_swap_past_and_future(kind):
    stamps = pd.date_range("2020-01-01 23:57", periods=7, freq="min")
    spans = pd.interval_range(stamps[0], periods=7, freq="min")
    data = pd.DataFrame({"when": stamps.time if kind == "clock" else spans, "x": range(7)})
    lagged = gd.lag_table(data[::-1], {"x": 1})
    assert len(lagged) >= 5
    assert (lagged["x"] - lagged["x[t-1]"] == 1).all()
