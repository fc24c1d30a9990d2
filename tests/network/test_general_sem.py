import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from tests.network import general
from tests.network.general import PATHWAY, general_models, random_model

LOOP = gd.Network([("a", "b"), ("b", "a"), ("b", "c")], feedback=True)


@given(general_models())
def test_moments_match_dense_algebra(sem):
    for do in ({}, {"n1": 0.7} | dict.fromkeys(sem.net.inputs[-1:], 2.0)):
        for measured in (True, False):
            mean, cov = general.moments(sem, do, measured)
            assert_allclose(sem.mean(do, measured=measured), mean, atol=1e-10)
            assert_allclose(sem.cov(do, measured=measured), cov, atol=1e-10)


@given(general_models())
def test_a_total_effect_is_the_response_to_setting_the_cause(sem):
    for cause in sem.nodes + sem.net.inputs:
        response = sem.mean({cause: 1.0}) - sem.mean({cause: 0.0})
        assert_allclose(sem.total_effects().loc[cause], response, atol=1e-10)


@pytest.mark.parametrize("measured", [True, False])
def test_what_was_seen_conditions_the_joint_normal(measured):
    do, seen = {"EGF": 1.0}, {"S6": 2.0, "MEK": -1.0}
    (mean, readings), cov = general.moments(PATHWAY, do), general.moments(PATHWAY, do, measured)[1]
    slopes = cov[:, [3, 1]] @ np.linalg.inv(readings[[3, 1]][:, [3, 1]])
    expected = mean + slopes @ ([2.0, -1.0] - mean[[3, 1]])
    assert_allclose(PATHWAY.mean(do, given=seen, measured=measured), expected)
    for nodes in (seen, list(seen)):
        found = PATHWAY.cov(do, given=nodes, measured=measured)
        assert_allclose(found, cov - slopes @ cov[[3, 1]], atol=1e-12)


@pytest.mark.parametrize("sem", [PATHWAY, random_model(1, feedback=False)])
def test_simulated_rows_have_the_stated_moments(sem):
    rows, node, dose = 20_000, sem.nodes[1], sem.net.inputs[0]
    design = [({dose: 2.0}, rows), ({node: 1.5}, rows)]
    data, do = sem.simulate(design, random_seed=1)
    assert list(data) == [*sem.nodes, *sem.net.inputs]
    assert_allclose(data[dose], np.repeat([2, 0], rows))
    assert do.sum().to_dict() == {other: rows * (other == node) for other in sem.nodes}
    for (condition, _), part in zip(design, np.split(data.to_numpy()[:, :4], 2), strict=True):
        mean, cov = general.moments(sem, condition)
        sd = np.sqrt(np.diag(cov))
        assert (abs(part.mean(axis=0) - mean) <= 4 * sd / np.sqrt(rows) + 1e-12).all()
        assert (abs(np.cov(part.T) - cov) <= 4 * np.outer(sd, sd) * np.sqrt(2 / rows) + 1e-12).all()


def test_batches_and_tensors_agree_with_single_models():
    def everything(weights, noise):
        sem, do = gd.SEM(PATHWAY.net, 1, weights, 0.5, noise), {"MEKi": 1.0, "S6": 0.0}
        seen = {"given": {"ERK": 1.0}, "measured": False}
        return [sem.mean(do, **seen), sem.cov(do), sem.cov(do, **seen), sem.total_effects(do)]

    weights, noise = np.outer([0.5, 1.0], PATHWAY.weights), np.outer([1, 2], [0.1] * 4)
    symbols = pt.dmatrices(2)
    tensors = pytensor.function(symbols, everything(*symbols), mode="FAST_COMPILE")(weights, noise)
    for found in (tensors, everything(weights, noise)):
        for many, one in zip(found, everything(weights[1], noise[1]), strict=True):
            assert_allclose(many[1], one, atol=1e-12)


def test_no_equilibrium_is_an_error_for_one_model_and_nan_in_a_batch():
    one = gd.SEM(LOOP, 0, [2, 0.5, 1], 1)
    batch = gd.SEM(LOOP, 0, [[2, 0.5, 1], [2, -3, 1], [2, 3, 1]], 1)
    design = [({}, 2), ({"c": 0.0}, 2)]
    calls = gd.SEM.mean, gd.SEM.cov, gd.SEM.total_effects, lambda m: m.simulate(design)[0]
    for call in (*calls, lambda m: m.mean(given={"a": 1.0, "c": 0.0})):
        with pytest.raises(gd.ModelError, match=r"no equilibrium.*among 'a', 'b' runs"):
            call(one)
        with pytest.warns(gd.ReliabilityWarning, match="2 of 3 draws") as seen:
            found = call(batch).to_numpy().reshape(3, -1)
        assert len(seen) == 1
        assert np.isnan(found).any(axis=1).tolist() == [True, False, True]
    assert one.mean({"a": 1.0}).tolist() == [1, 2, 2]


def test_setting_a_node_can_remove_the_equilibrium():
    net = gd.Network([("a", "b"), ("b", "a"), ("b", "c"), ("c", "b")], feedback=True)
    sem = gd.SEM(net, 0, [2, 1, 2, -1], 1)  # c holds the loop of a and b in check
    with pytest.raises(gd.ModelError, match="no equilibrium with 'c' set"):
        sem.cov({"c": 0.0})
    with pytest.warns(gd.ReliabilityWarning, match="no equilibrium once 'c' is set"):
        assert sem.total_effects().isna().all(axis=1).tolist() == [False, False, True]


def test_each_loop_needs_its_own_positive_determinant():
    net = gd.Network([("a", "b"), ("b", "a"), ("b", "c"), ("c", "d"), ("d", "c")], feedback=True)
    with pytest.raises(gd.ModelError, match="no equilibrium"):
        gd.SEM(net, 0, 2, 1).mean()


def test_from_posterior_finds_the_measurement_noise():
    draws = xr.Dataset({"w": (("draw", "edge"), np.zeros((2, 3)))})
    noise = xr.Dataset({"measurement_sigma": ("node", [3.0, 2.0, 1.0])}, {"node": list("cba")})
    tree = xr.DataTree.from_dict({"posterior": draws, "constant_data": noise})
    for idata in (tree, tree["posterior"], draws.merge(noise)):
        sem = gd.SEM.from_posterior(LOOP, idata, intercepts=0, sigma=1)
        assert_allclose(sem.measurement_sigma, [[1, 2, 3]] * 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.Network(LOOP.edges), "feedback=True"),
        (lambda: gd.Network([("a", "a")], feedback=True), "self-loop"),
        (lambda: gd.Network([("a", "u"), ("u", "b")], inputs="u"), "a -> u leads into the input"),
        (lambda: gd.Network([("a", "h"), ("h", "b")], hidden="h"), "into the hidden cause"),
        (lambda: gd.Network([("h", "b")], hidden="h"), "only one child, 'b'"),
        (lambda: gd.Network([("u", "b")], inputs="U"), "'U' has no edge.*letter case"),
        (lambda: gd.Network([("u", "a"), ("u", "b")], inputs="u", hidden="u"), "listed twice"),
        (lambda: gd.SEM(LOOP, 0, 0, 1, measurement_sigma=[0, -1, 0]), "0 or more.*'b'"),
        (lambda: PATHWAY.mean({"load": 1.0}), "'load' is a hidden cause"),
        (lambda: PATHWAY.mean(given={"EGF": 1.0}), "'EGF' is an input"),
        (lambda: PATHWAY.mean({"MEK": 0.0}, {"MEK": 1.0}), "both set"),
        (lambda: PATHWAY.mean(given=["MEK"]), "values seen"),
        (lambda: PATHWAY.mean(given={"MEK": np.nan}), "given must set 'MEK'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gd.ModelError, match=message):
        call()


def test_setting_a_node_can_leave_two_loops_that_both_run_away():
    pairs = [("x", "a"), ("x", "c"), ("a", "b"), ("c", "d")]
    net = gd.Network([*pairs, *(pair[::-1] for pair in pairs)], feedback=True)
    weights = np.array([[1, 1, 2, 3, 5.25, -11, 1, 1], [0.1, 0.1, 0.5, 0.5, 0.1, 0.1, 1, 1]])
    with pytest.warns(gd.ReliabilityWarning, match="1 of 2 draws have no equilibrium once 'x'"):
        found = gd.SEM(net, 0, weights, 1).total_effects().to_numpy()
    assert np.isnan(found[:, 0]).all(axis=1).tolist() == [True, False]
    symbolic = gd.SEM(net, 0, pt.as_tensor(weights[0]), 1).total_effects()
    assert_allclose(symbolic.eval(mode="FAST_COMPILE"), found[0])
