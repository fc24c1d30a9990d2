import warnings

import pytest

import pm_gaussdep as gd
from benchmarks.studies import structure_dream
from tests.structure.helpers import gene_table, known_result, observed_result

known = pytest.fixture(known_result, scope="session", name="known")
observed = pytest.fixture(observed_result, scope="session", name="observed")


@pytest.fixture(scope="session")
def genes():
    with warnings.catch_warnings(action="ignore", category=gd.GaussdepWarning):  # nonlinear data
        result = structure_dream.learn(gene_table(), draws=100)
    assert result.hyperparameters[["activity", "measurement_noise"]].all()
    return result
