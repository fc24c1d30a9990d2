"""Coverage of 90% intervals on systems that played no part in setting the constants."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.stats import binom

from benchmarks._common import arguments, publish
from benchmarks.studies import _pid_categories as categories
from benchmarks.studies._pid_systems import HELD_OUT, Matrix, Sizes, percent, score, true_atoms
from pm_gaussdep.decomposition import calibration
from pm_gaussdep.decomposition.atoms import ATOMS, MEASURES

#: Classes, rows and repeats.
GRID = [
    (2, 50, 120),
    (2, 2000, 120),
    (3, 200, 80),
    (5, 50, 40),
    (5, 500, 40),
    (8, 50, 30),
    (8, 2000, 30),
]
#: Block sizes, rows and repeats.
GAUSSIAN_GRID: list[tuple[Sizes, int, int]] = [
    ((1, 1, 1), 50, 400),
    ((1, 1, 1), 2000, 400),
    ((2, 4, 3), 50, 100),
    ((5, 5, 5), 300, 60),
]


def _scored(ends: Matrix, truth: Matrix, **labels: object) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([MEASURES[: len(truth)], ATOMS], names=["measure", "atom"])
    return score(ends, truth).set_index(index).reset_index().assign(repeats=len(ends), **labels)


def categorical_cells(kind: str, quick: bool) -> Iterator[pd.DataFrame]:
    """Yield the coverage of each atom in each system and size, with and without calibration."""
    for cell in categories.cells(kind, "report", [(3, 50, 2)] if quick else GRID):
        labels = {"system": cell.system, "size": f"{cell.classes} classes", "rows": cell.rows}
        plain = score(categories.intervals(cell, calibrated=False), cell.truth)
        table = _scored(categories.intervals(cell), cell.truth, **labels)
        yield table.assign(plain=plain["coverage"], plain_width=plain["width"])


def gaussian_cells(quick: bool) -> Iterator[pd.DataFrame]:
    """Do the same for a Gaussian target."""
    rng = np.random.default_rng(1)
    for system, build in HELD_OUT.items():
        for sizes, rows, repeats in GAUSSIAN_GRID:
            cov, size, ends = build(sizes, rng), sum(sizes), []
            root, degrees = np.linalg.cholesky(cov), calibration.Degrees.independent(rows - 1)
            for _ in range(2 if quick else repeats):
                bartlett = np.diag(np.sqrt(rng.chisquare(rows - 1 - np.arange(size))))
                factor = root @ (bartlett + np.tril(rng.normal(size=(size, size)), -1))
                draws = calibration.calibrated_atoms(factor, sizes, degrees, MEASURES, 500, rng)
                ends.append(np.sort(draws, axis=0)[[25, -26]] / np.log(2))
            labels = {"system": system, "size": f"blocks {sizes}", "rows": rows}
            yield _scored(np.array(ends), true_atoms(cov, sizes), **labels)


def summarise(cells: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each size."""
    rows = []
    for (size, count, repeats), own in cells.groupby(["size", "rows", "repeats"], sort=False):
        cover = own["coverage"]
        row = {"size": size, "rows": count, "repeats": repeats}
        row["lowest / mean"] = f"{percent(cover.min())} / {percent(cover.mean())}"
        row["cells below 85%"] = f"{(cover < 0.85).sum()} of {len(cover)}"
        row["width"] = f"{own['width'].mean():.3f}"
        if "plain" in own:
            row["uncalibrated: mean"] = percent(own["plain"].mean())
            row["uncalibrated: width"] = f"{own['plain_width'].mean():.3f}"
        rows.append(row)
    return pd.DataFrame(rows)


def shortfalls(cells: pd.DataFrame, kind: str, samples: int = 50) -> pd.DataFrame:
    """Return the lowest cell of each system and size that has one below 85%."""
    short = cells[cells["coverage"] < 0.85].sort_values("coverage", kind="stable")
    short = short.drop_duplicates(["system", "size", "rows"])
    hits = (short["coverage"] * short["repeats"]).round()
    warned = [
        categories.share_warned(
            kind, own.system, int(own.size.split()[0]), own.rows, own.measure, samples
        )
        for own in short.itertuples()
    ]
    return short.assign(kind=kind)[["kind", "system", "size", "rows", "measure", "atom"]].assign(
        coverage=short["coverage"].map(percent),
        chance=[f"{p:.3f}" for p in binom.cdf(hits, short["repeats"], 0.85)],
        warned=[percent(share) for share in warned],
    )


def main() -> None:
    """Run the study and publish its tables."""
    quick, short = arguments().quick, []
    for kind in ("classes", "tables"):
        cells = pd.concat(categorical_cells(kind, quick))
        publish(f"pid_held_out_{kind}", summarise(cells), quick=quick)
        short.append(shortfalls(cells, kind, 1 if quick else 50))
    publish("pid_held_out_short", pd.concat(short), quick=quick)
    publish("pid_held_out_gaussian", summarise(pd.concat(gaussian_cells(quick))), quick=quick)


if __name__ == "__main__":
    main()
