import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from pm_gaussdep.network.network import graph_of
from tests.network import reference
from tests.network.reference import TOY, models, random_design

SHARING = st.sampled_from(["shared", "per_condition"])
GIVEN = [({}, 20)]


@given(models(), st.integers(0, 999), st.sampled_from("DAE"), SHARING, st.booleans())
def test_scores_match_the_eigenvalues_of_the_full_matrix(sem, seed, name, intercepts, some):
    labels = graph_of(sem.net).parameter_labels
    chosen = np.random.default_rng(seed).permutation(len(labels))[: 1 + seed % 5 if some else None]
    base, candidates = (
        [({}, 9), *random_design(sem, seed, 2)],
        [random_design(sem, s) for s in (1, 2)],
    )
    options = {"parameters": [labels[i] for i in chosen], "intercepts": intercepts}
    expected = [
        reference.criterion(reference.fisher(sem, base + c, intercepts != "shared"), name, chosen)
        for c in candidates
    ]
    assert_allclose(gd.score_designs(sem, candidates, base, name, **options), expected, rtol=1e-8)


def test_the_e_criterion_with_equal_eigenvalues():
    sem = gd.SEM(gd.Network([("a", "d"), ("b", "d"), ("c", "d")]), 0, 1, 1)
    assert gd.score_designs(sem, [[({}, 11)]], criterion="E").item() == pytest.approx(10)


@pytest.mark.parametrize("name", "DAE")
def test_a_singular_design_scores_zero_and_is_explained(name):
    candidates = {"alone": [({1: 0.0}, 40)], "mixed": [({1: 0.0}, 20), ({}, 20)]}
    message = r"'alone' cannot identify '1 -> 2', '1 -> 3', 'sigma\[1\]'"
    with pytest.warns(gd.IdentifiabilityWarning, match=message):
        scores = gd.score_designs(TOY, candidates, criterion=name)
    with pm.Model(), pytest.warns(gd.IdentifiabilityWarning, match=message):
        node = gd.DesignScore("score", TOY, candidates, criterion=name)
    assert scores[0] == 0 < scores[1]
    assert_allclose(node.eval(mode="FAST_COMPILE"), scores)


def test_unidentified_nuisance_parameters_do_not_spoil_a_score():
    expected = 39 * 1.1**2 / 0.6**2
    candidates = [[({1: 0.0}, 40)]]
    assert gd.score_designs(TOY, candidates, parameters=(2, 3)).item() == pytest.approx(expected)
    assert gd.score_designs(TOY, candidates, target=(2, 3)).item() == pytest.approx(expected)
    with pytest.warns(gd.IdentifiabilityWarning, match="1 -> 3"):
        assert gd.score_designs(TOY, candidates, target=(1, 3)).item() == 0


def synergy(sem):
    return gd.pid(sem, sources=(1, 2), target=3).sel(atom="synergy")


def effect(sem):
    return sem.total_effects().sel(node=1, node_aux=3)


def test_the_variance_of_a_target_is_that_of_simulated_experiments():
    design, repeats = [({}, 400), ({2: 0.0}, 200), ({1: -1.0}, 200)], 500
    fits = [gd.fit_network(TOY.net, *TOY.simulate(design, seed)).sem for seed in range(repeats)]
    batch = gd.SEM(TOY.net, 0, [fit.weights for fit in fits], [fit.sigma for fit in fits])
    for target, function in [((1, 3), effect), (effect, effect), (synergy, synergy)]:
        predicted = gd.score_designs(TOY, [design], target=target).item() ** -0.5
        assert function(batch).std() == pytest.approx(predicted, rel=4 / np.sqrt(2 * repeats))


def test_draws_where_the_target_is_flat_are_left_out_with_a_warning():
    sem = gd.SEM(TOY.net, 0, [[1.0, 1, 1], [-1, 1, 1]], 1)
    with pytest.warns(gd.ReliabilityWarning, match="1 of 2 draws"):
        scores = gd.score_designs(sem, [GIVEN], target=lambda s: np.maximum(s.weights[:, 0], 0))
    assert scores.sel(sample=0).item() == pytest.approx(19)


def test_ranking():
    scores = xr.DataArray(
        [[1, 2, 2], [1, 5, 4], [9, 5, 4], [1, 5, 4]], {"draw": range(4), "design": list("abc")}
    )
    table = gd.rank_designs(scores, ci_prob=0.5)
    assert table["prob_best"].to_dict() == {"b": 0.625, "c": 0.125, "a": 0.25}
    assert table.loc["b"].tolist()[:4] == [4.25, 1.5, 4.25, 5]


def test_candidates():
    found = gd.candidate_designs(
        TOY.net, 5, levels=[0, {1: [0.25, 0.2501]}], max_targets=2, exclude=[3]
    )
    assert list(found)[:5] == ["observe", "1=0", "1=0.25", "1=0.2501", "2=0"]
    assert len(found) == 1 + 4 + 3
    assert found["1=0.2501, 2=0"] == [({1: 0.2501, 2: 0.0}, 5)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.rank_designs(TOY, {}), "candidates is empty"),
        (lambda: gd.rank_designs(TOY, [GIVEN], simulations=5), "only to the result"),
        (lambda: gd.optimize_design(TOY, [], 10), "candidates is empty"),
        (lambda: gd.candidate_designs(TOY.net, exclude=[1, 2, 3]), "candidates is empty"),
        (lambda: gd.candidate_designs(range(100), max_targets=4), "Too many candidates: 4,087,975"),
        (
            lambda: gd.optimize_design(TOY, {"wt": {}}, 1, 2),
            "cheapest condition, 'wt', which costs 2",
        ),
        (lambda: gd.optimize_design(TOY, {"wt": {}}, 9, {"WT": 1}), "letter case"),
        (lambda: gd.optimize_design(TOY, {"wt": {}}, 9, 0), "positive"),
        (lambda: gd.optimize_design(TOY, [{3: 0.0}], 9), r"However.*cannot identify '1 -> 3'"),
        (
            lambda: gd.optimize_design(TOY, [{}], 1),
            "best design found for a budget of 1 cannot identify '1 -> 2'",
        ),
        (lambda: gd.score_designs(TOY, {"x": [({4: 0}, 1)]}), "candidate 'x': Unknown"),
        (lambda: gd.score_designs(TOY, [GIVEN], criterion="d"), "one of 'D'"),
        (lambda: gd.score_designs(TOY, [GIVEN], parameters=[(3, 1)]), "Unknown parameter '3 -> 1'"),
        (lambda: gd.score_designs(TOY, [GIVEN], target=(3, 1)), "directed path"),
        (lambda: gd.score_designs(TOY, [GIVEN], target=lambda s: s.mean()[:, 2]), "intercepts"),
        (lambda: gd.score_designs(TOY, [GIVEN], target=gd.SEM.cov), "one finite number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gd.GaussdepError, match=message):
        call()


def test_huge_levels_do_not_look_singular():
    sem = gd.SEM(TOY.net, TOY.intercepts + 1e8 * np.array([1, 1.8, -0.4]), TOY.weights, TOY.sigma)
    with pm.Model():
        node = gd.DesignScore("score", sem, [[({1: 1e8}, 9)]], [({}, 9), ({2: 1e8 + 1}, 9)])
    expected = gd.score_designs(TOY, [[({1: 0}, 9)]], [({}, 9), ({2: 1}, 9)])
    assert_allclose(node.eval(mode="FAST_COMPILE"), expected, rtol=1e-6)


def test_a_posterior_over_graphs_ranks_in_its_own_way():
    quiet = {"random_seed": 1, "progressbar": False}
    result = gd.sample_structure(TOY.simulate(GIVEN, 1)[0], draws=50, **quiet)
    candidates = {"observe": [({}, 1)], "1 off": [({1: 0.0}, 1)]}
    options = {"simulations": 5, "units": "nats", "ci_prob": 0.5, **quiet}
    pd.testing.assert_frame_equal(
        gd.rank_designs(result, candidates, **options), result.rank_designs(candidates, **options)
    )
    with pytest.raises(gd.ModelError, match="takes no given"):
        gd.rank_designs(result, candidates, GIVEN)


def test_several_columns_may_name_the_groups_of_a_design():
    data = pd.DataFrame({"a": np.arange(5.0), "day": [1, 1, 1, 2, 2], "dish": list("xxyxx")})
    assert gd.design_of(data, groups=["day", "dish"]) == [({}, 2), ({}, 1), ({}, 2)]


def test_design_of():
    data = pd.DataFrame({"a": [0, 1, 0, 4, 2], "b": 1.0, "line": list("kkkwk")})
    do = gd.interventions(data, "line", {"k": "a"})
    assert gd.design_of(data, do) == [({"a": 0}, 2), ({"a": 1}, 1), ({}, 1), ({"a": 2}, 1)]
    assert gd.design_of(data) == [({}, 5)]
    (varied, rows), plain = gd.design_of(data, do, groups="line")
    assert (varied["a"].tolist(), rows, plain) == ([0, 1, 0, 2], 4, ({}, 1))
    net = gd.Network([("b", "a")])
    assert gd.design_of(*net.align(data, do), net=net) == gd.design_of(data, do)


def test_scores_follow_the_order_of_the_models_own_coordinate():
    candidates = {"few": [({}, 5)], "many": [({}, 50)]}
    with pm.Model(coords={"score_design": ["many", "few"]}):
        node = gd.DesignScore("score", TOY, candidates)
    assert_allclose(node.eval(mode="FAST_COMPILE")[::-1], gd.score_designs(TOY, candidates))
