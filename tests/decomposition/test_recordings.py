"""Lags, autocorrelation and surrogates."""

from importlib.metadata import distribution

import joblib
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
        ({"x": 9}, "s", "No trial has the 10 rows"),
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


@pytest.mark.parametrize("null", ["permutation", "block", "circular"])
def test_false_positive_rate(null):
    memory, repeats = (0 if null == "permutation" else 0.7), 100
    cov = ref.equicorrelated(0.5, 0, 0)
    found = [
        run_test(smooth(cov, 400, k, memory), null=null, draws=19, random_seed=k)
        for k in range(repeats)
    ]
    rejected = sum(test.p_value.sel(atom="joint") <= 0.1 for test in found)
    low, high = stats.binom.interval(0.998, repeats, 0.1)
    assert low <= rejected <= high
    assert run_test(smooth(COV, 400, 0, memory), null=null).p_value.sel(atom="joint") <= 0.03


def test_a_built_in_null_matches_the_same_surrogates_made_by_hand():
    data = ref.sample(ref.random_cov(4, 0), 12, 0, list("abyz"))
    data["b"] -= np.polyval(np.polyfit(data["z"], data["b"], 1), data["z"])
    options = {"covariates": "z", "measure": ["idep", "mmi"]}
    ours = run_test(data, null="circular", shuffle="source_1", draws=200, **options)
    tables = [data.assign(b=np.roll(data["b"], shift)) for shift in range(12)]
    theirs = run_test(data, null=tables, **options)
    gaps = abs(ours.null - theirs.null.rename(draw="shift")).max(["measure", "atom"])
    assert gaps.min("shift").max() < 1e-10
    np.testing.assert_allclose(
        ours.observed[:, :4],
        gd.pid(data.cov(), given="z", measure=["idep", "mmi"], **ROLES),
        atol=1e-12,
    )
    assert ours.to_dataframe().index.names == ["measure", "atom"]
    assert "200 circular shifts of source_1" in repr(ours)


def test_own_surrogate_function_and_workers():
    def flip(table, rng):
        table["y"] *= rng.choice([-1, 1], len(table))
        return table

    data = ref.sample(COV, 100, 0, list("aby"))
    before = data.copy()
    assert run_test(data, null=flip).p_value.sel(atom="joint") == 0.01
    pd.testing.assert_frame_equal(data, before)
    with joblib.parallel_config(backend="threading"):
        assert run_test(data, n_jobs=2).null.equals(run_test(data).null)
    for options, message in [
        ({"null": "phase"}, "null must be one of"),
        ({"null": data}, "list of surrogate tables"),
        ({"null": [data[["a", "b"]]]}, "In a surrogate"),
        ({"block_length": 5}, "only to null='block'"),
        ({"null": "block", "block_length": 100}, "nothing to shuffle"),
    ]:
        with pytest.raises(gd.GaussdepError, match=message):
            run_test(data, **options)
