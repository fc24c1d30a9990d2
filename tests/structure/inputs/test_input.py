"""The forms that input takes, and what is refused."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pm_gaussdep as gd
from pm_gaussdep._shared.tables.frames import as_frame
from tests.structure.helpers import chain_sem, misfit, quick_fit

DATA, DO = chain_sem(3).simulate([({}, 30), ({"a": 0.0}, 2)], 0)
DATA = DATA.round(2)
CONDITION = np.repeat(["wild type", "a off"], [30, 2])


@pytest.fixture(scope="module")
def result():
    return quick_fit(DATA, DO, CONDITION)


@pytest.mark.parametrize(
    "arguments",
    [
        (DATA.assign(line=CONDITION), DO, "line"),
        (DATA.assign(line=CONDITION), DO, CONDITION),
        (DATA.assign(line=pd.Categorical(CONDITION)), DO[["a"]], "line"),
        (DATA.assign(line=DO["a"] * 1), DO, "line"),
        (DATA.assign(line=DO["a"] * 1), DO, (DO["a"] * 1).rename("line")),
        (DATA, DO, DO["a"]),
        (DATA, [{}] * 30 + [{"a": 0.0}] * 2, list(CONDITION)),
        (DATA.convert_dtypes(dtype_backend="pyarrow"), DO.astype("boolean"), CONDITION),
        (pl.from_pandas(DATA.assign(line=CONDITION)), pl.from_pandas(DO), "line"),
        (DATA.to_numpy(), DO.to_numpy(), CONDITION),
        (xr.Dataset.from_dataframe(DATA), DO, CONDITION),
        ((100 * DATA).round().astype(int), gd.Do(DO, 0), CONDITION),
        (DATA.astype("float32"), DO, CONDITION),
    ],
)
def test_every_form_of_table_gives_the_same_result(result, arguments):
    np.testing.assert_allclose(
        quick_fit(*arguments).edge_probability, result.edge_probability, atol=1e-5
    )


@pytest.mark.parametrize("labels", [[2, 0, 1], ["β cat", "p44/42", "蛋白"], ["a", 1, ("x", 2)]])
def test_labels_are_kept(result, labels):
    index = pd.Index(labels, tupleize_cols=False)
    data, do = DATA.set_axis(index, axis=1), DO.set_axis(index, axis=1)
    renamed = quick_fit(data, do, CONDITION, forbidden=[(labels[2], labels[2])])
    assert list(renamed.edge_probability.index) == list(renamed.to_networkx()) == labels
    np.testing.assert_allclose(renamed.edge_probability, result.edge_probability)
    assert renamed.predict({labels[0]: 0.0})["mean"].iloc[0] == 0
    assert len(renamed.effects()) == 6
    assert "3 nodes" in repr(renamed)


def test_nodes_choose_the_columns_and_the_data_are_untouched():
    data = DATA.assign(plate=np.arange(32))
    before = data.copy()
    assert quick_fit(data, DO, nodes=["c", "a"]).nodes == ("c", "a")
    pd.testing.assert_frame_equal(data, before)


@misfit
def test_constraints_take_several_forms():
    table = pd.DataFrame({"a": [True]}, index=["b"])
    pairs = pd.DataFrame({"source": ["b"], "target": ["a"]})
    for edges in ([("b", "a")], nx.DiGraph([("b", "a")]), gd.Network([("b", "a")]), table, pairs):
        assert quick_fit(DATA, DO, required=edges).edge_probability.loc["b", "a"] == 1
        assert quick_fit(DATA, forbidden=edges).edge_probability.loc["b", "a"] == 0
    for tiers in (["c", ["a", "b"]], {"c": 1, "a": 2, "b": 2}):
        result = quick_fit(DATA, DO, tiers=tiers)
        assert not result.ancestor_probability["c"].any()
        assert result.log_score([("b", "c")]) == -np.inf


def test_more_nodes_than_rows_and_a_graph_with_no_freedom():
    data = np.random.default_rng(0).standard_normal((4, 7))
    assert quick_fit(data).edge_probability.max(axis=None) < 0.9
    for method in ("exact", "mcmc"):
        assert not quick_fit(data, max_parents=0, method=method).edge_probability.any(axis=None)


def test_a_node_that_is_always_set_has_children_but_no_evidence_on_its_parents():
    doses = np.linspace(0, 5, 40)
    data, do = chain_sem(3).simulate([({"a": doses}, 40)], 0)
    with pytest.warns(gd.IdentifiabilityWarning, match="parents of 'a'"):
        result = quick_fit(data, do)
    assert result.edge_probability.loc["a", "b"] > 0.99
    assert result.predict({"a": 2.0})["mean"]["c"] == pytest.approx(2, abs=1)


@misfit
def test_values_too_far_apart_to_resolve_give_a_warning():
    with pytest.warns(gd.ReliabilityWarning, match="values of 'a' are so far"):
        result = quick_fit(DATA.assign(a=DATA["a"].mask(DO["a"], -1e16)), DO)
    assert np.isfinite(result.edge_probability).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"required": [("a", "b")], "forbidden": [("a", "b")]}, "a -> b' is both required and"),
        ({"required": [("a", "b"), ("b", "c"), ("c", "a")]}, "cycle: a -> b -> c -> a"),
        ({"required": [("a", "a")]}, "cycle: a -> a"),
        ({"required": [("b", "a")], "tiers": [["a"], ["b"]]}, "b -> a' runs from a later tier"),
        ({"required": [("a", "c"), ("b", "c")], "max_parents": 1}, "'c' has more required"),
        ({"tiers": [["a"], ["a", "b"]]}, "'a' is listed more than once"),
        ({"tiers": {"early": ["a"]}}, "map each node to a number"),
        ({"tiers": [["A"]]}, "letter case"),
        ({"forbidden": [("a", "z")]}, "forbidden edges: 'z'"),
        ({"required": ("a", "b")}, r"\(parent, child\) pair"),
        ({"sparsity": np.inf}, "sparsity .* finite"),
        ({"method": "order"}, "method must be one of"),
        ({"refinements": ["hub"]}, "Did you mean 'hubs'"),
        ({"draws": 0}, "draws must be"),
        ({"group_variance": 1.0}, "without groups"),
        ({"group_variance": -1.0, "groups": CONDITION}, "at least 0"),
        ({"shifts": [{"z": 1}] * 32}, "In shifts.*'z'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(gd.ModelError, match=message):
        quick_fit(DATA, DO, **options)


def reread(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(b=DATA["b"].mask(DO["a"])), {}, r"Missing values in 'b' \(rows 30, 31\)"),
        (DATA.assign(b=np.inf), {}, "'b' holds inf"),
        (DATA.assign(b=1.0), {}, "Constant columns.*'b'"),
        (DATA.assign(d=2 * DATA["b"]), {}, "Collinear columns: 'd'"),
        (DATA[["a"]], {}, "at least two numeric columns"),
        (DATA[:2], {}, "at least 3 rows"),
        (DATA, {"do": DO[::-1]}, "index of do does not match"),
        (DATA, {"shifts": DO[::-1]}, "In shifts.*does not match"),
        (DATA, {"shifts": 2.0 * DO[::-1]}, "In shifts.*does not match"),
        (DATA, {"do": DO, "shifts": DO}, "'a' is both set and shifted in row 30"),
        (DATA, {"groups": "line"}, "no groups column 'line'"),
        (DATA, {"groups": CONDITION[1:]}, "Mismatched lengths"),
        (reread(DATA.to_csv()), {}, "saved index"),
        (reread(DATA.to_csv(index=False, sep=";", decimal=","), sep=";"), {}, "decimal comma"),
        (reread(DATA.to_csv(index=False, sep=";")), {}, "sep=';'"),
        (reread("My study,,\n" + DATA.to_csv(index=False)), {}, "title row"),
        (reread(DATA.to_csv(index=False, header=False)), {}, "header holds numbers"),
        (reread(DATA.to_csv(index=False) + ",,\n"), {}, "empty rows"),
        (reread(DATA.to_csv(index=False) + "1,n.d.,2\n"), {}, "'b' must be numeric"),
    ],
)
def test_bad_data_are_refused(data, options, message):
    with pytest.raises(gd.DataError, match=message):
        quick_fit(data, **options)


@pytest.mark.parametrize(
    ("nodes", "options", "message"),
    [
        (201, {}, "nodes: 201, where the limit is 200"),
        (19, {"method": "exact"}, "exact inference: 19.*method='mcmc'"),
        (100, {"draws": 20_000}, "fewer draws"),
    ],
)
def test_sizes_past_the_limits_are_refused(nodes, options, message):
    with pytest.raises(gd.LimitError, match=message):
        quick_fit(np.zeros((5, nodes)), **options)


def test_bad_questions_are_refused(result):
    for ask, message in [
        (lambda: result.rank_designs({}), "candidates is empty"),
        (lambda: result.rank_designs({"x": [({"z": 0.0}, 1)]}), "candidate 'x'.*'z'"),
        (lambda: result.rank_designs({"x": [({}, 10**7)]}), "Too many replicates"),
        (lambda: result.predict({"A": 0.0}), "letter case"),
        (lambda: result.predict("a"), "must be a condition"),
        (lambda: result.effects("indirect"), "kind must be"),
        (lambda: result.to_networkx(50), "probability"),
        (lambda: result.log_score([("a", "b"), ("b", "a")]), "cycle"),
        (lambda: gd.StructurePosterior(xr.DataTree()), "sample_structure result"),
    ]:
        with pytest.raises(gd.GaussdepError, match=message):
            ask()


@pytest.mark.parametrize("shown", [True, False])
@pytest.mark.usefixtures("terminal", "long_work")
def test_the_progress_bar_can_be_silenced(capsys, shown):
    quick_fit(DATA, DO, progressbar=shown)
    assert bool(capsys.readouterr().err) == shown


@misfit
def test_a_numbered_condition_does_not_become_a_node_unnoticed():
    table = DATA.assign(line=np.repeat([1, 2], [30, 2]))
    with pytest.warns(gd.DataWarning, match="'line' became nodes"):
        quick_fit(table.astype(float), DO)
    with pytest.warns(gd.DataWarning, match="'line' became nodes"):
        quick_fit(table, DO)
    line = table["line"]
    for groups in (line.map({1: "wild type", 2: "a off"}), line.to_numpy().astype(str)):
        assert quick_fit(table, DO, groups).nodes == tuple(DATA)
    assert quick_fit(DATA, DO, DATA["b"] > 0).nodes == tuple(DATA)


@misfit
def test_a_table_of_zeros_and_ones_is_an_adjacency_and_a_set_is_no_order():
    adjacency = nx.to_pandas_adjacency(nx.DiGraph([("c", "b"), ("b", "a")]))
    edges = quick_fit(DATA, DO, required=adjacency).edge_probability
    assert edges.loc["c", "b"] == edges.loc["b", "a"] == 1
    with pytest.raises(gd.ModelError, match="a set has none"):
        quick_fit(DATA, DO, tiers={"a", "b"})


def test_several_columns_tell_groups_apart_and_are_no_nodes():
    table = DATA.assign(line=CONDITION, day=np.arange(32) % 2)
    both = quick_fit(table, DO, ["line", "day"], group_variance=0.5)
    joined = quick_fit(DATA, DO, table["line"] + table["day"].astype(str), group_variance=0.5)
    assert both.idata["posterior"].identical(joined.idata["posterior"])


def test_a_table_is_converted_once():
    class Counted(dict):
        reads = 0

        def items(self):
            self.reads += 1
            return super().items()

    once, table = Counted(DATA.to_dict("list")), Counted(DATA.to_dict("list"))
    as_frame(once)
    quick_fit(table, DO, CONDITION)
    assert table.reads == once.reads > 0
