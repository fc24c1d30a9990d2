import numpy as np
from scipy import stats

from pm_gaussdep.decomposition.factors import posterior_noise
from tests.decomposition.test_posterior import assert_same_distribution


def test_posterior_noise_is_inverse_wishart():
    factors = posterior_noise(3, 9, 4000, np.random.default_rng(0))
    exact = stats.invwishart(9, 9 * np.eye(3)).rvs(4000, random_state=1)
    assert_same_distribution((factors @ factors.mT).reshape(-1, 9), exact.reshape(-1, 9))
