"""Every DataTree survives netCDF and Zarr, and can be used in a new process."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from tests.entry_points import QUIET, experiment, sample

LABELS = ("größe / mm", 2, "体重", "line")
DATA = sample().set_axis(list(LABELS), axis=1)
ROLES = {"sources": LABELS[:2], "target": LABELS[2]}
CANDIDATES = {"2 → 0": [({2: 0.0}, 10)], "more": [({}, 10)]}

pytestmark = [
    pytest.mark.xdist_group("saving"),
    # Zarr says of xarray's defaults that its specification does not yet cover them.
    pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]


def everything_in_one_model():
    net, data, do = experiment(DATA, *LABELS)
    statistics = gd.Statistics(data, [(2, "line")])
    with (
        pm.Model(coords=net.coords | statistics.coords),
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        priors = pm.Normal("m", dims="node"), pm.Normal("w", dims="edge")
        sem = gd.SEM(net, *priors, pm.HalfNormal("sigma", 100, dims="node"))
        gd.GaussianNetwork("x", sem, do=do, observed=data)
        gd.PID("pid", sem, **ROLES)
        gd.DesignScore("score", sem, CANDIDATES, gd.design_of(data, do))
        gd.MinInfo("table", pm.Normal("theta", 0, 0.01, dims="term"), statistics, observed=data)
        transition = pm.Dirichlet("transition", np.ones((2, 2)))
        gd.MarkovSequence("lines", transition, observed=data["line"])
        gd.SequenceInformation("memory", transition)
        nuts = {"max_treedepth": 2, "early_max_treedepth": 2}
        idata = pm.sample(
            4, tune=30, chains=1, nuts=nuts, compute_convergence_checks=False, **QUIET
        )
        pm.compute_log_likelihood(idata, var_names=["x", "lines"], progressbar=False)
        return pm.sample_posterior_predictive(idata, extend_inferencedata=True, **QUIET)


MAKERS = {
    "model": everything_in_one_model,
    "network_posterior": lambda: gd.network_posterior(*experiment(DATA, *LABELS), draws=5),
    "sample_structure": lambda: (
        gd.sample_structure(
            DATA, experiment(DATA, *LABELS)[2], "line", draws=5, tune=2, **QUIET
        ).idata
    ),
    "pid_posterior": lambda: gd.pid_posterior(
        DATA, measure=["idep", "mmi"], draws=50, **ROLES, random_seed=1
    ),
    "information_posterior": lambda: gd.information_posterior(DATA, *LABELS[:2], draws=50),
    "pid_difference": lambda: gd.pid_difference(
        pd.concat([DATA, DATA], ignore_index=True),
        condition="line",
        draws=50,
        autocorrelation="ignore",
        **ROLES,
        random_seed=1,
    ),
}


@pytest.fixture(scope="module")
def trees():
    return {name: make() for name, make in MAKERS.items()}


@pytest.mark.parametrize("engine", ["h5netcdf", "zarr"])
@pytest.mark.parametrize("name", MAKERS)
def test_round_trip(trees, name, engine, tmp_path):
    tree, path = trees[name], tmp_path / "result"
    tree.to_zarr(path) if engine == "zarr" else tree.to_netcdf(path, engine=engine)
    with xr.open_datatree(path, engine=engine) as loaded:
        xr.testing.assert_equal(loaded.load(), tree)
        for group in tree.children:
            assert set(loaded[group].attrs) == set(tree[group].attrs)


def test_a_new_process_computes_from_the_file(trees, tmp_path):
    trees["model"].to_netcdf(tmp_path / "fit.nc")
    trees["sample_structure"].to_netcdf(tmp_path / "graphs.nc")
    net, data, do = experiment(DATA, *LABELS)
    script = f"""
import numpy as np, xarray as xr, pm_gaussdep as gd
sem = gd.SEM.from_posterior(gd.Network({net.edges}), xr.open_datatree("fit.nc"))
graphs = gd.StructurePosterior(xr.open_datatree("graphs.nc"), nodes={net.nodes})
np.savez(
    "answers",
    pid=gd.pid(sem, **{ROLES}),
    score=gd.score_designs(sem, {CANDIDATES}, {gd.design_of(data, do)}),
    mean=sem.mean({{2: 0.0}}),
    predicted=graphs.predict({{2: 0.0}}, ci_prob=0.9, random_seed=1),
)
"""
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script], cwd=tmp_path, check=True
    )
    with np.load(tmp_path / "answers.npz") as found:
        assert_allclose(found["pid"], trees["model"].posterior["pid"], atol=1e-10)
        assert_allclose(found["score"], trees["model"].posterior["score"])
        assert_allclose(found["mean"], gd.SEM.from_posterior(net, trees["model"]).mean({2: 0.0}))
        graphs = gd.StructurePosterior(trees["sample_structure"], nodes=net.nodes)
        assert_allclose(found["predicted"], graphs.predict({2: 0.0}, ci_prob=0.9, random_seed=1))


ODD = {
    "intervals": (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
    "time zone": (
        pd.date_range("2020-01-01 01:00", periods=2, tz="Europe/Paris"),
        pd.date_range("2020-01-01", periods=2),
    ),
    "categories": (pd.CategoricalIndex(["late", "early"]), ["late", "early"]),
    "tuples": (pd.Index([(1, "a"), (2, "b")], tupleize_cols=False), ["(1, 'a')", "(2, 'b')"]),
    "mixed": (pd.Index([1, "a/b"]), ["1", "a/b"]),
    "booleans": (pd.Index([True, False]), [True, False]),
    "nullable": (pd.Index([4, 5], dtype="Int64"), [4, 5]),
}
TRIALS = {"sources": ("a", "b"), "target": "y", "sample_dim": "trial", "random_seed": 1}


def reopened(result, path):
    """Pass a result through netCDF and then Zarr."""
    load = xr.load_datatree if isinstance(result, xr.DataTree) else xr.load_dataarray
    result.to_netcdf(path / "result.nc")
    result.to_zarr(path / "result.zarr", mode="w")
    xr.testing.assert_equal(load(path / "result.zarr", engine="zarr"), result)
    xr.testing.assert_equal(loaded := load(path / "result.nc"), result)
    return loaded


def test_coordinates_of_any_kind_and_name_are_saved(tmp_path):
    coords = {name: ("t/s", index) for name, (index, _) in ODD.items()}
    coords["t/s"] = ("t/s", [0.1, 0.2], {"units": "s", "filter": None})
    values = np.random.default_rng(0).normal(size=(60, 3, 2))
    data = xr.DataArray(values, coords | {"channel": list("aby")}, ("trial", "channel", "t/s"))
    weights = data.isel(trial=0, channel=0, drop=True).expand_dims("edge")
    sem = gd.SEM(gd.Network([("a", "b")], "x/y", nodes="y"), 0, weights, 1)
    covariances = xr.DataArray([np.eye(3)] * 2, coords, ("t/s", "one", "other"))
    for result in (
        gd.pid_posterior(data, draws=20, **TRIALS),
        gd.pid_test(data, cluster="t/s", draws=19, progressbar=False, **TRIALS).p_value,
        gd.pid(covariances, sources=(0, 1), target=2),
        gd.total_correlation(covariances),
        sem.mean(),
    ):
        loaded = reopened(result, tmp_path)
        loaded = loaded["posterior"] if isinstance(loaded, xr.DataTree) else loaded
        assert loaded["t_s"].attrs == {"units": "s"}
        for name, (_, stored) in ODD.items():
            assert list(loaded[name.replace(" ", "_")].to_index()) == list(stored)


@pytest.mark.parametrize("kind", ["intervals", "time zone", "stacked"])
def test_a_reopened_recording_is_drawn_along_any_coordinate(kind, tmp_path):
    values, dims = np.random.default_rng(0).normal(size=(60, 3, 2)), ("trial", "channel", "time")
    data = xr.DataArray(values, {"channel": list("aby"), "time": ODD.get(kind, [[1, 2]])[0]}, dims)
    if kind == "stacked":
        data = data.rename(time="step").expand_dims(band=["low"]).stack(time=("band", "step"))
    idata = gd.pid_posterior(data, draws=20, **TRIALS)
    line = gd.plot_pid(reopened(idata, tmp_path), ax=Figure().subplots()).lines[0]
    assert_allclose(line.get_ydata(), idata.posterior["pid"][0, ..., 0].median("draw"))


def test_names_and_levels_of_any_kind_are_saved(tmp_path):
    net = gd.Network([LABELS[:2]], name="mg/L")
    draws = reopened(gd.network_posterior(net, DATA, draws=2), tmp_path)
    assert_allclose(gd.SEM.from_posterior(net, draws).weights, draws.posterior["w"])
    levels = pd.DataFrame({name: index for name, (index, _) in ODD.items() if name != "mixed"})
    reopened(gd.JointTable(levels.value_counts(sort=False)).probabilities, tmp_path)
