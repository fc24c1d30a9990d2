"""Under Numba a covariance and its atoms come from small kernels, which must match the formulas."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile import get_mode
from pytensor.graph import FunctionGraph, vectorize_graph

import pm_gaussdep as gd
from tests.decomposition import reference as ref

EDGES = [("b", "y"), ("a", "b"), ("a", "y"), ("dose", "b"), ("h", "a"), ("h", "c"), ("y", "c")]
NET = gd.Network(EDGES, inputs=["dose"], hidden=["h"])
ROLES = {"sources": ("a", "b"), "target": "y"}
WEIGHTS, SIGMA = np.linspace(-1, 1.3, 7), np.linspace(0.5, 2, 4)
w, sigma = pt.tensor("w", shape=(7,)), pt.tensor("sigma", shape=(4,))
SEM = gd.SEM(NET, 0, w, sigma)


def node(cov, **options):
    with pm.Model():
        return gd.PID("pid", cov, **options)


def test_numba_is_given_no_linear_algebra_to_compile():
    graph = FunctionGraph(outputs=[node(SEM, **ROLES)])
    get_mode("NUMBA").optimizer.rewrite(graph)
    names = [type(apply.op).__name__ for apply in graph.toposort()]
    assert names.count("_Call") == 2
    assert len(names) <= 6


def test_a_covariance_matches_that_of_numbers():
    settings = [None, {"b": 1.0}, {"a": 0.0, "c": 0.0, "dose": 2.0}]
    function = pytensor.function([w, sigma], [SEM.cov(do) for do in settings], mode="NUMBA")
    for found, do in zip(function(WEIGHTS, SIGMA), settings, strict=True):
        assert_allclose(found, gd.SEM(NET, 0, WEIGHTS, SIGMA).cov(do), rtol=1e-12)
        assert (found == found.T).all()


def test_atoms_match_those_of_numbers():
    cases = [
        {"sources": (4, 0), "target": 2, "measure": ref.MEASURES},
        {"sources": ([5, 1], [0, 6]), "target": [3, 2], "given": 4, "measure": ["mmi", "idep"]},
    ]
    cov = pt.specify_shape(pytensor.shared(np.eye(7)), (7, 7))
    function = pytensor.function([cov], [node(cov, **case) for case in cases], mode="NUMBA")
    scales = np.logspace(-6, 6, 7)
    for matrix in ref.random_cov(7, 0, (30,)):
        for found, case in zip(function(matrix * np.outer(scales, scales)), cases, strict=True):
            assert_allclose(found, gd.pid(matrix, **case), atol=1e-11)
            assert found.min() == 0
    assert not np.any(function(np.eye(7))[1])
    lopsided = np.eye(7)
    lopsided[0, 2] = 0.1
    for bad in (lopsided, np.eye(7) - 0.9 * (1 - np.eye(7)), -np.eye(7), np.full((7, 7), np.nan)):
        assert all(np.isnan(found).all() for found in function(bad))


def test_constants_are_folded_by_the_kernel():
    matrix, roles = ref.random_cov(3, 0), {"sources": (0, 1), "target": 2}
    assert_allclose(node(pt.constant(matrix), **roles).eval(), gd.pid(matrix, **roles), atol=1e-12)


def exact(weights):
    return gd.pid(gd.SEM(NET, 0, weights, SIGMA), **ROLES).to_numpy()


@pytest.mark.parametrize(
    "mode", ["FAST_COMPILE", *(pytest.param(m, marks=pytest.mark.slow) for m in ("JAX", "NUMBA"))]
)
def test_a_pickled_node_has_its_gradient(mode):
    *inputs, atoms = cloudpickle.loads(cloudpickle.dumps((w, sigma, node(SEM, **ROLES))))
    function = pytensor.function(inputs, [atoms, pt.grad(atoms[3], inputs[0])], mode=mode)
    (found, gradient), steps = function(WEIGHTS, SIGMA), 1e-6 * np.eye(7)
    change = exact(WEIGHTS + steps) - exact(WEIGHTS - steps)
    assert_allclose(found, exact(WEIGHTS), atol=1e-12)
    assert_allclose(gradient, change[:, 3] / 2e-6, atol=1e-7)


def test_a_node_can_be_vectorised():
    weights = WEIGHTS + np.eye(7)
    batch = vectorize_graph(node(SEM, **ROLES), {w: pt.constant(weights)})
    assert_allclose(batch.eval({sigma: SIGMA}, mode="FAST_COMPILE"), exact(weights), atol=1e-12)
