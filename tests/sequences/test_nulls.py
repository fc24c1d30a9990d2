from collections import Counter
from itertools import pairwise, permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_gaussdep as gd
from pm_gaussdep.sequences.markov import keep_transitions
from pm_gaussdep.sequences.nulls import Null, _pearson, read_null
from pm_gaussdep.sequences.tuples import read_tuples
from pm_gaussdep.sequences.uncertainty import Resampler
from tests.sequences import simulators as sim
from tests.sequences.reference import QUIET, few_tuples, total_correlation, tuples_of

RESAMPLER = Resampler(2, 0, None, False)


def draws(count):
    return np.random.default_rng(0), count


@pytest.mark.parametrize("replace", [False, True])
def test_every_arrangement_is_equally_likely(replace):
    tuples = read_tuples(gd.Sequences(range(7), [0, 0, 0, 1, 1, 1, 1]), 2)
    null = Null(tuples, tuples.timeline.group, "bootstrap" if replace else "shuffle", "")
    seen = [events.tobytes() for events in null.resamples(*draws(40_000))]
    assert all(max(each[:3]) < 3 <= min(each[3:]) for each in seen)
    counts = Counter(each[3:] if replace else each for each in seen)
    assert len(counts) == (4**4 if replace else 6 * 24)
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("length", [2, 3, 9])
def test_compiled_counts_match_counting_the_shuffles_by_hand(length):
    rng = np.random.default_rng(5)
    values = np.where(rng.random(9001) < 0.01, np.nan, rng.integers(3, size=9001))
    tuples = read_tuples(gd.Sequences(values, np.arange(9001) // 700), length)
    null = read_null(tuples, RESAMPLER, "groups")
    expected = []
    for events in null.resamples(*draws(2)):
        assert Counter(events[:700][tuples.present[:700]]) == Counter(
            values[:700][tuples.present[:700]]
        )
        words = [tuple(events[first : first + length].tolist()) for first in tuples.starts]
        expected.append(total_correlation(words) * np.log(2))
    np.testing.assert_allclose(null.information(*draws(2)), expected, atol=1e-12)


@few_tuples
def test_p_value_matches_enumeration_with_ties_counted():
    values = (0, 0, 0, 1, 1, 1, 0, 1)
    everything = [total_correlation(tuples_of([p], 2)) for p in set(permutations(values))]
    exact = np.mean(np.array(everything) >= total_correlation(tuples_of([values], 2)) - 1e-12)
    found = gd.sequence_information(values, within="all", draws=20_000, **QUIET).p_value
    assert abs(found - exact) < 4 * np.sqrt(exact * (1 - exact) / 20_000)


@pytest.mark.parametrize("null", ["shuffle", "bootstrap"])
def test_p_value_is_never_zero(null):
    found = gd.sequence_information([0, 1, 2] * 200, null=null, draws=99, **QUIET)
    assert (found.p_value, found.normalized) == (0.01, pytest.approx(1, abs=1e-4))


def test_windows_separate_drift_from_memory():
    values = np.random.default_rng(6).random(20_000) < np.linspace(0.1, 0.9, 20_000)
    assert gd.sequence_information(values, within="all", draws=99, **QUIET).p_value == 0.01
    for window in (None, 100):
        by_events = gd.sequence_information(values, window=window, draws=99, **QUIET)
        assert abs(by_events.excess) < 4 * by_events.null_draws.std() < by_events.total_correlation
    times = pd.date_range("2020-01-01", periods=20_000, freq="s")
    by_time = gd.sequence_information(
        values, times=times, window=pd.Timedelta(seconds=100), draws=99, **QUIET
    )
    np.testing.assert_array_equal(by_time.null_draws, by_events.null_draws)


def test_shuffling_within_tracks_keeps_differences_between_tracks():
    rng = np.random.default_rng(7)
    track = np.arange(4000) // 100
    values = rng.random(4000) < rng.beta(2, 2, 40)[track]
    options = {"groups": track % 2, "tracks": track, "draws": 99, **QUIET}
    assert gd.sequence_information(values, within="groups", **options).p_value == 0.01
    found = gd.sequence_information(values, within="tracks", **options)
    assert abs(found.excess) < 4 * found.null_draws.std()


@pytest.mark.parametrize("times", [None, np.arange(6000) % 30])
def test_windows_do_not_join_tracks_whose_clocks_restart(times):
    event = np.arange(6000)
    values = np.random.default_rng(0).random(6000) < np.tile(np.linspace(0.1, 0.9, 600), 10)
    drifting = gd.Sequences(values, event // 600, tracks=event // 30, times=times)
    found = gd.sequence_information(drifting, window=30, draws=99, **QUIET)
    assert found.null.startswith("shuffle within tracks")
    assert abs(found.excess) < 4 * found.null_draws.std() < found.total_correlation
    parts = gd.sequence_partition(drifting, window=30, draws=99, **QUIET)
    assert parts.loc["drift", "share"] > 0.9


def test_windows_span_tracks_that_follow_each_other_in_time():
    event = np.arange(600)
    values = np.random.default_rng(0).integers(2, size=600)
    options = {"groups": event // 300, "times": event % 300, "window": 30, "draws": 20, **QUIET}
    found = gd.sequence_information(values, tracks=-(event // 10), **options)
    assert found.null == "shuffle within groups, in time windows of 30"


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_time_windows_do_not_invent_memory_in_intervals(stamp):
    intervals = np.random.default_rng(8).exponential(size=100_000)
    times = 1.7e9 + (intervals.cumsum() - intervals * (stamp == "start")).round(2)
    found = gd.sequence_information(intervals, bins=4, times=times, window=3, draws=50, **QUIET)
    assert "holding" in found.null
    assert abs(found.excess) < 4 * found.null_draws.std()


def test_gaps_select_tuples_and_keep_the_null_honest():
    intervals = np.random.default_rng(9).integers(1, 6, size=6000)
    times = 0.1 * (intervals.cumsum() - intervals)
    found = gd.sequence_information(intervals, times=times, min_gap=0.2, max_gap=0.3, **QUIET)
    pairs = [pair for pair in tuples_of([intervals.tolist()], 2) if pair[0] in (2, 3)]
    assert (found.margins, found.n_tuples) == ("separate", len(pairs))
    assert found.plugin == pytest.approx(total_correlation(pairs, pooled=False))
    assert abs(found.excess) < 4 * found.null_draws.std()


def test_nulls_that_cannot_test_the_data_say_so():
    with pytest.warns(gd.ReliabilityWarning, match="no power"):
        gd.sequence_information([[0] * 30, [1] * 30], **QUIET)
    short = list(np.random.default_rng(13).integers(2, size=(100, 10)))
    with pytest.raises(gd.ModelError, match="Use null='shuffle'"):
        gd.sequence_information(short, null="bootstrap", **QUIET)


def test_alternation_that_cancels_differences_between_animals_is_found():
    tables = sim.leaning(np.tile([-1.5, 1.5], 10), -0.8)
    animals = list(sim.run_chains(tables, 300, np.random.default_rng(13)))
    found = gd.sequence_information(animals, draws=99, **QUIET)
    assert (found.excess < 0, found.p_value) == (True, 0.01)


def test_swaps_keep_each_window_and_each_time():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((12, 40)) < 0.05, -1, rng.integers(3, size=(12, 40)))
    tuples = read_tuples(gd.Sequences(list(np.where(values < 0, np.nan, values))), 2)
    null = read_null(tuples, RESAMPLER, window=10)
    for events in null.resamples(*draws(5)):
        grid = np.where(values < 0, -1, events.reshape(12, 40).astype(int))
        assert (grid != values).mean() > 0.4
        np.testing.assert_array_equal(np.sort(grid, axis=0), np.sort(values, axis=0))
        np.testing.assert_array_equal(*(np.sort(x.reshape(-1, 10)) for x in (grid, values)))


@pytest.mark.parametrize(("within", "spread"), [(None, 0.7), ("times", 0)])
def test_a_burst_locked_to_the_stimulus_is_not_memory(within, spread):
    rng = np.random.default_rng(1)
    odds = rng.normal(0, spread, (60, 30, 1)) + np.where(abs(np.arange(40) - 12) < 3, 2, -2)
    options = {"draws": 19, "random_seed": rng, "progressbar": False}
    p_values = [
        gd.sequence_information(list(trials), within=within, **options).p_value
        for trials in sim.turns(odds, 0, rng)
    ]
    assert abs(np.mean(p_values) - 0.525) < 3.5 * (12 * 60) ** -0.5
    for carry_over in (0, 0.8):
        trials = sim.turns(odds[:4].reshape(-1, 40), carry_over, rng)
        parts = gd.sequence_partition(list(trials), **options)
        assert (parts.loc["memory", "estimate"] > 3 * parts.loc["memory", "se"]) == bool(carry_over)


@pytest.mark.parametrize("layout", ["unequal", "irregular", "one after another"])
def test_a_burst_is_not_memory_however_the_trials_are_timed(layout):
    rng, found = np.random.default_rng(3), []
    for carry_over in [0] * 8 + [0.8]:
        times, kept = np.tile(np.arange(100.0), (40, 1)), np.ones((40, 100), dtype=bool)
        if layout == "irregular":
            times = np.sort(rng.uniform(0, 100, times.shape))
        if layout == "unequal":
            kept = times < 20 + rng.exponential(20, (40, 1))
        turns = sim.turns(4 * np.exp(-(((times - 12) / 3) ** 2)) - 2, carry_over, rng)
        times += 1000.1 * np.arange(40)[:, None] * (layout == "one after another")
        events = gd.Sequences(turns[kept], np.nonzero(kept)[0], times=times[kept])
        result = gd.sequence_information(events, draws=20, **QUIET)
        found.append(result.excess / result.null_draws.std())
    assert abs(np.mean(found[:-1])) < 3 / 8**0.5 < 4 < found[-1]


def test_drift_does_not_lengthen_the_default_windows():
    values = np.random.default_rng(0).random(4000) < 0.5 + 0.4 * np.sin(np.arange(4000) / 100)
    found = gd.sequence_information(values, draws=50, **QUIET)
    assert 30 <= int(found.null.split("about ")[1].split()[0]) <= 34
    assert abs(found.excess) < 3 * found.null_draws.std()


def test_pearsons_statistic_matches_scipy():
    table, row, column = np.random.default_rng(0).integers([2, 3, 4], size=(300, 3)).T
    counts = [pd.crosstab(row[table == k], column[table == k]) for k in range(2)]
    expected = [(test.statistic, test.dof) for test in map(stats.chi2_contingency, counts)]
    np.testing.assert_allclose(np.transpose(_pearson(table, row, column)), expected)


def test_default_windows_grow_with_the_memory():
    parts = gd.sequence_partition(sim.chain(sim.sticky(2, 0.97), 20_000)[0], draws=20, **QUIET)
    assert parts.loc["memory", "share"] > 0.98


def test_within_animal_test_keeps_its_size_on_short_tracks():
    rng = np.random.default_rng(2)
    rejected = 0
    for _ in range(200):
        values = rng.random((100, 10)) < rng.beta(3, 2, (100, 1))
        found = gd.sequence_information(
            values.ravel(),
            2,
            groups=np.arange(1000) // 10,
            random_seed=rng,
            draws=19,
            progressbar=False,
        )
        rejected += found.p_value <= 0.1
    assert stats.binomtest(rejected, 200, 0.1).pvalue > 0.001


def test_shuffles_are_uniform_over_the_words_with_the_same_transitions():
    word = (0, 1, 1, 2, 0, 1, 0, 2, 2)
    alike = {
        (0, *rest)
        for rest in product(range(3), repeat=8)
        if Counter(pairwise((0, *rest))) == Counter(pairwise(word))
    }
    tuples = read_tuples(gd.Sequences([[2, 1, None, 1, 0], list(word)]), 2)
    drawn = np.array(list(keep_transitions(tuples, tuples.timeline.track, *draws(4000))))
    assert (drawn[:, :5] == [2, 1, 0, 1, 0]).all()
    counts = Counter(map(tuple, drawn[:, 5:].tolist()))
    assert set(counts) == alike
    assert stats.chisquare(list(counts.values())).pvalue > 0.001
