"""Speed of the minimum information model: swaps, effective draws, rows and gaps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, publish, timed
from case_studies import penguins
from pm_gaussdep.mininfo.statistics import table_for
from pm_gaussdep.mininfo.swaps import SwapChain

PENGUIN_THETA = np.array([0.36, 1.32, 1.05, 1.23, 0.60, 2.85, 0.03, -0.80])
QUIET: dict[str, Any] = {"random_seed": 1, "progressbar": False}


def plain_swaps(values: Any, h: Callable[..., Any], theta: Any, count: int) -> None:
    """Run Table 2 of the paper as it is written, in Python and NumPy."""
    rng, (n, d) = np.random.default_rng(0), values.shape
    for _ in range(count):
        i, s, t = rng.integers(d), rng.integers(n), rng.integers(n)
        first, second = values[s].copy(), values[t].copy()
        first[i], second[i] = second[i], first[i]
        log_ratio = theta @ (h(*first) + h(*second) - h(*values[s]) - h(*values[t]))
        if rng.random() < np.exp(log_ratio):
            values[s], values[t] = first, second


def penguin_terms(a: Any, b: Any, c: Any, m: Any, s: Any) -> Any:
    """Return the eight terms of the penguin model."""
    return np.array([a * m, a * s, b * m, b * s, c * m, m * s, a * m * s, b * m * s])


def ratio(x: Any, y: Any) -> Any:
    """Return a function of two columns."""
    return x / (1 + y)


def wave(x: Any, y: Any, z: Any) -> Any:
    """Return a function of three columns."""
    return np.cos(x - y) * z


def as_vector(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return one term as a vector of statistics."""
    return lambda *row: np.array([function(*row)])


def sweep_time(statistics: gd.Statistics, theta: Any) -> tuple[float, int]:
    """Return the time of one sweep, and the swaps in it."""
    chain = SwapChain(table_for(statistics), np.random.default_rng(0))
    sweeps = max(10, 100_000 // chain.rows.size)
    return best_time(partial(chain.run, theta, sweeps)) / sweeps, chain.rows.size


def swaps(data: pd.DataFrame) -> pd.DataFrame:
    """Time one swap, against the plain algorithm."""
    rng = np.random.default_rng(0)
    counts = {"x": rng.beta(10, 10, 1000), "y": rng.poisson(3, 1000)}
    cases = {
        "Products: the penguins' 8 terms": (data, penguins.TERMS, penguin_terms, PENGUIN_THETA),
        "`x / (1 + y)`, 1,000 rows, tabulated": (counts, [ratio], as_vector(ratio), [10.0]),
    }
    normal = dict(zip("xyz", rng.normal(size=(3, 3000)), strict=True))
    cases["`cos(x - y) * z`, 3,000 rows, in NumPy"] = (normal, [wave], as_vector(wave), [1.0])
    rows = []
    for name, (table, terms, h, theta) in cases.items():
        statistics, theta = gd.Statistics(table, terms), np.array(theta)
        plain = best_time(partial(plain_swaps, statistics.encode(), h, theta, 1000)) / 1000
        seconds, count = sweep_time(statistics, theta)
        ours = seconds / count
        rows.append([name, plain * 1e9, ours * 1e9, plain / ours])
    return pd.DataFrame(rows, columns=["Terms", "Plain (ns a swap)", "Ours (ns)", "Times faster"])


def plain_exchange(statistics: gd.Statistics, draws: int) -> Any:
    """Run the textbook exchange algorithm on our kernel, with a well-tuned random walk."""
    fit, rng = gd.fit_mininfo(statistics, **QUIET), np.random.default_rng(1)
    root = np.linalg.cholesky(fit.cov) * 1.7 / np.sqrt(len(statistics))
    chain, thetas = SwapChain(table_for(statistics), rng), [fit.theta.to_numpy()]
    for _ in range(draws):
        theta, chain.rows = thetas[-1], chain.table.identity.copy()
        new = theta + root @ rng.standard_normal(len(theta))
        log_ratio = (theta - new) @ chain.run(new, 10)[-1] + (theta @ theta - new @ new) / 50
        thetas.append(new if np.log(rng.random()) < log_ratio else theta)
    return az.from_dict({"posterior": {"theta": np.array(thetas)[None]}})


def build_model(statistics: gd.Statistics) -> pm.Model:
    """Return the model with wide normal priors."""
    with pm.Model(coords=statistics.coords) as model:
        theta = pm.Normal("theta", 0, 5, dims="term")
        gd.MinInfo("table", theta, statistics, observed=statistics.encode())
    return model


def routes(data: pd.DataFrame, draws: int) -> pd.DataFrame:
    """Count the least bulk ESS of any term for each second, warm-up included."""
    statistics = gd.Statistics(data, penguins.TERMS)
    model = build_model(statistics)
    sample = partial(pm.sample, model=model, chains=2, cores=1, random_seed=1, quiet=True)
    sample(draws=5, tune=20)
    runs = {
        "Textbook exchange algorithm on our kernel": partial(
            plain_exchange, statistics, 40 * draws
        ),
        "`ExchangeStep`": partial(sample, draws=draws),
    }
    rows = []
    for name, run in runs.items():
        idata, seconds = timed(run)
        ess = float(az.ess(idata)["theta"].min())
        rows.append([name, seconds, round(ess), ess / seconds])
    return pd.DataFrame(rows, columns=["Route", "Seconds", "Least bulk ESS", "ESS a second"])


def growth(sizes: list[int]) -> pd.DataFrame:
    """Time a default fit of three columns, whole and with a fifth of the cells hidden."""

    def fit(values: Any) -> gd.MinInfoFit:
        return gd.fit_mininfo(gd.Statistics(values, "pairs"), **QUIET)

    rng, rows = np.random.default_rng(0), []
    for n in sizes:
        whole = rng.multivariate_normal(np.zeros(3), (1 + np.eye(3)) / 2, n)
        holes = np.where(rng.random(whole.shape) < 0.2, np.nan, whole)
        holes[:, 0] = np.where(np.isnan(holes).all(axis=1), whole[:, 0], holes[:, 0])
        plain, gappy = (timed(partial(fit, values))[1] for values in (whole, holes))
        rows.append([f"{n:,}", plain, gappy, gappy / plain, plain / n * 1e6, gappy / n * 1e6])
    columns = ["Rows", "Complete (s)", "With gaps (s)", "Ratio"]
    return pd.DataFrame(rows, columns=[*columns, "Complete (µs a row)", "With gaps (µs a row)"])


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Measure and publish; everything runs on one core, whatever ``n_jobs``."""
    data = penguins.standardize(penguins.load())
    publish("mininfo-swaps", swaps(data), quick=quick)
    publish("mininfo-routes", routes(data, 50 if quick else 1000), quick=quick)
    sizes = [1000] if quick else [1000, 10_000, 100_000]
    publish("mininfo-growth", growth(sizes), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
