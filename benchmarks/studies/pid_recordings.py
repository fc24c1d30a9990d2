"""Coverage with autocorrelated rows and between conditions, and false discoveries in scans."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_lyapunov

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from benchmarks.studies._pid_systems import SYSTEMS, Matrix, Sizes, figures, roles, true_atoms
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.decomposition.atoms import ATOMS, MEASURES

REPEATS = 200
#: Dynamics, the system behind the innovations, block sizes, trials, and rows in each trial.
SERIES: list[tuple[str, str, Sizes, int, int]] = [
    ("equal memory", "tied synergy", (1, 1, 1), 1, 250),
    ("equal memory", "relay", (1, 1, 1), 20, 50),
    ("equal memory", "one channel", (5, 5, 5), 1, 1000),
    ("unequal memory", "near tie", (1, 1, 1), 1, 250),
    ("unequal memory", "independent", (3, 2, 2), 1, 500),
    ("unequal memory", "dense, strong", (5, 5, 5), 1, 1000),
    ("coupled", "independent", (1, 1, 1), 1, 500),
    ("coupled", "dense, weak", (3, 2, 2), 10, 100),
    ("oscillating", "noisy copies", (2, 2, 2), 1, 1000),
]
#: The two systems, block sizes, and the rows of each condition.
CONTRASTS: list[tuple[str, str, Sizes, tuple[int, int]]] = [
    ("tied synergy", "relay", (1, 1, 1), (50, 200)),
    ("one channel", "one channel", (5, 5, 5), (75, 1000)),
    ("dense, strong", "noisy copies", (5, 5, 5), (100, 100)),
]


def transition(dynamics: str, sizes: Sizes, rng: np.random.Generator) -> Matrix:
    """Return the matrix of a stable vector autoregression of order 1."""
    size = sum(sizes)
    if dynamics == "equal memory":
        return 0.7 * np.eye(size)
    if dynamics == "unequal memory":
        return np.diag(np.repeat([0.85, 0.2, 0.6], sizes))
    if dynamics == "oscillating":
        return np.kron(np.eye(size // 2), 0.85 * np.array([[0.6, -0.8], [0.8, 0.6]]))
    matrix = np.eye(size) + 0.6 * rng.normal(size=(size, size)) / np.sqrt(size)
    return 0.85 * matrix / np.abs(np.linalg.eigvals(matrix)).max()


def interval(draws: Any) -> Matrix:
    """Return the 90% interval of draws in one chain."""
    return np.quantile(draws[0], [0.05, 0.95], axis=0)


def run_series(case: int, repeats: int) -> dict[str, Any]:
    """Return the coverage for one autoregression, with and without the correction."""
    dynamics, system, sizes, trials, steps = SERIES[case]
    rng = np.random.default_rng(case)
    shocks, matrix = SYSTEMS[system](sizes, rng), transition(dynamics, sizes, rng)
    cov = solve_discrete_lyapunov(matrix, shocks)
    series = rng.multivariate_normal(np.zeros(len(cov)), shocks, (repeats, trials, steps))
    series[:, :, 0] = rng.multivariate_normal(np.zeros(len(cov)), cov, (repeats, trials))
    for step in range(1, steps):
        series[:, :, step] += series[:, :, step - 1] @ matrix.T
    options = {"measure": MEASURES, "draws": 500, "random_seed": rng, **roles(sizes)}
    options["groups"] = np.repeat(np.arange(trials), steps)
    tables = series.reshape(repeats, trials * steps, -1)
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
        mended = [gd.pid_posterior(t, autocorrelation="correct", **options) for t in tables]
        naive = [gd.pid_posterior(t, autocorrelation="ignore", **options) for t in tables[::4]]
    truth = true_atoms(cov, sizes)
    return {
        "dynamics": dynamics,
        "innovations": system,
        "blocks": sizes,
        "trials × rows": f"{trials} × {steps}",
        "effective rows": round(np.mean([i["posterior"].attrs["effective_rows"] for i in mended])),
        **figures([interval(i["posterior"]["pid"]) for i in mended], truth, "corrected"),
        **figures([interval(i["posterior"]["pid"]) for i in naive], truth, "ignored"),
    }


def run_contrast(case: int, repeats: int) -> dict[str, Any]:
    """Return the coverage of the difference between two systems."""
    *systems, sizes, rows = CONTRASTS[case]
    rng = np.random.default_rng(case)
    covs = [SYSTEMS[system](sizes, rng) for system in systems]
    options = {"measure": MEASURES, "draws": 500, "random_seed": rng, **roles(sizes)}
    options |= {"condition": np.repeat([1, 0], rows), "autocorrelation": "ignore"}
    ends = []
    for _ in range(repeats):
        parts = zip(covs, rows, strict=True)
        data = np.vstack([rng.multivariate_normal(np.zeros(len(c)), c, n) for c, n in parts])
        ends.append(interval(gd.pid_difference(data, **options)["posterior"]["difference"]))
    truth = true_atoms(covs[0], sizes) - true_atoms(covs[1], sizes)
    heading = {"first": systems[0], "second": systems[1], "blocks": sizes, "rows": rows}
    return heading | figures(ends, truth, "difference")


def run_scans(repeats: int) -> pd.DataFrame:
    """Return error rates of scans over 12 correlated sources, of which 3 drive the target."""
    rng, size = np.random.default_rng(0), 13
    mixing = np.eye(size)
    mixing[3:8, 0], mixing[9:12, 8], mixing[-1, :3] = 0.8, 0.8, [0.8, 0.8, 0.4]
    cov, rows = mixing @ mixing.T, []
    pairs = np.column_stack([*np.triu_indices(size - 1, 1), np.full(66, size - 1)])
    for measure in ("idep", "mmi"):
        atoms = gd.pid(cov[pairs[:, :, None], pairs[:, None]], measure=measure, **roles((1, 1, 1)))
        real = atoms.to_numpy() > 1e-10
        for adjustment in ("none", "fdr", "holm"):
            options = {"measure": measure, "adjustment": adjustment, "progressbar": False}
            found = np.empty((repeats, *real.shape), dtype=bool)
            for repeat in range(repeats):
                data = rng.normal(size=(200, size)) @ mixing.T
                scan = gd.pid_scan(data, target=size - 1, draws=2, ci_prob=0.9, **options)
                found[repeat] = scan[[f"{atom}_q" for atom in ATOMS]] <= 0.05
            false, total = (found & ~real).sum(axis=(1, 2)), found.sum(axis=(1, 2))
            rows.append(
                {
                    "measure": measure,
                    "adjustment": adjustment,
                    "false discovery rate": f"{np.mean(false / np.maximum(total, 1)):.1%}",
                    "scans with a false discovery": f"{np.mean(false > 0):.0%}",
                    "positive atoms found": f"{found[:, real].mean():.0%}",
                }
            )
    return pd.DataFrame(rows)


def main() -> None:
    """Run the three studies and publish their tables."""
    options = arguments()
    repeats = 2 if options.quick else REPEATS
    for name, function, cases in (
        ("pid_autocorrelation", run_series, SERIES),
        ("pid_difference", run_contrast, CONTRASTS),
    ):
        tasks = [(case, repeats) for case in range(len(cases))]
        rows = run_tasks(function, tasks, n_jobs=options.n_jobs, progressbar=True)
        publish(name, pd.DataFrame(rows), quick=options.quick)
    publish("pid_scan_errors", run_scans(repeats // 2), quick=options.quick)


if __name__ == "__main__":
    main()
