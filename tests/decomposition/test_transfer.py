"""Transfer entropy, against statsmodels, closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats
from statsmodels.tsa.stattools import grangercausalitytests

import pm_gaussdep as gd

NET = gd.Network([("x[t-1]", "x"), ("x[t-2]", "x"), ("x[t-1]", "y"), ("y[t-1]", "y")], lags=2)
SEM = gd.SEM(NET, 0, [1.2, -0.7, 0.6, 0.2], 1)
SERIES = SEM.simulate([({}, 1500)], random_seed=0)[0]


def flow(data, **options):
    return gd.transfer_entropy(data, draws=500, random_seed=0, **options).posterior


def ends(data, **options):
    draws = flow(data, **options)["transfer_entropy"].fillna(0)
    return draws.quantile([0.005, 0.995], ["chain", "draw"]).to_numpy()


def test_a_model_gives_gewekes_integral():
    waves = np.exp(-2j * np.pi * np.arange(512) / 512)
    expected = np.log2(1 + abs(0.6 / (1 - 1.2 * waves + 0.7 * waves**2)) ** 2).mean() / 2
    found = flow(SEM)["transfer_entropy"][0, 0]
    np.testing.assert_allclose(found, [[np.nan, expected], [0, np.nan]], atol=1e-6)
    low, high = ends(SERIES)
    assert low[0, 1] < expected < high[0, 1]
    assert low[1, 0] == 0 < ends(SERIES, lags=1)[0, 1, 0]  # one lag invents the other direction


def test_a_batch_of_models_keeps_its_groups_and_its_lost_draws():
    weights = [[1.2, -0.7, 0.6, 0.2], [1.2, 0.7, 0.6, 0.2]]
    sem = gd.SEM(NET, 0, xr.DataArray(weights, {"group": ["u", "v"]}, ("group", "edge")), 1)
    found = flow(sem, source="x", target="y", lags=2)["transfer_entropy"][0, 0]
    expected = gd.conditional_information(SEM, ["x[t-1]", "x[t-2]"], "y", ["y[t-1]", "y[t-2]"])
    np.testing.assert_allclose(found.sel(group=["u", "v"]), [expected, np.nan])


def test_it_is_half_of_grangers_causality():
    statistic = grangercausalitytests(SERIES[["y", "x"]], [2])[2][0]["lrtest"][0]
    options = {"lags": 2, "copula": False, "detrend": False, "units": "nats"}
    draws = flow(SERIES, source="x", target="y", **options)["transfer_entropy"]
    assert abs(draws.mean() - statistic / 2 / 1498) < 0.25 * draws.std()


def test_a_common_driver_is_removed_by_giving_it():
    z, x, y = np.random.default_rng(1).normal(size=(3, 2000))
    data = {"z": z, "x": x + np.roll(z, 1), "y": y + np.roll(z, 3)}
    assert ends(data, source="x", target="y")[0] > 0.1
    assert ends(data, source="x", target="y", given="z")[0] == 0


def test_a_shared_trend_or_evoked_response_is_no_transfer():
    noise = signal.lfilter([1], [1, -0.5], np.random.default_rng(2).normal(size=(40, 2, 50)))
    evoked = noise + 4 * np.sin(np.arange(50) / 3)
    trend = np.hstack(noise).T + np.linspace(0, 20, 2000)[:, None]
    for data in (evoked, trend):
        assert not ends(data)[0].any()
        assert ends(data, detrend=False, lags=1)[0].max() > 0


@pytest.mark.parametrize("flaw", ["a missing cell", "uneven trials", "levels of their own"])
def test_what_trials_share_is_no_transfer_however_they_come(flaw):
    rng, step = np.random.default_rng(10), np.arange(60)
    cube = signal.lfilter([1], [1, -0.5], rng.normal(size=(2, 60, 60)))
    cube += 3 * np.exp(-(((step - np.array([20, 22])[:, None, None]) / 3) ** 2))
    cube += (flaw == "levels of their own") * 1.5 * rng.normal(size=(60, 1))
    data = pd.DataFrame({"a": cube[0].ravel(), "b": cube[1].ravel(), "trial": step.repeat(60)})
    if flaw == "a missing cell":
        data.loc[187, "a"] = np.nan
    elif flaw == "uneven trials":
        data = data[(step < rng.integers(35, 61, (60, 1))).ravel()]
    assert not ends(data, groups="trial", lags=2)[0].any()


@pytest.mark.parametrize(("trials", "steps"), [(2, 2000), (9, 400)])
def test_a_ramp_that_a_few_trials_share_is_no_transfer(trials, steps):
    trial, step = np.divmod(np.arange(trials * steps), steps)
    noise = np.random.default_rng(0).normal(size=(len(step), 2))
    data = pd.DataFrame(noise + 6 * step[:, None] / steps)
    assert not ends(data, groups=trial)[0].any()
    assert ends(data, groups=trial, detrend=False)[0].any()


def test_dropped_rows_leave_the_trials_aligned():
    rng, (trial, step) = np.random.default_rng(0), np.divmod(np.arange(3000), 100)
    evoked = 3 * np.exp(-(((step[:, None] - [50, 53]) / 5) ** 2))
    data = pd.DataFrame(evoked + rng.normal(size=(3000, 2)), pd.to_timedelta(step, "ms"))
    kept = rng.random(3000) > 0.02
    assert not ends(data[kept], groups=trial[kept])[0].any()
    assert ends(data[kept], groups=trial[kept], detrend=False)[0].any()


def test_short_trials_with_a_long_memory_keep_their_means():
    sem = gd.SEM(NET, 0, [0.9, 0, 0.3, 0.9], 1)
    data, _ = sem.simulate([({}, 30)] * 150, random_seed=1)
    low, high = ends(data, groups=np.arange(150).repeat(30))
    assert low[1, 0] == 0 < low[0, 1] < flow(sem)["transfer_entropy"][0, 0, 0, 1] < high[0, 1]


def drifting(kind, rng):
    time, noise = np.linspace(-2, 2, 1500), rng.normal(size=(2, 1500))
    if kind == "burst":
        return noise.reshape(2, 30, 50).swapaxes(0, 1) + 3 * np.exp(-((time[::30] * 3) ** 2)) > 1
    odds = np.array([time, -time, np.sin(3 * time)])[:, None] + rng.gumbel(size=(3, 2, 1500))
    kinds = {
        "booleans": noise + time > 0,
        "counts": rng.poisson(np.exp(time / 2), (2, 1500)),
        "words": np.array(list("uvw"))[odds.argmax(axis=0)],
        "amplitude": noise * np.exp(time / 2),
    }
    return dict(zip("ab", kinds[kind], strict=True))


@pytest.mark.parametrize("kind", ["booleans", "counts", "words", "amplitude", "burst"])
def test_a_shared_drift_in_shares_or_sizes_is_no_transfer(kind):
    data = drifting(kind, np.random.default_rng(7))
    assert not ends(data, lags=1)[0].any()
    assert not ends(data)[0].any()
    assert ends(data, lags=1, detrend=False)[0].max() > 0


def test_under_drift_a_channel_has_its_information_given_the_time():
    rng, time = np.random.default_rng(8), np.linspace(-1.5, 1.5, 3000)
    a = rng.random(3000) < (share := stats.norm.cdf(time))
    low, high = ends({"a": a, "b": np.roll(a, 1) ^ (rng.random(3000) < 0.2)})
    truth = stats.bernoulli.entropy(0.2 + 0.6 * share).mean() - stats.bernoulli.entropy(0.2)
    assert low[1, 0] == 0 < low[0, 1] < truth / np.log(2) < high[0, 1]
    low, _ = ends({"a": a, "b": 2.0 * np.roll(a, 1) + rng.normal(size=3000)})
    assert low[1, 0] == 0 < low[0, 1]


def test_a_series_own_curve_is_no_transfer_from_its_child():
    rng = np.random.default_rng(9)
    rows = np.full((4000, 2), 0.3)
    for now in range(1, len(rows)):
        mixed = rows[now - 1] @ [[1, 0.2], [0, 0.8]]
        rows[now] = ([3.8, 3.7] * mixed * (1 - mixed) + rng.normal(0, 0.02, 2)).clip(0.01, 0.99)
    low, _ = ends(rows, lags=3)
    assert low[1, 0] == 0 < low[0, 1]


def test_a_wave_is_found_in_a_long_past():
    x, noise = np.random.default_rng(6).normal(size=(2, 1000))
    low, _ = ends({"x": x, "y": np.sin(3 * np.roll(x, 2)) + noise, "z": np.roll(noise, 500)})
    assert np.argwhere(low > 0).tolist() == [[0, 1]]


def test_a_curved_effect_is_found_in_a_long_past():
    x, noise = np.random.default_rng(5).normal(size=(2, 3000))
    data = {"x": x, "y": signal.lfilter([1], [1, -0.5, 0.3], np.roll(x, 3) ** 2 / 2 + noise)}
    pushes, grid = stats.norm.ppf(np.arange(0.5, 2000) / 2000) ** 2 / 2, np.arange(-7, 14, 0.01)
    density = stats.norm.pdf(grid[:, None], pushes).mean(axis=1)
    truth = (stats.entropy(density) + np.log(0.01) - stats.norm.entropy()) / np.log(2)
    low, high = ends(data)
    # Normal scores of the folds are no exact model, and recover only a part.
    assert low[1, 0] == 0 < truth / 2 < low[0, 1] < truth
    assert high[1, 0] < truth / 10
    assert flow(data).attrs["source_lags"] == 3
    assert flow(SERIES).attrs["estimator"] == "gaussian"


def test_categories_give_the_information_of_their_channel():
    rng = np.random.default_rng(3)
    a = rng.choice(list("uvw"), 3000)
    data = {"a": a, "b": np.where(rng.random(3000) < 0.3, rng.permutation(a), np.roll(a, 2))}
    low, high = ends(data)
    assert low[0, 1] < np.log2(3) - stats.entropy([0.8, 0.1, 0.1], base=2) < high[0, 1]
    assert (low[1, 0], flow(data).attrs["source_lags"]) == (0, 2)


def test_recordings_tables_and_dates_agree():
    cube = SERIES.to_numpy().reshape(15, 100, 2)
    coords = {"channel": ["x", "y"], "time": np.arange(100) / 250}
    recording = xr.DataArray(cube, coords, ("trial", "time", "channel"))
    table = SERIES.assign(trial=SERIES.index // 100)
    dated = table.assign(day=pd.to_datetime(SERIES.index % 100, unit="D"))[::-1]
    for data, groups in ((recording, None), (recording[:, ::-1], None), (dated, "trial")):
        np.testing.assert_allclose(ends(data, groups=groups), ends(table, groups="trial"))


def test_a_missing_cell_ends_a_track():
    gappy = SERIES.assign(x=SERIES["x"].where(SERIES.index != 700))
    assert flow(gappy, lags=2).attrs["rows"] == 1500 - 1 - 2 * 2


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SERIES, {"groups": SERIES.index // 3, "lags": 3}, "No track has the 4 rows"),
        (SERIES, {"source": "x", "target": "x"}, "two different series"),
        (SERIES, {"source": "X"}, "no column 'X'"),
        (SERIES, {"source": "x", "given": "x"}, "overlap"),
        (SERIES.assign(clock=SERIES.index / 2), {}, "'clock' is all trend"),
        (SERIES.assign(flat=1.0), {}, "'flat'"),
        (gd.SEM(gd.Network([("a", "b")]), 0, 1, 1), {}, "has lags="),
        (gd.SEM(NET, 0, 1, 1), {}, "not stationary"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        flow(data, **options)


def test_the_plot_shows_each_pair_and_marks_those_that_are_found():
    ax = gd.plot_transfer_entropy(flow(SERIES))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x → y", "y → x"]
    wide = np.random.default_rng(4).normal(size=(500, 6))
    wide[1:, 4] += wide[:-1, 2]
    ax = gd.plot_transfer_entropy(flow(wide), ci_prob=0.999)
    assert ax.collections[0].get_offsets().tolist() == [[4, 2]]
