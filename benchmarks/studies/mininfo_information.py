"""Informations from a fitted minimum information model: the error from bins, and coverage."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds

ROLES = {"sources": ("x0", "x1"), "target": "y"}
NAMES = ["x0", "x1", "y"]
MEANS, RATES = np.array([0, 1, 1.5]), np.array([1.0, 2.5, 1.5])
CORRELATED = np.array([[1, 0.3, 0.6], [0.3, 1, 0.5], [0.6, 0.5, 1]])
IRRELEVANT = np.array([[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]])
DRAWS = 59
#: An interval covers if it comes within this many bits of the truth.
SLACK = 0.001


class System(NamedTuple):
    """How to draw rows, the terms to fit, and the true θ unless the rows are Gaussian."""

    draw: Callable[[int, np.random.Generator], pd.DataFrame]
    terms: object = "pairs"
    theta: list[float] | None = None
    rows: tuple[int, ...] = (200,)


def gaussian(cov: np.ndarray, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw Gaussian rows."""
    rows = rng.multivariate_normal(np.zeros(len(cov)), cov, n)
    return pd.DataFrame(rows, columns=NAMES[: len(cov)])


def product(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw y = x0 x1 + noise."""
    x0, x1, noise = rng.normal(size=(3, n))
    return pd.DataFrame({"x0": x0, "x1": x1, "y": x0 * x1 + noise})


def mixed(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw three classes, and a measurement and a count that depend on the class."""
    y = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    columns = {"x0": rng.normal(MEANS[y]), "x1": rng.poisson(RATES[y])}
    return pd.DataFrame(columns).assign(y=pd.Categorical(y))


def unrelated(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw two measurements and a category, all independent."""
    return gaussian(np.eye(2), n, rng).assign(y=pd.Categorical(rng.choice(6, n)))


SYSTEMS = {
    "Gaussian": System(partial(gaussian, CORRELATED)),
    "Gaussian, one source irrelevant": System(partial(gaussian, IRRELEVANT)),
    "Product": System(product, ["pairs", "x0:x1:y", "x0:x0:x1:x1"], [0, 0, 0, 1, -0.5], (500,)),
    "Measurement, count and class": System(mixed, theta=[0, *MEANS[1:], *np.log(RATES[1:])]),
    "Six unrelated levels": System(unrelated, theta=[0] * 11),
}


@cache
def true_atoms(name: str) -> np.ndarray:
    """Return the closed form, or else the atoms at the true θ with long margins and fine bins."""
    if isinstance((system := SYSTEMS[name]).draw, partial):
        cov = system.draw.args[0]
        return gd.pid(cov, labels=NAMES[: len(cov)], **ROLES).to_numpy()
    rng = np.random.default_rng(0)
    statistics = gd.Statistics(system.draw(100_000, rng), system.terms, copula=False)
    return gd.pid(gd.MinInfoModel(statistics, system.theta).joint(bins=120), **ROLES).to_numpy()


def repeat(system: System, n: int, seed: np.random.SeedSequence) -> np.ndarray:
    """Return the ends of 90% intervals for the four atoms and their sum."""
    rng = np.random.default_rng(seed)
    statistics = gd.Statistics(system.draw(n, rng), system.terms)
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
        fit = gd.fit_mininfo(statistics, draws=200, random_seed=rng, progressbar=False)
        theta = rng.multivariate_normal(fit.theta, fit.cov, DRAWS)
        atoms = gd.pid(gd.MinInfoModel(statistics, theta, fixed_margins=False), **ROLES).to_numpy()
    return np.quantile(np.column_stack([atoms, atoms.sum(1)]), [0.05, 0.95], 0, method="weibull")


def binning() -> pd.DataFrame:
    """Return the error of the information with exact margins and θ."""
    normal = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    pair = gd.Statistics({"x0": normal, "y": normal}, "pairs")
    cases = {
        f"Gaussian, correlation {r}": (
            gd.MinInfoModel(pair, r / (1 - r**2)),
            -np.log2(1 - r**2) / 2,
        )
        for r in (0.5, 0.9, 0.98, 0.995)
    }
    system = SYSTEMS["Product"]
    statistics = gd.Statistics(product(100_000, np.random.default_rng(0)), system.terms)
    cases["Product"] = gd.MinInfoModel(statistics, system.theta), true_atoms("Product").sum()
    rows = []
    for name, (model, truth) in cases.items():
        row = {"System": name, "Information": f"{truth:.3f}"}
        for bins in (8, 16, None):
            with warnings.catch_warnings(record=True, action="always") as seen:
                table = model.joint(bins=bins)
            error = gd.mutual_information(table, list(model.columns[:-1]), "y") - truth
            row[f"{bins or 'Default'} bins"] = f"{error:.3f}" + " (warns)" * bool(seen)
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    """Publish both tables."""
    options = arguments()
    publish("mininfo-binning", binning(), quick=options.quick)
    rows, repeats = [], 2 if options.quick else 20
    for number, (name, system) in enumerate(SYSTEMS.items()):
        truth = np.append(atoms := true_atoms(name), atoms.sum())
        for n in system.rows:
            tasks = [(system, n, seed) for seed in spawn_seeds([number, n], repeats)]
            low, high = np.swapaxes(run_tasks(repeat, tasks, n_jobs=options.n_jobs), 0, 1)
            covered = ((low <= truth + SLACK) & (truth <= high + SLACK)).mean(axis=0)
            cells = [f"{c:.2f} ({abs(t):.3f})" for c, t in zip(covered, truth, strict=True)]
            rows.append([name, f"{n:,}", *cells])
            print(*rows[-1], flush=True)
    columns = ["System", "Rows", "Redundant", "Unique 0", "Unique 1", "Synergy", "Their sum"]
    publish("mininfo-information", pd.DataFrame(rows, columns=columns), quick=options.quick)


if __name__ == "__main__":
    main()
