"""What a result stores, and what comes back."""

import pickle
import warnings
from itertools import combinations

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd
from tests.structure.helpers import (
    QUIET,
    SEM,
    quick_fit,
    small_experiment,
)


@pytest.mark.filterwarnings("ignore:.*(Zarr|zarr)")
@pytest.mark.parametrize("form", ["netcdf", "zarr", "pickle"])
def test_a_saved_result_gives_the_same_answers(genes, tmp_path, form):
    if form == "pickle":
        again = pickle.loads(pickle.dumps(genes))
    else:
        getattr(genes.idata, f"to_{form}")(tmp_path / "saved")
        engine = {"netcdf": "h5netcdf"}.get(form, form)
        again = gd.StructurePosterior(xr.load_datatree(tmp_path / "saved", engine=engine))
    assert again.nodes == genes.nodes
    assert repr(again) == repr(genes)
    for answer in (
        lambda result: result.effects("total"),
        lambda result: result.predict({"G0": 0.0, "G1": 0.0}, random_seed=0),
        lambda result: result.rank_designs([[({"G0": 0.0}, 1)]], simulations=10, **QUIET),
    ):
        pd.testing.assert_frame_equal(answer(again), answer(genes))


def test_arviz_reads_the_draws(known):
    summary = az.summary(known.idata, var_names=["sigma"], round_to="none")
    np.testing.assert_allclose(summary["mean"], SEM.sigma, rtol=0.05)


@pytest.fixture(scope="module", params=["rows", "responses", "mixed"])
def dosed(request):
    data, do = SEM.simulate([({}, 100), *(({node: 0.0}, 20) for node in "abc")], 0)
    data["dose"] = np.arange(len(data)) % 2
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):  # few draws
        return quick_fit(data, do, inputs="dose", using=request.param, tune=20)


@pytest.mark.parametrize(
    "selection",
    [
        {"node": [*"badc", "dose"]},
        {"parent": [*"badc", "dose"]},
        {"child": [*"badc", "dose"], "parent": [*"badc", "dose"]},
        dict.fromkeys(["node", "parent", "child"], ("dose", *"abcd")),
        {"node": [*"abc", "dose"]},
    ],
)
def test_rearranged_nodes_are_refused(dosed, selection):
    moved = dosed.idata.sel({dim: list(labels) for dim, labels in selection.items()})
    with pytest.raises(gd.DataError, match="reordered or cut"):
        gd.StructurePosterior(moved)


def test_axes_are_read_by_their_names_and_draws_may_be_selected(dosed):
    turned = gd.StructurePosterior(dosed.idata.map_over_datasets(lambda group: group.transpose()))
    pd.testing.assert_frame_equal(turned.effects("total"), dosed.effects("total"))
    pd.testing.assert_frame_equal(*(r.predict({"a": 1.0}, random_seed=0) for r in (turned, dosed)))
    assert len(gd.StructurePosterior(dosed.idata.isel(draw=slice(4))).graphs()) == 4


def test_arviz_finds_no_pointwise_likelihood(dosed):
    with pytest.raises(TypeError, match="log likelihood not found"):
        az.loo(dosed.idata)


def test_settings_that_are_newer_than_a_stored_result_take_their_defaults():
    result = quick_fit(*small_experiment(4), refinements=False)
    old = result.idata.copy()
    old["posterior"].attrs = {"method": result.method}
    again = gd.StructurePosterior(old)
    pd.testing.assert_series_equal(again.hyperparameters, result.hyperparameters)
    pd.testing.assert_frame_equal(*(r.predict({"G0": 0.0}, random_seed=0) for r in (again, result)))
    complete = list(combinations(result.nodes, 2))
    assert again.log_score(complete) == result.log_score(complete) > -np.inf
    assert again.diagnostics[["r_hat", "ess"]].isna().all()
    assert repr(again) == repr(result)


def test_a_result_that_lost_all_its_attributes_does_not_become_the_plain_model(genes):
    stripped = genes.idata.copy()
    stripped["posterior"].attrs = {}
    with pytest.raises(gd.DataError, match="lost its attributes"):
        gd.StructurePosterior(stripped).predict({"G0": 0.0})
