"""Every estimator takes weighted rows, over a batch of systems."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.special import ndtri

import pm_gaussdep as gd
from pm_gaussdep.decomposition import calibration
from pm_gaussdep.decomposition.cells import Curve, Fit, cell_sums
from pm_gaussdep.decomposition.estimators import read_estimators
from pm_gaussdep.decomposition.recording import read_systems
from pm_gaussdep.decomposition.roles import name_blocks
from pm_gaussdep.decomposition.sample import read_sample
from tests.decomposition import reference as ref

MEASURES = ["idep", "mmi"]
NUMBERS = ref.sample(np.eye(4) + 2, 150, 0, list("abyz"))
TABLES = {
    "gaussian": NUMBERS,
    "classes": NUMBERS.assign(y=pd.qcut(NUMBERS["y"], 3, labels=list("pqr"))),
    "mixed": NUMBERS.assign(b=NUMBERS["b"] > 0),
    "categories": NUMBERS > 0,
}
WEIGHTS = np.vstack([np.ones(150), np.random.default_rng(0).integers(1, 5, size=150)])


def read(data, **options):
    blocks = name_blocks(("a", "b"), "y")
    systems = read_systems(data, blocks, "z", copula=False, curves=False, **options)
    return read_estimators(systems, read_sample(systems))[0]


def atoms(data, **options):
    found = calibration.replicate(read(data, **options), np.arange(150), MEASURES, WEIGHTS)
    return calibration.atoms_of(found, MEASURES)


def test_weights_give_the_atoms_of_a_weighted_covariance_or_table():
    roles = {"sources": ("a", "b"), "target": "y", "given": "z", "measure": MEASURES}
    cov = np.cov(NUMBERS.T, aweights=WEIGHTS[1])
    expected = gd.pid(cov, labels=list("abyz"), units="nats", **roles)
    np.testing.assert_allclose(atoms(NUMBERS)[0, ..., 1], expected, atol=1e-12)
    counts = TABLES["categories"].assign(w=WEIGHTS[1]).groupby(list("abyz"))["w"].sum()
    expected = gd.pid(gd.JointTable(counts), units="nats", **roles)
    np.testing.assert_allclose(atoms(TABLES["categories"])[0, ..., 1], expected, atol=1e-5)


@pytest.mark.parametrize("name", TABLES)
def test_each_system_of_a_batch_has_the_informations_of_its_table(name):
    first = TABLES[name]
    assert read(first)[0].name == name
    tables = [first, first.assign(a=np.roll(first["a"], 1))]
    recording = xr.Dataset({label: ("trial", first[label].to_numpy()) for label in "byz"})
    recording["a"] = ("time", "trial"), np.array([table["a"] for table in tables])
    expected = np.concatenate([atoms(table) for table in tables])
    np.testing.assert_allclose(atoms(recording, sample_dim="trial"), expected, atol=1e-5)


def test_the_jackknife_of_a_variance_is_unbiased_and_that_of_a_mean_has_its_error():
    values, weights = NUMBERS["a"].to_numpy(), calibration.leave_one_out(np.arange(150))
    mean, square = (weights @ values**k / weights.sum(axis=1) for k in (1, 2))
    found = calibration.Jackknife.of(np.array([[mean], [square - mean**2]]))
    assert (found.estimate - found.bias)[1].item() == pytest.approx(values.var(ddof=1))
    assert found.variance[0].item() == pytest.approx(values.var(ddof=1) / 150)


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 40), st.integers(1, 6))
def test_cell_sums_whether_or_not_systems_share_columns(seed, partitions, cells, systems):
    rng = np.random.default_rng(seed)
    values = np.vstack([np.ones(9), rng.normal(size=(5, 9))])
    members, which = rng.integers(1, 6, (systems, 2)), rng.integers(partitions, size=systems)
    codes, own = rng.integers(cells, size=(partitions, 9)), values[np.c_[0 * which, members]]
    expected = np.einsum("sir,sjr,src->ijsc", own, own, np.eye(cells)[codes[which]])
    np.testing.assert_allclose(
        cell_sums(values, members, codes, which, cells), expected, atol=1e-12
    )


def test_a_curve_is_the_least_squares_spline_of_each_category():
    rng, curve = np.random.default_rng(0), Curve.of((16, 2), (5, 0))
    bins, kinds = rng.integers(16, size=4000), rng.integers(2, size=4000)
    scores = np.sqrt(2) * ndtri((np.arange(16) + 0.5) / 16)
    y = np.sin(scores[bins] + kinds) + rng.normal(size=4000)
    values, first = np.array([np.ones(4000), y]), np.zeros(1, dtype=int)
    sums = cell_sums(values, np.array([[1]]), (2 * bins + kinds)[None], first, 32)
    fit, left = Fit.of(sums[..., None], curve), 0
    basis = BSpline(np.r_[[-3] * 3, ndtri([1 / 3, 2 / 3]), [3] * 3], np.eye(5), 2)(scores)
    for kind in (0, 1):
        terms, [squares], *_ = np.linalg.lstsq(basis[bins[kinds == kind]], y[kinds == kind])
        np.testing.assert_allclose(fit.means.ravel()[kind::2], basis @ terms, atol=1e-3)
        left += squares
    assert fit.shared.item() == pytest.approx(left / (4000 - 10), rel=1e-5)
