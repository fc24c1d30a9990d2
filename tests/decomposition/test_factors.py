import numpy as np
import pytest
from scipy import stats

from pm_gaussdep.decomposition.factors import posterior_noise, sampling_noise
from tests.decomposition.test_posterior import assert_same_distribution


@pytest.mark.parametrize(
    ("noise", "exact"),
    [
        (sampling_noise, stats.wishart(9, np.eye(3) / 9)),
        (posterior_noise, stats.invwishart(9, 9 * np.eye(3))),
    ],
)
def test_both_members_of_a_mirrored_pair_are_exact(noise, exact):
    factors = noise(3, 9, 4000, np.random.default_rng(0))
    ours = (factors @ factors.mT).reshape(-1, 9)
    for side in (0, 1):
        assert_same_distribution(ours[side::2], exact.rvs(4000, random_state=1).reshape(-1, 9))
