"""Tables 3, 5 and 7 of Sei and Yano."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds

GAUSSIAN_THETA = np.array([2, 0, 0, 2, 0, 2]) / 3
INTERACTION_TERMS = [("a", "b"), ("a", "c"), ("b", "c"), ("a", "b", "c")]
INTERACTION_THETA = np.array([1.0, 0, 0, -1])

PRINTED_3 = {
    "CLE": [0.283, 0.253, 0.225, 0.314, 0.251, 0.285],
    "MLE": [0.285, 0.254, 0.226, 0.313, 0.251, 0.286],
    "PLE": [0.300, 0.262, 0.235, 0.337, 0.260, 0.306],
}
PRINTED_5 = {
    "CLE": [0.214, 0.159, 0.153, 0.168],
    "PLE": [0.260, 0.190, 0.189, 0.250],
    "CLE covers": [0.953, 0.952, 0.965, 0.968],
}
#: Root mean square error, bias and standard deviation.
PRINTED_7 = {
    0: {"CLE": [8.19, 0.08, 8.18], "PLE": [9.03, 0.12, 9.03]},
    10: {"CLE": [9.40, 1.14, 9.33], "PLE": [10.34, 1.89, 10.17]},
    100: {"CLE": [29.26, 4.96, 28.84], "PLE": [32.34, 7.31, 31.51]},
}


def ratio(x: Any, y: Any) -> Any:
    """Return the statistic of the mixed model."""
    return x / (1 + y)


def errors(data: Any, terms: Any, theta: Any, rng: np.random.Generator) -> dict[str, Any]:
    """Return each estimator's errors, and whether its 95% intervals cover the truth."""
    statistics = gd.Statistics(data, terms, copula=False)
    found = {}
    for method in ("cle", "ple"):
        fit = gd.fit_mininfo(statistics, data, method, random_seed=rng, progressbar=False)
        error = fit.theta.to_numpy() - theta
        found[method.upper()] = error
        found[f"{method.upper()} covers"] = np.abs(error) < 1.96 * fit.se.to_numpy()
    return found


def gaussian(seed: np.random.SeedSequence) -> dict[str, Any]:
    """Run one repeat of section 4.1."""
    rng = np.random.default_rng(seed)
    cov = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
    data = rng.multivariate_normal(np.zeros(4), cov, 50)
    mle = -np.linalg.inv(np.cov(data.T, ddof=0))[np.triu_indices(4, 1)]
    return {**errors(data, "pairs", GAUSSIAN_THETA, rng), "MLE": mle - GAUSSIAN_THETA}


def interaction(seed: np.random.SeedSequence) -> dict[str, Any]:
    """Run one repeat of section 4.2."""
    rng = np.random.default_rng(seed)
    margins = dict.fromkeys("abc", stats.norm)
    data = gd.simulate_mininfo(margins, INTERACTION_TERMS, INTERACTION_THETA, 100, random_seed=rng)
    return errors(data, INTERACTION_TERMS, INTERACTION_THETA, rng)


def mixed(theta: float, seed: np.random.SeedSequence) -> dict[str, Any]:
    """Run one repeat of section 4.3."""
    rng = np.random.default_rng(seed)
    margins = {"x": stats.beta(10, 10), "y": stats.poisson(3)}
    data = gd.simulate_mininfo(margins, [ratio], [theta], 50, random_seed=rng)
    return errors(data, [ratio], theta, rng)


def repeat(experiment: Callable[..., Any], seed: int, count: int, n_jobs: Any) -> dict[str, Any]:
    """Return each result of an experiment, with one row for each repeat."""
    tasks = [(own,) for own in spawn_seeds(seed, count)]
    results = run_tasks(experiment, tasks, n_jobs=n_jobs, progressbar=True)
    return {key: np.array([result[key] for result in results]) for key in results[0]}


def rmse(error: Any) -> tuple[float, float]:
    """Return the root mean square error and its Monte Carlo error."""
    value = np.sqrt(np.mean(error**2))
    return value, stats.sem(error**2) / (2 * value)


def mean(values: Any) -> tuple[float, float]:
    """Return the mean and its Monte Carlo error."""
    return np.mean(values), stats.sem(values.astype(float))


def cell(measured: tuple[float, float], printed: float | None, digits: int = 3) -> str:
    """Return our figure with its error, and the paper's in brackets."""
    text = f"{measured[0]:.{digits}f} ± {measured[1]:.{digits}f}"
    return text if printed is None else f"{text} ({printed:.{digits}f})"


def by_parameter(results: dict[str, Any], printed: dict[str, Any], keys: list[str]) -> pd.DataFrame:
    """Return errors and coverages with one row for each parameter."""
    size = results["CLE"].shape[1]
    table = {"Parameter": [f"θ{k + 1}" for k in range(size)]}
    for key in keys:
        summary, title = (mean, key) if key.endswith("covers") else (rmse, f"RMSE of {key}")
        paper = printed.get(key, [None] * size)
        table[title] = [cell(summary(results[key][:, k]), paper[k]) for k in range(size)]
    return pd.DataFrame(table)


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Run the three experiments and publish their tables."""
    count = 5 if quick else 100
    results = repeat(gaussian, 3, count, n_jobs)
    table = by_parameter(results, PRINTED_3, ["CLE", "MLE", "PLE"])
    publish("mininfo-table-3", table, quick=quick)

    results = repeat(interaction, 5, count, n_jobs)
    table = by_parameter(results, PRINTED_5, ["CLE", "PLE", "CLE covers", "PLE covers"])
    publish("mininfo-table-5", table, quick=quick)

    rows = []
    for theta, printed in PRINTED_7.items():
        results = repeat(partial(mixed, theta), 7 + theta, count, n_jobs)
        for method, (paper_rmse, paper_bias, paper_sd) in printed.items():
            error = results[method][:, 0]
            rows.append(
                {
                    "θ": theta,
                    "Estimator": method,
                    "RMSE": cell(rmse(error), paper_rmse, 2),
                    "Bias": cell(mean(error), paper_bias, 2),
                    "SD": cell(rmse(error - error.mean()), paper_sd, 2),
                }
            )
    publish("mininfo-table-7", pd.DataFrame(rows), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
