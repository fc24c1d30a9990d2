"""Recordings give at each point what the table of that point gives, and name it in messages."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd

ROLES = {"sources": ("Fz", "Cz"), "sample_dim": "trial", "random_seed": 0}
QUIET = {"progressbar": False}


def epochs(trials=200, times=12, seed=0, effect=0.7):
    """Return an array whose channels respond to the stimulus and the rating at times 4 to 7."""
    rng = np.random.default_rng(seed)
    values, (rating, age) = rng.normal(size=(trials, 3, times)), rng.normal(size=(2, trials))
    face = rng.random(trials) < 0.5
    values[:, :2, 4:8] += effect * (face + rating / 2)[:, None, None]
    by_trial = {"stimulus": np.where(face, "face", "house"), "rating": rating, "age": age}
    by_trial["task"] = np.tile(["look", "count"], trials // 2)
    coords = {name: ("trial", column) for name, column in by_trial.items()}
    coords |= {
        "channel": ["Fz", "Cz", "Pz"],
        "time": ("time", np.arange(times) / 10, {"units": "s"}),
    }
    return xr.DataArray(values, coords, ("trial", "channel", "time"))


def table(array, time):
    return array.isel(time=time, drop=True).to_dataset("channel").to_dataframe()


def ends(draws):
    return draws.quantile([0.1, 0.5, 0.9], ["chain", "draw"]).to_numpy()


@pytest.mark.parametrize(
    "options",
    [
        {"target": "rating"},
        {"target": "stimulus", "measure": ["idep", "mmi"]},
        {"target": "stimulus", "copula": True, "covariates": "age"},
        {"target": "Pz", "copula": True, "covariates": ["age", "task"]},
        {"target": "rating", "sources": (["Fz", "Pz"], "Cz")},
        {"target": "rating", "covariates": "Pz"},
        {"target": "rating", "calibrate": False},
    ],
    ids=str,
)
def test_each_time_has_the_posterior_and_the_test_of_its_table(options):
    data, options = epochs(times=6), ROLES | options
    found = gd.pid_posterior(data, **options)["posterior"]["pid"]
    assert found.dims[:3] == ("chain", "draw", "time")
    assert found["time"].attrs == {"units": "s"}
    shuffling = {k: v for k, v in options.items() if k != "calibrate"}
    test = gd.pid_test(data, draws=60, **shuffling, **QUIET)
    for time in (0, 5):
        own = gd.pid_posterior(table(data, time), **options | {"sample_dim": None})["posterior"]
        error = 0.25 * own["pid"].std(["chain", "draw"]).max().item()
        np.testing.assert_allclose(ends(found.isel(time=time)), ends(own["pid"]), atol=error)
        alone = gd.pid_test(
            table(data, time), draws=60, **shuffling | {"sample_dim": None}, **QUIET
        )
        np.testing.assert_allclose(test.null.isel(time=time), alone.null, atol=1e-5)
        np.testing.assert_allclose(test.p_uncorrected.isel(time=time), alone.p_value)


def test_every_layout_gives_the_same_draws():
    data, options = epochs(), ROLES | {"target": "stimulus", "draws": 500}
    found = gd.pid_posterior(data, **options)["posterior"]["pid"]
    layouts = [data.transpose("time", "channel", "trial"), data.to_dataset("channel")]
    for other in [*layouts, data.to_dataset(name="eeg").reset_coords()]:
        xr.testing.assert_allclose(gd.pid_posterior(other, **options)["posterior"]["pid"], found)


def test_draws_are_joint_over_time():
    data = epochs()
    data[..., 5] = data[..., 4] + 0.01 * data[..., 0]
    found = gd.pid_posterior(data, target="stimulus", **ROLES)["posterior"]["pid"].sum("atom")[0]
    assert (found[:, 4] - found[:, 5]).std() < 0.1 * found[:, 4].std()


def test_a_window_has_the_mean_of_its_informations_and_noise_adds_up_to_nothing():
    options = ROLES | {"target": "rating", "average": "time"}
    found = gd.pid_posterior(epochs(2000)[..., 2:6], **options)["posterior"]
    assert found["pid"].dims == ("chain", "draw", "atom")
    shared = 0.7**2 / 4  # of the variance 1 + 0.7² / 2, the rating explains this much
    truth = -np.log2(1 - 2 * shared / (1 + 0.7**2)) / 2 / 2
    joint = found["pid"].sum("atom")
    assert abs(joint.mean() - truth) < 3.5 * joint.std()
    noise = gd.pid_posterior(epochs(60, 300, effect=0), measure=["idep", "mmi"], **options)
    assert (noise["posterior"]["pid"].quantile(0.01, "draw") == 0).all()
    assert noise["posterior"]["pid"].quantile(0.95, "draw").max() < 0.01
    with pytest.raises(gd.ModelError, match="average must be one of 'time'"):
        gd.pid_posterior(epochs(), **options | {"average": "trial"})


@pytest.mark.parametrize("step", [0.01, np.timedelta64(10, "ms")])
def test_a_cluster_stops_at_a_gap(step):
    data = epochs().assign_coords(time=np.r_[:6, 200:206] * step)
    test = gd.pid_test(data, target="stimulus", cluster="time", draws=99, **ROLES, **QUIET)
    found = test.clusters.query("atom == 'joint' and p_value < 0.05").sort_values("start")
    np.testing.assert_allclose(found[["start", "stop"]] / step, [[4, 5], [200, 201]])


def test_several_dimensions_are_kept_through_a_difference_and_storage(tmp_path):
    data = xr.concat([epochs(), epochs().roll(time=4)], pd.Index(["alpha", "beta"], name="band"))
    found = gd.pid_difference(data, condition="task", target="rating", draws=200, **ROLES)
    atoms = found["posterior"]["pid"]
    assert atoms.dims == ("chain", "draw", "condition", "band", "time", "atom")
    joint = atoms.sum("atom").mean(["chain", "draw", "condition"]).to_numpy()
    assert np.sort(joint.argsort()[:, -4:]).tolist() == [[4, 5, 6, 7], [8, 9, 10, 11]]
    np.testing.assert_allclose(found["posterior"]["difference"], atoms[:, :, 0] - atoms[:, :, 1])
    found.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(xr.load_datatree(tmp_path / "result.nc"), found)


def test_categories_are_decomposed_at_each_time():
    data = epochs(times=6) > 0.5
    found = gd.pid_posterior(data, target="stimulus", draws=500, **ROLES)["posterior"]
    own = gd.pid_test(table(data, 5), sources=("Fz", "Cz"), target="stimulus", draws=9, **QUIET)
    test = gd.pid_test(data, target="stimulus", draws=9, **ROLES, **QUIET)
    assert found.attrs["estimator"] == "categories"
    assert found["pid"].sum("atom").mean(["chain", "draw"]).argmax("time") >= 4
    np.testing.assert_allclose(test.observed.isel(time=5), own.observed)


def runs(excess):
    """Return the start, stop and sum of each run of positive numbers."""
    edges = np.flatnonzero(np.diff(np.r_[0, excess > 1e-12, 0])).reshape(-1, 2)
    return [(start, stop, excess[start:stop].sum()) for start, stop in edges]


def test_corrected_p_values_follow_their_definitions():
    data = xr.concat([epochs(), epochs().roll(time=7)], "band").transpose("time", ...)
    options = ROLES | QUIET | {"target": "stimulus", "draws": 99}
    largest, clustered = gd.pid_test(data, **options), gd.pid_test(data, cluster="time", **options)
    observed, null = (x.sel(atom="joint").to_numpy() for x in (largest.observed, largest.null))
    expected = (1 + (null.max(axis=(1, 2))[:, None, None] >= observed).sum(axis=0)) / 100
    np.testing.assert_allclose(largest.p_value.sel(atom="joint"), expected)

    both = np.concatenate([observed[None], null])
    excess = (both - np.sort(both, axis=0)[94]).transpose(0, 2, 1)
    most = np.array([max([0, *(r[2] for line in draw for r in runs(line))]) for draw in excess])
    expected = np.ones(observed.shape)
    for band, line in enumerate(excess[0]):
        for start, stop, mass in runs(line):
            expected[start:stop, band] = np.mean(most >= mass - 1e-12)
    np.testing.assert_allclose(clustered.p_value.sel(atom="joint"), expected)
    found = clustered.clusters.query("atom == 'joint' and p_value <= 0.01 and band == 0")
    assert found[["start", "stop"]].to_numpy().tolist() == [[0.4, 0.7]]
    assert "clusters along time" in repr(clustered)


def test_own_surrogates_are_recordings_too():
    def surrogate(data, rng):
        return data.assign_coords(rating=("trial", rng.permutation(data["rating"].to_numpy())))

    options = ROLES | QUIET | {"target": "rating", "draws": 19}
    test = gd.pid_test(epochs(), null=surrogate, **options)
    assert (test.p_value.sel(atom="joint")[4:8] == 0.05).all()
    with pytest.raises(gd.DataError, match=r"In a surrogate.*'time', in order"):
        gd.pid_test(epochs(), null=[epochs().isel(time=slice(None, None, -1))], **options)


def changed(index, value):
    data = epochs()
    data[index] = value
    return data


@pytest.mark.parametrize("function", [gd.pid_posterior, gd.pid_test])
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (epochs(), {"sample_dim": None}, "sample_dim='trial'"),
        (epochs().to_dataset("channel"), {"sample_dim": None}, "sample_dim='trial'"),
        (epochs(), {"sample_dim": "trials"}, "not 'trials'.*Did you mean 'trial'"),
        (table(epochs(), 0), {}, "xarray"),
        (epochs(), {"sources": ("Fz", "cz")}, "channel 'cz'.*letter case"),
        (epochs(), {"target": "time"}, "'time' does not vary along 'trial'"),
        (epochs(), {"target": epochs()["rating"]}, "assign_coords"),
        (epochs() - epochs().isel(time=2), {}, "constant.*'Fz' at time=0.2"),
        (changed((7, 1, 3), np.nan), {}, r"Missing values in 'Cz' at time=0.3 \(rows 7\)"),
        (changed((7, 1, 3), np.inf), {}, "'Cz' at time=0.3 holds inf in row 7"),
        (changed((..., 1, 9), epochs()[:, 0, 9].data), {}, "Collinear.*'Cz' at time=0.9"),
        (epochs().rename(time="draw"), {}, "dimension 'draw' of its own"),
    ],
)
def test_bad_input_names_the_point(function, data, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        function(data, **ROLES | {"target": "stimulus", "draws": 5} | options)


def test_clusters_need_an_ordered_dimension():
    options = ROLES | {"target": "rating"}
    with pytest.raises(gd.DataError, match="sortby"):
        gd.pid_test(epochs().roll(time=2, roll_coords=True), cluster="time", **options)
    named = epochs().assign_coords(time=lambda data: data["time"].astype(str))
    with pytest.raises(gd.DataError, match=r"order\. Or use data.drop_vars\('time'\)"):
        gd.pid_test(named, cluster="time", **options)
    gd.pid_test(named.drop_vars("time"), cluster="time", draws=9, **options)
    with pytest.raises(gd.ModelError, match="cluster must be one of 'time'"):
        gd.pid_test(epochs(), cluster="trial", **options)


@pytest.mark.parametrize("target", ["rating", "stimulus"])
def test_many_clean_points_are_not_cut(target):
    found = gd.pid_posterior(
        epochs(trials=60, times=300, effect=0), target=target, draws=2, **ROLES
    )
    assert "cut" not in found["posterior"].attrs


def test_the_figure_has_curves_bands_and_bars_where_the_test_passes():
    data, options = epochs().rename(time="cost_$_per_$"), ROLES | {"target": "stimulus"}
    found = gd.pid_posterior(data, draws=200, **options)
    test = gd.pid_test(data, cluster="cost_$_per_$", draws=99, **options, **QUIET)
    ax = gd.plot_pid(found, test=test, alpha=0.01, ci_prob=0.9)
    ax.figure.canvas.draw()
    medians = found["posterior"]["pid"].median(["chain", "draw"])
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:4]], medians.T)
    np.testing.assert_allclose(np.array(ax.collections[4].get_segments())[..., 0], [[0.35, 0.75]])
    with pytest.raises(gd.ModelError, match="Curves need the dimension 'band'"):
        gd.plot_pid(found, along="band")
    change = gd.pid_difference(epochs(), condition="task", draws=50, **options)
    legend = gd.plot_pid(change, ci_prob=0.9).get_legend().get_texts()
    assert [text.get_text() for text in legend[4:]] == ["look", "count"]
