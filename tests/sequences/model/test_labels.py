import itertools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.special import logsumexp

import pm_gaussdep as gd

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
    "expression": lambda t: pm.math.softmax(
        2 * pm.Data("t", np.log(t.values) / 2, dims=t.dims), -1
    ),
    "pymc.dims": lambda t: pmd.Data("t", t.values, dims=t.dims).transpose(*t.dims[::-1]) * 1.0,
    "xarray": lambda t: t.transpose(*t.dims[::-1]),
}


@pytest.fixture(autouse=True)
def _interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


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


@pytest.mark.parametrize("form", ["variable", "expression", "pymc.dims"])
def test_dimensions_may_have_any_names(form):
    table = MIXED.rename(group="fish", state="last", next_state="next")
    with model_of(table) as model:
        gd.MarkovSequence("x", FORMS[form](table), observed=EVENTS)
    np.testing.assert_allclose(logp(model), RIGHT)


@pytest.mark.parametrize("form", FORMS)
def test_information_follows_the_labels_of_its_table_weights_and_dims(form):
    with pm.Model():
        each = gd.SequenceInformation("each", TABLE.values).eval()
        parts = gd.SequenceInformation("parts", TABLE.values, split=True, weights=[1, 2, 5]).eval()
    with model_of(MIXED, fish=["bob", "ann", "cat"], part=["memory", "variability", "pooled"]):
        table, weights = FORMS[form](MIXED), 2 * pm.Data("w", [2, 1, 5], dims="fish")
        by_fish = gd.SequenceInformation("each", table, dims="fish")
        split = gd.SequenceInformation("parts", table, split=True, weights=weights, dims="part")
    np.testing.assert_allclose(by_fish.eval(), each[[1, 0, 2]])
    np.testing.assert_allclose(split.eval(), parts[[1, 2, 0]])


@pytest.mark.parametrize("separator", ["", ", ", " -> ", "-"])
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


def test_a_row_for_each_group_is_not_read_as_pasts():
    table = MIXED.sel(state="L", drop=True)
    with model_of(table) as model:
        gd.MarkovSequence("x", FORMS["expression"](table), observed=EVENTS)
    right = [np.log(table.loc[name, events[1:]]).sum() for name, events in EVENTS.items()]
    np.testing.assert_allclose(logp(model), right)


def test_a_reference_state_takes_the_label_that_is_left():
    logits = np.log(TABLE.loc["ann"] / TABLE.loc["ann", :, "S"])
    with pm.Model(coords={"last": list("RSL"), "other": list("RL")}) as model:
        z = pm.Data("z", logits.loc[list("RSL"), list("RL")].values, dims=("last", "other"))
        table = pm.math.softmax(pt.concatenate([pt.zeros((3, 1)), z], axis=1), axis=-1)
        gd.MarkovSequence("x", table, observed=EVENTS["ann"])
        found = gd.SequenceInformation("found", table)
        right = gd.SequenceInformation("right", TABLE.values[0])
    assert logp(model) == pytest.approx(RIGHT[0])
    assert found.eval() == pytest.approx(right.eval())


def test_draws_are_codes_of_the_observed_sequences():
    turns = gd.Sequences(list("LRSLRS"))
    cycle = pd.DataFrame(np.roll(np.eye(3), 1, axis=1), list("LRS"), list("LRS"))
    with pm.Model():
        x = gd.MarkovSequence("x", cycle.loc[list("RLS"), list("SLR")], observed=turns)
    assert "".join(turns.decode(pm.draw(x, random_seed=0))) == "LRSLRS"


def test_conflicting_labels_are_refused():
    with pm.Model(coords={"a": list("LRS"), "b": list("SRL")}):
        table = pm.math.softmax(pm.Normal("u", dims="a") + pm.Normal("v", dims="b"))
        with pytest.raises(gd.ModelError, match="another order"):
            gd.MarkovSequence("x", table, observed=EVENTS)


def test_the_log_likelihood_can_carry_the_labels_of_the_groups():
    with pm.Model(coords={"fish": ["cat", "ann", "bob"]}):
        gd.MarkovSequence("x", pm.Dirichlet("t", np.ones((3, 3, 3))), observed=EVENTS, dims="fish")
        idata = az.from_dict({"posterior": {"t": np.tile(TABLE.values, (1, 2, 1, 1, 1))}})
        pm.compute_log_likelihood(idata, progressbar=False)
        drawn = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
    found = idata.log_likelihood["x"].isel(chain=0, draw=0).to_series()
    assert found.to_dict() == pytest.approx(dict(zip(EVENTS, RIGHT, strict=True)))
    assert drawn.posterior_predictive["x"].sizes["x_event"] == 75


def test_a_batch_counts_each_sequence_once():
    tables, codes = TABLE.values[:2], np.random.default_rng(2).integers(3, size=(7, 6))
    each = np.log(tables[:, codes[:, :-1], codes[:, 1:]]).sum(axis=-1)
    parts = [gd.MarkovSequence.dist(table, n_events=6, condition_on=1) for table in tables]
    with pm.Model() as model:
        pm.Mixture("mixed", [0.3, 0.7], parts, observed=codes)
        batch = gd.MarkovSequence("batch", tables[0], observed=codes)
    mixed, plain = model.compile_logp(sum=False)({})
    np.testing.assert_allclose(mixed, logsumexp(each.T + np.log([0.3, 0.7]), axis=1), strict=True)
    np.testing.assert_allclose(plain, each[0], strict=True)
    np.testing.assert_array_equal(pm.draw(batch, random_seed=0)[:, 0], codes[:, 0])
    grouped = gd.MarkovSequence.dist(tables[0], groups=[0, 0, 0, 1, 1, 1], size=7)
    assert pm.logp(grouped, codes).eval().shape == (7, 2)


def test_only_whole_sequences_come_in_minibatches():
    table, codes = TABLE.values[0], np.tile(np.int32([0, 1, 1, 2]), (10, 1))
    with pm.Model() as model:
        with pytest.raises(gd.ModelError, match="loses their order"):
            gd.MarkovSequence("x", table, observed=pm.Minibatch(codes[0], batch_size=2))
        gd.MarkovSequence("x", table, observed=pm.Minibatch(codes, batch_size=2), total_size=10)
    assert logp(model).sum() == pytest.approx(10 * np.log(table[[0, 1, 1], [1, 1, 2]]).sum())


@pytest.mark.parametrize("new", [[0, 1], [0, 1, 2, 1], [0, -1, -1, 1]])
def test_codes_of_another_layout_are_refused(new):
    with pm.Model() as model:
        gd.MarkovSequence("x", TABLE.values[0], observed=pm.Data("codes", [0, 1, -1, 1]))
        pm.set_data({"codes": new})
    with pytest.raises(gd.DataError, match="same length, and -1 in the same places"):
        logp(model)
