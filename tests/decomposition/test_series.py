"""Lags and autocorrelation."""

from importlib.metadata import distribution

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import pm_gaussdep as gd
from pm_gaussdep.decomposition.atoms import plugin_biases
from pm_gaussdep.decomposition.series import inflation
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


def test_autocorrelation_gives_a_warning():
    data = smooth(COV, 250, 0, memory=0.5)
    for function in (gd.pid_posterior, gd.lattice_test, gd.zero_probability):
        with pytest.warns(gd.ReliabilityWarning, match="autocorrelated in 'a', 'b', 'y'"):
            function(data, **ROLES)
        function(data, autocorrelation="ignore", **ROLES)
    with pytest.warns(gd.ReliabilityWarning, match="circular"):
        run_test(data)
    gd.pid_posterior(data, groups=np.arange(250), autocorrelation="correct", **ROLES)
    with pytest.raises(gd.DataError, match="so autocorrelated"):
        gd.pid_posterior(
            smooth(np.eye(30), 100, 0, 0.95), autocorrelation="correct", **ref.roles((10, 10, 10))
        )


def test_resting_fmri():
    data = pd.read_csv(distribution("nitime").locate_file("nitime/data/fmri_timeseries.csv"))
    roles = {"sources": ("LCau", "LPut"), "target": "LThal", "random_seed": 0}
    with pytest.warns(gd.ReliabilityWarning, match="autocorrelated"):
        naive = gd.pid_posterior(data, **roles).posterior
    mended = gd.pid_posterior(data, autocorrelation="correct", **roles).posterior
    assert 50 < mended.attrs["effective_rows"] < 150
    assert mended["pid"].sum("atom").std() > naive["pid"].sum("atom").std()


def test_effective_rows_match_bartletts_formula():
    found = gd.pid_posterior(smooth(COV, 40_000, 0, 0.6), autocorrelation="correct", **ROLES)
    expected = 40_000 * (1 - 0.6**2) / (1 + 0.6**2)
    assert found.posterior.attrs["effective_rows"] == pytest.approx(expected, rel=0.08)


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


def test_predicted_bias_matches_simulation_when_columns_differ_in_memory():
    sizes, rows, rng = (3, 3, 3), 600, np.random.default_rng(0)
    memories = np.repeat([0.8, 0.0, 0.6], 3)

    def series(*shape):
        made = [signal.lfilter([1], [1, -m], rng.normal(size=shape)) for m in memories]
        made = np.stack(made, axis=-1)[..., 50:, :]
        return made - made.mean(axis=-2, keepdims=True)

    factors = inflation(series(50_050), np.zeros(50_000, int), sizes, 20)[1]
    samples = series(300, rows + 50)
    a, b, y = ref.split(sizes)
    for source, bias in zip((a, b, a + b), plugin_biases(sizes, rows / factors), strict=True):
        found = gd.mutual_information(samples.mT @ samples, source, y, units="nats")
        assert abs(found.mean() - bias) < 4 * stats.sem(found)
