import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse

import pm_gaussdep as gd
from pm_gaussdep._shared.containers import read_table
from pm_gaussdep.network.experiment import read_experiment

NET = gd.Network([("a", "b"), ("b", "c")])
DATA = pd.DataFrame(
    {"c": [1.0, 2, 3], "line": ["wt", "ko", "double"], "a": [5.0, 0, 0], "b": [7.0, 8, 1]},
    index=[10, 30, 20],
)
MASK = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0]], dtype=bool)
TARGETS = {"ko": "a", "double": ["a", "b"]}


def test_order_and_coordinates():
    graph = nx.DiGraph([("z", 1), ((0, 1), "z")])
    graph.add_node("alone")
    net = gd.Network(graph, name="g")
    assert net.nodes == ("z", 1, (0, 1), "alone")
    assert net.coords == {
        "g_node": ["z", "1", "(0, 1)", "alone"],
        "g_edge": ["z -> 1", "(0, 1) -> z"],
    }


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([("x", "a"), ("a", "b"), ("b", "c"), ("c", "a")], "cycle: a -> b -> c -> a"),
        ([("a", "a")], "cycle: a -> a"),
        ([("a", "b"), ("a", "b")], "Duplicate edges: 'a -> b'"),
        ([(1, "1")], "Duplicate nodes: '1'"),
        (nx.Graph([(1, 2)]), "undirected"),
        (["ab"], "pair"),
        ([], "no nodes"),
    ],
)
def test_bad_graphs(graph, message):
    with pytest.raises(gd.ModelError, match=message):
        gd.Network(graph)


@pytest.mark.parametrize(
    "do",
    [
        gd.interventions(DATA, "line", TARGETS),
        gd.interventions(DATA, DATA["line"].tolist(), {"ko": {"a": 0}, "double": ("b", "a")}),
        pd.DataFrame({"b": [0, 0, 1], "a": [0, 1, 1]}, index=DATA.index),
        [{}, {"a": 0}, {"b": 1, "a": 0}],
        pd.Series([None, {"a": 0}, {"b": 1, "a": 0}], index=DATA.index),
        gd.Do(MASK, [0.0, 1.0, 0.0]),
        ["Control", "a", "b+a"],
        pa.array([None, "a", "a; b"]),
        xr.DataArray(["WT", "a", "a|b"]),
        sparse.csr_array(
            pd.DataFrame(MASK, columns=list("abc")).reindex(columns=DATA.columns, fill_value=False)
        ),
        gd.Do(gd.interventions(DATA, "line", TARGETS), DATA),
    ],
)
def test_every_form_of_do_means_the_same(do):
    before = DATA.copy()
    values, mask = NET.align(DATA, do)
    assert_array_equal(values, DATA[["a", "b", "c"]])
    assert_array_equal(mask, MASK)
    values[:] = 0
    pd.testing.assert_frame_equal(DATA, before)


def test_aligned_arrays_go_round_again():
    assert_array_equal(NET.align(*NET.align(DATA, gd.Do(MASK, DATA)))[1], MASK)


def test_a_stated_value_fills_its_cell():
    data = DATA.assign(a=[5.0, np.nan, 0])
    assert NET.align(data, [{}, {"a": 0.5}, {}])[0][1, 0] == 0.5


@pytest.mark.parametrize(
    ("data", "do", "message"),
    [
        (DATA.drop(columns="b"), None, "no column for the node 'b'"),
        (pd.concat([DATA, DATA["a"]], axis=1), None, "Duplicate column labels: 'a'"),
        (DATA.assign(b=[1, "low", 2]), None, "'b'.*'low' in row 30"),
        (DATA.assign(b=[1, 2, -np.inf]), None, "'b' holds -inf in row 20"),
        (DATA, [{}, {"A": 0}, {}], "Unknown intervention target 'A'.*letter case"),
        (DATA, [{}, {"a": 1}, {}], "sets 'a' to 1.0 in row 30, but the data hold 0.0"),
        (DATA, [{}, {"a": "off"}, {}], "finite number"),
        (DATA, [{}, {}], "do has 2 rows and the data have 3"),
        (DATA, pd.DataFrame(MASK, columns=list("abc")), "index of do does not match"),
        (DATA, gd.interventions(DATA, "line", TARGETS).sort_index(), "index of do"),
        (DATA, DATA[["a"]], "True or False, but has 5.0"),
        (DATA, MASK, "unclear which order"),
        (
            DATA.assign(a=[5, np.nan, 0]),
            gd.interventions(DATA, "line", TARGETS),
            "value is missing",
        ),
        (np.ones((3, 4)), None, "4 unlabelled columns"),
    ],
)
def test_bad_data(data, do, message):
    with pytest.raises(gd.GaussdepError, match=message):
        NET.align(data, do)


def test_a_measured_target_outside_the_network_is_reported():
    with pytest.warns(gd.DataWarning, match="'a', outside the network"):
        mask = gd.Network([("b", "c")]).align(DATA, gd.interventions(DATA, "line", TARGETS))[1]
    assert_array_equal(mask, MASK[:, 1:])


def test_bad_conditions():
    with pytest.raises(gd.DataError, match=r"Unknown condition 'KO'.*Did you mean 'ko'"):
        gd.interventions(DATA, "line", {"KO": ["a"]})
    with pytest.raises(gd.DataError, match="intervention target 'd'"):
        gd.interventions(DATA, "line", {"ko": ["d"]})
    with pytest.warns(gd.DataWarning), pytest.raises(gd.DataError, match="count as observational"):
        gd.interventions(DATA.assign(line=["ko ", "ko", "wt"]), "line", {"ko": ["a"]})


def test_an_array_whose_order_is_in_doubt_is_not_read_silently():
    do = gd.interventions(DATA, "line", TARGETS)
    with pytest.raises(gd.DataError, match="which order the first follows"):
        NET.align(DATA[do.columns].to_numpy(), do)
    with pytest.raises(gd.DataError, match="would not be node i"):
        gd.Network([(1, 0)]).align(np.eye(2))
    with pytest.raises(gd.DataError, match="pass net="):
        gd.design_of(DATA[do.columns], MASK)


def test_a_block_of_rows_has_the_values_that_do_states():
    table = read_table(DATA.assign(a=[5.0, np.nan, np.nan], dose=[0.0, 1, 2]))
    experiment = read_experiment(table, NET.nodes, [{}, {"a": 0.0}, {"a": 4.0}], inputs=["dose"])
    assert_array_equal(experiment.block(slice(2, 4)), [[4, 1, 3, 2]])
    with pytest.raises(gd.DataError, match=r"Missing values in 'a' \(rows 20\)"):
        read_experiment(table, NET.nodes, [{}, {"a": 0.0}, {}]).block(slice(1, 3))
