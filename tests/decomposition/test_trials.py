"""Trials that take turns row by row give what the same trials give one after another."""

import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd
from tests.decomposition.test_series import COV, ROLES, smooth

SORTED = smooth(COV, 800, 0, memory=0.6).assign(
    z=np.random.default_rng(1).normal(size=800),
    state=np.repeat(["on", "off"], 400),
    subject=np.repeat(["q", "p"], 400),
    trial=np.tile(np.repeat([7, 3], 200), 2),
)
TURNS = SORTED.iloc[np.arange(800).reshape(4, 200).T.ravel()]
OPTIONS = ROLES | {"groups": ["subject", "trial"], "covariates": "z"}
DRAWS = {"draws": 50, "random_seed": 0}
QUIET = DRAWS | {"progressbar": False}
CALLS = {
    "posterior": lambda data: gd.pid_posterior(data, **OPTIONS, **DRAWS).posterior["pid"],
    "difference": lambda data: gd.pid_difference(
        data, condition="state", **OPTIONS, **DRAWS
    ).posterior["pid"],
    "lattice": lambda data: gd.lattice_test(data, **OPTIONS)["deviance"],
    "zeros": lambda data: gd.zero_probability(data, **OPTIONS, **DRAWS),
    "scan": lambda data: gd.pid_scan(data, **OPTIONS | {"sources": None}, **QUIET).iloc[:, 3:],
    "block": lambda data: gd.pid_test(data, null="block", **OPTIONS, **QUIET).null,
    "circular": lambda data: gd.pid_test(data, null="circular", **OPTIONS, **QUIET).null,
}


@pytest.mark.parametrize("name", CALLS)
def test_results_do_not_change(name):
    np.testing.assert_allclose(CALLS[name](TURNS), CALLS[name](SORTED), atol=1e-9)


def test_autocorrelation_is_found_within_them():
    found = gd.pid_posterior(TURNS, **OPTIONS, **DRAWS).posterior
    assert 250 < found.attrs["effective_rows"] < 550  # Bartlett's formula gives 376


def test_lags_match_a_grouped_shift():
    data = TURNS.set_axis(np.arange(800) // 4)  # the index is time, and repeats
    shift = data.groupby(OPTIONS["groups"]).shift
    added = {"a[t-2]": shift(2)["a"].to_numpy(), "y[t+1]": shift(-1)["y"].to_numpy()}
    found = gd.lag_table(data, {"a": 2, "y": -1}, groups=OPTIONS["groups"])
    pd.testing.assert_frame_equal(found, data.assign(**added).dropna())


def test_a_difference_names_the_trial_that_starts_again():
    data = SORTED.assign(state=np.tile(["on", "off"], 400))
    with pytest.raises(gd.DataError, match="group 7 are not together"):
        gd.pid_difference(data, condition="state", groups="trial", **ROLES)
