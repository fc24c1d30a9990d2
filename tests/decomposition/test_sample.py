import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd
from tests.decomposition import reference as ref

DATA = ref.sample(ref.random_cov(4, 0), 200, 0, list("abyz")) + 5
ROLES = {"sources": ("a", "b"), "target": "y"}
CALLS = [
    partial(gd.pid_posterior, draws=10),
    partial(gd.pid_test, draws=9, progressbar=False),
    partial(gd.pid_scan, draws=10, progressbar=False),
    partial(gd.zero_probability, draws=10),
    gd.lattice_test,
    lambda data, **roles: gd.pid_difference(data, condition=np.arange(len(data["a"])) % 2, **roles),
]


def messages(call, data):
    with warnings.catch_warnings(record=True, action="always") as seen:
        call(data, **ROLES)
    return " ".join(str(warning.message) for warning in seen)


@pytest.mark.parametrize("call", CALLS)
def test_rows_that_are_not_observations_are_named(call):
    assert not messages(call, DATA)
    total = pd.concat([DATA, DATA.sum().to_frame("Total").T])
    assert "Row 'Total'" in messages(call, total)
    with pytest.raises(gd.DataError, match="correlation matrix"):
        call(DATA.corr(), **ROLES)


@pytest.mark.parametrize("call", CALLS)
def test_unused_columns_are_not_converted(call):
    assert not messages(call, {**DATA.to_dict("list"), "images": np.zeros((200, 2, 2))})
