import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_gaussdep as gd
from tests.sequences import simulators as sim
from tests.sequences.reference import QUIET

RNG = np.random.default_rng(0)
#: Two chains that take turns, so that an event depends on the one before last.
TURNS = ((RNG.random((600, 2)) < 0.2).cumsum(axis=0) % 2).ravel()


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


def test_the_default_correction_holds_for_sparse_tuples():
    values = np.random.default_rng(12).integers(6, size=(40, 300))
    found = [gd.sequence_information(each, 3, draws=30, **QUIET) for each in values]
    estimates = [each.total_correlation for each in found]
    assert abs(np.mean(estimates)) < 3.5 * stats.sem(estimates)
    assert sum(each.ci_lower <= 0 <= each.ci_upper for each in found) >= stats.binom.ppf(
        0.001, 40, 0.9
    )


def test_units_seed_and_workers():
    animals = list(sim.chain(sim.sticky(3, 0.5), 300, count=12))
    serial = gd.sequence_information(animals, **QUIET)
    nats = gd.sequence_information(animals, units="nats", n_jobs=2, **QUIET)
    np.testing.assert_array_equal(nats.null_draws / np.log(2), serial.null_draws)
    for name in ("total_correlation", "plugin", "se", "ci_upper", "excess", "entropy"):
        assert getattr(nats, name) / np.log(2) == pytest.approx(getattr(serial, name), rel=1e-12)
    assert nats.normalized == serial.normalized
    assert "3,588 tuples of 2 events from 12 groups" in repr(serial)


def test_the_chosen_correction_is_reported():
    values = sim.chain(sim.sticky(3, 0.5), 2000)[0]
    for name, value in gd.sequence_information(values, **QUIET).corrections.items():
        assert gd.sequence_information(values, correction=name, **QUIET).total_correlation == value


@pytest.mark.usefixtures("terminal", "long_work")
def test_progress_bar_can_be_silenced(capsys):
    gd.sequence_information([0, 1] * 50, progressbar=False)
    assert capsys.readouterr() == ("", "")
    gd.sequence_information([0, 1] * 50)
    assert "Resampling" in capsys.readouterr().err


@pytest.mark.parametrize("lag", [2, 3])
def test_a_lag_pairs_events_that_far_apart(lag):
    counts = pd.crosstab(TURNS[:-lag], TURNS[lag:]).to_numpy()
    found = gd.sequence_information(TURNS, lag=lag, draws=99, **QUIET)
    single = stats.entropy(counts.sum(axis=0) + counts.sum(axis=1), base=2)
    assert found.plugin == pytest.approx(2 * single - stats.entropy(counts.ravel(), base=2))
    assert (found.p_value == 0.01) == (lag == 2)
    np.testing.assert_array_equal(gd.sequence_transitions(TURNS, lag=lag, normalize=False), counts)
    parts = gd.sequence_partition(TURNS, groups=np.arange(1200) // 100, lag=lag, draws=50, **QUIET)
    assert (parts.loc["memory", "estimate"] > 0.1) == (lag == 2)


def test_each_animal_gets_what_it_would_get_alone():
    animals = {"b": TURNS, "a": RNG.integers(2, size=500), "lone": [1], "still": [0] * 30}
    options = {"lag": 2, "correction": "first_order", "draws": 99, **QUIET}
    table = gd.sequence_information(animals, by_group=True, **options)
    assert table["n_tuples"].to_dict() == {"b": 1198, "a": 498, "lone": 0, "still": 28}
    for name in "ab":
        alone = gd.sequence_information(animals[name], **options)
        for column in table.columns.drop(["excess", "p_value"]):
            assert table.loc[name, column] == pytest.approx(getattr(alone, column))
    assert table.loc[["b", "still"], "p_value"].tolist() == [0.01, 1]
    assert table.loc["lone"].drop("n_tuples").isna().all()
