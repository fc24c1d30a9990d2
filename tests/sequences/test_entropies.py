import itertools
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import pm_gaussdep as gd
from pm_gaussdep.sequences.entropies import cross_tabulate, rank_pairs
from tests.sequences import simulators as sim
from tests.sequences.reference import QUIET, bits, few_tuples, total_correlation, tuples_of


@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from([0, 1, 2, 999])), min_size=1))
def test_pairs_are_ranked_and_counted_in_lexical_order(pairs):
    counted = sorted(Counter(pairs).items())
    first, second = np.array(pairs).T
    found = zip(*cross_tabulate(first, second), strict=True)
    assert [((a, b), count) for a, b, count in found] == counted
    assert [counted[rank][0] for rank in rank_pairs(first, second)] == pairs


@few_tuples
@given(
    st.lists(st.lists(st.sampled_from([0, 1, 2, 2, None]), max_size=25), min_size=1, max_size=4),
    st.integers(2, 4),
    st.booleans(),
    st.sampled_from(["pooled", "separate"]),
)
def test_plugin_matches_counting_by_hand(tracks, length, overlap, margins):
    runs = [
        list(run)
        for track in tracks
        for present, run in itertools.groupby(track, lambda value: value is not None)
        if present
    ]
    tuples = tuples_of(runs, length, overlap)
    assume(len(set(itertools.chain(*tuples))) > 1)
    found = gd.sequence_information(
        tracks, length, overlap=overlap, margins=margins, draws=5, **QUIET
    )
    assert found.n_tuples == len(tuples)
    assert found.plugin == pytest.approx(total_correlation(tuples, margins == "pooled"), abs=1e-12)
    assert found.to_dataframe().loc["joint_entropy", "plugin"] == pytest.approx(bits(tuples))
    assert np.isfinite(found.se)


def test_normalisation_follows_equations_6_and_8():
    values = sim.chain(np.array([[0.9, 0.1], [0.3, 0.7]]), 300)[0].tolist()
    tuples = tuples_of([values], 3, overlap=False)
    margins = [bits(column) for column in zip(*tuples, strict=True)]
    options = {"overlap": False, "correction": "none", **QUIET}
    pooled = gd.sequence_information(values, 3, **options)
    separate = gd.sequence_information(values, 3, margins="separate", **options)
    assert pooled.normalized == pytest.approx(pooled.plugin / (2 * bits(values)))
    assert separate.normalized == pytest.approx(separate.plugin / (sum(margins) - max(margins)))


def test_a_long_tuple_needs_little_memory():
    values = np.random.default_rng(10).integers(50, size=1000).tolist() * 2
    gd.sequence_information([0, 1] * 20, **QUIET)
    tracemalloc.start()
    found = gd.sequence_information(values, 40, draws=5, **QUIET)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert found.plugin == pytest.approx(total_correlation(tuples_of([values], 40)))


def test_more_than_256_states():
    values = np.random.default_rng(11).integers(300, size=3000).tolist()
    found = gd.sequence_information(values, draws=50, **QUIET)
    assert found.plugin == pytest.approx(total_correlation(tuples_of([values], 2)))
    assert abs(found.excess) < 4 * found.null_draws.std()
