from collections import Counter

import numpy as np
import pytest
from scipy import stats

from pm_gaussdep.sequences.core import kernels, nulls, uncertainty
from pm_gaussdep.sequences.events import as_events
from pm_gaussdep.sequences.inputs.nulls import read_null
from pm_gaussdep.sequences.inputs.tuples import read_tuples
from tests.sequences.reference import total_correlation


@pytest.mark.parametrize("margins", ["pooled", "separate"])
def test_equation_31_matches_finite_differences(margins):
    values = np.random.default_rng(3).choice(3, 400, p=[0.5, 0.3, 0.2])
    tally = read_tuples(as_events(values), 3, overlap=False, margins=margins).tally
    step = 1e-5 * np.eye(tally.cells.size)
    up, down = (tally.cells.entropies(tally.counts + s).quantities() for s in (step, -step))
    expected = tally.counts.sum() * (up - down).T / 2e-5
    np.testing.assert_allclose(uncertainty.influence(tally), expected, atol=1e-6)


@pytest.mark.parametrize("replace", [False, True])
def test_every_arrangement_is_equally_likely(replace):
    source, out, seen = np.arange(7, dtype=np.uint8), np.empty(7, dtype=np.uint8), []
    for seed in nulls.draw_seeds(np.random.default_rng(0), 40_000):
        kernels.resample(source, np.array([0, 3, 7]), replace, seed, out)
        seen.append(out.tobytes())
    assert all(max(each[:3]) < 3 <= min(each[3:]) for each in seen)
    counts = Counter(each[3:] if replace else each for each in seen)
    assert len(counts) == (4**4 if replace else 6 * 24)
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("length", [2, 3, 9])
def test_compiled_counts_match_counting_the_shuffles_by_hand(length):
    rng = np.random.default_rng(5)
    values = np.where(rng.random(9001) < 0.01, np.nan, rng.integers(3, size=9001))
    tuples = read_tuples(as_events(values, np.arange(9001) // 700), length)
    null, seeds = read_null(tuples, "shuffle", "groups"), nulls.draw_seeds(rng, 2)
    expected = []
    for events in null.resamples(seeds):
        assert Counter(events[:700][tuples.present[:700]]) == Counter(
            values[:700][tuples.present[:700]]
        )
        words = [tuple(events[first : first + length].tolist()) for first in tuples.starts]
        expected.append(total_correlation(words) * np.log(2))
    np.testing.assert_allclose(null.information(seeds), expected, atol=1e-12)
