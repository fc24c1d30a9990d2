import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pm_gaussdep as gd
from tests.decomposition import reference as ref

SIZES = st.tuples(*[st.integers(1, 4)] * 3)
NAMES = ["a", "b", "y", "z"]
COV = pd.DataFrame(ref.random_cov(4, 0), NAMES, NAMES)
ROLES = {"sources": ("a", "b"), "target": "y"}


class Model:
    """The least that passes for a SEM."""

    nodes = tuple(NAMES)

    def cov(self, do=None):
        free = np.array([node not in (do or {}) for node in NAMES])
        return COV * np.outer(free, free)


@given(SIZES, st.integers(0, 1000))
def test_atoms_follow_the_definition(sizes, seed):
    cov = ref.random_cov(sum(sizes), seed)
    a, b, y = ref.split(sizes)
    atoms = gd.pid(cov, measure=ref.MEASURES, **ref.roles(sizes))
    gap = ref.information(cov, a, y) - ref.information(cov, b, y)
    np.testing.assert_allclose(atoms[0], ref.idep(cov, sizes), atol=1e-9)
    np.testing.assert_allclose(atoms[1], ref.atoms_from_unique(cov, sizes, max(gap, 0)), atol=1e-9)
    np.testing.assert_allclose(atoms.sum("atom"), ref.information(cov, a + b, y))
    assert (atoms >= 0).all()
    assert atoms[0, 0] <= atoms[2, 0] <= atoms[1, 0]


@given(SIZES, st.integers(0, 1000))
def test_scale_and_order_change_nothing(sizes, seed):
    cov = ref.random_cov(sum(sizes), seed)
    a, b, y = ref.split(sizes)
    scale = 10.0 ** np.random.default_rng(seed).choice([-8, 0, 8], len(cov))
    atoms = gd.pid(cov, sources=(a, b), target=y, measure=ref.MEASURES)
    other = gd.pid(
        cov * np.outer(scale, scale), sources=(b, a), target=y[::-1], measure=ref.MEASURES
    )
    np.testing.assert_allclose(other[:, [0, 2, 1, 3]], atoms, atol=1e-10)


@pytest.mark.parametrize("sizes", [(2, 2, 2), (3, 2, 2), (1, 2, 3), (2, 2, 1)])
def test_broja_matches_direct_optimisation(sizes):
    cov = ref.random_cov(sum(sizes), 5)
    a, b, y = ref.split(sizes)
    through = cov[:, y] @ np.linalg.solve(cov[np.ix_(y, y)], cov[y])
    left, right = (np.linalg.cholesky((cov - through)[np.ix_(k, k)]) for k in (a, b))

    def joint(free):
        # Every coupling of the sources' noises that keeps both source-target margins.
        free = free.reshape(len(a), len(b))
        coupling = np.linalg.solve(np.linalg.cholesky(np.eye(len(a)) + free @ free.T), free)
        trial = cov.copy()
        trial[np.ix_(a, b)] = through[np.ix_(a, b)] + left @ coupling @ right.T
        trial[np.ix_(b, a)] = trial[np.ix_(a, b)].T
        return ref.information(trial, a + b, y)

    least = optimize.minimize(joint, np.zeros(len(a) * len(b))).fun
    expected = ref.atoms_from_unique(cov, sizes, least - ref.information(cov, b, y))
    np.testing.assert_allclose(
        gd.pid(cov, measure="broja", **ref.roles(sizes)), expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("sizes", "batch"), [((1, 1, 1), (3, 4000)), ((3, 2, 2), (50,)), ((20, 15, 10), (3,))]
)
def test_batches_match_single_matrices(sizes, batch):
    covs = ref.random_cov(sum(sizes), 1, batch)
    atoms = gd.pid(covs, **ref.roles(sizes))
    assert atoms.shape == (*batch, 4)
    for index in [(0,) * len(batch), (-1,) * len(batch)]:
        np.testing.assert_allclose(atoms[index], ref.idep(covs[index], sizes), atol=1e-9)
    a, b, y = ref.split(sizes)
    logs = [np.linalg.slogdet(covs[..., k, :][..., k])[1] for k in (a + b, y, a + b + y)]
    joint = (logs[0] + logs[1] - logs[2]) / np.log(4)
    np.testing.assert_allclose(atoms.sum("atom"), joint, atol=1e-9)


def test_batch_labels_are_kept():
    coords = {"v": NAMES, "v_aux": NAMES, "subject": ["p", "q"]}
    covs = xr.DataArray(ref.random_cov(4, 0, (2,)).T, coords, ("v", "v_aux", "subject"))
    atoms = gd.pid(covs, measure=["mmi"], **ROLES)
    assert atoms.dims == ("subject", "measure", "atom")
    assert list(atoms["atom"]) == ref.ATOMS
    xr.testing.assert_allclose(
        atoms.sum("atom")[:, 0].drop_vars("measure"), gd.mutual_information(covs, ["a", "b"], "y")
    )


def test_informations_match_entropies():
    def entropy(*names):
        return stats.multivariate_normal(cov=COV.loc[names, names]).entropy() / np.log(2)

    assert gd.mutual_information(COV, "a", ["y", "z"]) == pytest.approx(
        entropy("a") + entropy("y", "z") - entropy("a", "y", "z")
    )
    conditional = entropy("a", "z") + entropy("y", "z") - entropy("a", "y", "z") - entropy("z")
    assert gd.conditional_information(COV, "a", "y", "z") == pytest.approx(conditional)
    assert gd.pid(COV, given="z", **ROLES)[:2].sum() == pytest.approx(conditional)
    assert gd.total_correlation(COV) == pytest.approx(sum(map(entropy, NAMES)) - entropy(*NAMES))
    assert gd.total_correlation(COV, [["a", "b"], "y"]) == pytest.approx(
        gd.mutual_information(COV, ["a", "b"], "y")
    )
    assert gd.total_correlation(Model(), do={"z": 0}) == gd.total_correlation(COV, NAMES[:3])


def test_bias_correction():
    sizes, rows = (5, 5, 5), 100
    cov = ref.equicorrelated(-0.05, 0.11, 0.11, sizes)
    a, b, y = ref.split(sizes)
    samples = stats.wishart(rows - 1, cov).rvs(2000, random_state=0)
    estimates = gd.mutual_information(samples, a, y, given=b, sample_size=rows)
    truth = gd.conditional_information(cov, a, y, b)
    assert abs(estimates.mean() - truth) < 4 * stats.sem(estimates)
    true = gd.pid(cov, **ref.roles(sizes))
    plain = gd.pid(samples, **ref.roles(sizes)).mean("dim_0") - true
    corrected = gd.pid(samples, sample_size=rows, **ref.roles(sizes)).mean("dim_0") - true
    assert abs(corrected).max() < abs(plain).max() / 10


def test_numbers_need_no_pytensor():
    script = (
        "import sys; from pm_gaussdep.decomposition.informations import pid;"
        "pid([[2, 1, 1], [1, 2, 1], [1, 1, 2]], sources=(0, 1), target=2);"
        "assert 'pytensor' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (3, 1, 2), (2, 4, 3)])
def test_one_covariance_gives_what_it_gives_in_a_batch(sizes):
    roots = np.random.default_rng(0).normal(size=(20, sum(sizes), sum(sizes) + 1))
    first, second, target = np.split(np.arange(sum(sizes))[::-1], np.cumsum(sizes[:2]))
    options = {"sources": (first, second), "target": target, "measure": ["idep", "mmi"]}
    each = [gd.pid(cov, **options) for cov in roots @ roots.mT]
    np.testing.assert_allclose(each, gd.pid(roots @ roots.mT, **options), atol=1e-10)
    each[0]["atom"].attrs["note"] = "changed"
    assert not each[1]["atom"].attrs
