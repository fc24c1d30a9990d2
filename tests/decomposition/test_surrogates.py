import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_gaussdep as gd
from pm_gaussdep.decomposition.surrogates import Scheme
from tests.decomposition import reference as ref
from tests.decomposition.test_series import (
    COV,
    ROLES,
    run_test,
    smooth,
)


@pytest.mark.parametrize("length", [None, 1, 4])
def test_shuffles_stay_inside_trials(length):
    trials = np.repeat([0, 1, 2], [12, 8, 1])
    blocks = None if length is None else np.arange(21) // length
    orders = Scheme("", trials, blocks).orders(200, np.random.default_rng(0))
    assert (np.sort(orders) == np.arange(21)).all()
    assert (trials[orders] == trials).all()
    assert set(orders[:, 0]) == set(range(0, 12, length or 1))
    if length != 1:
        assert ((np.diff(orders[:, :12]) != 1).sum(axis=1) <= (2 if length else 1)).all()


@pytest.mark.parametrize(
    "null", [None, *(pytest.param(k, marks=pytest.mark.slow) for k in ("permutation", "block"))]
)
def test_false_positive_rate(null):
    memory, repeats = (0 if null == "permutation" else 0.7), 60
    cov = ref.equicorrelated(0.5, 0, 0)
    found = [
        run_test(smooth(cov, 400, k, memory), null=null, draws=19, random_seed=k)
        for k in range(repeats)
    ]
    rejected = sum(test.p_value.sel(atom="joint") <= 0.1 for test in found)
    low, high = stats.binom.interval(0.998, repeats, 0.1)
    assert low <= rejected <= high
    assert run_test(smooth(COV, 400, 0, memory), null=null).p_value.sel(atom="joint") <= 0.03


def test_a_built_in_null_matches_the_same_surrogates_made_by_hand():
    data = ref.sample(ref.random_cov(4, 0), 12, 0, list("abyz"))
    data["b"] -= np.polyval(np.polyfit(data["z"], data["b"], 1), data["z"])
    options = {"covariates": "z", "copula": False, "measure": ["idep", "mmi"]}
    ours = run_test(data, null="circular", shuffle="source_1", draws=200, **options)
    tables = [data.assign(b=np.roll(data["b"], shift)) for shift in range(12)]
    theirs = run_test(data, null=tables, **options)
    gaps = abs(ours.null - theirs.null.rename(draw="shift")).max(["measure", "atom"])
    assert gaps.min("shift").max() < 1e-10
    np.testing.assert_allclose(
        ours.observed[:, :4],
        gd.pid(data.cov(), given="z", measure=["idep", "mmi"], **ROLES),
        atol=1e-12,
    )
    assert ours.to_dataframe().index.names == ["measure", "atom"]
    assert "200 circular shifts of source_1" in repr(ours)


def test_own_surrogate_function_and_workers():
    def flip(table, rng):
        table["y"] *= rng.choice([-1, 1], len(table))
        return table

    data = ref.sample(COV, 100, 0, list("aby"))
    before = data.copy()
    assert run_test(data, null=flip).p_value.sel(atom="joint") == 0.01
    pd.testing.assert_frame_equal(data, before)
    with joblib.parallel_config(backend="threading"):
        assert run_test(data, n_jobs=2).null.equals(run_test(data).null)
    for options, message in [
        ({"null": "phase"}, "null must be one of"),
        ({"null": data}, "list of surrogate tables"),
        ({"null": [data[["a", "b"]]]}, "In a surrogate"),
        ({"block_length": 5}, "only to null='block'"),
        ({"null": "block", "block_length": 100}, "nothing to shuffle"),
    ]:
        with pytest.raises(gd.GaussdepError, match=message):
            run_test(data, **options)


def test_the_default_shuffle_moves_what_is_independent():
    plain, trials = ref.sample(COV, 600, 0, list("aby")), np.arange(600) // 50
    for data, groups, name in [
        (plain, None, "permutations of target"),
        (plain, trials, "permutations of target"),
        (smooth(COV, 600, 0), None, "circular shifts"),
        (smooth(COV, 600, 0), trials // 4, "circular shifts"),
        (smooth(COV, 600, 0), trials, "whole groups"),
    ]:
        assert name in run_test(data, groups=groups, draws=2).description


def test_a_label_that_is_fixed_in_groups_moves_with_them():
    rng, subject = np.random.default_rng(0), np.repeat(range(8), np.arange(20, 28))
    values = rng.normal(size=(len(subject), 2)) + 3 * (subject[:, None] % 2)
    data = pd.DataFrame(values, columns=["a", "b"]).assign(y=subject % 2 == 0)
    test = run_test(data, groups=subject, draws=2000)
    # Of the 70 ways to label four subjects, the true one and its opposite are the best.
    assert test.p_value.sel(atom="joint") == pytest.approx(2 / 70, abs=0.012)
    with pytest.raises(gd.ModelError, match="'y' is constant within each group"):
        run_test(data, groups=subject, null="permutation")
    with pytest.raises(gd.DataError, match=r"Too few independent units: 'y'.* 8 groups"):
        gd.pid_posterior(data, groups=subject, **ROLES)


def test_a_class_that_a_covariate_predicts_is_shuffled_among_its_like():
    found = []
    for seed in range(30):
        z, a, b, noise = np.random.default_rng(seed).normal(size=(4, 200))
        data = {"a": a + z, "b": b - z, "y": z + noise > 0, "z": z}
        test = run_test(data, covariates="z", draws=9, measure="mmi", random_seed=seed)
        found.append(test.p_value.sel(atom="joint").item())
    assert np.mean(found) == pytest.approx(0.55, abs=3.5 * 0.29 / np.sqrt(30))
