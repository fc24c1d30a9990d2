import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import pm_gaussdep as gd
from tests.sequences import simulators as sim
from tests.sequences.reference import information_of, random_tables, word_probabilities

RNG = np.random.default_rng(0)
EVENTS = {name: list(RNG.choice(list("LRS"), 25)) for name in ("ann", "bob", "cat")}
COORDS = {"group": list(EVENTS), "state": list("LRS"), "next_state": list("LRS")}
TABLE = xr.DataArray(RNG.dirichlet([2, 2, 2], (3, 3)), COORDS)
MIXED = TABLE.isel(group=[2, 0, 1], state=[1, 2, 0], next_state=[2, 1, 0])
RIGHT = [
    np.log([TABLE.loc[name, a, b] for a, b in itertools.pairwise(events)]).sum()
    for name, events in EVENTS.items()
]
FORMS = {
    "variable": lambda t: pm.Data("t", t.values, dims=t.dims),
    "Deterministic": lambda t: pm.Deterministic("d", expression(t), dims=t.dims),
    "pymc.dims": lambda t: pmd.Data("t", t.values, dims=t.dims).transpose(*t.dims[::-1]) * 1.0,
    "xarray": lambda t: t.transpose(*t.dims[::-1]),
}


@pytest.fixture(autouse=True)
def _interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def expression(table):
    return pm.math.softmax(pm.Data("t", np.log(table.values), dims=table.dims), -1)


def model_of(table, **more):
    return pm.Model(coords={dim: table[dim].values.tolist() for dim in table.dims} | more)


def logp(model):
    return model.compile_logp(sum=False)({})[0]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("observed", [EVENTS, gd.Sequences(EVENTS)], ids=["values", "Sequences"])
def test_every_axis_is_matched_by_label(form, observed):
    with model_of(MIXED) as model:
        gd.MarkovSequence("x", FORMS[form](MIXED), observed=observed)
    np.testing.assert_allclose(logp(model), RIGHT)


@pytest.mark.parametrize("form", FORMS)
def test_information_follows_the_labels_of_its_table_weights_and_dims(form):
    with pm.Model():
        each = gd.SequenceInformation("each", TABLE.values).eval()
        parts = gd.SequenceInformation("parts", TABLE.values, split=True, weights=[1, 2, 5]).eval()
    with model_of(MIXED, fish=["bob", "ann", "cat"], part=["memory", "variability", "pooled"]):
        table, weights = FORMS[form](MIXED), pm.Data("w", [2, 1, 5], dims="fish")
        by_fish = gd.SequenceInformation("each", table, dims="fish")
        split = gd.SequenceInformation("parts", table, split=True, weights=weights, dims="part")
    np.testing.assert_allclose(by_fish.eval(), each[[1, 0, 2]])
    np.testing.assert_allclose(split.eval(), parts[[1, 2, 0]])


@pytest.mark.parametrize("separator", ["", ", "])
def test_longer_pasts_are_matched_by_label(separator):
    pasts = [separator.join(past) for past in itertools.product("SLR", repeat=2)][::-1]
    table = pd.DataFrame(np.random.default_rng(1).dirichlet([2] * 3, 9), pasts, list("RSL"))
    events = EVENTS["ann"]
    words = zip(events, events[1:], events[2:], strict=False)
    right = sum(np.log(table.loc[a + separator + b, c]) for a, b, c in words)
    for observed in (events, gd.Sequences(events)):
        with pm.Model() as model:
            gd.MarkovSequence("x", table, observed=observed, condition_on=2)
        assert logp(model) == pytest.approx(right)


def test_draws_are_codes_of_the_observed_sequences():
    turns = gd.Sequences(list("LRSLRS"))
    cycle = pd.DataFrame(np.roll(np.eye(3), 1, axis=1), list("LRS"), list("LRS"))
    with pm.Model():
        x = gd.MarkovSequence("x", cycle.loc[list("RLS"), list("SLR")], observed=turns)
    assert "".join(turns.decode(pm.draw(x, random_seed=0))) == "LRSLRS"


def test_conflicting_labels_are_refused():
    with pm.Model(coords={"a": list("LRS"), "b": list("SRL")}):
        table = pm.math.softmax(pm.Normal("u", dims="a") + pm.Normal("v", dims="b"))
        with pytest.raises(gd.ModelError, match="dimension 'b'"):
            gd.MarkovSequence("x", table, observed=EVENTS)


def test_reordered_rows_leave_unlabelled_columns_in_doubt():
    with pm.Model(coords={"state": ["R", "L"]}):
        right = pm.Beta("right", 1, 1, dims="state")
        with pytest.raises(gd.ModelError, match=r"'L', 'R'.*'R', 'L'"):
            gd.MarkovSequence("x", pt.stack([1 - right, right], axis=-1), observed=list("LLR"))


@pytest.mark.parametrize("labels", [[1, 0], [True, False], [1.0, 0.0]])
@pytest.mark.parametrize("dtype", [bool, int])
def test_equal_labels_match_whatever_their_type(labels, dtype):
    with pm.Model(coords={"state": labels}) as model:
        table = pm.Data("table", [0.9, 0.1], dims="state")
        gd.MarkovSequence("x", table, observed=np.array([1, 1, 0], dtype), condition_on=0)
    assert model.compile_logp()({}) == pytest.approx(np.log(0.9 * 0.9 * 0.1))


@pytest.mark.parametrize(
    ("order", "length", "states"), [(0, 2, 3), (1, 2, 2), (1, 4, 3), (2, 3, 3), (3, 2, 2)]
)
def test_information_matches_enumeration(order, length, states):
    tables, weights = random_tables(order, 3, states=states), np.array([0.5, 0.3, 0.2])
    joints = np.array([word_probabilities(table, length) for table in tables])
    each = np.array([information_of(joint) for joint in joints])
    pooled = information_of(np.tensordot(weights, joints, 1))
    with pm.Model():
        batch = gd.SequenceInformation("batch", tables, length)
        one = gd.SequenceInformation("one", tables[0], length, units="nats")
        split = gd.SequenceInformation("split", tables, length, split=True, weights=10 * weights)
    np.testing.assert_allclose(batch.eval(), each, atol=1e-12)
    np.testing.assert_allclose(one.eval(), each[0] * np.log(2), atol=1e-12)
    expected = [pooled, weights @ each, pooled - weights @ each]
    np.testing.assert_allclose(split.eval(), expected, atol=1e-12)


def test_variability_alone_is_equation_23_with_the_weights_of_the_data():
    chances, weights = np.array([0.2, 0.7]), np.array([0.75, 0.25])
    tables = np.stack([chances, 1 - chances], axis=-1)[:, None]
    mean = weights @ chances
    expected = sim.equation_23(mean, weights @ (chances - mean) ** 2)
    for given in (gd.Sequences([[0, 1, 1, 0], [1, 0]]), {"b": 1, "a": 3}):
        with pm.Model():
            split = gd.SequenceInformation("x", tables, split=True, weights=given, units="nats")
        np.testing.assert_allclose(split.eval(), [expected, 0, expected], atol=1e-12)


def test_normalised_information_of_a_chain_is_the_same_for_a_long_tuple():
    with pm.Model(coords={"animal": ["a", "b"], "last": range(3), "next": range(3)}) as model:
        table = pm.Data("table", random_tables(1, 2), dims=("animal", "last", "next"))
        short, long = (gd.SequenceInformation(f"c{n}", table, n, normalized=True) for n in (2, 500))
        with pytest.raises(gd.LimitError):
            gd.SequenceInformation("split", table, 500, split=True)
    np.testing.assert_allclose(long.eval(), short.eval())
    assert tuple(model.named_vars_to_dims["c2"]) == ("animal",)


def test_other_dimensions_come_in_the_documented_order():
    table = MIXED.rename(group="fish", state="last", next_state="next")
    with model_of(table) as model:
        gd.MarkovSequence("x", FORMS["variable"](table), observed=EVENTS)
        with pytest.raises(gd.ModelError, match="no entry for"):
            gd.MarkovSequence("y", table.transpose("last", "fish", "next"), observed=EVENTS)
    np.testing.assert_allclose(logp(model), RIGHT)


@pytest.mark.parametrize("names", [{"next_state": "next"}, {"group": "fish", "state": "last"}])
def test_dimensions_that_have_no_order_need_their_names(names):
    table = TABLE.rename(names)
    with model_of(table), pytest.raises(gd.ModelError, match="have no order"):
        gd.SequenceInformation("x", FORMS["pymc.dims"](table))


def test_an_expression_follows_the_order_of_the_events():
    with model_of(TABLE) as model:
        gd.MarkovSequence("x", expression(TABLE), observed=EVENTS)
    np.testing.assert_allclose(logp(model), RIGHT)


@pytest.mark.parametrize("dim", COORDS)
def test_an_expression_in_another_order_is_refused(dim):
    table = TABLE.isel({dim: [1, 0, 2]})
    with model_of(table):
        value = expression(table)
        with pytest.raises(gd.ModelError, match=r"pm\.Deterministic"):
            gd.MarkovSequence("x", value, observed=EVENTS)
        weights = 2 * pm.Data("w", [1, 2, 3], dims="animal", coords={"animal": list(EVENTS)})
        with pytest.raises(gd.ModelError, match=r"pm\.Deterministic"):
            gd.SequenceInformation("x", value, split=True, weights=weights)


def test_a_row_for_each_group_is_not_read_as_pasts():
    table = TABLE.sel(state="L", drop=True)
    with model_of(table) as model:
        value = expression(table)
        with pytest.raises(gd.ModelError, match=r"pm\.Deterministic"):
            gd.MarkovSequence("x", value, observed=EVENTS)
        gd.MarkovSequence("x", pm.Deterministic("d", value, dims=table.dims), observed=EVENTS)
    right = [np.log(table.loc[name, events[1:]]).sum() for name, events in EVENTS.items()]
    np.testing.assert_allclose(logp(model), right)


def test_a_table_may_be_built_on_a_reference_state():
    logits = np.log(TABLE.values[0, :, 1:] / TABLE.values[0, :, :1])
    with pm.Model(coords={"state": list("LRS"), "other": list("RS")}) as model:
        z = pm.Data("z", logits, dims=("state", "other"))
        table = pm.math.softmax(pt.concatenate([pt.zeros((3, 1)), z], axis=1), axis=-1)
        gd.MarkovSequence("x", table, observed=EVENTS["ann"])
    assert logp(model) == pytest.approx(RIGHT[0])


@pytest.mark.parametrize("length", [2, 3])
@pytest.mark.parametrize("flipped", [0, 1])
def test_counted_transitions_serve_as_a_table_in_any_order(length, flipped):
    events = np.random.default_rng(3).integers(2, size=60).tolist()
    table = gd.sequence_transitions(events, length)
    counts = gd.sequence_transitions(events, length, normalize=False)
    with pm.Model() as model:
        shown = table.sort_index(axis=flipped, ascending=False)
        gd.MarkovSequence("x", shown, observed=events, condition_on=length - 1)
    assert logp(model) == pytest.approx((counts * np.log(table)).to_numpy().sum())


def test_whole_numbers_are_labels_where_they_can_be_and_else_positions():
    chances, options = np.array([0.6, 0.3, 0.1]), {"observed": [1, 1, 2], "condition_on": 0}
    with pm.Model(coords={"number": [1, 2, 3], "name": list("abc")}) as model:
        numbered = pm.Data("numbered", chances, dims="number")
        gd.MarkovSequence("labels", numbered, **options)
        gd.MarkovSequence("named", pm.Data("by_name", chances, dims="name"), **options)
        gd.MarkovSequence("plain", chances, **options)
        with pytest.raises(gd.ModelError, match="room for 3 states"):
            gd.MarkovSequence("in_doubt", 1.0 * numbered, **options)
        with pytest.raises(gd.ModelError, match="no entry for the states 0"):
            gd.MarkovSequence("partly", numbered, observed=[0, 1, 2])
    found = np.exp(model.compile_logp(sum=False)({})).ravel()
    np.testing.assert_allclose(found, [0.6 * 0.6 * 0.3, 0.3 * 0.3 * 0.1, 0.3 * 0.3 * 0.1])


def test_columns_without_labels_cannot_follow_reordered_rows():
    table = pd.DataFrame(np.full((2, 2), 0.5), index=["R", "L"])
    with pm.Model(), pytest.raises(gd.ModelError, match="its rows are labelled in another"):
        gd.MarkovSequence("x", table, observed=list("LLR"))


@pytest.mark.parametrize("weights", [[1, 2], [1, -1, 1], [0, 0, 0], 1.0, gd.Sequences([0, 1])])
def test_bad_weights_are_explained(weights):
    with pm.Model(), pytest.raises(gd.ModelError, match="one for each animal"):
        gd.SequenceInformation("x", TABLE.values, split=True, weights=weights)
