"""Every estimator takes weighted rows, over a batch of systems."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd
from pm_gaussdep.decomposition import estimators
from pm_gaussdep.decomposition.atoms import form_atoms
from pm_gaussdep.decomposition.factors import cross_products
from tests.decomposition import reference as ref

MEASURES = ["idep", "mmi"]
NUMBERS = ref.sample(np.eye(4) + 2, 150, 0, list("abyz"))
TABLES = {
    "gaussian": NUMBERS,
    "classes": NUMBERS.assign(y=pd.qcut(NUMBERS["y"], 3, labels=list("pqr"))),
    "categories": NUMBERS > 0,
}
WEIGHTS = np.random.default_rng(0).integers(1, 5, size=(2, 150))


def read(data, **options):
    systems = estimators.read_systems(data, (("a", "b"), "y", "z"), **options)
    [estimator] = estimators.read_estimators(estimators.choose_estimator(systems), systems)
    return estimator


def atoms(data, weights=None, **options):
    estimator = read(data, **options)
    weights = np.ones((1, len(estimator.strata))) if weights is None else weights
    return form_atoms(estimator.informations(weights, MEASURES), MEASURES)


def test_weights_give_the_atoms_of_a_weighted_covariance_or_table():
    roles = {"sources": ("a", "b"), "target": "y", "given": "z", "measure": MEASURES}
    weights = np.random.default_rng(1).dirichlet(np.ones(150), 1)
    cov = np.cov(NUMBERS.T, aweights=weights[0])
    expected = gd.pid(cov, labels=list("abyz"), units="nats", **roles)
    np.testing.assert_allclose(atoms(NUMBERS, weights)[0, 0], expected, atol=1e-12)
    shares = TABLES["categories"].assign(w=weights[0]).groupby(list("abyz"))["w"].sum()
    expected = gd.pid(gd.JointTable(shares), units="nats", **roles)
    np.testing.assert_allclose(atoms(TABLES["categories"], weights)[0, 0], expected, atol=1e-6)


@pytest.mark.parametrize("name", TABLES)
def test_a_weight_counts_as_repeating_the_row(name):
    data = TABLES[name]
    assert read(data).name == name
    found = atoms(data, WEIGHTS)
    assert found.shape == (2, 1, 2, 4)
    for own, weights in zip(found, WEIGHTS, strict=True):
        # The covariance within classes is unbiased, by a factor that depends on the number of rows.
        tolerance = 4 / 150 if name == "classes" else 1e-9
        repeated = atoms(data.loc[data.index.repeat(weights)])[0]
        np.testing.assert_allclose(own, repeated, rtol=2 * tolerance, atol=1e-9)
    assert np.abs(found[0] - found[1]).max() > 0.01


@pytest.mark.parametrize("name", TABLES)
def test_each_system_of_a_batch_has_the_informations_of_its_table(name):
    first = TABLES[name]
    tables = [first, first.assign(a=np.roll(first["a"], 1)), first.assign(a=first["b"][::-1].array)]
    recording = xr.Dataset({label: ("trial", first[label].to_numpy()) for label in "byz"})
    recording["a"] = ("time", "trial"), np.array([table["a"] for table in tables])
    expected = np.concatenate([atoms(table, WEIGHTS) for table in tables], axis=1)
    np.testing.assert_allclose(atoms(recording, WEIGHTS, sample_dim="trial"), expected, atol=1e-12)


@pytest.mark.parametrize(("columns", "systems"), [(3, 1), (20, 500), (900, 300)])
def test_cross_products_whether_or_not_systems_share_columns(columns, systems):
    rng = np.random.default_rng(0)
    values, members = rng.normal(size=(8, columns)), rng.integers(columns, size=(systems, 3))
    expected = np.einsum("rsi,rsj->sij", values[:, members], values[:, members])
    np.testing.assert_allclose(cross_products(values, members), expected, atol=1e-12)
