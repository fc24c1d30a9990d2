"""How often `sample_structure` warns when its sure edges are false, and when they are true.

Run as ``python -m benchmarks.studies.structure_checks``.
"""

import warnings

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from tests.structure.simulators import FAILURES, simulate_screen

#: The check was developed on seeds below this one.
FIRST_SEED = 100_000
#: The options of `simulate_screen`, and how many networks are tried under each failure.
DESIGNS: dict[str, tuple[dict[str, float], int]] = {
    "14 nodes": ({"nodes": 14}, 12),
    "14 nodes, half targeted": ({"nodes": 14, "targeted": 0.5}, 8),
    "8 nodes": ({"nodes": 8}, 40),
    "8 nodes, 15 cells": ({"nodes": 8, "cells": 15}, 20),
    "8 nodes, conditions as groups": ({"nodes": 8, "grouped": True}, 10),
    "8 nodes, no intervention": ({"nodes": 8, "targeted": 0}, 20),
    "The same, 5,000 rows": ({"nodes": 8, "targeted": 0, "controls": 5000}, 15),
    "14 nodes, no intervention": ({"nodes": 14, "targeted": 0}, 5),
}
_SURE, _WRONG = 0.9, 0.8


def run(seed: int, grouped: bool = False, **options: float) -> tuple[float, bool]:
    """Return the share of the sure edges that are true, and whether the fit warned of anything."""
    data, do, weights = simulate_screen(random_seed=seed, **options)
    groups = do.to_numpy() @ np.arange(1, len(weights) + 1) if grouped else None
    with warnings.catch_warnings(record=True, action="always", category=gd.GaussdepWarning) as seen:
        result = gd.sample_structure(
            data, do, groups, draws=50, random_seed=seed, progressbar=False
        )
    sure = result.edge_probability.to_numpy() > _SURE
    return (weights != 0)[sure].mean() if sure.any() else 1.0, bool(seen)


def main() -> None:
    """Publish the warnings among clean fits, and among the fits that are wrong."""
    quick, rows = arguments().quick, []
    for number, (design, (options, networks)) in enumerate(DESIGNS.items()):
        first, row = FIRST_SEED * (number + 1), dict[str, object](Design=design)
        for failure in ("no failure", "cycles", "hidden factors", "all three"):
            count = 1 if quick else networks * (1 if FAILURES[failure] else 2)
            runs = [run(first + k, **options, **FAILURES[failure]) for k in range(count)]
            warned = [said for true, said in runs if true < _WRONG or not FAILURES[failure]]
            row[failure.capitalize()] = f"{sum(warned)} of {len(warned)}"
        rows.append(row)
        print(row, flush=True)
    publish("structure-check", pd.DataFrame(rows), quick=quick)


if __name__ == "__main__":
    main()
