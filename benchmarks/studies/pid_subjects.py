"""Coverage of a population's atoms, and the family-wise error of tests along time."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from benchmarks.studies._pid_systems import SYSTEMS, Matrix, Sizes, percent, roles
from pm_gaussdep.decomposition.atoms import atoms_of_factor
from pm_gaussdep.decomposition.joint_table import table_atoms

REPEATS, SLOW_REPEATS, NULL_REPEATS = 150, {5: 100, 30: 40}, 1000
MEASURES = ["idep", "mmi"]
#: The typical system, block sizes, the kind of study, how far subjects differ (the spread of the
#: log of each source's gain), and the trials of each.
CASES: list[tuple[str, Sizes, str, float, int]] = [
    ("relay", (1, 1, 1), "numbers", 0.5, 80),
    ("suppressor", (1, 1, 1), "numbers", 0.25, 50),
    ("dense, strong", (1, 1, 1), "numbers", 0.3, 400),
    ("near twins", (1, 1, 1), "paired difference", 0.2, 100),
    ("noisy copies", (1, 1, 1), "class target", 0.25, 120),
    ("tied synergy", (1, 1, 1), "categories", 0.3, 150),
    ("dense, weak", (3, 3, 2), "numbers", 0.3, 100),
]


def sign_tables(factors: Matrix) -> Matrix:
    """Return the tables of the signs of three centred normal variables."""
    cov, signs = factors @ factors.mT, 2 * np.indices((2, 2, 2)) - 1
    tables = np.full((len(cov), 2, 2, 2), 1 / 8)
    for i, j in ((0, 1), (0, 2), (1, 2)):
        angle = np.arcsin(cov[:, i, j] / np.sqrt(cov[:, i, i] * cov[:, j, j]))
        tables += np.multiply.outer(angle, signs[i] * signs[j]) / (4 * np.pi)
    return tables[:, None]


def class_tables(factors: Matrix) -> Matrix:
    """Return tables of two sources on a grid, whose target is -1 or 1 in place of normal."""
    cov, axis = factors @ factors.mT, np.linspace(-6, 6, 25)
    slopes = cov[:, :2, 2]
    precision = np.linalg.inv(cov[:, :2, :2] - slopes[..., None] * slopes[:, None])
    a, b, y = np.meshgrid(axis, axis, [-1, 1], indexing="ij")
    left = np.array([a, b]) - np.multiply.outer(slopes, y)
    tables = np.exp(-np.einsum("niabc,nij,njabc->nabc", left, precision, left) / 2)
    return (tables / tables.sum(axis=(1, 2, 3), keepdims=True))[:, None]


def subject_factors(cov: Matrix, sizes: Sizes, gains: Matrix) -> Matrix:
    """Return factors of systems in which each source follows the target by its own gain."""
    split = sizes[0] + sizes[1]
    slopes = cov[:split, split:] @ np.linalg.inv(cov[split:, split:])
    mixing = np.tile(np.eye(len(cov)), (len(gains), 1, 1))
    mixing[:, :split, split:] = (np.repeat(gains, sizes[:2], axis=1) - 1)[..., None] * slopes
    return np.linalg.cholesky(mixing @ cov @ mixing.mT)


def coverage(case: int, subjects: int, repeats: int, seed: int) -> tuple[Matrix, float]:
    """Return the coverage of each atom's 90% interval, and the mean width in bits."""
    system, sizes, kind, spread, trials = CASES[case]
    is_class, paired = kind == "class target", kind == "paired difference"
    rng = np.random.default_rng([seed, case, subjects])
    cov, split = SYSTEMS[system](sizes, rng), sizes[0] + sizes[1]
    # The repeats are places of one recording. Each has subjects of its own.
    gains = np.exp(spread * rng.normal(size=(max(20_000, repeats * subjects), 2)))
    changes = np.exp(0.2 + spread / 2 * rng.normal(size=gains.shape))
    truths, samples = [], []
    target = np.tile([-1.0, 1.0], trials // 2)[:, None]
    for own in [gains * changes, gains][not paired :]:
        factors = subject_factors(cov, sizes, own)
        if is_class:
            truths.append(table_atoms(class_tables(factors[:4000]), MEASURES, 1e-7).mean(axis=0))
        elif kind == "categories":
            truths.append(table_atoms(sign_tables(factors), MEASURES, 1e-9).mean(axis=0))
        else:
            truths.append(atoms_of_factor(factors, sizes, MEASURES).mean(axis=0))
        used = factors[: repeats * subjects]
        rows = rng.normal(size=(len(used), trials, len(cov))) @ used.mT
        if is_class:  # replace the target, and with it the part of the sources that follows it
            rows += (target - rows[..., split:]) @ (used @ used.mT)[:, split:]
        samples.append(rows.reshape(repeats, subjects, trials, -1))
    dims = ("state", "repeat", "who", "trial", "channel")
    data = xr.DataArray(np.array(samples) > 0 if kind == "categories" else samples, dims=dims)
    options: dict[str, Any] = {"sample_dim": "trial", "subjects": "who", **roles(sizes)}
    options |= {"measure": MEASURES, "draws": 500, "random_seed": rng}
    if is_class:
        data, options["target"] = data.assign_coords(y=("trial", target[:, 0] > 0)), "y"
    if paired:
        found = gd.pid_difference(data, condition="state", contrast=(0, 1), **options)
        draws, truth = found["posterior"]["difference"], truths[0] - truths[1]
    else:
        draws, truth = gd.pid_posterior(data[0], **options)["posterior"]["pid"], truths[0]
    low, high = np.quantile(draws[0], [0.05, 0.95], axis=0)
    truth = truth / np.log(2)
    covered = (low <= truth + 1e-9) & (truth - 1e-9 <= high)
    return covered.mean(axis=0), float(np.mean(high - low))


def family_error(target: str, repeats: int) -> dict[str, str]:
    """Return how often a test at 5% rejects anywhere in 50 time points of smooth noise."""
    rng, rejected = np.random.default_rng(len(target)), []
    for _ in range(repeats):
        noise = rng.standard_t(8, size=(60, 2, 80)) + rng.normal(size=(60, 1, 80))
        y = rng.normal(size=60) if target == "number" else np.arange(60) % 2 > 0
        values = lfilter([1], [1, -0.9], noise)[..., 30:]
        data = xr.DataArray(values, {"y": ("trial", y)}, ("trial", "channel", "time"))
        options = {"sources": (0, 1), "target": "y", "sample_dim": "trial", "progressbar": False}
        test = gd.pid_test(data, draws=99, random_seed=rng, **options)
        clustered = gd.PIDTest(test.observed, test.null, test.description, "time")
        p_values = (test.p_uncorrected, test.p_value, clustered.p_value)
        rejected.append([p.to_numpy().min(axis=0) <= 0.05 for p in p_values])
    names, rates = ("uncorrected", "maximum statistic", "clusters"), np.mean(rejected, axis=0)
    shown = [f"{own[-1]:.1%} ({own[:-1].min():.1%} to {own[:-1].max():.1%})" for own in rates]
    return {"target": target, **dict(zip(names, shown, strict=True))}


def coverage_table(quick: bool) -> pd.DataFrame:
    """Return the coverage of every case, with few subjects and with many."""
    rows = []
    for case, (system, sizes, kind, spread, trials) in enumerate(CASES):
        row = {"system": system, "blocks": sizes, "kind": kind, "spread": spread, "trials": trials}
        for subjects in (5, 30):
            slow = max(sizes) > 1 or kind == "categories"
            repeats = SLOW_REPEATS[subjects] if slow else REPEATS
            covered, width = coverage(case, subjects, 2 if quick else repeats, 1)
            shown = f"{percent(covered.min())} / {percent(covered.mean())} / {width:.3f}"
            row[f"{subjects} subjects"] = shown
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    """Run both studies and publish their tables."""
    quick = arguments().quick
    warnings.simplefilter("ignore", gd.GaussdepWarning)
    publish("pid_subjects", coverage_table(quick), quick=quick)
    errors = [family_error(target, 2 if quick else NULL_REPEATS) for target in ("number", "class")]
    publish("pid_family_error", pd.DataFrame(errors), quick=quick)


if __name__ == "__main__":
    main()
