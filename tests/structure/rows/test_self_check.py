"""The fit's check of itself, cross-validation, and inputs and shifts."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd
from tests.structure.helpers import QUIET, SEM, fit, mean_effects, misfit, quick_fit
from tests.structure.simulators import (
    FAILURES,
    simulate_screen,
)


@pytest.mark.parametrize("failure", ["cycles", "hidden factors", "all three"])
def test_feedback_and_hidden_causes_give_a_warning(failure):
    data, do, _ = simulate_screen(8, 1, **FAILURES[failure])
    with pytest.warns(gd.ReliabilityWarning, match="cannot be trusted.*leave out using='rows'"):
        result = quick_fit(data, do)
    assert result.check()["p_value"].iloc[0] < 1e-3


def test_clean_fits_seldom_warn():
    with warnings.catch_warnings(record=True, action="always") as seen:
        for seed in range(20):
            quick_fit(*simulate_screen(6, seed, cells=10, controls=100)[:2])
    assert len(seen) <= 2  # at a rate of 2%, more has a chance under 1%


def test_a_clean_result_has_no_findings(known):
    assert list(known.check()) == ["kind", "node", "other", "size", "p_value", "remedy"]
    assert known.check().empty


def test_a_result_says_what_it_assumes_and_whether_it_failed(observed):
    assert "assumes that there are no loops" in repr(observed)
    with pytest.warns(gd.ReliabilityWarning):
        failed = quick_fit(*simulate_screen(6, 1, **FAILURES["all three"])[:2])
    for result in (observed, failed):
        titles = gd.plot_network(result).get_title(), gd.plot_edge_probabilities(result).get_title()
        for text in (repr(result), *titles):
            assert ("failed its check" in text) == (result is failed)


def test_cross_validation_beats_the_guesses_and_matches_a_refit():
    design = [({}, 200), *(({node: 0.0}, 30) for node in "abc")]
    data, do = SEM.simulate(design, 0)
    table = quick_fit(data, do).cross_validate(ci_prob=0.9, **QUIET)
    assert list(table.index) == ["a=0", "b=0", "c=0", "all"]
    seen = data[do["b"]].mean().drop("b")
    refit = fit(data[~do["b"]], do[~do["b"]]).predict({"b": 0.0}, random_seed=0)["mean"]
    others = pd.DataFrame([data[do[node]].mean().drop(node) for node in "ac"]).mean()
    for column, guess in (
        ("rmse", refit),
        ("no_change", data[:200].mean()),
        ("mean_response", others),
    ):
        error = np.sqrt(((seen - guess) ** 2).mean())
        assert table.loc["b=0", column] == pytest.approx(
            error, abs=0.05 if column == "rmse" else 1e-9
        )
    assert table.loc["all", "rmse"] < table.loc["all", "no_change"] / 3


def test_cross_validated_intervals_cover():
    data, do, _ = simulate_screen(7, 0, cells=20)
    table = quick_fit(data, do).cross_validate(ci_prob=0.9, **QUIET)
    assert table.loc["all", "coverage"] > 0.9 - 3 * np.sqrt(0.09 / 42)


def test_cross_validation_needs_a_condition(observed):
    with pytest.raises(gd.DataError, match="no condition to leave out"):
        observed.cross_validate()


NET = gd.Network([("a", "b"), ("b", "c"), ("drug", "b")], inputs=["drug"])
DOSED = gd.SEM(NET, [2, 1, 0], [0.8, -0.7, 2.0], 0.5)
DATA = DOSED.simulate([({}, 300), ({"drug": 1.0}, 100), ({"drug": 2.0}, 100)], 0)[0]


@pytest.fixture(scope="module")
def dosed():
    return fit(DATA, inputs=["drug"])


def test_an_input_finds_its_target_and_orients_the_edges(dosed, tmp_path):
    assert (dosed.nodes, dosed.inputs) == (("a", "b", "c"), ("drug",))
    assert dosed.edge_probability.shape == mean_effects(dosed, "total").shape == (4, 3)
    assert set(dosed.to_networkx().edges) == set(NET.edges)
    assert dosed.effects().loc[("drug", "b"), "mean"] == pytest.approx(2, abs=0.1)
    assert gd.plot_network(dosed).texts
    assert "drug" in [
        label.get_text() for label in gd.plot_edge_probabilities(dosed).get_yticklabels()
    ]
    dosed.idata.to_netcdf(tmp_path / "dosed.nc")
    again = gd.StructurePosterior(xr.load_datatree(tmp_path / "dosed.nc"), nodes=dosed.nodes)
    pd.testing.assert_frame_equal(again.edge_probability, dosed.edge_probability)
    assert again.check().empty
    table = again.cross_validate(**QUIET)
    assert list(table.index) == ["drug=1", "drug=2", "all"]
    assert table.loc["all", "rmse"] < 0.2


def test_predictions_take_inputs_and_shifts(dosed):
    found = dosed.predict({"high": {"drug": 3.0}}, shifts={"low a": {"a": -2.0}}, random_seed=0)
    np.testing.assert_allclose(found.loc["high", "mean"], DOSED.mean({"drug": 3.0}), atol=0.15)
    lowered = gd.SEM(NET, [0, 1, 0], DOSED.weights, 0.5)
    np.testing.assert_allclose(found.loc["low a", "mean"], lowered.mean(), atol=0.2)
    both = dosed.predict({"drug": 3.0}, shifts={"a": -2.0}, random_seed=0)["mean"]
    np.testing.assert_allclose(both, lowered.mean({"drug": 3.0}), atol=0.25)


def test_a_knock_down_is_worth_as_much_as_a_knock_out(observed):
    candidates = {"out": [({"b": 0.0}, 20)], "down": [({}, 20, {"b": -6.0})], "none": [({}, 20)]}
    gains = observed.rank_designs(candidates, simulations=100, **QUIET)["mean"]
    np.testing.assert_allclose(gains[["out", "down"]], np.log2(3), atol=0.3)
    assert gains["none"] < 0.1


def test_a_dose_that_was_barely_tried_is_worth_trying():
    data = DOSED.simulate([({}, 200), ({"drug": 0.1}, 2)], 0)[0]
    candidates = {"dose": [({"drug": 2.0}, 20)], "none": [({}, 20)]}
    gains = fit(data, inputs="drug").rank_designs(candidates, simulations=50, **QUIET)["mean"]
    assert gains["dose"] > gains["none"] + 0.5


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"inputs": ["Drug"]}, "letter case"),
        (DATA.assign(drug=1.0), {"inputs": "drug"}, "'drug' is constant"),
        (DATA.assign(drug=DATA["drug"].replace(0, np.nan)), {"inputs": "drug"}, "fill in 0"),
        (DATA, {"inputs": "drug", "nodes": ["a", "drug"]}, "listed twice"),
        (DATA, {"inputs": "drug", "required": [("a", "drug")]}, "ends at an input"),
        (DATA, {"inputs": DATA[["drug"]]}, "'drug' is listed twice"),
    ],
)
def test_bad_inputs_are_refused(data, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        quick_fit(data, **options)


def test_bad_shifts_are_refused(dosed):
    for do, shifts in (({"a": 0.0}, {"a": 1.0}), (None, {"drug": 1.0})):
        with pytest.raises(gd.ModelError, match="cannot be shifted"):
            dosed.predict(do, shifts=shifts)
    with pytest.raises(gd.ModelError, match="lists of one length"):
        dosed.predict([{}, {}], shifts=[{"a": 1.0}])


@pytest.mark.parametrize("name", ["exact", "mcmc", "activity"])
def test_results_of_the_first_release_check_themselves(name):
    path = Path(__file__).parents[2] / f"release/format_1/structure_{name}.nc"
    result = gd.StructurePosterior(xr.load_datatree(path))
    assert "chains" not in set(result.check()["kind"])
    if name == "activity":
        with pytest.raises(gd.ModelError, match="learn the graph again"):
            result.cross_validate(**QUIET)
    else:
        assert np.isfinite(result.cross_validate(**QUIET).drop(columns="additive")).all(axis=None)


def test_a_knock_down_is_left_out_and_held_at_its_own_values():
    lowered = gd.SEM(SEM.net, SEM.intercepts - [0, 3, 0, 0], SEM.weights, SEM.sigma)
    runs = [SEM.simulate([({}, 200), ({"a": 0.0}, 30)], 0), lowered.simulate([({}, 30)], 1)]
    data, do = (pd.concat(parts, ignore_index=True) for parts in zip(*runs, strict=True))
    result = quick_fit(data, do, shifts=pd.DataFrame({"b": data.index >= 230}))
    row = result.cross_validate(**QUIET).loc["b shifted"]
    assert row["rmse"] < 0.3 < 0.6 < row["no_change"]


@misfit
@pytest.mark.parametrize("rows", [3, 5, 30])
@pytest.mark.parametrize(
    "case", ["always set", "always shifted", "own groups", "binary", "one node"]
)
def test_the_checks_survive_thin_designs(case, rows):
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((rows, 3)), columns=list("abc"))
    pairs, everywhere = np.arange(rows) // 2, pd.DataFrame({"a": [True] * rows})
    options = {
        "always set": {"do": everywhere, "groups": pairs, "group_variance": 1.0},
        "always shifted": {"shifts": everywhere.mul(pairs + 1, axis=0)},
        "own groups": {"groups": np.arange(rows), "group_variance": 4.0},
        "binary": {"inputs": "c"},
        "one node": {"inputs": ["b", "c"]},
    }[case]
    if case == "binary":
        data["c"] = np.arange(rows) == 0
    result = quick_fit(data, **options)
    assert np.isfinite(result.check()["size"]).all()
    if rows == 5 and case in ("always shifted", "binary"):
        assert np.isfinite(result.cross_validate(**QUIET).drop(columns="additive")).all(axis=None)
