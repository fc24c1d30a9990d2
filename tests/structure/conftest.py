import warnings

import pytest

import pm_gaussdep as gd
from tests.structure.helpers import (
    gene_table,
    known_result,
    observed_result,
)
from tests.structure.simulators import learn_genes

known = pytest.fixture(known_result, scope="session", name="known")
observed = pytest.fixture(observed_result, scope="session", name="observed")


@pytest.fixture(scope="session")
def genes():
    with warnings.catch_warnings(action="ignore", category=gd.GaussdepWarning):  # nonlinear data
        result = learn_genes(gene_table(), using="rows", draws=100)
    return result
