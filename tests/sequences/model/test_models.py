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

import pm_gaussdep as gd
from benchmarks.studies import _sequence_simulation as sim
from tests.sequences.reference import information_of, word_probabilities

VALUES = np.array([0, 1, 2, 2, np.nan, 1, 0, 0, 2, 1, 1, 0, 2, 2, 1, 0])
GROUPS = np.array(list("babababbbaabbbaa"))
TRACKS = np.arange(16) // 12
CODES = np.nan_to_num(VALUES, nan=-1).astype(int)


@pytest.fixture(autouse=True)
def _interpreted(request):
    compiled = "compiled" in request.node.name
    with pytensor.config.change_flags(**{} if compiled else {"mode": "FAST_COMPILE"}):
        yield


def random_tables(order, *batch, states=3):
    return np.random.default_rng(order).dirichlet(np.full(states, 2.0), (*batch, states**order))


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
        (pd.DataFrame(np.eye(3), [2, 7, 0]), {}, "not in the order"),
        (np.eye(3) + 0j, {}, "real numbers"),
    ],
)
def test_bad_models_are_explained(table, options, message):
    with pm.Model(), pytest.raises(gd.GaussdepError, match=message):
        gd.MarkovSequence("x", table, observed=VALUES, **options)


def test_reordered_rows_leave_unlabelled_columns_in_doubt():
    with pm.Model(coords={"state": ["R", "L"]}):
        right = pm.Beta("right", 1, 1, dims="state")
        with pytest.raises(gd.ModelError, match="its states are taken in the order"):
            gd.MarkovSequence("x", pt.stack([1 - right, right], axis=-1), observed=list("LLR"))


def test_numbered_states_are_not_positions_when_one_never_occurs():
    with pm.Model(coords={"state": [1, 2, 3]}) as model:
        weights = pm.Data("weights", [6.0, 3.0, 1.0], dims="state")
        gd.MarkovSequence("x", weights / 10, observed=[1, 1, 2], condition_on=0)
    assert model.compile_logp()({}) == pytest.approx(np.log(0.6 * 0.6 * 0.3))


@pytest.mark.parametrize("labels", [[1, 0], [True, False], [1.0, 0.0]])
@pytest.mark.parametrize("dtype", [bool, int])
def test_equal_labels_match_whatever_their_type(labels, dtype):
    with pm.Model(coords={"state": labels}) as model:
        table = pm.Data("table", [0.9, 0.1], dims="state")
        gd.MarkovSequence("x", table, observed=np.array([1, 1, 0], dtype), condition_on=0)
    assert model.compile_logp()({}) == pytest.approx(np.log(0.9 * 0.9 * 0.1))


def test_unscored_first_events_of_short_tracks_warn():
    with pm.Model():
        table = pm.Dirichlet("table", np.ones((2, 3, 3)))
        with pytest.warns(gd.ReliabilityWarning, match="condition_on=0"):
            gd.MarkovSequence("x", table, observed=VALUES, groups=GROUPS)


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
            words = gd.sequence_tuples(values, 4, groups).to_numpy()[:, 3 - order :]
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
