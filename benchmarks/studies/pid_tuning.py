"""Set the constants of calibration, in pm_gaussdep/decomposition/calibration.py and categorical.py.

Each constant in turn takes the value that does best on the tuning systems, until none changes.
Coverage is reported on other systems, by pid_held_out.py. The search starts
from the constants in use, so it confirms them if it changes nothing.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks._common import arguments, publish
from benchmarks.studies import _pid_categories as categories
from benchmarks.studies._pid_systems import SYSTEMS, Matrix, Sizes, percent, true_atoms
from pm_gaussdep.decomposition import calibration, categorical
from pm_gaussdep.decomposition.atoms import MEASURES

#: From nothing to intervals ``(repeat, 2, measure, atom)``, and the truth that they should cover.
type Trial = tuple[Callable[[], Matrix], Matrix]

TIES = [(0.85, 0.5), (1.2, 0.5), (1.2, 0.9), (1.6, 0.9)]
CANDIDATES: dict[str, dict[str, list]] = {
    "classes": {
        "CLASS_WIDENING": [0.1, 0.2, 0.25, 0.3],
        "CLASS_TIE_WEIGHTS": TIES,
        "CLASS_BIAS_RANGE": [(1.0, 1.0), (0.8, 1.3), (0.6, 1.5)],
        "CLASS_BOUND_WEIGHT": [0.2, 0.4],
    },
    "tables": {
        "TABLE_WIDENING": [0.1, 0.2, 0.3],
        "TABLE_SPARSE_WIDENING": [0.15, 0.3, 0.5],
        "TABLE_TIE_WEIGHTS": TIES,
        "TABLE_MARKOV_RANGE": [(0.3, 1.3), (0.3, 2.0), (0.0, 3.0)],
        "TABLE_NULL_MARGIN": [1.0, 1.3, 1.6],
        "TABLE_SINGLES": [1.0, 2.0, 3.0],
        "TABLE_BOUND_WEIGHT": [0.25, 0.4],
    },
    "gaussian": {
        "WIDENING": [0.0, 0.1, 0.2],
        "TIE_WEIGHTS": [(0.5, 0.25), (0.85, 0.5), (1.2, 0.9)],
        "TIE_HALF_WEIGHT_SHARE": [0.015, 0.035, 0.08],
        "BROJA_WIDENING": [0.2, 0.4, 0.6],
    },
}
#: Classes, rows and repeats; and for a Gaussian target, block sizes, rows and repeats.
GRID = [
    (2, 50, 100),
    (2, 1000, 100),
    (4, 50, 60),
    (4, 400, 60),
    (8, 50, 30),
    (8, 300, 30),
    (8, 2000, 30),
]
GAUSSIAN_GRID: list[tuple[Sizes, int, int]] = [((1, 1, 1), 50, 100), ((3, 2, 2), 50, 50)]
#: One atom in 500 that covers 80% of the time costs as much as 6% more width.
PENALTY = 3000


def _gaussian_intervals(centred: list[calibration.Centred], width: int) -> Matrix:
    rng = np.random.default_rng(0)
    draws = np.stack([calibration.allow_for_kinks(one, rng) for one in centred], axis=1)
    atoms = calibration.atoms_of_coordinates(draws, MEASURES, width) / np.log(2)
    return np.moveaxis(np.quantile(atoms, [0.05, 0.95], axis=1), 0, 1)


def trials(kind: str, quick: bool) -> list[Trial]:
    """Simulate the tuning systems once; only their calibration is done again."""
    if kind != "gaussian":
        found = categories.cells(kind, "tuning", [(3, 50, 2)] if quick else GRID)
        return [(partial(categories.intervals, cell), cell.truth) for cell in found]
    made, rng = [], np.random.default_rng(0)
    for build in SYSTEMS.values():
        for sizes, rows, repeats in GAUSSIAN_GRID:
            cov, degrees = build(sizes, rng), calibration.Degrees.independent(rows - 1)
            samples = rng.multivariate_normal(
                np.zeros(len(cov)), cov, (2 if quick else repeats, rows)
            )
            factors = (np.linalg.cholesky(np.cov(sample.T)) for sample in samples)
            centred = [
                calibration.centred_posterior(factor, sizes, degrees, 500, rng, broja=True)
                for factor in factors
            ]
            made.append((partial(_gaussian_intervals, centred, sizes[2]), true_atoms(cov, sizes)))
    return made


def judge(cases: list[Trial]) -> tuple[float, float, float]:
    """Return the loss, the mean coverage, and the geometric mean of the widths."""
    covered, widths = [], []
    for intervals, truth in cases:
        lower, upper = np.moveaxis(intervals(), 1, 0)
        covered.append(((lower <= truth) & (truth <= upper)).mean(axis=0))
        widths.append(np.log((upper - lower).mean() + 1e-3))
    shortfall = np.maximum(0.9 - np.array(covered), 0)
    loss = np.mean(widths) + PENALTY * np.mean(shortfall**2)
    return loss, np.mean(covered), np.exp(np.mean(widths))


def search(kind: str, cases: list[Trial]) -> list[dict[str, object]]:
    """Return each constant in use and the best value of it, and leave the module as it was."""
    tuning = calibration if kind == "gaussian" else categorical
    in_use = {name: getattr(tuning, name) for name in CANDIDATES[kind]}
    tried: dict[tuple, tuple[float, float, float]] = {}

    def score(settings: dict[str, object]) -> tuple[float, float, float]:
        if (key := tuple(settings.values())) not in tried:
            vars(tuning).update(settings)
            tried[key] = judge(cases)
            vars(tuning).update(in_use)
        return tried[key]

    best, before = dict(in_use), None
    while best != before:
        before = best
        for name, values in CANDIDATES[kind].items():
            best = min([best, *(best | {name: value} for value in values)], key=score)
    for label, settings in (("in use", in_use), ("best", best)):
        loss, coverage, width = score(settings)
        print(f"{kind}, {label}: loss {loss:.3f}, coverage {percent(coverage)}, width {width:.3f}")
    return [
        {
            "constant": f"`{name}`",
            "candidates": ", ".join(map(str, values)),
            "best": best[name],
            "in use": in_use[name],
        }
        for name, values in CANDIDATES[kind].items()
    ]


def main() -> None:
    """Search for every kind of target, and publish the constants that would change."""
    quick = arguments().quick
    rows = [row for kind in CANDIDATES for row in search(kind, trials(kind, quick))]
    table = pd.DataFrame(rows)
    publish("pid_tuning", table[table["best"] != table["in use"]], quick=quick)


if __name__ == "__main__":
    main()
