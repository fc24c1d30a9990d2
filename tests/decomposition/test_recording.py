"""Recordings give at each point what the table of that point gives, and name it in messages."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd
from pm_gaussdep.decomposition.calibration import Degrees, calibrated_atoms, calibrated_scalars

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


@pytest.mark.parametrize("draws", [20, 1001])
def test_compiled_draws_are_those_of_the_plain_calibration(draws):
    rows = np.random.default_rng(0).normal(size=(210, 60, 3)) @ np.triu(np.full((3, 3), 0.5))
    factors = np.linalg.cholesky([np.corrcoef(one.T) for one in rows])
    measures, rng = ["mmi", "idep", "broja"], np.random.default_rng
    found = [atoms.copy() for atoms in calibrated_scalars(factors, 59, measures, draws, rng(1))]
    plain = calibrated_atoms(factors, (1, 1, 1), Degrees.independent(59), measures, draws, rng(1))
    np.testing.assert_allclose(
        np.concatenate(found)[:, :, :4], np.moveaxis(plain, 1, -1), atol=1e-11
    )


@pytest.mark.parametrize(
    "options",
    [
        {"target": "rating"},
        {"target": "stimulus", "measure": ["idep", "mmi"]},
        {"target": "stimulus", "copula": True, "covariates": "age"},
        {"target": "Pz", "copula": True, "covariates": ["age", "task"]},
        {"target": "rating", "sources": (["Fz", "Pz"], "Cz")},
        {"target": "rating", "covariates": "Pz", "autocorrelation": "correct"},
        {"target": "rating", "calibrate": False},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Two sources may be equally good")
def test_each_time_has_the_posterior_and_the_test_of_its_table(options):
    data, options = epochs(times=6), ROLES | options
    found = gd.pid_posterior(data, **options)["posterior"]["pid"]
    assert found.dims[:3] == ("chain", "draw", "time")
    assert found["time"].attrs == {"units": "s"}
    shuffling = {k: v for k, v in options.items() if k not in ("calibrate", "autocorrelation")}
    test = gd.pid_test(data, draws=60, **shuffling, **QUIET)
    for time in (0, 5):
        own = gd.pid_posterior(table(data, time), **options | {"sample_dim": None})["posterior"]
        error = 0.25 * own["pid"].std(["chain", "draw"]).max().item()
        np.testing.assert_allclose(ends(found.isel(time=time)), ends(own["pid"]), atol=error)
        alone = gd.pid_test(
            table(data, time), draws=60, **shuffling | {"sample_dim": None}, **QUIET
        )
        np.testing.assert_allclose(test.null.isel(time=time), alone.null, atol=1e-10)
        np.testing.assert_allclose(test.p_uncorrected.isel(time=time), alone.p_value)


def test_every_layout_gives_the_same_draws_and_points_do_not_share_them():
    data, options = epochs(), ROLES | {"target": "stimulus", "draws": 500}
    found = gd.pid_posterior(data, **options)["posterior"]["pid"]
    layouts = [data.transpose("time", "channel", "trial"), data.to_dataset("channel")]
    for other in [*layouts, data.to_dataset(name="eeg").reset_coords()]:
        xr.testing.assert_allclose(gd.pid_posterior(other, **options)["posterior"]["pid"], found)
    joint = found.sum("atom")[0].to_numpy()
    assert abs(np.corrcoef(joint[:, 4], joint[:, 5])[0, 1]) < 4 / np.sqrt(500)


def test_several_dimensions_are_kept_through_a_difference_and_storage(tmp_path):
    data = xr.concat([epochs(), epochs().roll(time=4)], pd.Index(["alpha", "beta"], name="band"))
    found = gd.pid_difference(data, condition="task", target="rating", draws=200, **ROLES)
    atoms = found["posterior"]["pid"]
    assert atoms.dims == ("chain", "draw", "condition", "band", "time", "atom")
    joint = atoms.sum("atom").mean(["chain", "draw", "condition"]) > 0.08
    assert [np.flatnonzero(row).tolist() for row in joint] == [[4, 5, 6, 7], [8, 9, 10, 11]]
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


@pytest.mark.parametrize("options", [{}, {"autocorrelation": "correct"}])
def test_a_warning_comes_once_and_names_a_point(options):
    with pytest.warns(gd.GaussdepWarning) as seen:
        gd.pid_posterior(changed((7, 0, slice(3, 9)), 40), target="rating", **ROLES | options)
    texts = [str(warning.message) for warning in seen]
    assert [warning.filename for warning in seen] == [__file__] * 2
    assert all("'Fz' at time=0." in text for text in texts)
    assert "row 7 lies" in texts[0]
    assert "far from normal" in texts[1]


def test_unequal_covariances_and_drift_are_found_at_their_point():
    data = epochs(trials=400)
    data[:, :2, 10] *= xr.where(data["stimulus"] == "face", 2, 1)
    with pytest.warns(gd.ReliabilityWarning, match="at time=1 clearly differ"):
        gd.pid_posterior(data, target="stimulus", draws=5, **ROLES)
    data[:, :2, 2] += 2 * np.sin(np.arange(400) / 20)[:, None]
    with pytest.warns(gd.ReliabilityWarning, match="autocorrelated in 'Fz' at time=0.2"):
        gd.pid_test(data, target="rating", draws=5, **ROLES, **QUIET)


@pytest.mark.parametrize("target", ["rating", "stimulus"])
def test_many_clean_points_give_no_warning(target):
    found = gd.pid_posterior(epochs(trials=60, times=1500), target=target, draws=2, **ROLES)
    assert found["posterior"].sizes["time"] == 1500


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
