import itertools

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from pm_gaussdep.network import fisher, slepian_bangs
from pm_gaussdep.network.conditions import read_design
from pm_gaussdep.network.identifiability import _hitting_set, not_identified
from pm_gaussdep.network.network import graph_of
from tests.network import general, reference
from tests.network.general import PATHWAY, rich_design

BASE = rich_design(PATHWAY)
CANDIDATES = [[({"MEKi": 2.0}, 5)], [({"MEK": 0.0, "EGF": np.arange(4.0)}, 4), ({}, 3)]]
LOOP = gd.Network([("a", "b"), ("b", "a")], feedback=True)
CONFOUNDED = gd.SEM(gd.Network([("a", "b"), ("h", "a"), ("h", "b")], hidden="h"), 1, 0.8, 1)


@pytest.mark.parametrize("intercepts", ["shared", "per_condition"])
def test_scores_match_the_eigenvalues_of_the_full_matrix(intercepts):
    matrices = [PATHWAY.fisher_information(BASE + c, intercepts=intercepts) for c in CANDIDATES]
    for name, chosen in itertools.product("DAE", [slice(None), [1, 3, 10]]):
        options = {"parameters": list(matrices[0].index[chosen]), "intercepts": intercepts}
        expected = [reference.criterion(matrix.to_numpy(), name, chosen) for matrix in matrices]
        assert_allclose(gd.score_designs(PATHWAY, CANDIDATES, BASE, name, **options), expected)


@pytest.mark.parametrize("pair", [("MEKi", "MEK"), ("MEK", "EGFR")])
def test_a_total_effect_round_a_loop_as_a_target(pair):
    def effect(sem):
        return sem.total_effects().sel(node=pair[0], node_aux=pair[1])

    steps = 1e-6 * np.eye(9)
    up, down = (effect(gd.SEM(PATHWAY.net, 0, PATHWAY.weights + s, 1)) for s in (steps, -steps))
    gradient = np.append((up - down) / 2e-6, np.zeros(4))
    information = general.profiled(general.fisher(PATHWAY, BASE + CANDIDATES[0]), 4)
    expected = 1 / (gradient @ np.linalg.solve(information, gradient))
    for target in (pair, effect):
        found = gd.score_designs(PATHWAY, CANDIDATES[:1], BASE, target=target)
        assert_allclose(found, expected, rtol=1e-5)


def test_what_no_design_identifies_is_a_nuisance():
    given, candidates = [({}, 20)], gd.candidate_designs(CONFOUNDED.net, 10)
    with pytest.warns(gd.IdentifiabilityWarning, match=r"'observe' cannot.*knock-out of 'a'"):
        scores = gd.score_designs(CONFOUNDED, candidates, given).to_series()
    with pytest.warns(gd.IdentifiabilityWarning):
        error = CONFOUNDED.standard_errors(given + candidates["a=0"])["a -> b"]
    assert scores.to_dict() == pytest.approx({"observe": 0, "a=0": error**-2, "b=0": 0})
    for options in ({"parameters": "weights"}, {"target": ("a", "b")}):
        found = gd.score_designs(CONFOUNDED, [candidates["a=0"]], given, **options)
        assert_allclose(found, error**-2)
    with pytest.warns(gd.IdentifiabilityWarning, match="No knock-out would"):
        assert not gd.score_designs(CONFOUNDED, candidates, given, parameters=[("h", "a")]).any()
    with pytest.raises(gd.NotIdentifiedError, match=r"'a -> b'\. Adding a knock-out of 'a'"):
        gd.optimize_design(CONFOUNDED, {"watch": {}}, 10)


def test_the_deterministic_gives_the_same_scores():
    with pm.Model(coords=PATHWAY.net.coords):
        weights, noise = pm.Data("w", PATHWAY.weights), pm.Data("t", PATHWAY.measurement_sigma)
        sem = gd.SEM(PATHWAY.net, PATHWAY.intercepts, weights, PATHWAY.sigma, noise)
        node = gd.DesignScore("score", sem, CANDIDATES, BASE)
    assert_allclose(node.eval(mode="FAST_COMPILE"), gd.score_designs(PATHWAY, CANDIDATES, BASE))


@pytest.mark.parametrize("intercepts", ["shared", "per_condition"])
def test_a_budget_of_doses_is_split_as_by_trying_every_split(intercepts):
    conditions = [{}, {"MEKi": 1.0}, {"MEK": 0.0, "EGF": 1.0}]
    splits = [(a, b, 8 - a - b) for a in range(9) for b in range(9 - a)]
    designs = [list(zip(conditions, split, strict=True)) for split in splits]
    scores = gd.score_designs(PATHWAY, designs, BASE, "A", intercepts=intercepts)
    best = gd.optimize_design(PATHWAY, conditions, 8, 1, BASE, "A", intercepts=intercepts)
    assert best.score == pytest.approx(scores.max().item())
    assert best.relaxed_score >= best.score


def test_draws_with_no_equilibrium_are_counted_once_and_left_out():
    weights, given = np.array([[0.5, 0.5], [2, 2], [2, -2]]), [({}, 9)]
    batch, good = gd.SEM(LOOP, 1, weights, 1), gd.SEM(LOOP, 1, weights[::2], 1)
    candidates = gd.candidate_designs(LOOP, 5, observation=False)
    for call in (
        lambda sem: gd.score_designs(sem, candidates, given).dropna("batch_0"),
        lambda sem: gd.rank_designs(sem, candidates, given),
        lambda sem: gd.optimize_design(sem, candidates, 4, given=given).score,
    ):
        with pytest.warns(gd.ReliabilityWarning, match="1 of 3 draws") as seen:
            assert_allclose(call(batch), call(good))
        assert len(seen) == 1


def test_a_loop_that_oscillates_has_no_score():
    ring = gd.Network([("a", "b"), ("b", "c"), ("c", "a")], feedback=True)
    batch = gd.SEM(ring, 1, [[0.5, 0.5, -0.5], [3, 3, -3]], 1)  # det(I - W) > 0 in both
    with pytest.warns(gd.ReliabilityWarning, match="1 of 2 draws"):
        scores = gd.score_designs(batch, [[({"a": 0.0}, 9)]], [({}, 9)])
    assert np.isnan(scores[:, 0]).values.tolist() == [False, True]


@pytest.mark.parametrize("intercepts", ["shared", "per_condition"])
@pytest.mark.parametrize("sem", [reference.TOY, PATHWAY])
def test_the_size_of_a_stack_changes_nothing(sem, intercepts, monkeypatch):
    batch = gd.SEM(sem.net, sem.intercepts, np.outer([1, 0.9, 0.8], sem.weights), sem.sigma)
    given, candidates = rich_design(sem), gd.candidate_designs(sem.net, 5, max_targets=2)
    whole = gd.score_designs(batch, candidates, given * 2, intercepts=intercepts)
    for module in (fisher, slepian_bangs):
        monkeypatch.setattr(module, "_CELLS", 1)
    assert_allclose(gd.score_designs(batch, candidates, given * 2, intercepts=intercepts), whole)


def test_doses_are_candidates():
    net = gd.Network([("drug", "a")], inputs="drug")
    assert list(gd.candidate_designs(net)) == ["observe", "a=0", "drug=1"]
    assert list(gd.candidate_designs(net, levels=[0, 3], exclude="a")) == ["observe", "drug=3"]
    found = gd.candidate_designs(net, 5, levels=[0, {"drug": 2}], max_targets=2, observation=False)
    assert list(found) == ["a=0", "drug=2", "a=0, drug=2"]
    assert found["a=0, drug=2"] == [({"a": 0.0, "drug": 2.0}, 5)]


def test_a_decomposition_of_the_readings_or_of_the_levels():
    roles, do = {"sources": ("EGFR", "MEK"), "target": "ERK"}, {"MEKi": 1.0, "S6": 0.0}
    for measured in (True, False):
        expected = gd.pid(general.moments(PATHWAY, do, measured)[1], sources=(0, 1), target=2)
        assert_allclose(gd.pid(PATHWAY, do=do, measured=measured, **roles), expected)
        with pm.Model():
            noise = pm.Data("t", PATHWAY.measurement_sigma)
            sem = gd.SEM(PATHWAY.net, 0, PATHWAY.weights, PATHWAY.sigma, noise)
            node = gd.PID("pid", sem, do=do, measured=measured, **roles)
        assert_allclose(node.eval(mode="FAST_COMPILE"), expected)
    with pytest.warns(gd.ReliabilityWarning, match="1 of 2 draws"):
        atoms = gd.pid(gd.SEM(PATHWAY.net, 0, [[0.5] * 9, [2] * 9], 1), **roles)
    assert np.isnan(atoms).sum("atom").values.tolist() == [0, 4]
    for source, message in [("MEKi", "'MEKi'.*Inputs"), ("load", "'load'.*hidden causes")]:
        with pytest.raises(gd.ModelError, match=message):
            gd.pid(PATHWAY, sources=(source, "MEK"), target="ERK")
    with pytest.raises(gd.ModelError, match="needs a SEM"):
        gd.pid(PATHWAY.cov(), measured=False, **roles)


def test_the_design_of_data_holds_their_doses():
    design = [({}, 4), ({"EGF": 2.0}, 3), ({"MEK": 0.0, "MEKi": 1.0}, 2)]
    data, do = PATHWAY.simulate(design, random_seed=1)
    assert gd.design_of(data, do, net=PATHWAY.net) == design
    [(doses, rows), _] = gd.design_of(data, do, groups=np.zeros(9), net=PATHWAY.net)
    assert (list(doses), doses["EGF"].tolist(), rows) == (["EGF"], [0] * 4 + [2] * 3, 7)
    found, right = (PATHWAY.standard_errors(own + BASE) for own in (gd.design_of(data, do), design))
    assert_allclose(found, right)


@pytest.mark.slow
def test_predicted_standard_errors_match_simulated_experiments():
    design = [({}, 150), ({"EGF": 1.0}, 150), ({"MEKi": 1.0}, 150)]
    design += [({node: 0.0}, 150) for node in PATHWAY.nodes[:3]]
    noise, repeats = PATHWAY.measurement_sigma, 60
    fits = [
        gd.fit_network(PATHWAY.net, *PATHWAY.simulate(design, seed), measurement_sigma=noise)
        for seed in range(repeats)
    ]
    spread = np.std([[*abs(fit.weights), *fit.sigma] for fit in fits], axis=0, ddof=1)
    assert_allclose(spread, PATHWAY.standard_errors(design), rtol=3.5 / np.sqrt(2 * repeats))


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_target_does_not_depend_on_the_units_of_a_dose(unit):
    def score(dose):
        def potency(sem):
            return 1 / (sem.total_effects().sel(node="drug", node_aux="b") * dose)

        sem = gd.SEM(gd.Network([("drug", "a"), ("a", "b")], inputs="drug"), 1, [1 / dose, 0.5], 1)
        return gd.score_designs(sem, [[({}, 20), ({"drug": dose}, 20)]], target=potency)

    assert_allclose(score(unit), score(1.0), rtol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_fewest_knockouts_against_trying_every_set(seed):
    rng = np.random.default_rng(seed)
    edges = [pair for pair in itertools.permutations(range(5), 2) if rng.random() < 0.6]
    net = gd.Network(edges, nodes=range(5), feedback=True)
    graph = graph_of(net)

    def identifies(knockouts):
        design = read_design(graph, [(do, 3) for do in [{}, *knockouts]])
        return not not_identified(graph, design).any()

    found, singles = gd.fewest_knockouts(net), [{node: 0.0} for node in net.nodes]
    assert identifies(found)
    assert not found or not any(map(identifies, itertools.combinations(singles, len(found) - 1)))
    assert gd.fewest_knockouts(net, [(do, 3) for do in found]) == []


def test_a_hitting_set_beats_the_greedy_cover():
    sets = [{1, 2, 4, 5}, {0, 1, 2}, {3, 4, 5}, {0}, {3}]
    found = _hitting_set(lambda own: len(set().union(*(sets[k] for k in own))) == 6, 5, [0, 3, 4])
    assert found == [1, 2]


def test_knockouts_that_cannot_help_are_refused():
    assert gd.fewest_knockouts(reference.TOY.net) == []
    with pytest.raises(gd.NotIdentifiedError, match="'h -> a'"):
        gd.fewest_knockouts(CONFOUNDED.net, parameters=[("h", "a")])
