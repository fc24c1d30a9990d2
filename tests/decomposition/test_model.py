import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import vectorize_graph

import pm_gaussdep as gd
from tests.decomposition import reference as ref

SIZES = (2, 1, 2)
ROLES = ref.roles(SIZES)


def everything(root):
    cov = root @ root.mT
    atoms = gd.pid(cov, measure=ref.MEASURES, **ROLES)
    others = [gd.conditional_information(cov, 0, [3, 4], 2), gd.total_correlation(cov)]
    return atoms, others


def score(root):
    atoms, others = everything(root)
    atoms = getattr(atoms, "values", atoms)
    return (atoms * np.arange(1, 13).reshape(3, 4) ** 2).sum() + others[0] + others[1]


def finite_differences(root):
    steps = 1e-6 * np.eye(root.size).reshape(-1, *root.shape)
    return np.reshape([(score(root + h) - score(root - h)) / 2e-6 for h in steps], root.shape)


@pytest.mark.parametrize(
    "mode", ["FAST_COMPILE", "JAX", pytest.param("NUMBA", marks=pytest.mark.slow)]
)
def test_values_and_gradients(mode):
    root = pt.tensor("root", shape=(5, 5))
    value = score(root)
    function = pytensor.function([root], [value, pt.grad(value, root)], mode=mode)
    for seed in range(3):
        point = np.linalg.cholesky(ref.random_cov(5, seed))
        found, gradient = function(point)
        assert found == pytest.approx(score(point))
        np.testing.assert_allclose(gradient, finite_differences(point), rtol=1e-5, atol=1e-5)
    assert np.isfinite(function(np.eye(5))[1]).all()  # every branch ties here


def test_a_tensor_too_large_to_split_gives_the_same_gradient():
    def lesser(root):
        return gd.pid(root @ root.mT, measure="broja", **ref.roles((2, 2, 2)))[1]

    root, point = pt.matrix("root"), np.linalg.cholesky(ref.random_cov(6, 0))
    gradient = pytensor.function([root], pt.grad(lesser(root), root), mode="FAST_COMPILE")
    step = 1e-6 * np.random.default_rng(0).normal(size=(6, 6))
    change = float(lesser(point + step) - lesser(point - step)) / 2
    assert (gradient(point) * step).sum() == pytest.approx(change, rel=1e-5)
    assert np.isfinite(gradient(np.eye(6))).all()


def test_jax_differentiates_it_too():
    import jax

    root = pt.tensor("root", shape=(5, 5))
    function = pytensor.function([root], score(root), mode="JAX").vm.jit_fn
    gradient = jax.jit(jax.grad(lambda point: function(point)[0]))
    point = np.linalg.cholesky(ref.random_cov(5, 0))
    np.testing.assert_allclose(gradient(point), finite_differences(point), rtol=1e-5, atol=1e-5)
    assert np.isfinite(gradient(np.eye(5))).all()


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_tensors_of_unknown_size_and_batches(mode):
    covs, values = pt.tensor3("covs"), ref.random_cov(6, 0, (3,))
    values[2, 0, 3] += 0.1
    found = gd.pid(covs, measure="broja", given=5, **ROLES).eval({covs: values}, mode=mode)
    np.testing.assert_allclose(
        found[:2], gd.pid(values[:2], measure="broja", given=5, **ROLES), atol=1e-12
    )
    assert np.isnan(found[2]).all()  # not symmetric


def test_nodes_share_a_model():
    names = ["a", "b", "y"]
    roles = {"sources": ("a", "b"), "target": "y", "labels": names}
    fixed = ref.random_cov(3, 0, (2,))
    with pm.Model(coords={"subject": ["p", "q"]}) as model:
        spread = pm.Exponential.dist(1)
        lkj = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=spread)
        packed = pm.LKJCholeskyCov("packed", n=3, eta=2, sd_dist=spread, compute_corr=False)
        q = pm.Uniform("q", 0, 0.5)
        nodes = [
            gd.PID("whole", lkj, **roles),
            gd.PID("corr", lkj[1], measure=["mmi", "idep"], **roles),
            gd.PID("from_packed", packed, **roles),
            gd.PID("listed", [[1, 0, q], [0, 1, q], [q, q, 1]], **roles),
            gd.PID("numbers", fixed, dims="subject", **roles),
        ]
    assert model.named_vars_to_dims["corr"] == ("corr_measure", "atom")
    assert model.named_vars_to_dims["numbers"] == ("subject", "atom")
    chol, flat, q, *found = pm.draw([lkj[0], packed, q, *nodes], random_seed=1, mode="FAST_COMPILE")
    other = np.zeros((3, 3))
    other[np.tril_indices(3)] = flat
    covs = [chol @ chol.T, other @ other.T, ref.equicorrelated(0, q, q), fixed]
    for atoms, cov in zip([found[0], *found[2:]], covs, strict=True):
        np.testing.assert_allclose(atoms, gd.pid(cov, **roles), atol=1e-10)
    np.testing.assert_allclose(found[1][1], found[0], atol=1e-10)


def test_bad_tensors_are_refused_when_the_model_is_built():
    roles = {"sources": (0, 1), "target": 2}
    with pm.Model():
        chol = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        with pytest.raises(gd.DataError, match="Cholesky factor"):
            gd.PID("pid", chol, **roles)
        with pytest.raises(gd.DataError, match="not positive definite"):
            gd.PID("pid", pm.Data("cov", np.ones((3, 3))), **roles)
        with pytest.raises(gd.ModelError, match="batch dimensions"):
            gd.PID("pid", np.eye(3), dims="subject", **roles)
        gd.PID("improper", pt.exp(pm.Flat("scale")) * np.eye(3), **roles)


@pytest.mark.parametrize(
    "sampler", ["nutpie", *(pytest.param(s, marks=pytest.mark.slow) for s in ("pymc", "numpyro"))]
)
def test_samplers_record_and_differentiate_nodes(sampler):
    base, step = ref.random_cov(3, 0, (2,)), ref.random_cov(3, 1)
    options = {"measure": ref.MEASURES, "sources": (0, 1), "target": 2}
    with pm.Model():
        scale = pm.LogNormal("scale")
        atoms = gd.PID("pid", base + scale * step, **options)
        pm.Potential("pull", -atoms[..., 0].sum())
        idata = pm.sample(
            20,
            tune=20,
            chains=1,
            nuts_sampler=sampler,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    draws = idata.posterior["pid"]
    assert list(draws["atom"]) == ref.ATOMS
    covs = base + idata.posterior["scale"].to_numpy()[..., None, None, None] * step
    np.testing.assert_allclose(draws, gd.pid(covs, **options), atol=1e-9)


def test_a_model_variable_is_labelled_by_its_dims():
    cov = ref.random_cov(3, 0)
    with pm.Model(coords={"v": list("yab"), "v_aux": list("yab")}):
        named = pm.Data("cov", cov, dims=("v", "v_aux"))
        atoms = gd.PID("pid", named, sources=("a", "b"), target="y")
    expected = gd.pid(cov, sources=(1, 2), target=0)
    np.testing.assert_allclose(atoms.eval(mode="FAST_COMPILE"), expected, atol=1e-12)


def test_an_expression_is_read_by_position():
    cov, roles = ref.random_cov(3, 0), {"sources": ("a", "b"), "target": "y"}
    with pm.Model(coords={"v": list("yab"), "v_aux": list("yab")}):
        doubled = 2 * pm.Data("cov", cov, dims=("v", "v_aux"))
        with pytest.raises(gd.ModelError, match="pass labels="):
            gd.PID("nameless", doubled, **roles)
        atoms = gd.PID("pid", doubled, labels=list("yab"), **roles)
    expected = gd.pid(cov, sources=(1, 2), target=0)
    np.testing.assert_allclose(atoms.eval(mode="FAST_COMPILE"), expected, atol=1e-12)


def node(cov, **options):
    with pm.Model():
        return gd.PID("pid", cov, **options)


def test_a_node_has_the_atoms_of_numbers_or_nan():
    cases = [
        {"sources": (4, 0), "target": 2, "measure": ref.MEASURES},
        {"sources": ([5, 1], [0, 6]), "target": [3, 2], "given": 4, "measure": ref.MEASURES},
    ]
    cov = pt.specify_shape(pytensor.shared(np.eye(7)), (7, 7))
    function = pytensor.function([cov], [node(cov, **case) for case in cases], mode="NUMBA")
    scales = np.logspace(-6, 6, 7)
    for matrix in ref.random_cov(7, 0, (30,)):
        for found, case in zip(function(matrix * np.outer(scales, scales)), cases, strict=True):
            np.testing.assert_allclose(found, gd.pid(matrix, **case), atol=1e-11)
            assert found.min() == 0
    assert not np.any(function(np.eye(7))[1])
    lopsided = np.eye(7)
    lopsided[0, 2] = 0.1
    for bad in (lopsided, np.eye(7) - 0.9 * (1 - np.eye(7)), -np.eye(7), np.full((7, 7), np.nan)):
        assert all(np.isnan(found).all() for found in function(bad))


def test_a_node_takes_a_constant():
    matrix, roles = ref.random_cov(3, 0), {"sources": (0, 1), "target": 2}
    found = node(pt.constant(matrix), **roles).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, gd.pid(matrix, **roles), atol=1e-12)


EDGES = [("b", "y"), ("a", "b"), ("a", "y"), ("dose", "b"), ("h", "a"), ("h", "c"), ("y", "c")]
NET = gd.Network(EDGES, inputs=["dose"], hidden=["h"])
NAMED = {"sources": ("a", "b"), "target": "y"}
WEIGHTS, SIGMA = np.linspace(-1, 1.3, 7), np.linspace(0.5, 2, 4)


def of_network(weights):
    return gd.pid(gd.SEM(NET, 0, weights, SIGMA), **NAMED).to_numpy()


@pytest.mark.parametrize(
    "mode", ["FAST_COMPILE", *(pytest.param(m, marks=pytest.mark.slow) for m in ("JAX", "NUMBA"))]
)
def test_a_pickled_node_has_its_gradient(mode):
    w = pt.tensor("w", shape=(7,))
    w, atoms = cloudpickle.loads(cloudpickle.dumps((w, node(gd.SEM(NET, 0, w, SIGMA), **NAMED))))
    function = pytensor.function([w], [atoms, pt.grad(atoms[3], w)], mode=mode)
    (found, gradient), steps = function(WEIGHTS), 1e-6 * np.eye(7)
    change = of_network(WEIGHTS + steps) - of_network(WEIGHTS - steps)
    np.testing.assert_allclose(found, of_network(WEIGHTS), atol=1e-12)
    np.testing.assert_allclose(gradient, change[:, 3] / 2e-6, atol=1e-7)


def test_a_node_can_be_vectorised():
    w, weights = pt.tensor("w", shape=(7,)), WEIGHTS + np.eye(7)
    batch = vectorize_graph(node(gd.SEM(NET, 0, w, SIGMA), **NAMED), {w: pt.constant(weights)})
    np.testing.assert_allclose(batch.eval(mode="FAST_COMPILE"), of_network(weights), atol=1e-12)
