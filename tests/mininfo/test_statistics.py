import io
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pm_gaussdep as gd


def test_products_of_any_order_keep_the_users_units(mixed):
    h = gd.Statistics(mixed, [("x", "y"), ("x", "x", "count"), ("x", "y", "count")]).evaluate()
    assert list(h) == ["x:y", "x:x:count", "x:y:count"]
    x, y, count = mixed.x, mixed.y, mixed["count"]
    np.testing.assert_allclose(h, np.column_stack([x * y, x * x * count, x * y * count]))


def test_pairs_cover_every_column_or_those_listed(mixed):
    assert len(gd.Statistics(mixed, "pairs")) == 6 + 4 * 2
    some = gd.Statistics(mixed, ["pairs", ("x", "y", "count")], columns=["x", "y", "count"])
    assert some.coords == {"term": ["x:y", "x:count", "y:count", "x:y:count"]}
    assert gd.Statistics(mixed, ("x", "y"), name="a").coords == {"a_term": ["x:y"]}


def test_categories_have_a_stated_reference(mixed):
    statistics = gd.Statistics(mixed, [("x", "kind"), ("x", "flag")])
    assert statistics.terms == ("x:kind[b]", "x:kind[c]", "x:flag[True]")
    assert statistics.reference == {"kind": "a", "flag": False}
    assert "reference levels: {'kind': 'a', 'flag': False}" in repr(statistics)
    h = gd.Statistics(mixed, [("x", "kind")], reference={"kind": "c"}).evaluate()
    np.testing.assert_allclose(h["x:kind[a]"], mixed.x * (mixed.kind == "a"))
    ordered = mixed.assign(kind=pd.Categorical(mixed.kind, ["c", "unused", "a", "b"]))
    assert gd.Statistics(ordered, [("x", "kind")]).terms == ("x:kind[a]", "x:kind[b]")
    coded = mixed.assign(count=mixed["count"] % 3)
    by_level = gd.Statistics(coded, [("x", "count")], reference={"count": 1})
    assert by_level.terms == ("x:count[0]", "x:count[2]")
    with pytest.raises(gd.ModelError, match=r"reference level of column 'kind'.*'A'.*letter case"):
        gd.Statistics(mixed, [("x", "kind")], reference={"kind": "A"})


def ratio(x, count):
    return x / (1 + count)


@pytest.mark.parametrize(
    "terms",
    [
        [ratio],
        {"ratio": ratio},
        {"ratio": (lambda a, b: a / (1 + b), ("x", "count"))},
        {"ratio": lambda table: table["x"] / (1 + table["count"])},
        {"ratio": lambda row: row.x / (1 + row.count)},
    ],
)
def test_functions_in_every_natural_form(mixed, terms):
    h = gd.Statistics(mixed, terms).evaluate()
    np.testing.assert_allclose(h["ratio"], mixed.x / (1 + mixed["count"]))


def test_a_product_by_its_label(mixed):
    np.testing.assert_allclose(gd.Statistics(mixed, ["x:y"]).evaluate()["x:y"], mixed.x * mixed.y)


@pytest.mark.parametrize(
    "function",
    [lambda t: math.cos(t.x - t.y), lambda t: t.x.abs() * t.y, lambda x, y: x if y else 0],
)
def test_a_function_that_fails_on_the_table_is_named(mixed, function):
    with pytest.raises(gd.ModelError, match=r"'odd' failed on the table.*NumPy array"):
        gd.Statistics(mixed, {"odd": function})


def test_functions_get_levels_and_vectors_and_may_return_vectors(mixed):
    terms = {"f": lambda point, kind: point * (kind == "b")[:, None]}
    statistics = gd.Statistics(mixed, terms, vectors={"point": ["x", "y"]})
    assert (statistics.terms, statistics.variables) == (("f[0]", "f[1]"), ("point", "kind"))
    np.testing.assert_allclose(statistics.evaluate()["f[1]"], mixed.y * (mixed.kind == "b"))
    square = gd.Statistics(mixed, [("point", "point", "count")], vectors={"point": ["x", "y"]})
    assert square.terms == ("x:x:count", "x:y:count", "y:y:count")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([("x",)], "Additive terms: 'x'"),
        ([("x", "y"), ("y", "y")], "Additive terms: 'y:y'"),
        ({"sum": lambda x, y: np.sin(x) + y**2}, "Additive terms: 'sum'"),
        ([("x", "one")], "Constant terms: 'x:one'"),
        ({"flat": lambda x, y: 0 * x * y + 2}, "Constant terms: 'flat'"),
        ([("x", "y"), ("y", "x")], "'x:y', 'y:x' are linearly dependent"),
        ([("x", "y"), ("x", "count"), {"gap": lambda x, y: (x - y) ** 2}], "'x:y', 'gap' are"),
        ([("x", "flag"), {"off": lambda x, flag: x * ~flag}], r"'x:flag\[True\]', 'off' are"),
    ],
)
def test_unidentified_terms_are_refused_by_name(mixed, terms, message):
    with pytest.raises(gd.NotIdentifiedError, match=message):
        gd.Statistics(mixed.assign(one=1.0), terms)


def test_the_squares_of_a_unit_vector_are_dependent(mixed):
    data = mixed.assign(u=np.cos(mixed.y), v=np.sin(mixed.y))
    with pytest.raises(gd.NotIdentifiedError, match="'x:u:u', 'x:v:v'"):
        gd.Statistics(data, [("x", "u", "u"), ("x", "v", "v")], vectors={"axis": ["u", "v"]})
    with pytest.raises(gd.NotIdentifiedError, match="Additive terms: 'u:v'"):
        gd.Statistics(data, [("u", "v")], vectors={"axis": ["u", "v"]})


def test_rare_levels_and_distant_columns_are_not_mistaken_for_additive(mixed):
    rows = np.arange(20_000)
    assert len(gd.Statistics({"a": rows == 5, "b": rows == 9}, "pairs")) == 1
    assert len(gd.Statistics(mixed[["x", "y"]] + 1e8, "pairs")) == 1


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ([], gd.ModelError, "no terms"),
        (["x", "y"], gd.ModelError, "tuple of columns"),
        ([lambda x, y: x * y], gd.ModelError, "needs a name"),
        ([("x", "y"), ("x", "y")], gd.ModelError, "Duplicate terms: 'x:y'"),
        ([("ratio", ratio)], gd.ModelError, "not a product or a function"),
        ({"f": lambda *, x, y: x * y}, gd.ModelError, "which columns the term 'f' takes"),
        ([("x", "Y")], gd.DataError, "letter case"),
        ({"f": lambda x, y: (x - x.mean()) * y}, gd.ModelError, "'f' is not a function of one row"),
        ({"f": lambda x, y: x @ y}, gd.ModelError, "'f' must return one number"),
        ({"f": lambda x, y: np.log(x - y + 1.9)}, gd.DataError, "'f' is not finite at x = "),
    ],
)
def test_bad_terms(mixed, terms, error, message):
    with pytest.raises(error, match=message):
        gd.Statistics(mixed, terms)


def test_missing_values_are_fitted_refused_dropped_or_a_level(mixed):
    mixed.loc[[1, 2], "y"] = np.nan
    mixed.loc[[2, 5, 7], "kind"] = None
    before, terms = mixed.copy(), [("x", "y"), ("x", "kind")]
    with pytest.raises(gd.DataError, match=r"Missing values in 'y', 'kind'.*missing='drop'"):
        gd.Statistics(mixed, terms, missing="raise")
    fitted = gd.Statistics(mixed, terms)
    assert "40 rows, with 5 gaps" in repr(fitted)
    np.testing.assert_allclose(fitted.evaluate()["x:y"], mixed.x * mixed.y)
    pd.testing.assert_frame_equal(fitted.decode(fitted.encode()), mixed[["x", "y", "kind"]])
    assert len(gd.Statistics(mixed, [("x", "count")]).encode()) == 40

    dropped = gd.Statistics(mixed, terms, missing="drop")
    assert "36 rows (4 dropped" in repr(dropped)
    assert dropped.evaluate(mixed).index.equals(mixed.dropna().index)

    kept = gd.Statistics(mixed, terms, missing="level")
    h = kept.evaluate()
    assert "x:y[missing]" not in h
    np.testing.assert_allclose(h["x:kind[missing]"], mixed.x * mixed.kind.isna())
    pd.testing.assert_frame_equal(kept.decode(kept.encode()), mixed[["x", "y", "kind"]])
    pd.testing.assert_frame_equal(mixed, before)


def test_decode_restores_types_and_labels_many_tables(mixed):
    data = mixed.astype({"x": "float32", "count": "Int64", "kind": "category"})
    statistics = gd.Statistics(data, "pairs")
    pd.testing.assert_frame_equal(statistics.decode(statistics.encode()), data)
    stack = np.broadcast_to(statistics.encode(), (2, 3, 40, 5))
    draws = xr.DataArray(stack, dims=["chain", "draw", "r", "c"], coords={"chain": [4, 7]})
    tables = statistics.decode(draws)
    pd.testing.assert_frame_equal(tables.loc[7, 2].reset_index(drop=True), data)
    sums = statistics.evaluate(tables).groupby(["chain", "draw"]).sum()
    np.testing.assert_allclose(sums.iloc[-1], statistics.evaluate().sum())
    with pytest.raises(gd.DataError, match="not a table encoded by these statistics"):
        statistics.decode(stack[..., ::-1])


def test_columns_match_by_label_and_new_levels_are_refused(mixed):
    statistics = gd.Statistics(mixed, "pairs")
    np.testing.assert_array_equal(statistics.encode(mixed.iloc[:, ::-1]), statistics.encode())
    with pytest.raises(gd.DataError, match="'kind' holds the level 'z'"):
        statistics.encode(mixed.replace("a", "z"))


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda data: data.to_xarray(),
        lambda data: data.to_dict("list"),
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.set_axis(["same"] * 40),
    ],
)
def test_every_kind_of_table_gives_the_same_statistics(mixed, convert):
    statistics = gd.Statistics(convert(mixed), "pairs")
    pd.testing.assert_frame_equal(statistics.evaluate(), gd.Statistics(mixed, "pairs").evaluate())
    assert statistics.decode(statistics.encode())["kind"].tolist() == mixed.kind.tolist()


def test_labels_may_be_integers_or_any_script(mixed):
    array = mixed[["x", "y", "count"]].to_numpy()
    statistics = gd.Statistics(array, [(0, 2)])
    assert statistics.terms == ("0:2",)
    np.testing.assert_array_equal(statistics.encode(array), array[:, [0, 2]])
    np.testing.assert_array_equal(statistics.encode(array[:, [0, 2]]), array[:, [0, 2]])
    named = pd.DataFrame(array, columns=["體重 (g)", "é/s", 7])
    assert gd.Statistics(named, "pairs").terms == ("體重 (g):é/s", "體重 (g):7", "é/s:7")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y\n"1,5",2\n"2,5",1\n"0,5",7\n', "decimal comma"),
        ("x,y\n1.5,2\n2.5,1\n?,7\n0.1,3\n", "na_values"),
        ("x;y\n1;2\n3;1\n", "separator"),
        ("My table,\nx,y\n1,2\n3,1\n", "title row"),
        ("x,y\n1,2\n,\n3,1\n", "empty rows"),
    ],
)
def test_misread_files_are_never_taken_for_categories(text, message):
    with pytest.raises(gd.DataError, match=message):
        gd.Statistics(pd.read_csv(io.StringIO(text)), [("x", "y")])


def test_levels_that_nearly_match_give_a_warning(mixed):
    with pytest.warns(gd.DataWarning, match="stray space"):
        gd.Statistics(mixed.assign(kind=["male", "male ", "female", "female"] * 10), ("x", "kind"))


def test_limits():
    with pytest.raises(gd.LimitError, match=r"each pair\): 780"):
        gd.Statistics(np.zeros((5, 40)), "pairs")
    with pytest.raises(gd.LimitError, match=r"levels \(in column 'id'"):
        gd.Statistics({"id": [f"bird {i}" for i in range(300)], "x": range(300)}, "pairs")


@given(st.lists(st.tuples(st.integers(-9, 9), st.sampled_from("uvw")), max_size=12))
def test_encoding_round_trips(rows):
    data = pd.DataFrame([(0, "u"), (1, "v"), *rows], columns=["n", "level"])
    statistics = gd.Statistics(data, "pairs")
    pd.testing.assert_frame_equal(statistics.decode(statistics.encode(data)), data)
