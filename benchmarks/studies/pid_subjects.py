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
from pm_gaussdep.decomposition.core.atoms import atoms_of_factor
from pm_gaussdep.decomposition.core.mixtures import Classes, class_atoms

REPEATS, NULL_REPEATS = 200, 400
MEASURES = ["idep", "mmi"]
#: The typical system, block sizes, whether the target is a class, how far subjects differ (the
#: spread of the log of each source's gain), the trials of each, and whether conditions are paired.
CASES: list[tuple[str, Sizes, bool, float, int, bool]] = [
    ("near tie", (1, 1, 1), False, 0.4, 100, False),
    ("noisy copies", (1, 1, 1), False, 0.15, 60, False),
    ("one source", (1, 1, 1), False, 0.4, 200, False),
    ("tied synergy", (1, 1, 1), False, 0.3, 100, True),
    ("one channel", (3, 2, 2), False, 0.3, 100, False),
    ("near tie", (1, 1, 1), True, 0.3, 100, False),
]


def subject_factors(cov: Matrix, sizes: Sizes, gains: Matrix) -> Matrix:
    """Return factors of systems in which each source follows the target by its own gain."""
    split = sizes[0] + sizes[1]
    slopes = cov[:split, split:] @ np.linalg.inv(cov[split:, split:])
    mixing = np.tile(np.eye(len(cov)), (len(gains), 1, 1))
    mixing[:, :split, split:] = (np.repeat(gains, sizes[:2], axis=1) - 1)[..., None] * slopes
    return np.linalg.cholesky(mixing @ cov @ mixing.mT)


def coverage(case: int, subjects: int, repeats: int, seed: int) -> tuple[Matrix, float]:
    """Return the coverage of each atom's 90% interval, and the mean width in bits."""
    system, sizes, is_class, spread, trials, paired = CASES[case]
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
            classes = Classes(np.full(2, 5e8), np.array([0.5]), 1e9)
            truths.append(class_atoms(factors, sizes, classes, MEASURES).mean(axis=0))
        else:
            truths.append(atoms_of_factor(factors, sizes, MEASURES).mean(axis=0))
        used = factors[: repeats * subjects]
        rows = rng.normal(size=(len(used), trials, len(cov))) @ used.mT
        if is_class:  # replace the target, and with it the part of the sources that follows it
            rows += (target - rows[..., split:]) @ (used @ used.mT)[:, split:]
        samples.append(rows.reshape(repeats, subjects, trials, -1))
    dims = ("state", "repeat", "who", "trial", "channel")
    data = xr.DataArray(samples, dims=dims)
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


def main() -> None:
    """Run both studies and publish their tables."""
    quick, rows = arguments().quick, []
    warnings.simplefilter("ignore", gd.GaussdepWarning)
    for case, (system, sizes, is_class, spread, trials, paired) in enumerate(CASES):
        kind = ", class target" * is_class + ", paired difference" * paired
        row = {"system": system + kind, "blocks": sizes, "spread": spread, "trials": trials}
        for subjects in (5, 12, 30):
            repeats = REPEATS // 2 if max(sizes) > 1 and subjects > 5 else REPEATS
            covered, width = coverage(case, subjects, 2 if quick else repeats, 0)
            shown = f"{percent(covered.min())} / {percent(covered.mean())} / {width:.3f}"
            row[f"{subjects} subjects"] = shown
        rows.append(row)
    publish("pid_subjects", pd.DataFrame(rows), quick=quick)
    errors = [family_error(target, 2 if quick else NULL_REPEATS) for target in ("number", "class")]
    publish("pid_family_error", pd.DataFrame(errors), quick=quick)


if __name__ == "__main__":
    main()
