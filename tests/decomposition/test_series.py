"""Lags and autocorrelation."""

from importlib.metadata import distribution

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import pm_gaussdep as gd
from tests.decomposition import reference as ref

ROLES = {"sources": ("a", "b"), "target": "y"}
COV = ref.equicorrelated(-0.2, 0.6, 0.3)


def smooth(cov, rows, seed, memory=0.8):
    noise = ref.sample(cov, rows + 50, seed).to_numpy()
    series = signal.lfilter([1], [1, -memory], noise, axis=0)[50:]
    return pd.DataFrame(series, columns=list("aby") if len(cov) == 3 else None)


def run_test(data, **options):
    options = ROLES | {"draws": 99, "random_seed": 0, "progressbar": False} | options
    return gd.pid_test(data, **options)


def test_lags_match_a_grouped_shift():
    data = pd.DataFrame({"s": np.repeat([1, 2], 9), "trial": np.tile([7] * 6 + [3] * 3, 2)})
    data = data.assign(x=np.arange(18.0), y=np.arange(18) ** 2).set_axis(range(18, 0, -1))
    found = gd.lag_table(data, {"x": [1, 2], "y": -1}, groups=["s", "trial"])
    shift = data.groupby(["s", "trial"]).shift
    added = {"x[t-1]": shift(1)["x"], "x[t-2]": shift(2)["x"], "y[t+1]": shift(-1)["y"]}
    pd.testing.assert_frame_equal(found, data.assign(**added).dropna(), check_dtype=False)
    assert len(gd.lag_table(data, {"x": 3})) == 15
    for lags, groups, message in [
        ({"x": 1}, "trial", "group 7 are not together"),
        ({"x": 9}, "s", "No track has the 10 rows"),
        ({"x": 0.5}, None, "whole numbers"),
        ({"x": [1, 1]}, None, "twice"),
        ({"X": 1}, None, "letter case"),
        (1, None, "must map"),
    ]:
        with pytest.raises(gd.GaussdepError, match=message):
            gd.lag_table(data, lags, groups=groups)


def test_a_drift_is_refused_and_a_sorted_table_is_no_series():
    data = ref.sample(COV, 600, 0, list("aby"))
    drifting = data.add(np.repeat([0, 30, 0, -30, 0], 120), axis=0)
    with pytest.raises(gd.DataError, match=r"Too few independent units.*'a', 'b', 'y'"):
        gd.pid_posterior(drifting, copula=False, **ROLES)
    gd.pid_posterior(drifting, autocorrelation="ignore", draws=9, **ROLES)
    classes = data.assign(y=pd.qcut(data["y"], 8, list("pqrstuvw")))
    for table in (data.sort_values("y"), data.sort_values("a"), classes.sort_values("y")):
        assert gd.pid_posterior(table, draws=9, **ROLES).posterior.attrs["effective_rows"] == 600


def test_groups_that_differ_widen_the_interval_as_their_means_imply():
    means = ref.sample(COV, 40, 0, list("aby"))
    copies = means.loc[np.tile(range(40), 10)] + 1e-6 * ref.sample(np.eye(3), 400, 1).to_numpy()
    options = ROLES | {"random_seed": 0, "copula": False, "curves": False}
    grouped = gd.pid_posterior(copies, groups=copies.index.to_numpy(), **options).posterior
    alone = gd.pid_posterior(means, **options).posterior
    spreads = [found["pid"].sum("atom").std().item() for found in (grouped, alone)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.1)


def test_the_lattice_allows_for_a_series():
    found = [gd.lattice_test(smooth(np.eye(3), 500, k), **ROLES).loc["M1"] for k in range(40)]
    assert sum(row["p_value"] < 0.1 for row in found) <= stats.binom.ppf(0.999, 40, 0.1)
    assert gd.lattice_test(smooth(COV, 2000, 0), **ROLES).loc["M1", "p_value"] < 0.001


def test_resting_fmri():
    data = pd.read_csv(distribution("nitime").locate_file("nitime/data/fmri_timeseries.csv"))
    roles = {"sources": ("LCau", "LPut"), "target": "LThal", "curves": False, "random_seed": 0}
    naive = gd.pid_posterior(data, autocorrelation="ignore", **roles).posterior
    mended = gd.pid_posterior(data, **roles).posterior
    assert 50 < mended.attrs["effective_rows"] < len(data)
    assert mended["pid"].sum("atom").std() > naive["pid"].sum("atom").std()


def test_effective_rows_match_bartletts_formula():
    found = gd.pid_posterior(smooth(COV, 40_000, 0, 0.6), **ROLES)
    expected = 40_000 * (1 - 0.6**2) / (1 + 0.6**2)
    assert found.posterior.attrs["effective_rows"] == pytest.approx(expected, rel=0.08)


@pytest.mark.slow
def test_corrected_intervals_cover():
    truth, repeats = gd.pid(COV, sources=(0, 1), target=2).to_numpy(), 60
    hits = {"ignore": 0, "correct": 0}
    for seed in range(repeats):
        for option in hits:
            options = {"autocorrelation": option, "draws": 500, "random_seed": seed, **ROLES}
            atoms = gd.pid_posterior(smooth(COV, 1000, seed), **options).posterior["pid"][0]
            lower, upper = np.quantile(atoms, [0.05, 0.95], axis=0)
            hits[option] += (lower <= truth) & (truth <= upper)
    assert hits["ignore"].min() < stats.binom.ppf(0.001, repeats, 0.9) <= hits["correct"].min()


@pytest.mark.parametrize("lags", [[1], [2, -1]])
def test_a_lag_is_found_by_its_date(lags):
    table = pd.DataFrame({"x": np.arange(96.0)}, pd.date_range("1980", periods=96, freq="MS"))
    winter = table[table.index.month.isin([11, 12, 1, 2])]
    right = winter.join([winter["x"].shift(lag, freq="MS").rename(lag) for lag in lags]).dropna()
    found = gd.lag_table(winter, {"x": lags})
    np.testing.assert_array_equal(found, right)
    assert found.index.equals(right.index)


@pytest.mark.parametrize("lags", [range(1, 20_000), range(10**12)])
def test_a_table_past_the_limit_is_refused_at_once(lags):
    with pytest.raises(gd.LimitError):
        gd.lag_table({"a": np.arange(1e5)}, {"a": lags})
