"""The default model as a user meets it, against simulations whose truth is known."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd
from tests.structure.helpers import QUIET
from tests.structure.simulators import FAILURES, simulate_screen

learn = partial(gd.sample_structure, draws=100, chains=2, tune=60, **QUIET)
EDGES = [("a", "b"), ("b", "c"), ("c", "b"), ("drug", "d")]
NET = gd.Network(EDGES, nodes=[*"abcde"], feedback=True, inputs="drug", links=[("d", "e")])
SEM = gd.SEM(NET, 2.0, [0.8, 0.7, -0.6, 1.5], 1.0, correlations=0.7)
DESIGN = [({}, 400), ({"drug": 1.0}, 100), *(({node: -2.0}, 60) for node in "abce")]


def sure(table):
    return set(table.stack().loc[lambda chances: chances > 0.9].index)


@pytest.fixture(scope="module")
def result():
    return learn(*SEM.simulate(DESIGN, random_seed=0), inputs="drug", using="mixed")


def test_a_loop_a_link_and_an_input_are_found(result):
    assert sure(result.edge_probability) == set(EDGES)
    assert result.link_probability.loc["d", "e"] > 0.5
    table = result.effects().loc[EDGES]
    assert (abs(table["mean"] - SEM.weights) < 3.5 * table["sd"]).all()
    correlation = result.idata["posterior"]["correlation"].sel(parent="d", child="e")
    correlation = correlation.where(correlation != 0)
    assert abs(correlation.mean() - 0.7) < 3.5 * correlation.std()
    assert result.check().empty
    assert "d -- e" in repr(result)
    legend = [text.get_text() for text in gd.plot_network(result).get_legend().get_texts()]
    assert {"link (hidden cause)", "in a loop"} < set(legend)


def test_the_summary_graph_is_a_network(result):
    net = gd.Network(result.to_networkx())
    assert (set(net.edges), net.links, net.inputs) == (set(EDGES), NET.links, NET.inputs)


def test_predictions_are_those_of_the_equilibrium_also_after_saving(result, tmp_path):
    result.idata.to_netcdf(tmp_path / "saved.nc")
    again = gd.StructurePosterior(xr.load_datatree(tmp_path / "saved.nc"))
    condition = {"c": 4.0, "drug": 2.0}
    table = again.predict(condition, ci_prob=0.9, random_seed=0)
    pd.testing.assert_frame_equal(table, result.predict(condition, ci_prob=0.9, random_seed=0))
    assert (abs(table["mean"] - SEM.mean(condition)) <= 3.5 * table["sd"]).all()
    width = 2 * 1.645 * np.sqrt(np.diag(SEM.cov(condition)))
    np.testing.assert_allclose(table["pi_upper"] - table["pi_lower"], width, rtol=0.3)
    total = again.cross_validate(ci_prob=0.9, **QUIET).drop(["drug=1", "all"])
    assert total["rmse"].mean() < total["no_change"].mean()


def test_observations_show_what_is_joined_and_which_experiment_would_decide():
    sem = gd.SEM(gd.Network([("a", "b")], nodes=[*"abc"]), 0, 1, 1)
    result = learn(sem.simulate([({}, 300)], random_seed=0)[0])
    assert sure(result.adjacency_probability) == {("a", "b"), ("b", "a")}
    assert not sure(result.edge_probability) | sure(result.link_probability)
    [row] = result.undecided_edges().itertuples()
    assert min(row.forward, row.backward, row.link) > 0.1
    assert row.reason.startswith("needs a perturbation of")
    gains = result.rank_designs({node: [({node: -3.0}, 30)] for node in "abc"}, **QUIET)["mean"]
    assert gains[["a", "b"]].min() > gains["c"]


@pytest.mark.parametrize("shift", [False, True])
def test_a_third_targeted_with_every_failure(shift):
    data, marks, weights = simulate_screen(
        9, 1, targeted=1 / 3, shift=shift, **FAILURES["all three"]
    )
    chances = learn(data, **{"shifts" if shift else "do": marks}).edge_probability.to_numpy()
    assert (weights[chances > 0.9] != 0).all()
    assert chances[weights != 0].mean() > 5 * chances[weights == 0].mean()


@pytest.mark.parametrize("crossed", [False, True])
def test_batches_make_no_edges(crossed):
    rng, target = np.random.default_rng(0), np.repeat([-1, 0, 1], 120)
    batch = np.arange(360) % 4 if crossed else np.arange(360) // 60
    do = target[:, None] == np.arange(5)
    data = np.where(do, -4, rng.standard_normal((360, 5)) + 2 * rng.standard_normal((6, 5))[batch])
    assert learn(data, do, batch).edge_probability.max(axis=None) < 0.5


@pytest.mark.parametrize("readings", [None, gd.Readings(lower={"b": 0.0}), gd.Readings("b", 3)])
def test_missing_cells_limits_and_counts_do_not_weaken_a_weight(readings):
    sem = gd.SEM(gd.Network([("a", "b")]), 0, 0.8, 0.7)
    data, do = sem.simulate([({}, 300), ({"a": 1.0}, 100)], random_seed=0, readings=readings)
    if readings is None:
        data["a"] = data["a"].mask((data["b"] > 0.5) & ~do["a"])
    row = learn(data, do, readings=readings, using="mixed", chains=1).effects().loc["a", "b"]
    assert row["probability"] > 0.9
    assert abs(row["mean"] - 0.8) < min(3.5 * row["sd"], 0.2)


def test_constraints_and_units_are_kept():
    data, do = SEM.simulate(DESIGN, random_seed=0)
    data, options = (
        data.assign(b=1e6 * data["b"] + 1e9),
        {"using": "mixed", "inputs": "drug", "draws": 20, "tune": 20},
    )
    result = learn(
        data, do, required=[("e", "a")], forbidden=[("a", "c")], max_parents=2, **options
    )
    assert result.edge_probability.loc["e", "a"] == 1
    assert result.edge_probability.loc["a", "c"] == 0
    assert result.idata["posterior"]["edge"].sum("parent").max() == 2
    assert result.effects().loc[("a", "b"), "mean"] == pytest.approx(0.8e6, rel=0.3)


def test_a_curve_fails_the_check():
    a, noise = np.random.default_rng(0).standard_normal((2, 300))
    with pytest.warns(gd.ReliabilityWarning, match="not linear"):
        learn({"a": a, "b": a**2 + noise}, draws=20, tune=20)


@pytest.mark.parametrize(
    ("design", "using"),
    [
        ({"targeted": 0}, "mixed"),
        ({"targeted": 0.5}, "mixed"),
        ({"targeted": 1}, "responses"),
        ({"targeted": 1, "controls": 0}, "mixed"),
        ({"targeted": 0.5, "cells": 1, "controls": 3}, "responses"),
        ({"targeted": 0.5, "cells": 1}, "mixed"),
    ],
)
def test_the_design_chooses_the_model(design, using):
    assert learn(*simulate_screen(6, 0, **design)[:2], draws=4, tune=2).using == using
