import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_gaussdep as gd
from tests.sequences import simulators as sim
from tests.sequences.reference import QUIET


def test_the_deviance_adds_up_over_animals():
    animals = list(np.random.default_rng(0).integers(3, size=(3, 500)))
    together = gd.sequence_markov_check(animals, 3, draws=10, **QUIET).loc[3]
    alone = sum(gd.sequence_markov_check(each, 3, draws=10, **QUIET).loc[3] for each in animals)
    np.testing.assert_allclose(together[["deviance", "df"]], alone[["deviance", "df"]])


@pytest.mark.parametrize(
    "course",
    [np.linspace(-1.5, 1.5, 60), np.where(abs(np.arange(60) - 22) < 4, 2, -1.5)],
    ids=["drift", "burst"],
)
def test_animals_that_differ_and_change_together_show_no_longer_memory(course):
    rng, found = np.random.default_rng(1), []
    for _ in range(30):
        animals = list(sim.turns(rng.normal(size=(40, 1)) + course, 0.3, rng))
        check = gd.sequence_markov_check(animals, 3, draws=19, random_seed=rng, progressbar=False)
        found.append(check.loc[3])
    p_values = np.array([row["p_value"] for row in found])
    assert abs(p_values.mean() - 0.525) < 3.5 * (12 * 30) ** -0.5
    gaps = [row["normalized"] - row["expected"] for row in found]
    assert abs(np.mean(gaps)) < 3.5 * stats.sem(gaps)


@pytest.mark.parametrize("flips", [[0.35] * 10, [0.3, 0.7] * 5])
def test_longer_memory_is_found_whether_or_not_the_animals_share_it(flips):
    rng = np.random.default_rng(2)
    animals = [((rng.random((150, 2)) < flip).cumsum(axis=0) % 2).ravel() for flip in flips]
    assert gd.sequence_markov_check(animals, 3, draws=99, **QUIET).loc[3, "p_value"] == 0.01


def test_tracks_too_short_to_shuffle_warn():
    with pytest.warns(gd.ReliabilityWarning, match="no power"):
        gd.sequence_markov_check(
            np.random.default_rng(3).integers(2, size=600),
            3,
            groups=np.arange(600) // 300,
            tracks=np.arange(600) // 3,
            draws=20,
            **QUIET,
        )


def test_markov_check_is_flat_for_a_chain_and_its_test_is_calibrated():
    table = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.3, 0.3, 0.4]])
    chains = sim.run_chains(np.tile(table, (50, 1, 1)), 4000, np.random.default_rng(5))
    options = {"draws": 9, "random_seed": np.random.default_rng(0), "progressbar": False}
    checks = pd.concat([gd.sequence_markov_check(each, 3, **options) for each in chains])
    exact = sim.true_information(table) / stats.entropy(sim.stationary(table))
    for length in (2, 3):
        found = checks.loc[length, "normalized"]
        assert abs(found.mean() - exact) < 4 * found.sem()
    assert (checks.loc[3, "df"] == 12).all()
    assert abs(checks.loc[3, "p_value"].mean() - 0.55) < 3.5 * (12 * 50) ** -0.5
