"""Declared labels are matched, and expressions are positional or refused."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pm_gaussdep as gd
from pm_gaussdep._shared.model.tensors import Labelled

WANTED = ["a", "b", "c"]
COORDS = {"odd": ["c", "a", "b"], "even": WANTED, "day": ["mon", "tue", "wed"], "some": ["c", "a"]}


def z(dims="odd", name="z"):
    return pm.Normal(name, dims=dims)


def x(dims="odd", name="x"):
    return pmd.Normal(name, dims=dims)


def order(value):
    return Labelled.read("w", value).order(-1, WANTED).tolist()


DECLARED = {
    "bare": z,
    "deterministic": lambda: pm.Deterministic("d", pt.exp(z("even")), dims="odd"),
    "data": lambda: pm.Data("d", np.zeros((3, 3)), dims=("day", "odd")),
    "dims": x,
    "dims product": lambda: x("day", "t") * x() * 2,
    "dims row": lambda: x(("day", "odd")).isel(day=0),
}


@pytest.mark.parametrize("name", DECLARED)
def test_declared_labels_are_matched_even_from_a_nested_model(name):
    with pm.Model(coords=COORDS):
        assert order(value := DECLARED[name]()) == [1, 2, 0]
        with pm.Model("inner"):
            assert order(value) == [1, 2, 0]


BY_POSITION = {
    "no labels": lambda: pm.Normal("z", shape=3),
    "other labels": lambda: 2 * z("day"),
    "non-centred": lambda: pm.Normal("m") + pm.HalfNormal("s") * z("even"),
    "rows by group": lambda: z(("day", "even"))[[0, 0, 2, 1]],
    "added where indices repeat": lambda: z("even")[[1, 2, 2]].inc(z("day", "y")),
    "dims values": lambda: 2 * x("even").values,
    "settled on the way": lambda: 2 * pm.Deterministic("w", z()[[1, 2, 0]], dims="even"),
}


@pytest.mark.parametrize("name", BY_POSITION)
def test_an_expression_is_positional(name):
    with pm.Model(coords=COORDS):
        assert order(BY_POSITION[name]()) == [0, 1, 2]


IN_DOUBT = {
    "scaled": lambda: 2 * z(),
    "two orders": lambda: z() + z("even", "y"),
    "prior mean": lambda: pm.Normal("w", z(), 1),
    "some of the labels": lambda: pt.concatenate([z("some"), [0.0]]),
    "dims values": lambda: 2 * x().values,
    "along the other side of a square": lambda: 2 * z(("even", "day")),
}


@pytest.mark.parametrize("name", IN_DOUBT)
def test_an_ancestor_in_another_order_is_refused(name):
    with pm.Model(coords=COORDS), pytest.raises(gd.ModelError, match=r"pm\.Deterministic"):
        order(IN_DOUBT[name]())


def test_other_declared_labels_are_refused():
    with pm.Model(coords=COORDS), pytest.raises(gd.ModelError, match="no entry for 'a'"):
        order(z("day"))


@pytest.mark.parametrize("name", ["bare", "data"])
def test_a_named_variable_needs_its_model(name):
    with pm.Model(coords=COORDS):
        value = DECLARED[name]()
    with pytest.raises(gd.ModelError, match="with model:"):
        order(2 * value)
    assert order(pm.Normal.dist(shape=3) * pt.vector("v")) == [0, 1, 2]


@given(st.permutations(range(3)), st.permutations(range(3)), st.booleans())
def test_each_value_is_found_under_its_own_label(rows, columns, flip):
    table = np.arange(9.0).reshape(3, 3)
    coords = {"r": np.array(["x", "y", "z"])[rows], "c": np.array(WANTED)[columns]}
    with pm.Model(coords=coords):
        value = 2 * pmd.Data("v", table[rows][:, columns], dims=("r", "c"))
        found = Labelled.read("w", value.transpose("c", "r") if flip else value)
    found = found.with_last(found.find_axis(WANTED)).in_order(0, list("xyz")).in_order(1, WANTED)
    assert (found.tensor.eval(mode="FAST_COMPILE") == 2 * table).all()


def test_a_series_whose_labels_count_is_matched_only_to_those_numbers():
    values = Labelled.read("values", pd.Series([5.0, 6.0, 7.0]))
    assert values.order(0, [2, 0, 1]).tolist() == [2, 0, 1]
    assert values.order(0, [3, 1, 2]).tolist() == [0, 1, 2]


@pytest.mark.parametrize("make", [pm.Data, pmd.Data])
def test_set_data_may_bring_new_rows_but_not_reorder_labels(make):
    with pm.Model(coords=COORDS) as model:
        order(make("y", np.zeros((3, 3)), dims=("day", "odd")))
    for own in (cloudpickle.loads(cloudpickle.dumps(model)), model):
        pm.set_data({"y": np.ones((2, 3))}, own, coords={"day": ["wed", "thu"]})
        with pytest.raises(gd.ModelError, match="'odd' was matched by its labels"):
            pm.set_data({"y": np.zeros((2, 3))}, own, coords={"odd": WANTED})
        assert own["y"].get_value().all()
