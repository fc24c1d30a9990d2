"""Rows that are not observations, in every function that fits a known graph."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest

import pm_gaussdep as gd

NET = gd.Network([("a", "b"), ("b", "c")])
TRUTH = gd.SEM(NET, [3, 2, 3], [2, 0.5], 0.5)
DATA = TRUTH.simulate([({}, 60)], random_seed=1)[0]


def in_model(data, do=None, **options):
    with pm.Model():
        gd.GaussianNetwork("x", TRUTH, do, observed=data, **options)


def as_pm_data(data, do=None):
    with pm.Model():
        gd.GaussianNetwork("x", TRUTH, do, observed=pm.Data("values", NET.align(data)[0]))


FITS = [
    lambda *given: gd.fit_network(NET, *given),
    lambda *given: gd.network_posterior(NET, *given, draws=2),
    in_model,
    as_pm_data,
]


@pytest.mark.parametrize("fit", FITS)
def test_rows_that_are_not_observations_are_named(fit):
    with pytest.warns(gd.DataWarning, match=r"[Rr]ow 60") as seen:
        fit(pd.concat([DATA, DATA.sum().to_frame(60).T]))
    assert "Row 60 holds the sum of the other rows" in str(seen[0].message)
    with pytest.warns(gd.DataWarning, match="row 7 .* imply for 'c'"):
        fit(DATA.assign(c=DATA["c"].mask(DATA.index == 7, -99)))
    with pytest.raises(gd.DataError, match="not a table of observations"):
        fit(DATA.corr())
    data, do = TRUTH.simulate([({}, 100), ({"b": 0.0}, 60)], random_seed=1)
    fit(data, do)
    do.iloc[130:] = False
    with pytest.raises(gd.DataError, match=r"'b' is exactly 0 in 30 rows.*mark those rows in do"):
        fit(data, do)
    data, do = TRUTH.simulate([({}, 100), ({"b": 8.0}, 30)], random_seed=1)
    with pytest.warns(gd.DataWarning, match="'b' is exactly 8 in 30 rows"):
        fit(data)


def test_an_offset_may_explain_a_row_but_not_a_total():
    far = DATA.assign(c=DATA["c"] + 99 * (DATA.index == 7))
    in_model(far, groups=(DATA.index == 7) * 1, offset=np.zeros((2, 3)))
    in_model(far, offset=np.zeros((60, 3)))
    with pytest.warns(gd.DataWarning, match="row 7"):
        in_model(far, groups=np.arange(60) % 2, offset=np.zeros((2, 3)))
    with pytest.warns(gd.DataWarning, match="sum of the other rows"):
        in_model(pd.concat([DATA, DATA.sum().to_frame(60).T]), offset=np.zeros((61, 3)))


def test_clean_data_with_single_far_knock_outs_are_left_alone():
    design = [({}, 20), ({"a": -50.0}, 1), ({"b": 90.0}, 1)]
    with warnings.catch_warnings(record=True, action="always") as seen:
        for seed in range(200):
            gd.fit_network(NET, *TRUTH.simulate(design, random_seed=seed))
    assert len(seen) <= 2


def test_unused_columns_are_not_converted():
    class Unreadable:
        def __len__(self):
            return len(DATA)

    table = pl.from_pandas(DATA).with_columns(day=pl.lit("mon"), both=pl.struct("a", "b"))
    for data in (table, {**DATA, "day": ["mon"] * 60, "junk": Unreadable()}):
        assert gd.fit_network(NET, data).loglik == gd.fit_network(NET, DATA).loglik
        in_model(data, gd.interventions(data, "day", {}), groups="day", offset=np.zeros((1, 3)))


@pytest.mark.parametrize("groups", [None, np.arange(60) % 3])
def test_a_row_that_only_breaks_a_link_is_named(groups):
    sem = gd.SEM(gd.Network([], nodes="ab", links=[("a", "b")]), 0, 0, 1, correlations=0.995)
    data = sem.simulate([({}, 60)], random_seed=1)[0]
    data.loc[7] = [1.5, -1.5]
    with pytest.warns(gd.DataWarning, match="row 7"):
        gd.fit_network(sem.net, data, groups=groups)
