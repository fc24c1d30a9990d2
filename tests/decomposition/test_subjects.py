"""A population's atoms are the mean of its subjects', and conditions are paired within them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pm_gaussdep as gd

ROLES = {"sources": ("a", "b"), "target": "y", "subjects": "who", "random_seed": 0}


def study(slopes, rows=100, gain=0.0, seed=0):
    a, b, noise = np.random.default_rng(seed).normal(size=(3, len(slopes) * rows))
    data = pd.DataFrame({"a": a, "b": b, "who": np.repeat(range(len(slopes)), rows)})
    data["state"] = np.tile(["rest", "task"], len(data) // 2)
    slope = np.repeat(slopes, rows) * (1 + gain * (data["state"] == "task"))
    return data.assign(y=slope * a + 0.3 * b + noise, who="s" + data["who"].astype(str))


def test_precise_subjects_give_students_interval_a_little_widened():
    slopes = np.linspace(0.8, 1.6, 8)
    found = gd.pid_posterior(study(slopes, 5000), **ROLES)["posterior"]
    truth = np.log2(1.09 + slopes**2) / 2
    each = found["pid_subject"].sum("atom").mean(["chain", "draw"])
    assert each["subject"].to_numpy().tolist() == [f"s{k}" for k in range(8)]
    np.testing.assert_allclose(each, truth, atol=0.05)
    widest = found.sel(atom="unique_0")
    means = widest["pid_subject"].mean(["chain", "draw"])
    expected = means.mean().item() + stats.t.ppf(0.95, 7) * stats.sem(means) * np.array([-1.1, 1.4])
    np.testing.assert_allclose(widest["pid"].quantile([0.05, 0.95]), expected, atol=0.015)


def test_pairing_finds_a_change_far_smaller_than_the_spread_of_subjects():
    slopes = np.linspace(0.6, 3, 10)
    found = gd.pid_difference(study(slopes, 4000, 0.1), condition="state", **ROLES)["posterior"]
    low, high = found["difference"].sum("atom").quantile([0.01, 0.99])
    assert 0 < low < np.mean(np.log2((1.09 + 1.21 * slopes**2) / (1.09 + slopes**2))) / 2 < high
    assert high - low < found["pid"].sum("atom").std(["chain", "draw"]).min()
    assert found["difference_subject"].dims == ("chain", "draw", "subject", "atom")


@pytest.mark.parametrize("kind", ["blocks", "classes", "categories"])
def test_the_bias_of_many_small_subjects_does_not_become_a_finding(kind):
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(25 * 60, 9))).add_prefix("x")
    roles = {"sources": (range(3), range(3, 6)), "target": range(6, 9)}
    if kind != "blocks":
        roles = {"sources": ("x0", "x1"), "target": "x2"}
        data = data > 0 if kind == "categories" else data.assign(x2=data["x2"] > 0)
    subjects = np.repeat(range(25), 60)
    found = gd.pid_posterior(data, subjects=subjects, draws=500, random_seed=0, **roles)
    assert (found["posterior"]["pid"].quantile(0.05, ["chain", "draw"]) == 0).all()


def test_subjects_may_be_a_coordinate_or_a_dimension_of_a_recording():
    data = study(np.linspace(0.5, 1, 5)).drop(columns="state")
    flat = xr.Dataset.from_dataframe(data.rename_axis("trial"))
    flat["a"] = xr.concat([flat["a"], flat["a"].roll(trial=1)], "time")
    cube = flat.drop_vars(["who", "trial"]).coarsen(trial=100).construct(trial=("who", "trial"))
    options = ROLES | {"sample_dim": "trial", "draws": 500}
    found = gd.pid_posterior(flat, **options)["posterior"]
    assert found["pid_subject"].dims == ("chain", "draw", "subject", "time", "atom")
    np.testing.assert_allclose(gd.pid_posterior(cube, **options)["posterior"]["pid"], found["pid"])
    first, second = found["pid"].sel(atom="unique_0").median(["chain", "draw"])
    assert first > 0.2 > 0.02 > second


def test_bad_subjects_are_named():
    data = study(np.ones(6), 120)
    with pytest.raises(gd.DataError, match="For the subject 's5': Too few rows: there are 4"):
        gd.pid_posterior(data[:604], **ROLES)
    with pytest.raises(
        gd.DataError, match="'s2' have only one condition, with no trials in 'task'"
    ):
        gd.pid_difference(data.query("who != 's2' or state == 'rest'"), condition="state", **ROLES)
    with pytest.raises(gd.DataError, match="several subjects"):
        gd.pid_posterior(data[:120], **ROLES)
    with pytest.raises(gd.ModelError, match="calibrated"):
        gd.pid_posterior(data, calibrate=False, **ROLES)
    with pytest.warns(gd.ReliabilityWarning, match="3 subjects"):
        gd.pid_posterior(data[:360], **ROLES)
