"""The forms that input takes, and what is refused."""

import io
import warnings

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import pm_gaussdep as gd
from pm_gaussdep._shared.column import Column
from tests.structure.helpers import chain_sem, misfit, quick_fit

DATA, DO = chain_sem(3).simulate([({}, 30), ({"a": 0.0}, 2)], 0)
DATA = DATA.round(2)
COUNTS = gd.Readings(counts=True, depth=5.0)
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
    for edges in ([("b", "a")], nx.DiGraph([("b", "a")]), gd.Network([("b", "a")]), table):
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
        ({"required": ("a", "b")}, r"pair, such as \(parent"),
        ({"sparsity": np.inf}, "sparsity .* finite"),
        ({"method": "order"}, "method must be one of"),
        ({"refinements": ["prior"]}, "must be one of 'prior_scale'"),
        ({"draws": 0}, "draws must be"),
        ({"group_variance": 1.0}, "without groups"),
        ({"group_variance": -1.0, "groups": CONDITION}, "at least 0"),
        ({"shifts": [{"z": 1}] * 32}, "'z' in shifts"),
        ({"required": pd.DataFrame({"source": ["b"], "target": ["a"]})}, "True or False.*zip"),
        ({"using": "mixed", "method": "exact"}, "Only using='rows'"),
        ({"readings": gd.Readings(lower=-9)}, "cannot allow for these readings"),
        ({"gene_symbols": "name"}, "gene_symbols must be"),
        ({"control": "GFP"}, "control names the control rows"),
        ({"off_target": True}, "goes with using='responses'"),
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
        (DATA[:0], {"do": DO[:0], "using": "responses"}, "there are 0"),
        (DATA, {"do": DO[::-1]}, "index of do does not match"),
        (DATA, {"shifts": DO[::-1]}, "index of shifts does not match"),
        (DATA, {"shifts": 2.0 * DO[::-1]}, "index of shifts does not match"),
        (DATA, {"do": DO, "shifts": DO}, "'a' is both set and shifted in row 30"),
        (DATA, {"groups": "line"}, "no groups column 'line'"),
        (DATA, {"groups": CONDITION[1:]}, "Mismatched lengths"),
        (reread(DATA.to_csv()), {}, "saved index"),
        (reread(DATA.to_csv(index=False, sep=";", decimal=","), sep=";"), {}, "decimal comma"),
        (reread(DATA.to_csv(index=False, sep=";")), {}, "No column of numbers.*'a;b;c'.*sep="),
        (reread("My study,,\n" + DATA.to_csv(index=False)), {}, "title row"),
        (reread(DATA.to_csv(index=False) + ",,\n"), {}, "empty rows"),
        (reread(DATA.to_csv(index=False) + "1,n.d.,2\n"), {}, "'b', but it holds 'n.d.' in row 32"),
    ],
)
def test_bad_data_are_refused(data, options, message):
    with pytest.raises(gd.DataError, match=message):
        quick_fit(data, **options)


@pytest.mark.parametrize(
    ("nodes", "options", "message"),
    [
        (201, {}, "inputs: 201, where the limit is 200"),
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
        (lambda: result.rank_designs([[(gd.Setup(batch=1), 2)]]), "takes no batch="),
        (lambda: result.rank_designs([[(gd.Setup(missing="a"), 2)]]), "missing= or"),
        (lambda: result.rank_designs([[(gd.Setup(readings=COUNTS), 2)]]), "or readings="),
        (lambda: result.rank_designs([[(gd.Setup(group=1), 2)]]), "has group=1"),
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
def test_the_column_that_groups_came_from_is_no_node():
    table = DATA.assign(line=np.repeat([1, 2], [30, 2]))
    line = table["line"]
    for groups in (line.map({1: "wild type", 2: "a off"}), line.to_numpy()):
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


def test_each_column_is_converted_once():
    class Counted(list):
        reads = 0

        def __iter__(self):
            self.reads += 1
            return super().__iter__()

    once, table = Counted(DATA["a"]), {label: Counted(DATA[label]) for label in DATA}
    Column.read(once, "a")
    quick_fit(table, DO, CONDITION)
    assert {column.reads for column in table.values()} == {once.reads}


SCREEN, SET = chain_sem(3).simulate([({}, 40), ({"a": 0.0}, 10), ({"b": 0.0}, 10)], 0)
SCREEN["dose"] = np.arange(60) % 2
GENE = np.repeat(["control", "a", "b"], [40, 10, 10])
VALUES, DOSE = SCREEN[list("abc")].to_numpy(), SCREEN[["dose"]]
NOTES = DOSE.assign(gene=GENE).rename(index=str)
CELLS = anndata.AnnData(sparse.csr_array(VALUES), NOTES, pd.DataFrame(index=list("abc")))
UNLABELLED = {"nodes": list("abc"), "inputs": DOSE}
FORMS = {
    "a column of targets": (SCREEN.assign(gene=GENE), "gene", {}),
    "its own controls": (SCREEN, np.where(GENE == "control", "GFP", GENE), {"control": "GFP"}),
    "Arrow targets": (pl.from_pandas(SCREEN), pa.chunked_array([GENE]), {}),
    "values that only do states": (SCREEN.mask(SET.assign(dose=False)), gd.Do(SET, 0.0), {}),
    "conditions with doses": (
        SCREEN,
        [{"dose": k % 2} | ({} if g == "control" else {g: 0.0}) for k, g in enumerate(GENE)],
        {},
    ),
    "AnnData": (CELLS, "gene", {}),
    "AnnData, with inputs apart": (CELLS, "gene", {"inputs": CELLS.obs[["dose"]]}),
    "sparse matrices": (sparse.csr_array(VALUES), sparse.csr_array(SET.to_numpy()), UNLABELLED),
    "arrays": (VALUES, SET.to_numpy(), UNLABELLED),
    "an array with its input": (SCREEN.to_numpy(), GENE, {"nodes": list("abc")}),
}


@pytest.fixture(scope="module", params=["rows", "responses", "mixed"])
def screened(request):
    def learn(data, do=None, **options):
        options = {"inputs": "dose", "using": request.param, "tune": 10} | options
        return quick_fit(data, do, refinements=False, **options)

    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):  # few draws
        return learn, learn(SCREEN, SET)


@pytest.mark.parametrize("form", FORMS)
def test_all_models_take_every_container_and_form_of_do(screened, form):
    (learn, expected), (data, do, options) = screened, FORMS[form]
    pd.testing.assert_frame_equal(learn(data, do, **options).effects(), expected.effects())


@misfit
def test_each_reagent_is_a_shift_of_its_own():
    guide = np.where(GENE == "control", None, np.tile(["g1", "g2"], 30))
    table = SCREEN[list("abc")].assign(gene=GENE, guide=guide)
    doses = SET.mul(np.tile([1, 2], 30), axis=0)
    named, numbered = (quick_fit(table, shifts=shifts) for shifts in (["gene", "guide"], doses))
    assert named.idata.identical(numbered.idata)


@misfit
def test_nodes_may_pick_an_arrays_columns_by_position():
    picked = quick_fit(DATA.to_numpy()[:30], nodes=[2, 0]).edge_probability
    np.testing.assert_allclose(picked, quick_fit(DATA[:30], nodes=["c", "a"]).edge_probability)
    with pytest.raises(gd.DataError, match="column i would not be node i"):
        quick_fit(DATA.to_numpy(), nodes=[2, 0, 1])


@pytest.mark.parametrize("using", ["mixed", "rows"])
def test_a_floor_or_small_counts_must_be_declared(using):
    a, b = np.random.default_rng(0).standard_normal((2, 100))
    options = {"using": using, "draws": 8, "tune": 2, "chains": 1, "progressbar": False}
    for column, remedy in (b.clip(0), "lower="), (np.exp(b).round(), "counts="):
        with pytest.raises(gd.DataError, match=f"'b' .*{remedy}"):
            gd.sample_structure({"a": a, "b": column}, **options)
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
        gd.sample_structure({"a": a, "b": b.clip(0)}, readings=gd.Readings(), **options)
        gd.sample_structure({"a": a, "b": b.clip(0)}, np.c_[b, -b] > [np.inf, 0], **options)
