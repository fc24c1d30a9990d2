import numpy as np
import pytest
from scipy import stats

import pm_gaussdep as gd
from pm_gaussdep.decomposition.atoms import atom_p_values
from pm_gaussdep.decomposition.scan import adjust
from tests.decomposition import reference as ref


@pytest.mark.parametrize("measure", ["idep", "mmi"])
@pytest.mark.parametrize(
    "pqr",
    [
        (0, 0, 0),
        (0.8, 0, 0),
        (0.5, 0.6, 0),
        (0.7, 0.6, 0.42),
        (0.36, 0.6, 0.6),
        (0.55, 0.5, 0.5),
        (-0.3, 0.5, 0.5),
        (0.87, 0.6, 0.6),
        (0.7242, 0.6, 0.3),
    ],
)
def test_p_values_of_zero_atoms_are_not_too_small(pqr, measure):
    cov, repeats = ref.equicorrelated(*pqr), 20_000
    samples = stats.wishart(59, cov).rvs(repeats, random_state=0)
    scale = np.sqrt(np.diagonal(samples, axis1=1, axis2=2))
    corr = samples / scale[:, None] / scale[..., None]
    p = atom_p_values(corr[:, 0, 1], corr[:, 0, 2], corr[:, 1, 2], np.full(repeats, 59), measure)
    atoms = gd.pid(cov, sources=(0, 1), target=2, measure=measure).to_numpy()
    zero = np.append(atoms, atoms.sum()) < 1e-10
    for level in (0.05, 0.001):
        assert ((p[:, zero] <= level).sum(axis=0) <= stats.binom.ppf(0.9999, repeats, level)).all()


@pytest.mark.parametrize("measure", ["idep", "mmi"])
def test_p_values_find_exactly_the_positive_atoms_in_a_huge_sample(measure):
    covs = ref.random_cov(3, 0, (300,))
    scale = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    corr = covs / scale[:, None] / scale[..., None]
    p = atom_p_values(corr[:, 0, 1], corr[:, 0, 2], corr[:, 1, 2], np.full(300, 1e14), measure)
    positive = gd.pid(covs, sources=(0, 1), target=2, measure=measure) > 0
    np.testing.assert_array_equal(p[:, :4] < 0.01, positive)


def test_adjustments():
    p = np.array([[0.04, 0.01], [0.03, 0.5]])
    np.testing.assert_allclose(adjust(p, "holm"), [[0.09, 0.04], [0.09, 0.5]])
    np.testing.assert_allclose(adjust(p, "fdr"), [[0.16 / 3, 0.04], [0.16 / 3, 0.5]])
    assert adjust(p, "fdr_by")[0, 1] == pytest.approx(0.04 * (1 + 1 / 2 + 1 / 3 + 1 / 4))
