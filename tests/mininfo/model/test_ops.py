"""The normaliser in a graph is the same whoever evaluates it."""

import gc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import rewrite_graph
from scipy import stats

import pm_gaussdep as gd
from pm_gaussdep.mininfo.statistics import table_for
from tests.mininfo.exact import assert_posterior, two_by_two, two_by_two_posterior
from tests.mininfo.model.test_reliability import build
from tests.mininfo.test_normaliser import at_distance

FAST = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_each_back_end_gives_the_same_values(penguins, tabulation, mode):
    pytest.importorskip(mode.lower())
    statistics, theta = penguins[1], pt.dmatrix()
    data = pytensor.shared(statistics.encode())
    value = pm.logp(gd.MinInfo.dist(theta, statistics), data)
    function = pytensor.function([theta], [value, pytensor.grad(value.sum(), theta)], mode=mode)
    thetas = np.array([at_distance(tabulation, r, s) for r in (1, 5, 30) for s in range(8)])
    values, gradients = function(thetas)
    expected = [tabulation.expand(own) for own in thetas]
    constant = table_for(statistics).log_arrangements
    np.testing.assert_allclose(values, [own[0] - constant for own in expected], rtol=1e-10)
    np.testing.assert_allclose(gradients, [own[1] for own in expected], rtol=1e-7, atol=1e-7)


def test_a_batch_of_constant_thetas_is_judged_before_it_is_folded():
    statistics = gd.Statistics(two_by_two(60, 40, 35, 65), "pairs")
    value = pm.logp(gd.MinInfo.dist([[1.0], [-4.0]], statistics), statistics.encode())
    with pytest.raises(gd.ModelError, match="not reliable"):
        rewrite_graph(value).eval(**FAST)


def test_jax_differentiates_psi_twice():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    statistics, theta = gd.Statistics(two_by_two(2, 1, 1, 3), "pairs"), pt.dvector()
    value = pm.logp(gd.MinInfo.dist(theta, statistics), statistics.encode())
    function = get_jaxified_graph([theta], [value])
    hessian = jax.hessian(lambda at: function(at)[0])(np.array([0.7]))
    assert hessian.item() == pytest.approx(-stats.nchypergeom_fisher(7, 3, 3, np.exp(0.7)).var())


def test_a_model_compiled_for_nutpie_outlives_its_graph():
    nutpie = pytest.importorskip("nutpie")
    compiled = nutpie.compile_pymc_model(build(two_by_two(5, 2, 3, 6), 0.0, 1.0))
    gc.collect()
    idata = nutpie.sample(compiled, chains=2, cores=2, seed=1, progress_bar=False)
    assert_posterior(idata, *two_by_two_posterior((5, 2, 3, 6), 0.0, 1.0))


def test_nuts_beside_the_exchange_step_sees_the_whole_log_density():
    data = two_by_two(14, 6, 7, 13)
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        gd.MinInfo(
            "table", pm.Normal("theta", 0, scale), gd.Statistics(data, "pairs"), observed=data
        )
        steps = [gd.ExchangeStep(compile_kwargs=FAST), pm.NUTS([scale], compile_kwargs=FAST)]
    point, (_, nuts) = pm.step_methods.CompoundStep(steps).step(model.initial_point())
    assert nuts["model_logp"] == pytest.approx(model.compile_logp(**FAST)(point))
