"""Coverage of `phiid_scan` on vector autoregressions, and its figures for resting fMRI."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_lyapunov

import pm_gaussdep as gd
from benchmarks._common import arguments, publish, shared_data
from benchmarks.studies._pid_systems import Matrix, percent

REPEATS = 100
#: The coefficients of each lag, side by side, and the correlation of the innovations.
PROCESSES: dict[str, tuple[Any, float]] = {
    "white noise": (np.zeros((2, 2)), 0),
    "independent, equal memory": (0.7 * np.eye(2), 0),
    "shared noise": (np.diag([0.8, 0.5]), 0.6),
    "one drives the other": ([[0.6, 0], [0.4, 0.5]], 0),
    "symmetric coupling": ([[0.4, 0.4], [0.4, 0.4]], 0.3),
    "oscillating, order 2": ([[1.2, 0.1, -0.6, 0], [0, 1.0, 0.1, -0.4]], 0.4),
    "two of three coupled series": ([[0.5, -0.2, 0.4], [0.1, 0.6, 0.3], [0, 0, 0.7]], 0.2),
    "opposed coupling (new)": ([[0.5, 0.3], [-0.3, 0.5]], 0),
    "nearly equal memory (new)": (np.diag([0.6, 0.55]), -0.4),
    "a delayed drive (new)": ([[0.5, 0, 0, 0], [0, 0.3, 0.5, 0.2]], 0.1),
}
#: Trials, rows in each, and the lag.
DESIGNS = [(1, 120, 1), (1, 1000, 1), (15, 20, 2)]


def simulate(
    process: str, design: tuple[int, int, int], repeats: int, rng: np.random.Generator
) -> tuple[Matrix, Matrix]:
    """Return tables of the first two series, and their true atoms."""
    (trials, steps, lag), (weights, shared) = design, PROCESSES[process]
    size, state = np.shape(weights)
    companion, shocks = np.eye(state, k=-size), np.zeros((state, state))
    companion[:size], shocks[:size, :size] = weights, shared + (1 - shared) * np.eye(size)
    cov = solve_discrete_lyapunov(companion, shocks)
    series = rng.multivariate_normal(np.zeros(state), shocks, (repeats, trials, steps))
    series[:, :, 0] = rng.multivariate_normal(np.zeros(state), cov, (repeats, trials))
    for step in range(1, steps):
        series[:, :, step] += series[:, :, step - 1] @ companion.T
    now, ahead = cov[:2, :2], (np.linalg.matrix_power(companion, lag) @ cov)[:2, :2]
    truth = gd.phiid(np.block([[now, ahead.T], [ahead, now]]), sources=(0, 1), targets=(2, 3))
    return series[..., :2].reshape(repeats, -1, 2), truth.to_numpy()


def coverage(process: str, design: tuple[int, int, int], repeats: int, seed: int) -> Matrix:
    """Return the coverage of each atom's 90% interval."""
    rng = np.random.default_rng(seed)
    tables, truth = simulate(process, design, repeats, rng)
    options = {"groups": np.repeat(range(design[0]), design[1]), "progressbar": False}
    covered = np.zeros((4, 4))
    for table in tables:
        with warnings.catch_warnings(action="ignore", category=gd.DataWarning):
            scan = gd.phiid_scan(table, design[2], ci_prob=0.9, random_seed=rng, **options)
        low, high = (scan[f"phiid_{end}"].to_numpy()[0, 1] for end in ("lower", "upper"))
        covered += (low <= truth + 1e-12) & (truth - 1e-12 <= high)
    return covered / repeats


def fmri_medians(regions: pd.DataFrame) -> pd.DataFrame:
    """Return median atoms over pairs of regions: two PIDs about their joint future, and ΦID."""
    count = regions.shape[1]
    cov = np.cov(np.hstack([regions[:-1], regions[1:]]).T)
    pairs = np.column_stack(np.triu_indices(count, 1))
    cells = np.hstack([pairs, pairs + count])
    options = {"sources": (0, 1), "target": [2, 3], "measure": ["idep", "mmi"]}
    atoms = gd.pid(cov[cells[:, :, None], cells[:, None]], **options).median("dim_0").to_numpy()
    with warnings.catch_warnings(action="ignore", category=gd.DataWarning):  # of the first volume
        scan = gd.phiid_scan(regions, draws=0, progressbar=False).median()
    rows = [("PID, Idep", *atoms[0, ::3]), ("PID, MMI", *atoms[1, ::3])]
    rows.append(("ΦID, MMI", scan["redundancy"].item(), scan["synergy"].item()))
    return pd.DataFrame(rows, columns=["decomposition", "redundancy (bits)", "synergy (bits)"])


def main() -> None:
    """Run the study and publish its tables."""
    quick, rows = arguments().quick, []
    for number, process in enumerate(PROCESSES):
        row = {"process": process}
        for design in DESIGNS:
            found = coverage(process, design, 2 if quick else REPEATS, number)
            shown = (found[0, 0], found[3, 3], found.min())
            row["{} × {} rows, lag {}".format(*design)] = " / ".join(map(percent, shown))
        rows.append(row)
    publish("phiid_coverage", pd.DataFrame(rows), quick=quick)
    if path := shared_data("resting_fmri/roi_timeseries.csv"):
        regions = pd.read_csv(path).drop(columns=["WM", "Vent", "Brain"])
        publish("phiid_fmri", fmri_medians(regions), quick=quick)


if __name__ == "__main__":
    main()
