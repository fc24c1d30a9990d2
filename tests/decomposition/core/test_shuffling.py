import numpy as np
import pytest

from pm_gaussdep.decomposition.core.shuffling import shuffled_rows


@pytest.mark.parametrize("length", [None, 1, 4])
def test_shuffles_stay_inside_trials(length):
    trials = np.repeat([0, 1, 2], [12, 8, 1])
    orders = shuffled_rows(trials, length, 200, np.random.default_rng(0))
    assert (np.sort(orders) == np.arange(21)).all()
    assert (trials[orders] == trials).all()
    assert set(orders[:, 0]) == set(range(0, 12, length or 1))
    if length != 1:
        assert ((np.diff(orders[:, :12]) != 1).sum(axis=1) <= (2 if length else 1)).all()
