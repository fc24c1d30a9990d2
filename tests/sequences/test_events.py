import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import pm_gaussdep as gd
from tests.sequences.reference import QUIET

RNG = np.random.default_rng(0)
CODES, ANIMAL = RNG.integers(3, size=600), RNG.integers(12, size=600)
WORDS = np.array(["gauche", "tout droit", "右"])[CODES]
JOURNEYS = [["home", "a", "buy"], ["home", "b", "a", "quit"], ["home", "quit"]]


def summary(values, groups=None, **kwargs):
    return gd.sequence_information(
        values, groups=groups, draws=20, **kwargs, **QUIET
    ).to_dataframe()


@pytest.mark.parametrize(
    "values",
    [
        CODES.tolist(),
        CODES.astype("float32") / 2,
        iter(CODES.tolist()),
        WORDS,
        [(int(code), "x") for code in CODES],
        pd.Series(CODES, dtype="Int64", index=RNG.permutation(600)),
        pd.Series(WORDS, dtype="string[pyarrow]"),
        pd.Categorical(WORDS, ["never", "gauche", "tout droit", "右"]),
        pl.Series(WORDS),
        pl.Series(WORDS, dtype=pl.Categorical),
        pa.array(CODES),
        xr.DataArray(CODES),
        [[0, "a", None.__class__][code] for code in CODES],
    ],
)
def test_categories_of_any_type_give_one_result(values):
    pd.testing.assert_frame_equal(summary(values, ANIMAL), summary(CODES, ANIMAL))


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, dict])
def test_columns_are_found_by_label(table):
    data = table({"le virage": WORDS, "animal": ANIMAL})
    found = summary("le virage", groups="animal", data=data)
    pd.testing.assert_frame_equal(found, summary(CODES, ANIMAL))


def test_interleaved_rows_match_a_list_of_sequences():
    apart = [CODES[animal == ANIMAL] for animal in range(12)]
    pd.testing.assert_frame_equal(summary(apart), summary(CODES, pd.Series(ANIMAL, range(5, 605))))
    pd.testing.assert_frame_equal(summary(dict(enumerate(apart))), summary(apart))


def test_table_and_decoding_keep_the_order_of_the_rows():
    events = gd.Sequences(["b", None, "a", "b"], ["y", "x", "y", "x"], times=[1, 2, 3, 4])
    assert events.decode(events.codes).tolist() == ["b", None, "a", "b"]
    assert events.to_dataframe()[["group", "time"]].to_dict("list") == {
        "group": ["y", "x", "y", "x"],
        "time": [1, 2, 3, 4],
    }
    assert "1 missing" in repr(events)


@pytest.mark.parametrize("size", [100, 101, 103])
def test_quantile_bins_match_pandas_and_depend_only_on_ranks(size):
    values = np.random.default_rng(size).normal(size=size)
    codes = gd.Sequences(values, bins=5).codes
    np.testing.assert_array_equal(codes, pd.qcut(values, 5, labels=False))
    np.testing.assert_array_equal(codes, gd.Sequences(np.exp(5 * values), bins=5).codes)


@pytest.mark.parametrize("sign", [1, -1])
def test_ties_stay_together_and_lost_bins_are_reported(sign):
    values = sign * np.r_[np.zeros(70), np.arange(1, 31)]
    with pytest.warns(gd.DataWarning, match="values fill . of the 5 bins"):
        events = gd.Sequences(values, bins=5)
    assert set(events.codes[:70]).isdisjoint(events.codes[70:])
    assert len(set(events.codes[:70])) == 1


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([], {}, "empty"),
        ([[], []], {}, "empty"),
        ([None, np.nan], {}, "every value is missing"),
        (["L"] * 9, {}, "constant.*'L'"),
        ([2.5] * 9, {"bins": 3}, "constant"),
        ([0, 1, 0, 1], {"length": 3, "groups": [0, 0, 1, 1]}, "longer than every track.* 2 events"),
        ([0, 1], {"length": 10**5}, "longer than every track"),
        ([0, None, 1, None, 0], {}, "longer than every track"),
        ([0, 1, 0], {"groups": [0, 0]}, "Mismatched lengths: groups"),
        ([0, 1, 0], {"times": [0, 1]}, "Mismatched lengths: times"),
        ([0, 1, 0], {"groups": [0, None, 0]}, "Missing values in groups"),
        ([0, 1, 0], {"times": [0, np.nan, 2]}, "Missing values"),
        ([0, 1, 0], {"times": [0, 2, 1], "groups": list("aaa")}, "group 'a' are not sorted: row 2"),
        (np.arange(13) / 2, {}, "continuous.*bins"),
        (pd.to_timedelta(range(13), "s"), {}, "continuous.*bins"),
        ([0, [1, 2]], {}, "one label in each row"),
        ([[0, 1], 2], {}, "sequence 1"),
        (np.zeros((3, 1)), {}, "one sequence"),
        (RNG.normal(size=5000).round(1), {}, "continuous.*bins"),
        ([0.1, np.inf, 0.3], {"bins": 2}, "finite"),
        (np.eye(3), {}, "one sequence"),
        ("LRLR", {}, "list\\(values\\)"),
        ([0, 1], {"groups": "fish"}, "data="),
        (pd.Series([0, 1]), {"groups": pd.Series([0, 0], [1, 0])}, "index"),
        ("turn", {"data": {"Turn": [0, 1]}}, "letter case"),
    ],
)
def test_bad_data_are_explained(values, options, message):
    with pytest.raises(gd.DataError, match=message):
        gd.sequence_information(values, **options, **QUIET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 1}, "length"),
        ({"bins": 1}, "bins"),
        ({"bins": [2, 1]}, "increasing"),
        ({"max_gap": 3}, "give times="),
        ({"times": range(600), "min_gap": 3, "max_gap": 1}, "greater"),
        ({"times": range(600), "window": 0}, "longer than 0"),
        ({"times": range(600), "window": "5min"}, "timedelta"),
        ({"window": 2.5}, "in events"),
        ({"null": "Shuffle"}, "letter case"),
        ({"within": "animal"}, "within"),
        ({"correction": "first order"}, "first_order"),
        ({"margins": "both"}, "margins"),
        ({"draws": 0}, "draws"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(gd.ModelError, match=message):
        gd.sequence_information(CODES, **options, **QUIET)


def test_columns_cannot_be_added_to_sequences_already_read():
    with pytest.raises(gd.ModelError, match="already read"):
        summary(gd.Sequences(CODES), groups=ANIMAL)


@pytest.mark.parametrize("bins", [None, 3])
def test_decimal_commas_are_not_taken_for_categories(bins):
    text = "fish;angle\n" + "".join(f"1;{i},{i}\n" for i in range(40))
    with pytest.raises(gd.DataError, match="decimal comma"):
        gd.Sequences("angle", "fish", bins, data=pd.read_csv(io.StringIO(text), sep=";"))


def test_too_many_states_are_refused():
    with pytest.raises(gd.LimitError, match="states"):
        gd.Sequences(np.arange(70_000))


@pytest.mark.parametrize("dtype", [int, float])
def test_measurements_in_whole_numbers_need_bins_and_codes_do_not(dtype):
    frames = np.random.default_rng(0).exponential(300, 2000).round().astype(dtype)
    with pytest.raises(gd.DataError, match=r"look continuous.*bins="):
        gd.sequence_information(frames, **QUIET)
    assert len(gd.Sequences(pd.Categorical(frames)).states) == len(set(frames))
    assert len(gd.Sequences(np.arange(1000, dtype=dtype) % 300).states) == 300


def test_bins_can_be_named_and_are_intervals_otherwise():
    values, options = [-30, 0, 30, 0], {"bins": [-10, 10]}
    assert gd.Sequences(values, **options).states == ("(-inf, -10]", "(-10, 10]", "(10, inf]")
    named = gd.Sequences(values, labels=["left", "ahead", "right"], **options)
    assert gd.sequence_transitions(named).loc["left", "ahead"] == 1
    with pytest.raises(gd.ModelError, match="each of the 3 bins"):
        gd.Sequences(values, labels=["left", "right"], **options)


@pytest.mark.parametrize("make", [pd.Series, pl.Series, lambda v: np.array(v, dtype=object)])
def test_a_column_of_lists_holds_a_sequence_in_each_cell(make):
    right = gd.Sequences(JOURNEYS).to_dataframe()
    pd.testing.assert_frame_equal(gd.Sequences(make(JOURNEYS)).to_dataframe(), right)
    pd.testing.assert_frame_equal(
        gd.Sequences("v", data={"v": make(JOURNEYS)}).to_dataframe(), right
    )


def test_a_series_of_lists_labels_its_groups():
    assert gd.Sequences(pd.Series(JOURNEYS, list("zxy"))).groups == ("z", "x", "y")


@pytest.mark.parametrize("make", [list, np.array, pd.Series])
@pytest.mark.parametrize("bins", [None, 2])
def test_complex_values_are_refused(make, bins):
    with pytest.raises(gd.DataError, match="real numbers"):
        gd.Sequences(make(list(np.arange(13) * 1j)), bins=bins)


@pytest.mark.parametrize("make", [lambda v: v, list, lambda v: pd.Series(list(v), dtype=object)])
@pytest.mark.parametrize("values", [[1, 2, 1], ["a", "b", "a"]])
def test_masked_values_are_missing(make, values):
    assert gd.Sequences(make(np.ma.array(values, mask=[0, 1, 0]))).codes.tolist() == [0, -1, 0]


def test_edges_lie_between_bins_whatever_the_data():
    values = [-30, -10, 0, 10, 30]
    for edges in ([-10, 10], [-np.inf, -10, 10, np.inf]):
        assert gd.Sequences(values, bins=edges).codes.tolist() == [0, 0, 1, 1, 2]
    with pytest.warns(gd.DataWarning, match="fill 2 of the 4 bins"):
        assert gd.Sequences(values, bins=[-40, 0, 40]).codes.tolist() == [1, 1, 1, 2, 2]


def test_categories_that_differ_by_a_space_warn():
    with pytest.warns(gd.DataWarning, match="stray"):
        gd.Sequences(["left", "right", "left "])


def test_whole_numbers_as_text_are_categories():
    assert len(gd.Sequences([str(number) for number in range(40)]).states) == 40


@pytest.mark.parametrize("make", [list, np.array, pd.Series, pl.Series, pa.array, xr.DataArray])
@pytest.mark.parametrize("join", [list, lambda parts: dict(enumerate(parts))])
def test_each_animal_may_have_any_container(make, join):
    events = gd.Sequences(join([make([1, 0]), make([0, 2])]))
    assert (events.codes.tolist(), events.groups) == ([1, 0, 0, 2], (0, 1))


def test_a_tuple_is_one_event_except_as_an_animal_of_a_dict():
    assert len(gd.Sequences([("left", "long", 1), ("right", "short", 2)])) == 2
    assert len(gd.Sequences({"ann": ("L", "R", "L")})) == 3


def test_a_list_of_sequences_gives_its_own_groups():
    with pytest.raises(gd.ModelError, match="a group of its own"):
        gd.Sequences(JOURNEYS, groups=[0, 0, 1])


def test_a_misspelt_option_is_named():
    for values in (CODES, gd.Sequences(CODES)):
        with pytest.raises(TypeError, match="'windw'"):
            gd.sequence_information(values, windw=3)
