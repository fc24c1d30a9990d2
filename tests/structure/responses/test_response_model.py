"""Learning from responses as a user would, against simulations whose truth is known."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd
from pm_gaussdep.structure import storage
from pm_gaussdep.structure.forecast import hidden_responses
from tests.structure.helpers import mean_effects, misfit
from tests.structure.metrics import (
    WILD_TYPE,
    adjacency,
    auroc,
    average_precision,
    dual_errors,
    z_scores,
)
from tests.structure.responses.helpers import LOOP, learn, simulate, weights_of
from tests.structure.simulators import (
    FAILURES,
    learn_genes,
    marks,
    random_graph,
    simulate_kinetics,
    simulate_screen,
)

SINGLES = [{"a": -3}, {"b": -3}, {"c": -3}, {"d": -3}]


@pytest.fixture(scope="module")
def looped():
    data, do = simulate(LOOP, SINGLES, hard=True)
    return learn(data, do)


def sure(result, threshold=0.9):
    table = result.edge_probability.stack()
    return set(table.index[table > threshold])


def test_a_loop_is_found_under_a_hidden_cause_and_noisy_readings(looped):
    assert sure(looped) == sure(looped, 0.5) == set(LOOP)
    table = looped.effects().loc[list(LOOP)]
    assert (np.abs(table["mean"] - list(LOOP.values())) < 3.5 * table["sd"]).all()
    assert looped.undecided_edges().empty
    assert looped.check().empty
    assert set(looped.best_graph().edges) == set(LOOP)
    net = gd.Network(looped.to_networkx())
    assert set(net.edges) == set(LOOP)
    assert "4 edges or links are likely" in repr(looped)


def test_effects_and_predictions_are_those_of_the_equilibrium(looped):
    sem = gd.SEM(gd.Network(list(LOOP), feedback=True), 0, list(LOOP.values()), 1)
    totals = looped.effects("total")
    exact = np.linalg.inv(np.eye(4) - weights_of(LOOP))
    exact = pd.DataFrame(exact / np.diag(exact)[:, None], list("abcd"), list("abcd")).stack()
    assert (np.abs(totals["mean"] - exact[totals.index]) <= 3.5 * totals["sd"] + 1e-9).all()
    double = looped.predict({"a": 2.0, "c": -1.0}, random_seed=1)
    truth = np.asarray(sem.mean({"a": 2.0, "c": -1.0}))
    assert (np.abs(double["mean"] - truth) <= 3.5 * double["sd"] + 1e-9).all()
    pushed = looped.predict(shifts={"b": 2.0}, random_seed=1)
    truth = 2 * np.linalg.inv(np.eye(4) - weights_of(LOOP))[1]
    assert (np.abs(pushed["mean"] - truth) < 3.5 * pushed["sd"]).all()
    assert (pushed["pi_upper"] - pushed["pi_lower"] > 2).all()


def test_strengths_of_weak_double_and_failed_guides():
    pushes = [{"a": -0.8}, {"b": -2, "d": 1.5}, {"c": -3}, {"b": -1}, {"d": 0}]
    data, shifts = simulate(LOOP, pushes, cells=[900, 100, 1, 400, 100])
    result = learn(data, shifts=shifts)
    table = result.perturbations()
    truth = {("+".join(own), node): size for own in pushes for node, size in own.items()}
    assert set(table.index) == set(truth)
    assert (np.abs(table["mean"] - pd.Series(truth)[table.index]) < 3.5 * table["sd"]).all()
    assert sure(result) <= set(LOOP)
    weak = result.check().query("kind == 'weak perturbation'")
    assert "d" in list(weak["other"])


def test_an_input_finds_its_target_and_a_covariate_makes_no_edges():
    data, do = simulate(LOOP, [{"a": -3}, {"c": -3}, {"d": -3}], hard=True, controls=800)
    rng = np.random.default_rng(2)
    drug, depth = rng.choice([0.0, 1, 2], len(data)) * ~do.any(axis=1), rng.normal(8, 1, len(data))
    data += np.outer(1.5 * drug, np.linalg.inv(np.eye(4) - weights_of(LOOP))[1])
    data += depth[:, None] * [1, 0.8, 1.2, 1]
    result = learn(data.assign(drug=drug, depth=depth), shifts=do, inputs=["drug", "depth"])
    assert {edge for edge in sure(result) if edge[0] != "depth"} == {*LOOP, ("drug", "b")}
    found = result.perturbations().loc["drug", "b"]
    assert abs(found["mean"] - 1.5) < 3.5 * found["sd"]
    change = result.predict([{"depth": 8}, {"depth": 8, "drug": 1}], random_seed=1)["mean"]
    assert change[1, "d"] - change[0, "d"] == pytest.approx(1.5 * -0.56 / 1.35, abs=0.1)
    assert len(gd.plot_edge_probabilities(result).get_yticklabels()) == 6
    assert "drug=1" in result.cross_validate(random_seed=1, progressbar=False).index


def test_nodes_that_follow_a_covariate_alike_are_not_joined():
    rng = np.random.default_rng(3)
    depth, guide = rng.standard_normal(2_000), np.repeat(["control", "0"], 1_000)
    data = pd.DataFrame(rng.standard_normal((2_000, 8)) + depth[:, None]).add_prefix("")
    data["0"] -= guide == "0"
    result = learn(data.assign(depth=depth), shifts=guide, inputs="depth", draws=200)
    assert result.edge_probability.loc["depth"].min() > 0.9
    assert result.edge_probability.drop(index=["depth", "0"]).max(axis=None) < 0.25  # prior 0.16


def test_batches_are_not_taken_for_responses():
    data, do = simulate(LOOP, SINGLES, hard=True)
    batch = np.where(do.any(axis=1), do["d"], np.arange(len(do)) % 2)
    data += np.outer(batch, [2.0, -1.5, 0, 0]) * ~do
    assert sure(learn(data, do, batch)) == set(LOOP)
    assert ("d", "a") in sure(learn(data, do, refinements=False), 0.5)
    clean = simulate(LOOP, SINGLES, hard=True)[0]
    own = do @ np.arange(1, 5)  # no batch but the first has controls
    assert not sure(learn(clean, do, own))
    assert sure(learn(clean, do, own, group_variance=0.001)) == set(LOOP)


def test_what_the_design_cannot_decide_is_named_and_ranked_first():
    chain = {("a", "b"): 0.9, ("b", "c"): 0.9}
    data, do = simulate(chain, [{"a": -3}, {"d": -3}], hard=True)
    result = learn(data, do)
    undecided = result.undecided_edges()
    assert sure(result, 0.5) <= set(undecided.index)  # even a -> b, which the priors put at 0.9
    assert {frozenset(pair) for pair in undecided.index} >= {frozenset("bc"), frozenset("ab")}
    assert undecided["reason"].str.contains("needs a perturbation of [bc]").all()
    candidates = {node: [({node: -3.0}, 50)] for node in "abcd"} | {"none": [({}, 50)]}
    gains = result.rank_designs(candidates, random_seed=1, progressbar=False)["mean"]
    assert set(gains.index[:2]) == {"b", "c"}
    assert gains["none"] == 0
    assert gains.iloc[1] > 3 * gains["d"]


def test_a_stray_push_needs_a_second_reagent():
    edges = {("a", "b"): 0.8}
    data, shifts = simulate(edges, [{"a": -3, "c": 2}, {"b": -3}, {"c": -3}, {"d": -3}, {"a": -3}])
    shifts.loc[shifts["a"], "c"] = False
    doses = shifts * np.where(np.arange(len(data)) < len(data) - 100, 1, 2)[:, None]
    assert ("a", "c") in sure(learn(data[:-100], shifts=shifts[:-100]))
    one = learn(data[:-100], shifts=shifts[:-100], off_target=True)
    assert not sure(one)
    assert set(one.undecided_edges()["reason"]) == {"needs a second reagent against a"}
    two = learn(data, shifts=doses, off_target=True)
    assert sure(two, 0.5) == set(edges)
    assert two.undecided_edges().empty
    assert two.perturbations().loc[("a shifted", "c"), "probability"] > 0.9
    with pytest.warns(gd.ReliabilityWarning, match="off_target=True"):
        learn(data, shifts=doses, refinements=False)


def test_constraints_may_form_a_cycle():
    data, do = simulate(LOOP, SINGLES, hard=True)
    result = learn(
        data, do, required=[("a", "d"), ("d", "a")], forbidden=[("a", "c")], max_parents=2
    )
    assert result.edge_probability.loc["d", "a"] == 1
    assert result.edge_probability.loc["a", "c"] == 0
    assert result.idata["posterior"]["edge"].sum("parent").max() == 2


def test_units_change_nothing(looped):
    data, do = simulate(LOOP, SINGLES, hard=True)
    units = np.array([1e-6, 1, 1e5, 3])
    result = learn(data * units + 7 * units, do)
    np.testing.assert_allclose(result.edge_probability, looped.edge_probability, atol=0.03)
    scaled = mean_effects(result, "direct") * units[:, None] / units
    np.testing.assert_allclose(scaled, mean_effects(looped, "direct"), atol=0.02)


@pytest.mark.parametrize("precise", ["a", "b", "ab"])
def test_a_tiny_noise_loses_no_edge_and_makes_none(precise):
    edges = [("a", "b"), ("b", "c"), ("c", "d"), ("e", "f"), ("a", "f")]
    sigma = {node: 1e-12 if node in precise else 1.0 for node in "abcdef"}
    sem = gd.SEM(gd.Network(edges), 2.0, [0.8, -0.7, 0.6, 0.5, 0.5], sigma)
    design = [({}, 200), *(({node: -2.0}, 40) for node in sigma)]
    assert sure(learn(*sem.simulate(design, random_seed=1))) == set(edges)


@pytest.mark.parametrize("sigma", [1e-9, 1e-12])
def test_a_screen_with_next_to_no_noise_is_not_left_in_a_wrong_mode(sigma):
    edges = [("a", "b"), ("b", "c"), ("a", "d")]
    sem = gd.SEM(gd.Network(edges, nodes=list("abcde")), 3.0, [0.8, -0.6, 0.5], sigma)
    data, do = sem.simulate([({}, 100), *(({node: 0.0}, 15) for node in "abcde")], 0)
    assert sure(learn(data, do, random_seed=0), 0.1) == set(edges)


def test_without_replicates_the_seed_does_not_switch_the_misfit_off():
    graph = random_graph(10, np.random.default_rng(0))
    table = simulate_kinetics(graph, 0)
    design = {"do": marks(table, "knockout"), "shifts": marks(table, "knockdown")}
    options = {"using": "responses", "chains": 1, "tune": 0, "draws": 8}
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
        fits = [
            gd.sample_structure(table.iloc[:, 2:], **design, **options, random_seed=seed)
            for seed in range(4)
        ]
    misfits = [fit.hyperparameters["misfit"] for fit in fits]
    assert min(misfits) > max(misfits) / 2


def test_cross_validation_beats_no_change_and_covers():
    doubles = [{"a": 2, "d": 2}, {"b": 2, "a": 1}, {"c": 3, "a": -2}, {"b": 3}, {"a": 3}]
    result = learn(*simulate(LOOP, SINGLES + doubles, hard=True))
    total = result.cross_validate(ci_prob=0.9, random_seed=1, progressbar=False).loc["all"]
    assert total["rmse"] < total["no_change"] / 4
    assert total["coverage"] >= 0.75


@pytest.mark.parametrize("store", ["to_netcdf", "to_zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
def test_lists_of_weights_save_and_answer_as_whole_matrices_do(
    looped, store, monkeypatch, tmp_path
):
    monkeypatch.setattr(storage, "MAX_DENSE", 1_000)
    listed = learn(*simulate(LOOP, SINGLES, hard=True))
    assert "weight" not in listed.idata["posterior"]
    getattr(listed.idata, store)(tmp_path / "saved")
    engine = "zarr" if store == "to_zarr" else None
    again = gd.StructurePosterior(xr.load_datatree(tmp_path / "saved", engine=engine))
    for ask in ("effects", "perturbations", "check"):
        pd.testing.assert_frame_equal(getattr(again, ask)(), getattr(looped, ask)())
    pd.testing.assert_frame_equal(again.effects("total"), looped.effects("total"))
    assert listed.idata["posterior"]["n_edges"].equals(looped.idata["posterior"]["n_edges"])
    pd.testing.assert_frame_equal(*(r.predict({"a": 1}, random_seed=1) for r in (again, looped)))
    dense = looped.idata["posterior"]["weight"].sel(parent="d", child="a").to_numpy()
    row = again.effects(ci_prob=0.9).loc["d", "a"]
    expected = dense.mean(), dense.std(ddof=1), *np.quantile(dense, [0.05, 0.95])
    np.testing.assert_allclose(row[["mean", "sd", "ci_lower", "ci_upper"]], expected, atol=1e-12)


def test_a_screen_with_every_failure():
    screen = simulate_screen(14, 5000, **FAILURES["all three"])
    chances = learn(screen.data, screen.do).edge_probability.to_numpy()
    assert (screen.weights[chances > 0.9] != 0).all()
    assert (chances[screen.weights != 0] > 0.5).mean() > 0.9


@pytest.mark.slow
def test_workers_do_not_change_the_result(looped):
    result = learn(*simulate(LOOP, SINGLES, hard=True), n_jobs=2)
    pd.testing.assert_frame_equal(result.edge_probability, looped.edge_probability)


def test_a_saturating_cascade_buys_fewer_edges_and_predicts_what_was_seen():
    rng, size = np.random.default_rng(6), 7
    target = np.repeat(np.arange(-1, size), 300)
    levels = 0.2 * rng.standard_normal((len(target), size))
    for node in range(size):
        levels[:, node] += 1.5 * np.tanh(levels[:, node - 1]) * (node > 0)
        levels[target == node, node] = -3
    data, do = pd.DataFrame(levels), pd.DataFrame(target[:, None] == np.arange(size))
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
        plain, result = (learn(data, do, refinements=flag, draws=200) for flag in (False, True))
    chain = {(node, node + 1) for node in range(size - 1)}
    assert "misfit" in set(result.check()["kind"])
    assert chain <= sure(result)
    assert len(sure(result) - chain) < len(sure(plain) - chain)
    predicted = result.predict({0: -3.0}, random_seed=1)["mean"]
    np.testing.assert_allclose(predicted, data[target == 0].mean(), atol=0.15)


def test_an_input_that_may_push_the_child_too_decides_no_edge():
    net = gd.Network([("a", "b"), ("drug", "b"), ("drug", "c")], inputs=["drug"])
    design = [({}, 200), ({"drug": 1.0}, 100), ({"a": 0.0}, 50)]
    data, do = gd.SEM(net, 3, [0.7, 2, 2], 1).simulate(design, 0)
    result = learn(data, do, inputs="drug")
    assert 0.2 < result.edge_probability.loc["c", "b"] < 0.9  # drug -> c -> b fits as well
    assert result.undecided_edges(0.2).loc[("c", "b"), "reason"] == "needs a perturbation of c"


def test_the_misfit_does_not_swallow_the_response_to_an_unmeasured_target():
    """Four targets switch off one hidden pathway, which moves every gene."""
    rng, genes = np.random.default_rng(0), list("abcde")
    pathway, own = np.array([0.4, -0.8, -0.7, -1.0, 0.5]), np.eye(5)
    means = {"control": 0 * pathway, "receptor": pathway}
    means |= {gene: (0.8 + 0.2 * k) * pathway - 0.5 * own[k] for k, gene in enumerate("abc")}
    target = np.repeat(list(means), 600)
    data = np.array([means[name] for name in target]) + rng.normal(0, 0.5, (len(target), 5))
    result = learn(pd.DataFrame(data, columns=genes), target, chains=4, tune=None, draws=100)
    totals = result.effects("total").loc["receptor"]
    assert totals.loc["d", "probability"] > 0.9
    assert totals.loc["d", "mean"] == pytest.approx(-1, abs=0.1)


@misfit
@pytest.mark.parametrize("power", [1.0, 0.5])
def test_noise_that_grows_with_the_level_is_evened_out(power):
    rng, size = np.random.default_rng(0), 24
    target = np.r_[[-1] * 10, np.tile(np.arange(size), 2)]
    strength = np.r_[np.zeros(10), np.repeat([0.9, 0.5], size)]
    roots = 1 + rng.normal(0, 0.15, (len(target), size))
    roots -= strength[:, None] * (target[:, None] == np.arange(size))
    data = pd.DataFrame((3 * roots.clip(0)) ** (1 / power))
    shifts = strength[:, None] * (target[:, None] == np.arange(size))
    result = learn(data, shifts=shifts, draws=20, tune=10)
    assert result.hyperparameters["power"] == power
    predicted = result.predict(ci_prob=0.9, random_seed=0)
    np.testing.assert_allclose(predicted["mean"].mean(), 3 ** (1 / power), rtol=0.05)


def test_cross_validation_adds_single_effects_within_each_input():
    pairs = [{"a": -3}, {"c": 2}, {"a": -3, "c": 2}]
    parts = [simulate({}, pairs, cells=20, controls=20, seed=seed) for seed in (0, 1)]
    data, shifts = (pd.concat(own, ignore_index=True) for own in zip(*parts, strict=True))
    data = data.assign(ligand=np.repeat([0, 1], 80), b=data["b"] + 5 * (data.index >= 80))
    table = learn(data, shifts=shifts, inputs="ligand", draws=20).cross_validate(progressbar=False)
    control, a, c, both = data[["b", "d"]][80:].to_numpy().reshape(4, 20, 2).mean(axis=1)
    for column, guess in ("no_change", control), ("additive", a + c - control):
        error = np.sqrt(np.mean((both - guess) ** 2))
        assert table.loc["a+c, ligand=1", column] == pytest.approx(error)
    assert np.isnan(table.loc["a", "additive"])


@pytest.mark.parametrize("using", ["responses", "rows", "mixed"])
def test_noisy_triplicates_are_one_condition(using):
    data, do = simulate({}, [{"a": -3}], cells=3, controls=12)
    table = learn(data, do, using=using, draws=8).cross_validate(random_seed=0, progressbar=False)
    assert len(table) == 2


@misfit
def test_dream4_size_10_beats_the_z_score(dream4):
    runs = []
    for number in (1, 2, 3):
        table, edges, duals = (
            pd.read_csv(dream4 / f"size10_net{number}_{part}.csv")
            for part in ("expression", "edges", "dual_knockouts")
        )
        table = table[table["kind"].isin([*WILD_TYPE, "knockout", "knockdown"])]
        truth = adjacency(list(table.columns[2:]), edges.itertuples(index=False))
        result, z = learn_genes(table, chains=2, tune=100, draws=100), z_scores(table)
        ranks = {"z AP": average_precision(z, truth), "z AUROC": auroc(z, truth)}
        ranks["posterior AP"] = average_precision(result.edge_probability.to_numpy(), truth)
        runs.append(ranks | dual_errors(result, table, duals))
    means = pd.DataFrame(runs).mean()
    assert (means["z AP"], means["z AUROC"]) == pytest.approx((0.60, 0.83), abs=0.005)
    assert means["posterior AP"] > means["z AP"]
    assert means["posterior"] < means["no change"]


@pytest.fixture(scope="module")
def stimulated():
    """Three ligands raise one hidden cause of all nodes, which also varies between wells."""
    rng, doses = np.random.default_rng(0), np.repeat(np.eye(4)[:, 1:], 15, axis=0)
    hidden = 2 * doses.sum(axis=1, keepdims=True) + rng.standard_normal((60, 1))
    data, inputs = hidden + 0.3 * rng.standard_normal((60, 10)), pd.DataFrame(doses, None, [*"xyz"])
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):  # few draws
        return data, learn(data, inputs=inputs, chains=1, draws=50)


def test_what_the_graph_misses_does_not_inflate_the_noise(stimulated):
    data, result = stimulated
    noise = result.idata["constant_data"]["noise_covariance"].to_numpy().diagonal()
    replicates = data.reshape(4, 15, 10).var(axis=1, ddof=1).mean(axis=0)
    np.testing.assert_allclose(noise, replicates, rtol=0.15)


def test_the_untreated_level_is_that_of_the_controls(stimulated):
    data, result = stimulated
    levels = result.predict([{}, *({name: 1} for name in "xyz")], random_seed=0)["mean"].unstack()
    means = data.reshape(4, 15, 10).mean(axis=1)
    np.testing.assert_allclose(levels, means, atol=2 * 15**-0.5)  # two of their standard errors
    totals = result.effects("total").loc[[*"xyz"]]
    assert (abs(totals["mean"] - 2) < 3.5 * totals["sd"]).all()
    assert totals["sd"].max() < 1.5 * (2 / 15) ** 0.5


@misfit
@pytest.mark.parametrize("using", ["responses", "mixed"])
def test_a_covariate_may_act_on_a_hidden_cause(using):
    """Its mean is far from 0, and the nodes are too noisy for one to stand in for the cause."""
    rng = np.random.default_rng(0)
    age = rng.normal(50, 1, (80, 1))
    data = 0.7 * (age - 50) + rng.standard_normal((80, 1)) + rng.standard_normal((80, 12))
    result = learn(data, inputs={"age": age[:, 0]}, using=using, chains=1, draws=60, tune=40)
    slopes, intercepts = np.polyfit(age[:, 0], data, 1)
    found = result.predict({"age": 52}, random_seed=0)
    assert abs(found["mean"] - (intercepts + 52 * slopes)).mean() < 2 * (2 / 80) ** 0.5
    assert found["sd"].max() < 1


def test_a_knock_down_may_act_on_a_hidden_cause():
    rng, target = np.random.default_rng(0), np.repeat([-1, 0, 1], 15)
    shifts = target[:, None] == np.arange(10)
    data = 2.0 * shifts[:, :1] + rng.standard_normal((45, 1)) + 0.3 * rng.standard_normal((45, 10))
    data -= 5 * shifts
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):  # few draws
        result = learn(data, shifts=shifts, chains=1, draws=50)
    seen = data[target == 0].mean(axis=0)
    predicted = result.predict({0: seen[0]}, random_seed=0)["mean"]
    np.testing.assert_allclose(predicted, seen, atol=1.5 * 15**-0.5)


def test_a_hidden_response_is_shrunk_away_unless_it_is_clear():
    rng, noise = np.random.default_rng(0), np.eye(50) + 1
    errors = rng.multivariate_normal(np.zeros(50), noise / 20, 400)
    truth = 2.0 * (np.arange(400)[:, None] < 200)
    mean, sd = hidden_responses(truth + errors, np.full(400, 1 / 20), np.ones(400), noise)
    assert np.mean(mean[200:] ** 2) < np.mean(errors**2) / 10
    assert np.mean((mean[:200] - 2) ** 2) < 0.7 * np.mean(errors**2)  # least squares has 1
    assert 0.8 < np.mean(abs(mean[:200] - 2) < 1.645 * sd[:200]) < 0.97
