"""The tabulated normaliser is accurate, smooth, and the same whoever evaluates it."""

import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pm_gaussdep as gd
from pm_gaussdep.mininfo.core.chain import SwapChain
from pm_gaussdep.mininfo.core.surface import fit_gradient, polynomial
from pm_gaussdep.mininfo.core.tabulation import seeded_tabulation, tabulate
from pm_gaussdep.mininfo.statistics import table_for
from tests.mininfo.exact import two_by_two

FAST = {"mode": "FAST_COMPILE"}


@pytest.fixture(scope="module")
def tabulation(penguins):
    return seeded_tabulation(table_for(penguins[1]))


def at_distance(tabulation, distance, seed):
    direction = np.random.default_rng(seed).normal(size=len(tabulation.centre))
    z = distance * direction / np.linalg.norm(direction)
    return tabulation.centre + np.linalg.solve(tabulation.surface.root, z)


def test_a_polynomial_is_recovered_from_its_gradient():
    z = np.random.default_rng(0).normal(size=(200, 3))
    a, b, c = z.T
    gradients = np.column_stack([6 * a**5 + b * c, a * c, a * b - 4 * c**3 + 2])
    found = polynomial(z, *fit_gradient(z, gradients))
    np.testing.assert_allclose(found, a**6 + a * b * c - c**4 + 2 * c, atol=1e-7)


def test_the_surface_agrees_with_long_runs(penguins, tabulation):
    chain = SwapChain(table_for(penguins[1]), np.random.default_rng(0))
    for seed in range(4):
        theta = at_distance(tabulation, 3.0, seed)
        assert tabulation.on_surface(theta)
        error = chain.run(theta, 6000)[100:].mean(axis=0) - tabulation.reweight(theta).mean
        # In standard errors, the run is good to 0.02 and the surface to about 0.04.
        assert np.abs(np.linalg.solve(tabulation.surface.root.T, error)).max() < 0.18


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(0, 14), st.integers(0, 100))
def test_the_gradient_is_that_of_the_value_on_and_off_the_surface(tabulation, distance, seed):
    theta = at_distance(tabulation, distance, seed)
    up, down = (
        [tabulation.reweight(theta + h).value for h in s * np.eye(8)] for s in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(
        np.subtract(up, down) / 2e-6, tabulation.reweight(theta).mean, atol=1e-4
    )


def test_the_penguins_get_a_surface_whatever_the_seed(penguins):
    table = table_for(penguins[1])
    assert all(tabulate(table, np.random.default_rng(seed)).surface.radius for seed in range(3))


def test_separated_data_get_no_surface():
    found = seeded_tabulation(table_for(gd.Statistics(two_by_two(15, 0, 0, 15), "pairs")))
    assert found.surface.radius == 0
    exact = stats.nchypergeom_fisher(30, 15, 15, np.exp(5))
    assert found.reweight([5.0]).mean == pytest.approx(exact.mean() - 15, abs=0.05 * exact.std())


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_each_back_end_gives_the_same_values_without_python(penguins, tabulation, mode):
    pytest.importorskip(mode.lower())
    statistics, theta = penguins[1], pt.dmatrix()
    data = pytensor.shared(statistics.encode()) if mode == "NUMBA" else statistics.encode()
    value = pm.logp(gd.MinInfo.dist(theta, statistics), data)
    function = pytensor.function([theta], [value, pytensor.grad(value.sum(), theta)], mode=mode)
    edge = tabulation.surface.radius + 0.5
    thetas = np.array([at_distance(tabulation, r, s) for r in (1, edge, 30) for s in range(8)])
    function(thetas)
    files = []
    sys.setprofile(lambda frame, *_: files.append(frame.f_code.co_filename))
    values, gradients = function(thetas)
    sys.setprofile(None)
    assert not [name for name in files if "pm_gaussdep" in name]
    expected = [tabulation.reweight(own) for own in thetas]
    constant = table_for(statistics).log_arrangements
    np.testing.assert_allclose(values, [-own.value - constant for own in expected], rtol=1e-10)
    np.testing.assert_allclose(gradients, [-own.mean for own in expected], rtol=1e-7, atol=1e-7)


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
