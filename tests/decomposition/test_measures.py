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
from pm_gaussdep.decomposition.core.atoms import atoms_of_cov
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
    np.testing.assert_allclose(atoms_of_cov(covs, sizes) / np.log(2), atoms, atol=1e-12)


def test_every_form_of_covariance_agrees():
    expected = ref.idep(COV.to_numpy()[:3, :3], (1, 1, 1))
    array = xr.DataArray(COV.to_numpy(), {"v": NAMES, "v_aux": NAMES}, ("v", "v_aux"))
    forms = [COV, COV.iloc[::-1], COV.reset_index(drop=True), COV.astype("Float64"), Model()]
    forms += [array, array.isel(v_aux=[3, 1, 0, 2]), array.assign_coords(v_aux=range(4))]
    for form in forms:
        np.testing.assert_allclose(gd.pid(form, **ROLES), expected, atol=1e-12)
    np.testing.assert_allclose(gd.pid(COV.to_numpy().tolist(), labels=NAMES, **ROLES), expected)
    np.testing.assert_allclose(gd.pid(COV, sources=(0, 1), target=-2), expected)
    np.testing.assert_allclose(gd.pid(COV, units="nats", **ROLES), expected * np.log(2))
    numbered = pd.DataFrame(COV.to_numpy(), [2, 0, 1, 7], [2, 0, 1, 7])
    np.testing.assert_allclose(gd.pid(numbered, sources=(2, 0), target=1), expected)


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


def changed(row, column, value, mirror=True):
    cov = COV.copy()
    cov.loc[row, column] = value
    if mirror:
        cov.loc[column, row] = value
    return cov


@pytest.mark.parametrize(
    ("cov", "options", "message"),
    [
        (COV, {"sources": ("a", ["b", "y"])}, "overlap: source 1 and the target both hold 'y'"),
        (COV, {"given": "a"}, "overlap"),
        (COV, {"sources": (["a", "a"], "b")}, "Duplicate labels in source 0"),
        (COV, {"sources": ([], "b")}, "no variable in source 0"),
        (COV, {"sources": "ab"}, "must be a pair"),
        (COV, {"sources": ("a", "b", "z")}, "must be a pair"),
        (COV, {"target": "Y"}, "letter case"),
        (COV, {"target": 9}, "no variable 9"),
        (COV, {"measure": "ccs"}, "measure must be one of"),
        (COV, {"do": {"a": 0}}, "do needs a SEM"),
        (COV, {"sample_size": 3}, "sample_size"),
        (COV.to_numpy(), {}, "pass labels="),
        (COV.to_numpy(), {"labels": NAMES[:3]}, "3 labels for 4"),
        (COV.to_numpy(), {"labels": list("abyy")}, "Duplicate labels"),
        (COV.iloc[:3], {}, "square"),
        (COV.rename(index={"a": "A"}), {}, "same labels"),
        (changed("a", "y", 0.0, mirror=False), {}, r"not symmetric.*'a', 'y'"),
        (np.linalg.cholesky(COV), {"labels": NAMES}, "Cholesky factor"),
        (changed("a", "y", 9.0), {}, "not positive definite: no data.*'y'"),
        (changed("b", "b", 0.0), {}, "variance of 'b'"),
        (changed("a", "y", np.nan, mirror=False), {}, "holds nan"),
        (changed("y", "y", np.inf), {}, "holds inf"),
        (
            COV.to_numpy()[np.ix_([0, 1, 0], [0, 1, 0])],
            {"labels": NAMES[:3]},
            "'y' is collinear with 'a' ",
        ),
        (np.stack([COV, -COV]), {"labels": NAMES}, r"batch index \(1,\)"),
        (Model(), {"do": {"b": 1.0}}, "do fixes 'b'"),
        ("text", {}, "real numbers"),
    ],
)
def test_bad_input_is_named(cov, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        gd.pid(cov, **(ROLES | options))


def test_a_large_singular_matrix_names_its_variables():
    data = np.random.default_rng(0).normal(size=(200, 60))
    data[:, 50] = data[:, 3] - data[:, 30]
    with pytest.raises(gd.DataError, match="50 is collinear with 3, 30 "):
        gd.pid(np.cov(data.T), **ref.roles((20, 20, 20)))


def test_only_the_chosen_block_must_be_positive_definite():
    np.testing.assert_allclose(gd.pid(Model(), do={"z": 0.0}, **ROLES), gd.pid(COV, **ROLES))


def test_numbers_need_no_pytensor():
    script = (
        "import sys; from pm_gaussdep.decomposition.measures import pid;"
        "pid([[2, 1, 1], [1, 2, 1], [1, 1, 2]], sources=(0, 1), target=2);"
        "assert 'pytensor' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_list_of_labelled_covariances_is_matched_by_label():
    batch = [COV, COV.iloc[::-1, ::-1], xr.DataArray(COV.iloc[[1, 0, 3, 2], [1, 0, 3, 2]])]
    for roles in (ROLES, {"sources": (0, 1), "target": 2}):
        np.testing.assert_allclose(gd.pid(batch, **roles), [gd.pid(COV, **ROLES)] * 3)
    with pytest.raises(gd.DataError, match="same labels"):
        gd.pid([COV, COV.iloc[:3, :3]], **ROLES)
