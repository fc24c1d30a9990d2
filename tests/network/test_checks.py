"""`check_network`: silence on the model's own data, and the right finding for each fault."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pm_gaussdep as gd
from tests.network.faults import FAULTS, GENERAL, NET, false_alarms, faulty_data, general

TRUTH = gd.SEM(NET, 0, 0.7, 1)


def check(net, data, do=None, groups=None):
    with warnings.catch_warnings(action="ignore", category=gd.DataWarning):
        fit = gd.fit_network(net, data, do, readings=gd.Readings())
    return gd.check_network(fit, data, do, groups)


def first(table):
    return tuple(table.iloc[0][["kind", "node", "other"]])


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_comes_first(name):
    kind, nodes = FAULTS[name]
    table = check(NET, *faulty_data(kind, 1000, 0))
    assert first(table)[0] == kind
    assert first(table)[1] in nodes
    assert table["p_value"].is_monotonic_increasing
    assert len(table) == 1 or kind in ("shared factor", "heavy tails")


@pytest.mark.filterwarnings("ignore::pm_gaussdep.DataWarning")
@pytest.mark.parametrize(
    "name",
    ["5 nodes, 20 rows, fitted", "The same, true parameters", "All four features, true parameters"],
)
def test_the_models_own_data_seldom_give_a_finding(name):
    rate = float(false_alarms(name, range(40))["Any finding"].rstrip("%"))
    assert rate <= 7.5  # at a rate of 2%, more than 3 of 40 has a chance under 1%


def test_a_missing_edge_has_the_partial_correlation_and_its_p_value():
    data, do = faulty_data("dependence", 400, 1)
    [row] = check(NET, data, do).itertuples()
    left = [
        data[node] - np.polyval(np.polyfit(data["c"], data[node], 1), data["c"]) for node in "ae"
    ]
    r = np.corrcoef(left)[0, 1]
    assert (row.node, row.other, row.size) == ("e", "a", pytest.approx(r))
    single = 2 * stats.t.sf(r * np.sqrt(397 / (1 - r**2)), 397)
    assert row.p_value == pytest.approx(single * 18 * 6 * 10, rel=1e-6)
    assert "Add the edge ('a', 'e')" in row.remedy
    assert check(gd.Network([*NET.edges, ("a", "e")]), data, do).empty


def test_an_off_target_effect_has_its_size_and_both_remedies_work():
    data, do = faulty_data("off target", 4000, 0)
    table = check(NET, data, do)
    assert first(table) == ("off target", "f", "c")
    assert table["size"].iloc[0] == pytest.approx(1, abs=0.15)
    dosed = gd.Network([*NET.edges, ("drug", "f")], inputs=["drug"])
    sem = gd.SEM(dosed, 0, [0.7] * 5 + [1.0], 1)
    assert gd.check_network(sem, data.assign(drug=do["c"]), do).empty
    assert gd.check_network(TRUTH, data, do, groups=do["c"]).empty


def test_a_fit_has_no_offsets_so_its_groups_may_differ():
    data, do = faulty_data("none", 400, 0)
    data["plate"] = np.tile(["p1", "p2", "p3", "p4"], 100)
    data["f"] += 2.0 * (data["plate"] == "p3")
    table = check(NET, data, do, "plate")
    assert first(table) == ("off target", "f", "p3")
    assert "groups=" in table["remedy"].iloc[0]


def test_wrong_numbers_are_told_from_a_wrong_graph():
    data, do = faulty_data("none", 400, 1)
    table = gd.check_network(gd.SEM(NET, 0, [0.7, 0.7, 0.2, 0.7, 0.7], 1), data, do)
    assert table[["kind", "node"]].to_numpy().tolist() == [["parameters", "d"]]


@pytest.mark.parametrize("left_out", [("c", "a"), ("drug", "d"), ("d", "f")])
@pytest.mark.parametrize("options", [{}, {"missing": 0.1, "batches": 4}])
def test_an_edge_missing_from_a_general_network_is_found(left_out, options):
    truth, data, do, groups = general(1, **options)
    weights = truth.weights * [edge != left_out for edge in GENERAL.edges]
    sem = gd.SEM(GENERAL, truth.intercepts, weights, 1.0, measurement_sigma=0.4)
    assert gd.check_network(truth, data, do, groups).empty
    assert left_out[1] in set(gd.check_network(sem, data, do, groups)["node"][:3])


def test_feedback_is_named_as_a_remedy():
    loop = gd.Network([("a", "b"), ("b", "c"), ("c", "a")], feedback=True)
    data, do = gd.SEM(loop, 0, 0.7, 1).simulate(
        [({}, 500), ({"c": np.linspace(-3, 3, 200)}, 200)], 0
    )
    assert "feedback=True" in " ".join(check(gd.Network(loop.edges[:2]), data, do)["remedy"])


def test_draws_whose_hidden_cause_has_both_signs_fit():
    truth, data, do, _ = general(2)
    hidden = np.array([parent == "load" for parent, _ in GENERAL.edges])
    weights = truth.weights * np.where(hidden, [[1], [-1]], 1)
    assert gd.check_network(
        gd.SEM(GENERAL, truth.intercepts, weights, 1.0, measurement_sigma=0.4), data, do
    ).empty
    averaged = gd.SEM(GENERAL, truth.intercepts, weights.mean(axis=0), 1.0, measurement_sigma=0.4)
    assert len(gd.check_network(averaged, data, do))


def test_the_general_route_agrees_with_the_plain_one():
    data, do = faulty_data("curvature", 1000, 0)
    faint = gd.SEM(NET, 0, 0.7, 1, measurement_sigma=1e-6)
    plain, noisy = (gd.check_network(sem, data, do).iloc[0] for sem in (TRUTH, faint))
    assert (noisy["kind"], noisy["size"]) == (plain["kind"], pytest.approx(plain["size"], rel=1e-4))


@settings(max_examples=5)
@given(seed=st.integers(0, 10_000))
def test_units_origins_and_containers_change_nothing(seed):
    rng, (data, do) = np.random.default_rng(seed), faulty_data("off target", 400, seed)
    moved = (data + rng.uniform(-1e3, 1e3, 6)) * 10 ** rng.uniform(-6, 6, 6)
    found, expected = check(NET, pl.from_pandas(moved.iloc[:, ::-1]), do), check(NET, data, do)
    pd.testing.assert_frame_equal(found.iloc[:, :5], expected.iloc[:, :5], rtol=1e-4)


def test_sorted_rows_give_nothing():
    data, _ = TRUTH.simulate([({}, 300)], 0)
    assert check(NET, data.sort_values("e")).empty
    assert gd.check_network(gd.SEM(gd.Network([], nodes=["a"]), 0, [], 1), data).empty


def test_bad_models_are_refused():
    data, do = faulty_data("none", 40, 0)
    for model in (NET, gd.SEM(NET, 0, pt.vector(shape=(5,)), 1)):
        with pytest.raises(gd.ModelError, match="from_posterior"):
            gd.check_network(model, data, do)
    runaway = gd.SEM(gd.Network([("a", "b"), ("b", "a")], feedback=True), 0, 2.0, 1)
    with pytest.raises(gd.ModelError, match="no equilibrium"):
        gd.check_network(runaway, data)


def test_the_plot_keeps_labels_as_text():
    label = "cost_$_per_$"
    data, do = (part.rename(columns={"a": label}) for part in faulty_data("shared factor", 1000, 0))
    table = check(gd.Network([], nodes=list(data)), data, do)
    ax = gd.plot_findings(table)
    ax.figure.canvas.draw()
    assert len(ax.get_yticklabels()) == table["node"].nunique()
    assert gd.plot_findings(table[:0]).texts[0].get_text() == "No findings"


def test_an_input_that_acts_like_the_hidden_cause_is_found():
    edges = [("drug", "a"), *(("load", node) for node in "abcdef")]
    sem = gd.SEM(gd.Network(edges, inputs=["drug"], hidden=["load"]), 0, 1, 0.3)
    data, _ = sem.simulate([({}, 50), ({"drug": 1.0}, 50)], 0)
    assert gd.check_network(sem, data).empty
    data[list("abcdef")] += 1.6 * (data[["drug"]].to_numpy() - 0.5)
    assert first(gd.check_network(sem, data))[0] == "diffuse"


def test_each_group_is_checked_under_its_own_weights():
    weights = xr.DataArray([[0.7] * 5, [-0.7] * 5], {"group": ["p", "q"]}, ("group", "edge"))
    sem, groups = gd.SEM(NET, 0, weights, 1), np.repeat(["p", "q"], 200)
    data = np.vstack(sem.simulate([({}, 200)], 0)[0].to_numpy())
    assert gd.check_network(sem, data, groups=groups).empty
    data[200:, 3] += 0.5 * data[200:, 1] ** 2
    found = gd.check_network(sem, data, groups=groups).iloc[0]
    assert (found["kind"], found["node"], found["group"]) == ("curvature", "d", "q")


def test_too_few_rows_are_not_taken_for_a_fit():
    data = TRUTH.simulate([({}, 40)], random_seed=1)[0] * 1000
    for rows, groups in ((data[:3], None), (data, np.arange(40))):
        with pytest.raises(gd.DataError, match="Too few rows"):
            gd.check_network(TRUTH, rows, groups=groups)
