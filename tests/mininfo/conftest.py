import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd
from case_studies import penguins as study
from pm_gaussdep.mininfo.normaliser import tabulate
from pm_gaussdep.mininfo.statistics import table_for


@pytest.fixture(scope="session")
def penguins():
    """Return the Adelie penguins, standardised, and the statistics of Table S.8."""
    data = study.standardize(study.load())
    return data, gd.Statistics(data, study.TERMS)


@pytest.fixture(scope="session")
def tabulation(penguins):
    return tabulate(table := table_for(penguins[1]), table.fingerprint)


@pytest.fixture
def mixed():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    return pd.DataFrame(
        {
            "x": x,
            "y": x + rng.normal(size=40),
            "count": rng.poisson(3, 40),
            "kind": rng.choice(["b", "a", "c"], 40),
            "flag": rng.random(40) < 0.5,
        }
    )
