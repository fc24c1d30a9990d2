"""Stored draws mean the same beside a table that is read again, or are refused."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_gaussdep as gd

RNG = np.random.default_rng(0)
SEX = pd.Categorical(RNG.choice(["male", "female"], 30, p=[0.3, 0.7]), ["male", "female"])
DATA = pd.DataFrame({"mass": RNG.normal(size=30) + (SEX == "male"), "sex": SEX})
FROM_CSV = pd.read_csv(io.StringIO(DATA.to_csv(index=False)))
NEW = {"mass": [-1.0, 1.0]}


def build(table):
    return gd.Statistics(table, [("mass", "sex")], reference={"sex": "female"})


def draws(observed, levels=True):
    """Without ``levels``, they are as the first releases stored them."""
    statistics = build(DATA)
    with pm.Model(coords=statistics.coords), pytensor.config.change_flags(mode="FAST_COMPILE"):
        gd.MinInfo("table", pm.Normal("theta", 1, 0.1, dims="term"), statistics, observed=observed)
        idata = pm.sample_prior_predictive(3, var_names=["theta"], random_seed=1)
    stored = idata["observed_data"].to_dataset()
    assert list(stored["table_column"]) == ["mass", 'sex["male", "female"]']
    stored = stored if levels else stored.assign_coords(table_column=["mass", "sex"])
    return xr.DataTree.from_dict({"posterior": idata["prior"], "observed_data": stored})


def chance(table, idata, **options):
    return gd.MinInfoModel.from_posterior(build(table), idata, **options).predict(NEW, "sex")[
        "male"
    ]


def right(observed, idata):
    return chance(observed, idata.posterior.to_dataset())


@pytest.mark.parametrize("columns", [["mass", "sex"], ["sex", "mass"]])
@pytest.mark.parametrize(("rows", "levels"), [(30, True), (20, True), (30, False)])
def test_predictions_are_the_same_beside_a_csv_file(rows, levels, columns):
    idata = draws(DATA[:rows], levels)
    assert_allclose(chance(FROM_CSV[columns], idata), right(DATA[:rows], idata))


def test_another_table_whose_levels_were_not_stored_must_be_given():
    idata = draws(DATA[:20], levels=False)
    with pytest.raises(gd.DataError, match="with data="):
        chance(FROM_CSV, idata)
    assert_allclose(chance(FROM_CSV, idata, data=FROM_CSV[:20]), right(DATA[:20], idata))


@pytest.mark.parametrize("levels", [True, False])
def test_a_theta_without_labels_needs_the_old_order(levels):
    idata = draws(DATA, levels)
    theta = idata.posterior["theta"].drop_vars("term")
    assert_allclose(chance(DATA, idata, theta=theta), right(DATA, idata))
    with pytest.raises(gd.DataError, match="θ has no labels"):
        chance(FROM_CSV, idata, theta=theta)


def test_a_stored_table_with_other_levels_is_refused():
    stored = draws(DATA)["observed_data"]["table"]
    with pytest.raises(gd.ModelError, match="no entry for 'male'"):
        build(FROM_CSV.replace("male", "boy")).decode(stored)


def test_a_level_may_be_a_tuple():
    data = DATA.assign(sex=[(sex, 1) for sex in SEX])
    statistics = gd.Statistics(data, [("mass", "sex")])
    pd.testing.assert_frame_equal(statistics.decode(statistics.encode()), data)
