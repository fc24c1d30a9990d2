import itertools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.logprob.utils import ParameterValueError
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.basic import Constant
from scipy import stats
from scipy.special import logsumexp

import pm_gaussdep as gd
from tests.sequences import simulators as sim
from tests.sequences.reference import random_tables, word_probabilities

VALUES = np.array([0, 1, 2, 2, np.nan, 1, 0, 0, 2, 1, 1, 0, 2, 2, 1, 0])
GROUPS = np.array(list("babababbbaabbbaa"))
TRACKS = np.arange(16) // 12
CODES = np.nan_to_num(VALUES, nan=-1).astype(int)


@pytest.fixture(autouse=True)
def _interpreted(request):
    compiled = "compiled" in request.node.name
    with pytensor.config.change_flags(**{} if compiled else {"mode": "FAST_COMPILE"}):
        yield


def by_hand(tables, skip):
    """Each group's log-probability, from the probabilities of whole words."""
    found = []
    for group, table in zip("ab", tables, strict=True):
        found.append(0.0)
        for track in (0, 1):
            events = CODES[(group == GROUPS) & (track == TRACKS)]
            for present, run in itertools.groupby(events, lambda code: code >= 0):
                if present and len(word := tuple(run)) > skip:
                    joint = word_probabilities(table, len(word))
                    found[-1] += np.log(joint[word] / joint[word[:skip]].sum())
    return found


@pytest.mark.parametrize(
    ("order", "skip"), [(0, 0), (0, 2), (1, 0), (1, None), (2, 0), (2, 1), (2, 3)]
)
def test_log_likelihood_of_each_group(order, skip):
    tables = random_tables(order, 2)
    options = {"groups": GROUPS, "tracks": TRACKS, "condition_on": skip}
    with pm.Model() as model:
        gd.MarkovSequence("counted", tables, observed=VALUES, **options)
        gd.MarkovSequence("data", tables, observed=pm.Data("codes", CODES), **options)
        gd.MarkovSequence("shared", tables[0], observed=VALUES, **options)
    counted, data, shared = model.compile_logp(sum=False)({})
    skip = 1 if skip is None else skip
    np.testing.assert_allclose([counted, data], [by_hand(tables, skip)] * 2)
    np.testing.assert_allclose(shared, by_hand(tables[[0, 0]], skip))
    assert model.compile_logp()({}) == pytest.approx(np.sum([counted, data, shared]))


def test_draws_follow_the_density():
    tables = random_tables(2, 2, states=2)
    variable = gd.MarkovSequence.dist(tables, groups=[0, 1, 0, 0, 1, 0], size=20_000)
    words = np.array(list(np.ndindex((2,) * 6)))
    single = gd.MarkovSequence.dist(tables, groups=[0, 1, 0, 0, 1, 0])
    chances = np.exp(pm.logp(single, words).eval().sum(axis=-1))
    assert chances.sum() == pytest.approx(1)
    counts = np.bincount(pm.draw(variable, random_seed=0) @ 2 ** np.arange(6)[::-1], minlength=64)
    assert stats.chisquare(counts, 20_000 * chances).pvalue > 0.001


def test_predictive_draws_keep_first_events_and_gaps():
    cycle = np.roll(np.eye(3), 1, axis=1)
    with pm.Model():
        x = gd.MarkovSequence(
            "x", cycle, observed=[2, 1, 0, 0, None, 0, 1, 1], groups=list("ababaaba")
        )
    assert pm.draw(x, random_seed=0).tolist() == [2, 1, 0, 2, -1, 0, 0, 1]


def test_impossible_values_and_tables():
    variable = gd.MarkovSequence.dist([[1.0, 0.0], [0.5, 0.5]], groups=[0, 0, 1, 1], condition_on=1)
    value = pt.lvector()
    for codes in ([0, 0, 0, 1], [0, 0, 2, 0], [0, 0, 0, -1]):
        assert pm.logp(variable, codes).eval().tolist() == [0, -np.inf]
        assert pm.logp(variable, value).eval({value: codes}).tolist() == [0, -np.inf]
    table = pt.tensor(shape=(2, 2))
    with pytest.raises(ParameterValueError):
        pm.logp(gd.MarkovSequence.dist(table, n_events=2), [0, 1]).eval({table: np.ones((2, 2))})


def test_data_can_be_replaced_observed_and_intervened_on():
    tables, other = random_tables(1, 2), np.where(CODES < 0, -1, (CODES + 1) % 3)
    options = {"groups": GROUPS, "tracks": TRACKS, "condition_on": 0}
    with pm.Model() as model:
        table = pm.Dirichlet("table", np.ones((2, 3, 3)))
        gd.MarkovSequence("x", table, observed=pm.Data("codes", other), **options)
        pm.set_data({"codes": CODES})
    fixed = pm.do(model, {"table": tables})
    for variant in (fixed, freeze_dims_and_data(fixed)):
        np.testing.assert_allclose(variant.compile_logp(sum=False)({})[0], by_hand(tables, 0))
    with pm.Model(coords={"event": range(3)}) as free:
        gd.MarkovSequence("x", tables[0], dims="event")
    assert np.isfinite(free.compile_logp()(free.initial_point()))
    found = pm.observe(free, {"x": np.array([2, 0, 1])}).compile_logp()({})
    assert found == pytest.approx(np.log(word_probabilities(tables[0], 3)[2, 0, 1]))


def test_the_graph_does_not_grow_with_the_events_or_the_animals():
    values = np.random.default_rng(0).integers(3, size=50_000)
    with pm.Model() as model:
        table = pm.Dirichlet("table", np.ones((3, 3)))
        gd.MarkovSequence("x", table, observed=values, groups=np.arange(50_000) // 10)
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")._pytensor_function
    constants = [v for v in function.maker.fgraph.variables if isinstance(v, Constant)]
    assert max(np.size(each.data) for each in constants) <= 9


def test_states_and_groups_are_matched_by_label():
    tables = random_tables(1, 2)
    names = np.array(["z", "y", "x", None])[CODES]
    coords = {"animal": ["c", "b", "a"], "last": list("zyx"), "next": list("zyx")}
    with pm.Model(coords=coords) as model:
        table = pm.Data("table", tables[[0, 1, 0]], dims=tuple(coords))
        gd.MarkovSequence("x", table, observed=names, groups=GROUPS, tracks=TRACKS, condition_on=1)
        with pytest.raises(gd.ModelError, match="no entry for the states 'X'"):
            gd.MarkovSequence("y", table, observed=list("Xyz"), groups=list("aaa"))
    np.testing.assert_allclose(model.compile_logp(sum=False)({})[0], by_hand(tables, 1))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (np.full((3, 2), 0.5), {}, "3 rows for 2 states"),
        (np.full((2, 2), 0.5), {}, "room for 2 states"),
        (np.ones((3, 3)), {}, "add up to 1"),
        (random_tables(1, 3), {}, "needs groups="),
        (random_tables(1, 3), {"groups": GROUPS}, "room for 3 groups"),
        (random_tables(1, 2, 2), {"groups": GROUPS}, "Reshape"),
        (np.eye(3), {"condition_on": 0}, "stationary"),
        (np.eye(3), {"condition_on": 16}, "No event is left"),
        (np.eye(3), {"groups": [0, 1]}, "Mismatched lengths"),
        (np.eye(3), {"shape": 2}, "one entry for each event"),
        (pd.DataFrame(np.eye(3), [2, 7, 0]), {}, "no entry for '1'"),
        (np.eye(3) + 0j, {}, "real numbers"),
    ],
)
def test_bad_models_are_explained(table, options, message):
    with pm.Model(), pytest.raises(gd.GaussdepError, match=message):
        gd.MarkovSequence("x", table, observed=VALUES, **options)


def test_first_events_of_many_short_groups_are_scored():
    values = np.random.default_rng(0).integers(2, size=40)
    with pm.Model() as model:
        gd.MarkovSequence("x", np.full((2, 2), 0.5), observed=values, groups=np.arange(40) // 4)
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(40 * np.log(0.5))


def second_order_model():
    with pm.Model() as model:
        table = pm.math.softmax(pm.Normal("logits", shape=(2, 9, 3)), axis=-1)
        gd.MarkovSequence("x", table, observed=VALUES, groups=GROUPS, condition_on=0)
        pm.Potential("nudge", gd.SequenceInformation("information", table, 3, split=True)[2])
    return model, {"logits": np.log(random_tables(2, 2))}


def test_gradient_matches_finite_differences():
    model, point = second_order_model()
    logp, step = model.compile_logp(), 1e-6 * np.random.default_rng(0).normal(size=(2, 9, 3))
    change = logp({"logits": point["logits"] + step}) - logp({"logits": point["logits"] - step})
    assert model.compile_dlogp()(point) @ step.ravel() == pytest.approx(change / 2, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")  # any draw under JAX
@pytest.mark.parametrize("mode", ["JAX", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_back_ends_agree(mode):
    pytest.importorskip(mode.lower())
    model, point = second_order_model()
    outputs = [model.logp(), model.dlogp(), model.logp(sum=False)[1]]
    found = model.compile_fn(outputs, mode=mode)(point)
    for ours, expected in zip(found, model.compile_fn(outputs)(point), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-10)
    cycle = gd.MarkovSequence.dist(np.roll(np.eye(3), 1, axis=1), n_events=9)
    assert (np.diff(pm.draw(cycle, random_seed=0, mode=mode)) % 3 == 1).all()


def test_loo_over_animals_prefers_the_true_order():
    rng = np.random.default_rng(1)
    groups = np.arange(3000) // 50
    values = sim.run_chains(np.tile(sim.sticky(2, 0.65), (60, 1, 1)), 50, rng).ravel()
    scores = []
    for order in (0, 1, 3):
        with pm.Model():
            table = pm.Dirichlet("table", np.ones((2**order, 2)))
            gd.MarkovSequence("x", table, observed=values, groups=groups, condition_on=3)
            words = gd.sequence_tuples(values, 4, groups=groups).to_numpy()[:, 3 - order :]
            counts = np.bincount(words @ 2 ** np.arange(order + 1)[::-1]).reshape(-1, 2)
            exact = np.stack([rng.dirichlet(1 + row, (2, 200)) for row in counts], axis=2)
            idata = az.from_dict({"posterior": {"table": exact}})
            pm.compute_log_likelihood(idata, progressbar=False)
        assert idata.log_likelihood["x"].shape == (2, 200, 60)
        scores.append(az.loo(idata).elpd)
    assert np.argmax(scores) == 1


@pytest.mark.slow
def test_compiled_sampling_recovers_the_conjugate_posterior(tmp_path):
    rng = np.random.default_rng(2)
    values = sim.run_chains(np.tile([[0.8, 0.2], [0.4, 0.6]], (10, 1, 1)), 30, rng)
    turns = gd.Sequences(list(np.array(["gauche", "右"])[values]))
    with pm.Model(coords=turns.coords):
        second = pm.Beta("second", 1, 1, dims="state")
        table = pt.stack([1 - second, second], axis=-1)
        gd.MarkovSequence("x", table, observed=turns)
        gd.SequenceInformation("information", table)
        idata = pm.sample(1000, tune=300, chains=2, cores=1, random_seed=0, progressbar=False)
        thin = idata.isel(draw=slice(100))
        pm.sample_posterior_predictive(
            thin, extend_inferencedata=True, random_seed=0, progressbar=False
        )
    counts = gd.sequence_transitions(turns, normalize=False).to_numpy()
    exact = stats.beta(1 + counts[:, 1], 1 + counts[:, 0])
    found = az.summary(idata, var_names="second", round_to="none")
    assert (abs(found["mean"] - exact.mean()) < 4 * found["mcse_mean"]).all()
    assert (abs(found["sd"] - exact.std()) < 4 * found["mcse_sd"]).all()
    draws = thin.posterior_predictive["x"].to_numpy().reshape(-1, 10, 30)
    assert (draws[..., 0] == values[:, 0]).all()
    assert draws[..., 1:][draws[..., :-1] == 1].mean() == pytest.approx(exact.mean()[1], abs=0.02)
    idata.to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as saved:
        xr.testing.assert_equal(saved.posterior["second"], idata.posterior["second"])


def test_the_log_likelihood_can_carry_the_labels_of_the_groups():
    events = dict(zip(["ann", "bob", "cat"], [[0, 1, 2], [2, 2], [1, 0, 0, 1]], strict=True))
    right = {
        name: np.log(table[own[:-1], own[1:]]).sum()
        for table, (name, own) in zip(random_tables(1, 3), events.items(), strict=True)
    }
    with pm.Model(coords={"fish": ["cat", "ann", "bob"]}):
        tables = pm.Dirichlet("t", np.ones((3, 3, 3)))
        gd.MarkovSequence("x", tables, observed=events, condition_on=1, dims="fish")
        idata = az.from_dict({"posterior": {"t": np.tile(random_tables(1, 3), (1, 2, 1, 1, 1))}})
        pm.compute_log_likelihood(idata, progressbar=False)
        drawn = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
    found = idata.log_likelihood["x"].isel(chain=0, draw=0).to_series()
    assert found.to_dict() == pytest.approx(right)
    assert drawn.posterior_predictive["x"].sizes["x_event"] == 9


def test_a_batch_counts_each_sequence_once():
    tables, codes = random_tables(1, 3)[:2], np.random.default_rng(2).integers(3, size=(7, 6))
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
    table, codes = random_tables(1, 3)[0], np.tile(np.int32([0, 1, 1, 2]), (10, 1))
    with pm.Model() as model:
        with pytest.raises(gd.ModelError, match="loses their order"):
            gd.MarkovSequence("x", table, observed=pm.Minibatch(codes[0], batch_size=2))
        gd.MarkovSequence("x", table, observed=pm.Minibatch(codes, batch_size=2), total_size=10)
    assert model.compile_logp(sum=False)({})[0].sum() == pytest.approx(
        10 * np.log(table[[0, 1, 1], [1, 1, 2]]).sum()
    )


@pytest.mark.parametrize("new", [[0, 1], [0, 1, 2, 1], [0, -1, -1, 1]])
def test_codes_of_another_layout_are_refused(new):
    with pm.Model() as model:
        gd.MarkovSequence("x", random_tables(1, 3)[0], observed=pm.Data("codes", [0, 1, -1, 1]))
        pm.set_data({"codes": new})
    with pytest.raises(gd.DataError, match="same length, and -1 in the same places"):
        model.compile_logp(sum=False)({})[0]
