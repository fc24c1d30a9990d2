import numpy as np
import pytest
from scipy import stats

import pm_gaussdep as gd
from pm_gaussdep.decomposition.scan import adjust
from tests.decomposition import reference as ref


def p_values(cov, rows, seed, measure):
    options = {"measure": measure, "draws": 2, "random_seed": seed, "progressbar": False}
    scan = gd.pid_scan(ref.sample(cov, rows, seed), target=2, curves=False, **options)
    return scan.filter(regex="_p$").to_numpy()[0]


@pytest.mark.parametrize(
    ("pqr", "measure"),
    [((0.7, 0.6, 0.42), "idep"), ((0.36, 0.6, 0.6), "idep"), ((-0.3, 0.5, 0.5), "mmi")],
)
def test_p_values_of_zero_atoms_are_not_too_small(pqr, measure):
    cov, repeats = ref.equicorrelated(*pqr), 80
    p = np.array([p_values(cov, 100, seed, measure) for seed in range(repeats)])
    zero = gd.pid(cov, sources=(0, 1), target=2, measure=measure).to_numpy() < 1e-10
    assert ((p[:, :4][:, zero] <= 0.1).sum(axis=0) <= stats.binom.ppf(0.999, repeats, 0.1)).all()


@pytest.mark.parametrize("measure", ["idep", "mmi"])
def test_p_values_find_exactly_the_positive_atoms_in_a_large_sample(measure):
    for pqr in [(0, 0.5, 0), (0.7, 0.6, 0.42), (0.7, 0.4, 0), (-0.2, 0.6, 0.3), (0.7, 0.6, 0.5)]:
        cov = ref.equicorrelated(*pqr)
        positive = gd.pid(cov, sources=(0, 1), target=2, measure=measure) > 1e-10
        np.testing.assert_array_equal(p_values(cov, 20_000, 0, measure)[:4] < 0.001, positive)


def test_adjustments():
    p = np.array([[0.04, 0.01], [0.03, 0.5]])
    np.testing.assert_allclose(adjust(p, "holm"), [[0.09, 0.04], [0.09, 0.5]])
    np.testing.assert_allclose(adjust(p, "fdr"), [[0.16 / 3, 0.04], [0.16 / 3, 0.5]])
    assert adjust(p, "fdr_by")[0, 1] == pytest.approx(0.04 * (1 + 1 / 2 + 1 / 3 + 1 / 4))
