import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import pm_gaussdep as gd
from benchmarks.studies import _sequence_simulation as sim
from tests.sequences.reference import QUIET, bits, total_correlation, tuples_of

few_tuples = pytest.mark.filterwarnings("ignore::pm_gaussdep.ReliabilityWarning")


def chain(table, events, seed=0, count=1):
    return sim.run_chains(np.tile(table, (count, 1, 1)), events, np.random.default_rng(seed))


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
    values = chain(np.array([[0.9, 0.1], [0.3, 0.7]]), 300)[0].tolist()
    tuples = tuples_of([values], 3, overlap=False)
    margins = [bits(column) for column in zip(*tuples, strict=True)]
    options = {"overlap": False, "correction": "none", **QUIET}
    pooled = gd.sequence_information(values, 3, **options)
    separate = gd.sequence_information(values, 3, margins="separate", **options)
    assert pooled.normalized == pytest.approx(pooled.plugin / (2 * bits(values)))
    assert separate.normalized == pytest.approx(separate.plugin / (sum(margins) - max(margins)))


@pytest.mark.parametrize(
    ("states", "length", "options", "expected"),
    [
        (2, 2, {}, 1),
        (5, 2, {}, 16),
        (5, 3, {}, 112),
        (2, 2, {"overlap": False}, 2),
        (5, 3, {"overlap": False}, 120),
        (5, 2, {"overlap": False, "margins": "separate"}, 16),
        (5, 2, {"tracks": np.arange(12_000) // 2}, 20),
        (5, 2, {"tracks": np.arange(12_000) // 3}, 18),
    ],
)
def test_first_order_bias_is_what_independent_sequences_show(states, length, options, expected):
    values = np.random.default_rng(1).integers(states, size=12_000)
    found = gd.sequence_information(
        values, length, null="bootstrap", units="nats", **options, **QUIET
    )
    scale = 2 * found.n_tuples
    assert scale * (found.plugin - found.total_correlation) == pytest.approx(expected, rel=1e-3)
    simulated = scale * found.null_draws
    assert abs(simulated.mean() - expected) < 4 * stats.sem(simulated)


def test_corrections_are_unbiased_and_p_values_uniform_under_independence():
    rng = np.random.default_rng(2)
    found = [
        gd.sequence_information(values, random_seed=rng, draws=99, progressbar=False)
        for values in rng.integers(4, size=(200, 1000))
    ]
    table = pd.DataFrame([each.corrections for each in found])
    scores = table.mean() / table.sem()
    assert scores["none"] > 20
    assert (scores.drop("none").abs() < 3.5).all()
    counts = np.histogram([each.p_value - 1e-9 for each in found], 5, (0, 1))[0]
    assert stats.chisquare(counts).pvalue > 0.001


@few_tuples
def test_serial_errors_match_the_spread_of_a_sticky_chain_and_intervals_cover():
    table = np.array([[0.97, 0.03], [0.2, 0.8]])
    found = [gd.sequence_information(x, draws=2, **QUIET) for x in chain(table, 3000, count=200)]
    spread = np.std([each.total_correlation for each in found])
    errors = pd.DataFrame([each.standard_errors for each in found]).mean()
    assert errors["serial"] == pytest.approx(spread, rel=3 / np.sqrt(2 * 200))
    assert errors["equation_29"] < errors["multinomial"] < 0.8 * spread
    truth = sim.true_information(table) / np.log(2)
    covered = sum(each.ci_lower <= truth <= each.ci_upper for each in found)
    assert stats.binomtest(covered, 200, 0.9).pvalue > 0.001


def test_bootstrap_resamples_animals_not_tracks():
    rng = np.random.default_rng(4)
    animals = sim.run_chains(sim.leaning(rng.normal(size=15), 0.5), 200, rng)
    events = np.arange(animals.size)
    found = gd.sequence_information(
        animals.ravel(), 2, events // 200, tracks=events % 200 // 50, **QUIET
    )
    pairs = [tuples_of(animal.reshape(4, 50).tolist(), 2) for animal in animals]
    plain = [
        total_correlation([pair for pick in rng.integers(15, size=15) for pair in pairs[pick]])
        for _ in range(400)
    ]
    assert (found.n_groups, found.n_tuples, found.se_method) == (15, 15 * 4 * 49, "bootstrap")
    assert found.se == pytest.approx(np.std(plain) * np.sqrt(15 / 14), rel=0.15)


def test_two_identical_animals_do_not_give_a_zero_error():
    values = chain(sim.sticky(2, 0.7), 500)[0]
    assert gd.sequence_information([values, values], **QUIET).se > 0.005


@few_tuples
def test_p_value_matches_enumeration_with_ties_counted():
    values = (0, 0, 0, 1, 1, 1, 0, 1)
    everything = [total_correlation(tuples_of([p], 2)) for p in set(itertools.permutations(values))]
    exact = np.mean(np.array(everything) >= total_correlation(tuples_of([values], 2)) - 1e-12)
    found = gd.sequence_information(values, draws=20_000, **QUIET).p_value
    assert abs(found - exact) < 4 * np.sqrt(exact * (1 - exact) / 20_000)


@pytest.mark.parametrize("null", ["shuffle", "bootstrap"])
def test_p_value_is_never_zero(null):
    found = gd.sequence_information([0, 1, 2] * 200, null=null, draws=99, **QUIET)
    assert (found.p_value, found.normalized) == (0.01, pytest.approx(1, abs=1e-4))


def test_windows_separate_drift_from_memory():
    values = np.random.default_rng(6).random(20_000) < np.linspace(0.1, 0.9, 20_000)
    assert gd.sequence_information(values, draws=99, **QUIET).p_value == 0.01
    by_events = gd.sequence_information(values, window=100, draws=99, **QUIET)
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
    assert gd.sequence_information(values, **options).p_value == 0.01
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


def test_upper_limit_stays_small_when_the_plugin_value_is_almost_zero():
    values, groups = np.random.default_rng(0).integers(2, size=(300, 600)), np.arange(600) // 10
    found = [gd.sequence_information(each, 2, groups, draws=50, **QUIET) for each in values]
    least = min(found, key=lambda each: each.plugin)
    assert least.plugin < 1e-6
    # The correlation of 540 independent pairs has a standard error of 1/√540.
    expected = stats.t.ppf(0.95, 59) ** 2 / (2 * 540 * np.log(2))
    assert expected / 2 < least.ci_upper - least.total_correlation < 2 * expected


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


def test_a_long_tuple_needs_little_memory():
    values = np.random.default_rng(10).integers(50, size=1000).tolist() * 2
    gd.sequence_information([0, 1] * 20, **QUIET)
    tracemalloc.start()
    with pytest.warns(gd.ReliabilityWarning, match="Too few tuples"):
        found = gd.sequence_information(values, 40, draws=5, **QUIET)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert found.plugin == pytest.approx(total_correlation(tuples_of([values], 40)))


def test_more_than_256_states():
    values = np.random.default_rng(11).integers(300, size=3000).tolist()
    with pytest.warns(gd.ReliabilityWarning, match="Too few tuples"):
        found = gd.sequence_information(values, draws=50, **QUIET)
    assert found.plugin == pytest.approx(total_correlation(tuples_of([values], 2)))
    assert abs(found.excess) < 4 * found.null_draws.std()


def test_corrections_that_disagree_warn():
    values = np.random.default_rng(12).choice(30, 5000, p=np.r_[0.71, np.full(29, 0.01)])
    with pytest.warns(gd.ReliabilityWarning, match="corrections disagree"):
        gd.sequence_information(values, **QUIET)


def test_nulls_that_cannot_test_the_data_warn():
    rng = np.random.default_rng(13)
    with pytest.warns(gd.ReliabilityWarning, match="no power"):
        gd.sequence_information([[0] * 30, [1] * 30], **QUIET)
    with pytest.warns(gd.ReliabilityWarning, match="Use null='shuffle'"):
        gd.sequence_information(list(rng.integers(2, size=(100, 10))), null="bootstrap", **QUIET)
    alternating = sim.run_chains(sim.leaning(np.tile([-1.5, 1.5], 10), -0.8), 300, rng)
    with pytest.warns(gd.ReliabilityWarning, match="alternate"):
        gd.sequence_information(list(alternating), **QUIET)


def test_units_seed_and_workers():
    animals = list(chain(sim.sticky(3, 0.5), 300, count=12))
    serial = gd.sequence_information(animals, **QUIET)
    nats = gd.sequence_information(animals, units="nats", n_jobs=2, **QUIET)
    np.testing.assert_array_equal(nats.null_draws / np.log(2), serial.null_draws)
    for name in ("total_correlation", "plugin", "se", "ci_upper", "excess", "entropy"):
        assert getattr(nats, name) / np.log(2) == pytest.approx(getattr(serial, name), rel=1e-12)
    assert nats.normalized == serial.normalized
    assert "3,588 tuples of 2 events from 12 groups" in repr(serial)


def test_the_chosen_correction_is_reported():
    values = chain(sim.sticky(3, 0.5), 2000)[0]
    for name, value in gd.sequence_information(values, **QUIET).corrections.items():
        assert gd.sequence_information(values, correction=name, **QUIET).total_correlation == value


@pytest.mark.usefixtures("terminal", "long_work")
def test_progress_bar_can_be_silenced(capsys):
    gd.sequence_information([0, 1] * 50, progressbar=False)
    assert capsys.readouterr() == ("", "")
    gd.sequence_information([0, 1] * 50)
    assert "Resampling" in capsys.readouterr().err
