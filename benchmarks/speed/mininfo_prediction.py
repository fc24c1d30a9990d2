"""How the time and memory of a prediction grow with the rows and the columns."""

from functools import partial

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, peak_memory, publish


def predict(statistics: gd.Statistics, theta: np.ndarray, rows: np.ndarray) -> None:
    """Build the model afresh, so that finding its adjusting function is timed too."""
    gd.MinInfoModel(statistics, theta).predict(rows, 0, 0.9)


def main() -> None:
    """Predict one measurement from all the others, under all pairs."""
    quick, rng, found = arguments().quick, np.random.default_rng(0), []
    sizes = [
        (2000, 1000, 20, 1),
        (2000, 10_000, 20, 1),
        (2000, 100_000, 20, 1),
        (2000, 100_000, 5, 1),
        (2000, 100_000, 10, 1),
        (100_000, 100_000, 20, 1),
        (2000, 10_000, 20, 100),
    ]
    for fitted, new, columns, draws in sizes[: 1 if quick else None]:
        cov = (1 + np.eye(columns)) / 2
        rows = rng.multivariate_normal(np.zeros(columns), cov, fitted + new)
        theta = -np.linalg.inv(cov)[np.triu_indices(columns, 1)]
        theta = theta + 0.01 * rng.normal(size=(draws, len(theta)))
        task = partial(predict, gd.Statistics(rows[:fitted], "pairs"), theta, rows[fitted:])
        seconds = best_time(task, repeats=2)
        found.append([f"{fitted:,}", f"{new:,}", columns, draws, seconds, peak_memory(task)])
    names = ["Rows fitted", "Rows predicted", "Columns", "Draws of θ", "Seconds", "Memory (MB)"]
    publish("mininfo-predict", pd.DataFrame(found, columns=names), quick=quick)


if __name__ == "__main__":
    main()
