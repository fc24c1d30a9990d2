import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_gaussdep as gd
from pm_gaussdep.sequences import uncertainty
from pm_gaussdep.sequences.tuples import read_tuples
from tests.sequences import simulators as sim
from tests.sequences.reference import QUIET, few_tuples, total_correlation, tuples_of


@pytest.mark.parametrize("margins", ["pooled", "separate"])
def test_equation_31_matches_finite_differences(margins):
    values = np.random.default_rng(3).choice(3, 400, p=[0.5, 0.3, 0.2])
    counted = read_tuples(gd.Sequences(values), 3, overlap=False, margins=margins).counts
    step = 1e-5 * np.eye(counted.cells.size)
    up, down = (counted.cells.entropies(counted.counts + s).quantities() for s in (step, -step))
    expected = counted.counts.sum() * (up - down).T / 2e-5
    np.testing.assert_allclose(uncertainty.influence(counted), expected, atol=1e-6)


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
        values, length, null="bootstrap", within="all", units="nats", **options, **QUIET
    )
    scale = 2 * found.n_tuples
    assert scale * (found.plugin - found.corrections["first_order"]) == pytest.approx(
        expected, rel=1e-3
    )
    simulated = scale * found.null_draws
    assert abs(simulated.mean() - expected) < 4 * stats.sem(simulated)


@few_tuples
def test_serial_errors_match_the_spread_of_a_sticky_chain_and_intervals_cover():
    table = np.array([[0.97, 0.03], [0.2, 0.8]])
    found = [
        gd.sequence_information(x, draws=2, **QUIET) for x in sim.chain(table, 3000, count=200)
    ]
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
        animals.ravel(), 2, groups=events // 200, tracks=events % 200 // 50, **QUIET
    )
    pairs = [tuples_of(animal.reshape(4, 50).tolist(), 2) for animal in animals]
    plain = [
        total_correlation([pair for pick in rng.integers(15, size=15) for pair in pairs[pick]])
        for _ in range(400)
    ]
    assert (found.n_groups, found.n_tuples, found.se_method) == (15, 15 * 4 * 49, "bootstrap")
    assert found.se == pytest.approx(np.std(plain) * np.sqrt(15 / 14), rel=0.15)


def test_two_identical_animals_do_not_give_a_zero_error():
    values = sim.chain(sim.sticky(2, 0.7), 500)[0]
    assert gd.sequence_information([values, values], **QUIET).se > 0.005


def test_upper_limit_stays_small_when_the_plugin_value_is_almost_zero():
    values, groups = np.random.default_rng(0).integers(2, size=(300, 600)), np.arange(600) // 10
    flattest = min(
        values, key=lambda x: total_correlation(tuples_of(x.reshape(-1, 10).tolist(), 2))
    )
    least = gd.sequence_information(flattest, groups=groups, draws=50, **QUIET)
    assert least.plugin < 1e-6
    # The correlation of 540 independent pairs has a standard error of 1/√540.
    expected = stats.t.ppf(0.95, 59) ** 2 / (2 * 540 * np.log(2))
    assert expected / 2 < least.ci_upper - least.total_correlation < 2 * expected


def test_intervals_cover_with_five_unlike_animals():
    rng = np.random.default_rng(6)
    leans = stats.norm(0, 0.7).ppf(np.linspace(0, 1, 501)[1:-1])
    truth = sim.true_information(sim.leaning(leans, 0.4)) / np.log(2)
    studies = sim.run_chains(sim.leaning(rng.choice(leans, 750), 0.4), 400, rng).reshape(150, -1)
    found = [
        gd.sequence_information(each, 2, groups=np.arange(2000) // 400, draws=50, **QUIET)
        for each in studies
    ]
    covered = sum(each.ci_lower <= truth <= each.ci_upper <= 1 for each in found)
    assert stats.binomtest(covered, 150, 0.9, alternative="less").pvalue > 0.001
