"""Coverage and width of 90% intervals: calibrated, uncorrected conjugate, and bootstrap."""

import numpy as np
import pandas as pd

from benchmarks._common import arguments, publish
from benchmarks.studies._pid_systems import SYSTEMS, Matrix, Sizes, percent, score, true_atoms
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.decomposition import calibration
from pm_gaussdep.decomposition.atoms import ATOMS, MEASURES, atoms_of_factor

#: Block sizes, numbers of rows, and repeats.
GRID: list[tuple[Sizes, tuple[int, ...], int]] = [
    ((1, 1, 1), (50, 200, 1000, 100_000), 1000),
    ((3, 2, 2), (50,), 400),
    ((5, 5, 5), (75, 200, 1000), 400),
    ((10, 1, 5), (80,), 400),
    ((10, 10, 10), (150, 1000), 400),
]
DRAWS = 500
#: The two baselines fail by wide margins, so they get a tenth of the repeats and fewer draws.
BASELINE_SHARE, BASELINE_DRAWS = 10, 200
MOST_BOOTSTRAP_ROWS = 1000


def bootstrap(data: Matrix, sizes: Sizes, rng: np.random.Generator) -> Matrix:
    """Return the plug-in atoms of resampled rows."""
    resampled = data[rng.integers(len(data), size=(BASELINE_DRAWS, len(data)))]
    means = resampled.mean(axis=1, keepdims=True)
    covs = resampled.mT @ resampled / len(data) - means.mT * means
    return atoms_of_factor(np.linalg.cholesky(covs), sizes, MEASURES)


def run_cell(system: str, sizes: Sizes, rows: int, repeats: int) -> pd.DataFrame:
    """Return the coverage and width of each method, measure and atom in one system."""
    rng = np.random.default_rng([list(SYSTEMS).index(system), *sizes, rows])
    cov, size = SYSTEMS[system](sizes, rng), sum(sizes)
    root, degrees = np.linalg.cholesky(cov), calibration.Degrees.independent(rows - 1)
    ends: dict[str, list[Matrix]] = {"calibrated": [], "conjugate": [], "bootstrap": []}
    estimates = []
    for repeat in range(repeats):
        found = {}
        baselines = repeat % BASELINE_SHARE == 0
        if baselines and rows <= MOST_BOOTSTRAP_ROWS:
            data = rng.normal(size=(rows, size)) @ root.T
            factor = np.linalg.cholesky(np.cov(data.T))
            found["bootstrap"] = bootstrap(data, sizes, rng)
        else:  # the sample covariance is all that matters, so draw it directly
            bartlett = np.diag(np.sqrt(rng.chisquare(rows - 1 - np.arange(size))))
            factor = root @ (bartlett + np.tril(rng.normal(size=(size, size)), -1))
        if baselines:
            plain = calibration.conjugate(factor, sizes, rows - 1, BASELINE_DRAWS, rng, broja=True)
            found["conjugate"] = calibration.atoms_of_coordinates(plain, MEASURES, sizes[2])
        found["calibrated"] = calibration.calibrated_atoms(
            factor, sizes, degrees, MEASURES, DRAWS, rng
        )
        for method, draws in found.items():
            ends[method].append(np.quantile(draws, [0.05, 0.95], axis=0) / np.log(2))
        estimates.append(factor)

    corrected = atoms_of_factor(np.array(estimates), sizes, MEASURES, rows - 1) / np.log(2)
    spread = np.diff(np.quantile(corrected, [0.05, 0.95], axis=0), axis=0).ravel()
    truth = true_atoms(cov, sizes)
    labels = pd.MultiIndex.from_product([MEASURES, ATOMS], names=["measure", "atom"])
    tables = [
        score(np.array(found_ends), truth).set_index(labels).assign(method=method, spread=spread)
        for method, found_ends in ends.items()
        if found_ends
    ]
    return pd.concat(tables).reset_index().assign(system=system, blocks=str(sizes), rows=rows)


def summarise(cells: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return for each method the lowest and mean coverage, and the mean width."""
    rows = []
    for key, group in cells.groupby(keys, sort=False):
        row = dict(zip(keys, key, strict=True))
        for method in ("calibrated", "conjugate", "bootstrap"):
            own = group[group["method"] == method]
            cover = f"{percent(own['coverage'].min())} / {percent(own['coverage'].mean())}"
            row[f"{method}: lowest / mean"] = cover if len(own) else "not run"
            row[f"{method}: width"] = f"{own['width'].mean():.3f}" if len(own) else ""
        row["sampling range"] = f"{group['spread'].mean():.3f}"
        rows.append(row)
    return pd.DataFrame(rows)


def by_size(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the lowest and mean coverage and the mean width, for each size and measure."""
    columns = {}
    for title, measure, method in [
        ("Idep", "idep", "calibrated"),
        ("MMI", "mmi", "calibrated"),
        ("BROJA", "broja", "calibrated"),
        ("Idep, conjugate", "idep", "conjugate"),
    ]:
        own = summarise(cells[cells["measure"] == measure], ["blocks", "rows"])
        own = own.set_index(["blocks", "rows"])
        columns[title] = own[f"{method}: lowest / mean"] + " / " + own[f"{method}: width"]
    return pd.DataFrame(columns).reset_index()


def main() -> None:
    """Run the study and publish its tables."""
    options = arguments()
    tasks = [
        (system, sizes, rows, 2 if options.quick else repeats)
        for sizes, counts, repeats in GRID
        for rows in counts
        for system in (list(SYSTEMS)[:2] if options.quick else SYSTEMS)
    ]
    cells = pd.concat(run_tasks(run_cell, tasks, n_jobs=options.n_jobs, progressbar=True))
    report(cells, options.quick)


def report(cells: pd.DataFrame, quick: bool) -> None:
    """Publish the summaries of every cell."""
    publish("pid_coverage_sizes", by_size(cells), quick=quick)
    cells = cells.assign(**{"true atom": np.where(cells["truth"] == 0, "zero", "positive")})
    publish("pid_coverage_zeros", summarise(cells, ["true atom"]), quick=quick)
    worst = cells[cells["method"] == "calibrated"].nsmallest(5, "coverage")
    worst = worst.assign(coverage=[f"{value:.1%}" for value in worst["coverage"]])
    columns = ["system", "blocks", "rows", "measure", "atom", "truth", "coverage"]
    publish("pid_coverage_worst", worst[columns], quick=quick)


if __name__ == "__main__":
    main()
