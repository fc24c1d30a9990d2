"""Speed of the minimum information model: swaps, effective draws, and growth with the rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, peak_memory, publish, timed
from case_studies import penguins
from pm_gaussdep.mininfo.normaliser import tabulate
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


def enlarge(data: pd.DataFrame, rows: int) -> pd.DataFrame:
    """Return more penguins, by resampling with a little noise."""
    rng = np.random.default_rng(0)
    more = data.sample(rows, replace=True, random_state=rng, ignore_index=True)
    numbers = more.select_dtypes("number")
    return more.assign(**(numbers + 0.1 * rng.standard_normal(numbers.shape)))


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
    for n in (300, 3000):
        normal = dict(zip("xyz", rng.normal(size=(3, n)), strict=True))
        cases[f"`cos(x - y) * z`, {n:,} rows, in NumPy"] = (normal, [wave], as_vector(wave), [1.0])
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
        theta, chain.rows = thetas[-1], chain.table.identity()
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
    nutpie = partial(sample, nuts_sampler="nutpie")
    for warm in (sample, nutpie):
        warm(draws=5, tune=20)
    runs = {
        "Textbook exchange algorithm on our kernel": partial(
            plain_exchange, statistics, 40 * draws
        ),
        "`ExchangeStep`": partial(sample, draws=draws),
        "nutpie on the tabulation": partial(nutpie, draws=draws),
    }
    building = timed(partial(tabulate, table_for(statistics), np.random.default_rng(0)))[1]
    rows = []
    for name, run in runs.items():
        idata, seconds = timed(run)
        seconds += building if "nutpie" in name else 0
        ess = float(az.ess(idata)["theta"].min())
        rows.append([name, seconds, round(ess), ess / seconds])
    return pd.DataFrame(rows, columns=["Route", "Seconds", "Least bulk ESS", "ESS a second"])


def growth(data: pd.DataFrame, sizes: list[int]) -> pd.DataFrame:
    """Measure a sweep's time, the memory to prepare and run it, and the wait for Ctrl-C."""

    def prepare_and_run(table: pd.DataFrame) -> SwapChain:
        chain = SwapChain(table_for(gd.Statistics(table, penguins.TERMS)), np.random.default_rng(0))
        chain.run(PENGUIN_THETA, 2)
        return chain

    rows = []
    for n in sizes:
        table = enlarge(data, n)
        seconds, count = sweep_time(gd.Statistics(table, penguins.TERMS), PENGUIN_THETA)
        memory = peak_memory(partial(prepare_and_run, table))
        deaf = seconds * prepare_and_run(table).sweeps_per_call
        rows.append([f"{n:,}", seconds * 1e3, seconds / count * 1e9, memory, deaf * 1e3])
    columns = ["Rows", "Sweep (ms)", "ns a swap", "Peak memory (MB)", "Wait for Ctrl-C (ms)"]
    return pd.DataFrame(rows, columns=columns)


def tasks(data: pd.DataFrame, draws: int) -> pd.DataFrame:
    """Time the usual tasks on the penguins, and on ten times as many."""
    columns: dict[str, Any] = {}
    for table in (data, enlarge(data, 10 * len(data))):
        statistics = gd.Statistics(table, penguins.TERMS)
        with build_model(statistics) as model:
            step = gd.ExchangeStep()
        run = {"tune": draws, "chains": 1, "random_seed": 1, "quiet": True}
        jobs = {
            "Conditional estimate": partial(gd.fit_mininfo, statistics, **QUIET),
            "Pseudo-likelihood estimate": partial(gd.fit_mininfo, statistics, None, "ple", **QUIET),
            f"`ExchangeStep`, {draws} + {draws} draws": partial(
                pm.sample, draws, step=step, model=model, **run
            ),
        }
        columns["Task"] = list(jobs)
        columns[f"{len(table):,} rows (s)"] = [timed(job)[1] for job in jobs.values()]
    columns["Peak memory at the larger (MB)"] = [peak_memory(job) for job in jobs.values()]
    return pd.DataFrame(columns)


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Measure and publish; everything runs on one core, whatever ``n_jobs``."""
    data = penguins.standardize(penguins.load())
    publish("mininfo-swaps", swaps(data), quick=quick)
    publish("mininfo-routes", routes(data, 50 if quick else 1000), quick=quick)
    sizes = [1000] if quick else [1000, 10_000, 100_000]
    publish("mininfo-growth", growth(data, sizes), quick=quick)
    publish("mininfo-tasks", tasks(data, 10 if quick else 200), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
