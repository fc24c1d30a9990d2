from collections import Counter
from itertools import pairwise, product

import numpy as np
import pytest
from scipy import stats

import pm_gaussdep as gd
from benchmarks.studies import _sequence_simulation as sim
from pm_gaussdep.sequences.core import markov, nulls
from pm_gaussdep.sequences.events import as_events
from pm_gaussdep.sequences.inputs.tuples import read_tuples
from tests.sequences.reference import QUIET


def test_shuffles_are_uniform_over_the_words_with_the_same_transitions():
    word = (0, 1, 1, 2, 0, 1, 0, 2, 2)
    alike = {
        (0, *rest)
        for rest in product(range(3), repeat=8)
        if Counter(pairwise((0, *rest))) == Counter(pairwise(word))
    }
    tuples = read_tuples(as_events([[2, 1, None, 1, 0], list(word)]), 2)
    drawn = np.array(
        list(markov.keep_transitions(tuples, nulls.draw_seeds(np.random.default_rng(0), 4000)))
    )
    assert (drawn[:, :5] == [2, 1, 0, 1, 0]).all()
    counts = Counter(map(tuple, drawn[:, 5:].tolist()))
    assert set(counts) == alike
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


def test_the_deviance_adds_up_over_animals():
    animals = list(np.random.default_rng(0).integers(3, size=(3, 500)))
    together = gd.sequence_markov_check(animals, 3, draws=10, **QUIET).loc[3]
    alone = sum(gd.sequence_markov_check(each, 3, **QUIET).loc[3] for each in animals)
    np.testing.assert_allclose(together[["deviance", "df"]], alone[["deviance", "df"]])


def test_animals_that_differ_are_no_evidence_of_longer_memory():
    rng, found = np.random.default_rng(1), []
    for _ in range(30):
        animals = list(sim.run_chains(sim.leaning(rng.normal(size=40), 0.3), 60, rng))
        found.append(
            gd.sequence_markov_check(animals, 3, None, None, rng, draws=19, progressbar=False).loc[
                3
            ]
        )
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
            np.arange(600) // 300,
            tracks=np.arange(600) // 3,
            draws=20,
            **QUIET,
        )
