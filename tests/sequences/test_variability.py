import numpy as np
import pandas as pd
import pytest

import pm_gaussdep as gd
from case_studies import worms
from tests.sequences import simulators as sim
from tests.sequences.reference import QUIET


def test_equations_16_to_25_as_printed():
    animals = {"a": list("+++-"), "b": list("+-----"), "c": list("++-")}
    found = gd.sequence_variability(animals, durations={"c": 1, "a": 2, "b": 4}, **QUIET)
    weights, chances = np.array([2, 1.5, 3]) / 6.5, np.array([3 / 4, 1 / 6, 2 / 3])
    mean = weights @ chances
    variance = weights @ (chances - mean) ** 2
    np.testing.assert_allclose(found.weights, weights)
    assert (found.mean["+"], found.sigma_plugin["+"] ** 2) == pytest.approx((mean, variance))
    assert found.plugin == pytest.approx(sim.equation_23(mean, variance) / np.log(2))


def test_short_tracks_do_not_overstate_variability():
    rng = np.random.default_rng(0)
    chances = rng.beta(3, 2, 5000)
    turns = gd.Sequences(
        (rng.random((5000, 10)) < chances[:, None]).ravel(), np.arange(50_000) // 10
    )
    exact = sim.equation_23(chances.mean(), chances.var()) / np.log(2)
    found = gd.sequence_variability(turns, draws=200, **QUIET)
    pooled = gd.sequence_information(turns, draws=200, **QUIET)
    assert abs(found.information - exact) < 3 * found.se < found.plugin - exact
    assert abs(pooled.total_correlation - exact) < 3 * pooled.se
    mean, variance = found.mean.iloc[1], found.sigma.iloc[1] ** 2
    assert found.conditional.iloc[1, 1] == pytest.approx(mean + variance / mean)
    assert found.joint.iloc[0, 1] == pytest.approx(mean * (1 - mean) - variance)


def test_variability_of_several_states():
    rng = np.random.default_rng(1)
    chances = rng.dirichlet([2, 1, 3], 400)
    animals = [rng.choice(3, 30, p=each) for each in chances]
    found = gd.sequence_variability(animals, draws=200, **QUIET)
    exact = sim.true_information(np.repeat(chances[:, None], 3, axis=1)) / np.log(2)
    assert abs(found.information - exact) < 3 * found.se
    assert "400 groups" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": None}, "at least two animals"),
        ({"durations": {"a": 1}}, "no entry for the groups 'b'"),
        ({"durations": {"a": 1, "b": 0}}, "positive"),
        ({"durations": [1, 2]}, "dict or Series"),
    ],
)
def test_variability_explains_bad_input(options, message):
    with pytest.raises(gd.DataError, match=message):
        gd.sequence_variability([0, 1, 1, 0], **{"groups": list("aabb")} | options, **QUIET)


@pytest.mark.parametrize("cause", ["animals", "drift", "memory"])
def test_partition_finds_a_lone_cause(cause):
    rng = np.random.default_rng(3)
    if cause == "drift":
        values = rng.random((60, 1000)) < np.linspace(0.15, 0.85, 1000)
    else:
        lean = rng.normal(size=60) * (cause == "animals")
        values = sim.run_chains(sim.leaning(lean, 0.5 * (cause == "memory")), 1000, rng)
    parts = gd.sequence_partition(list(values), window=50, draws=100, **QUIET)
    others = parts.drop([cause, "total"])
    # Windows of 50 events keep a little of any memory, and leave a little of any drift.
    leak = 0.02 * parts.loc["total", "estimate"]
    assert parts.loc[cause, "ci_lower"] > leak
    assert (others["estimate"].abs() < 3.5 * others["se"] + leak).all()
    assert (parts["ci_upper"] - parts["estimate"] < 4 * parts["se"]).all()
    assert parts["estimate"].drop("total").sum() == pytest.approx(parts.loc["total", "estimate"])
    pooled = gd.sequence_information(list(values), correction="null", draws=100, **QUIET)
    assert parts.loc["total", "estimate"] == pytest.approx(pooled.total_correlation, abs=1e-5)
    assert parts.loc["total", "se"] == pytest.approx(pooled.se, rel=0.35)


def test_partition_leaves_out_what_it_cannot_tell():
    values = np.random.default_rng(4).integers(2, size=(12, 200))
    parts = gd.sequence_partition(list(values), draws=50, **QUIET)
    assert parts.index.tolist() == ["animals", "drift", "memory", "total"]
    assert parts["share"].isna().all()
    alone = gd.sequence_partition(values[0], draws=50, **QUIET)
    assert alone.index.tolist() == ["drift", "memory", "total"]


def test_worms_match_the_known_figures(published):
    intervals = worms.read_intervals(published("N2_cumevents_matrix.mat"))
    events = gd.Sequences("interval", "worm", 4, data=intervals)
    found = gd.sequence_information(events, within="groups", draws=200, **QUIET)
    assert len(intervals) == 41_162 - 1631
    assert round(found.plugin, 3) == 0.040
    assert round(found.null_draws.mean(), 3) == 0.003
    assert found.plugin - found.corrections["null"] < 0.0002


def test_worm_study_runs(published, tmp_path):
    published("N2_cumevents_matrix.mat")
    worms.main(quick=True)
    parts = pd.read_csv(tmp_path / "output/worms/partition.csv", index_col="part")
    assert parts["estimate"].drop("total").idxmax() == "drift"
