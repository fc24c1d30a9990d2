"""Covariates that act along a curve, against the information of the noises that are left."""

import numpy as np
import pytest
from scipy import stats

import pm_gaussdep as gd

CURVES = {"square": np.square, "wave": lambda c: 2 * np.sin(2 * c)}


def table(curve, correlation, rng, rows=400):
    a, b, other, c = rng.normal(size=(4, rows))
    noise = correlation * a + np.sqrt(1 - correlation**2) * b
    return {"x": curve(c) + a, "z": curve(c) + other, "y": curve(c) + noise, "c": c}


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_shared_curve_is_no_information(curve, correlation):
    rng, truth, hits = np.random.default_rng(0), -np.log2(1 - correlation**2) / 2, 0
    for _ in range(30):
        data = table(CURVES[curve], correlation, rng)
        found = gd.information_posterior(data, "x", "y", given="c", draws=200, random_seed=rng)
        low, high = found.posterior["information"].quantile([0.05, 0.95]).to_numpy()
        hits += low <= truth <= high
    assert stats.binomtest(int(hits), 30, 0.9, alternative="less").pvalue > 0.001


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_nor_is_a_shared_product_of_covariates(correlation):
    rng, truth, hits = np.random.default_rng(2), -np.log2(1 - correlation**2) / 2, 0
    for _ in range(20):
        c, d, e = rng.normal(size=(3, 400))
        data = table(lambda _, product=c * e: product, correlation, rng) | {"c": c, "d": d, "e": e}
        found = gd.information_posterior(data, "x", "y", given=[*"cde"], draws=200, random_seed=rng)
        low, high = found.posterior["information"].quantile([0.05, 0.95]).to_numpy()
        hits += low <= truth <= high
    assert stats.binomtest(int(hits), 20, 0.9, alternative="less").pvalue > 0.001


def test_a_sparse_table_of_strata_holds_no_information():
    rng, found = np.random.default_rng(3), []
    for _ in range(20):
        data = dict(zip("xyz", rng.choice(list("abcdefgh"), (3, 700)), strict=True))
        draws = gd.information_posterior(data, "x", "y", given="z", draws=200, random_seed=rng)
        found.append(draws.posterior["information"].quantile(0.05).item() > 0)
    assert stats.binomtest(sum(found), 20, 0.05, alternative="greater").pvalue > 0.001


def test_tests_and_scans_allow_for_it_too():
    rng, p_values = np.random.default_rng(1), []
    roles = {"sources": ("x", "z"), "target": "y", "covariates": "c", "random_seed": rng}
    for _ in range(20):
        test = gd.pid_test(table(np.square, 0, rng), draws=19, progressbar=False, **roles)
        p_values.append(test.to_dataframe().loc["joint", "p_value"])
    assert abs(np.mean(p_values) - 0.525) < 3.5 * (12 * 20) ** -0.5
    scan = gd.pid_scan(table(CURVES["wave"], 0, rng), progressbar=False, **roles)
    assert scan["joint"].item() < 0.03
