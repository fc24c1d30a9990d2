"""Coverage of θ, false links and pooled imputations, on tables with gaps, skew and clusters.

Every table is a Gaussian chain x - y - z - w, transformed, so θ is known for the normal scores.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal, stats
from scipy.special import expit

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from pm_gaussdep._shared.parallel import run_tasks

ROWS, COPIES = 300, 10
#: The correlation of neighbours in the chain, how the table departs from it, and the repeats.
CASES = {
    "Skewed margins": (0.7, "skew", 100),
    "Skewed, correlations of 0.9": (0.9, "skew", 100),
    "Skewed, 30% missing": (0.6, "skew gaps", 50),
    "20 clusters with their own slopes": (0.6, "clusters slopes", 60),
    "10 clusters, 30% missing": (0.6, "clusters gaps", 20),
    "Series, autocorrelation 0.85": (0.6, "series", 150),
    "3 sites with their own margins": (0.7, "3 sites", 100),
    "25 sites with their own margins": (0.7, "25 sites", 100),
}
IN_PYMC = {"Skewed, 30% missing": 20, "Series, autocorrelation 0.85": 40}


def simulate(rho: float, kinds: str, rng: np.random.Generator) -> tuple[gd.Statistics, Any, Any]:
    """Return statistics, their table, and the true θ."""
    rows = 2 * ROWS if "series" in kinds or kinds == "clusters gaps" else ROWS
    cov = rho ** np.abs(np.subtract.outer(range(4), range(4)))
    precision, noise = np.linalg.inv(cov), rng.normal(size=(rows + 100, 4))
    if "series" in kinds:
        noise = signal.lfilter([np.sqrt(1 - 0.85**2)], [1, -0.85], noise, axis=0)
    values, noise = noise[100:] @ np.linalg.cholesky(cov).T, noise[100:]
    group = np.arange(rows) * (10 if "gaps" in kinds else 20) // rows
    if "slopes" in kinds:  # x and w have no link on average, and one of either sign in a cluster
        for own in range(20):
            local = precision.copy()
            local[[0, 3], [3, 0]] = rng.uniform(-0.4, 0.4)
            values[group == own] = noise[group == own] @ np.linalg.cholesky(np.linalg.inv(local)).T
    data = pd.DataFrame(values, columns=list("xyzw"))
    if "gaps" in kinds:  # 40% of three columns, the more often the higher x is
        hidden = rng.random((rows, 3)) < expit(data[["x"]].to_numpy() - 0.49)
        data[list("yzw")] = data[list("yzw")].mask(hidden)
    truth = -precision[np.triu_indices(4, 1)]
    if "sites" in kinds:  # each column has a level, a spread and a skew of its own at each site
        site = np.arange(rows) % (sites := int(kinds.split()[0]))
        level, spread, skew = rng.uniform([-3, 0.3, 0.1], [3, 3, 1], (4, sites, 3)).T[:, site]
        data = (level + spread * np.expm1(skew * data) / skew).assign(site=site)
        return gd.Statistics(data, "pairs", groups="site"), data, truth
    if "clusters" in kinds:  # one shift for all columns, which links them all if it is ignored
        data = data.add(rng.normal(size=20)[group], axis=0).assign(site=group)
        return gd.Statistics(data, "pairs", copula=False, groups="site"), data, truth
    data = np.exp(data) if "skew" in kinds else data
    return gd.Statistics(data, "pairs"), data, truth


def pool(estimates: Any, variances: Any, truth: float) -> bool:
    """Return whether the 90% interval of Rubin's rules holds the truth."""
    between = (1 + 1 / len(estimates)) * np.var(estimates, ddof=1)
    total = np.mean(variances) + between
    half = stats.t.ppf(0.95, (len(estimates) - 1) * (total / between) ** 2) * np.sqrt(total)
    return bool(abs(np.mean(estimates) - truth) < half)


def pooled(model: gd.MinInfoModel, data: Any, rho: float, rng: np.random.Generator) -> list[bool]:
    """Return whether the mean of log y, and its slope on log x, are covered."""
    copies = np.log(model.impute(data, draws=COPIES, random_seed=rng))
    y = copies["y"].groupby(level="draw")
    lines = [stats.linregress(own["x"], own["y"]) for _, own in copies.groupby(level="draw")]
    slope = pool([line.slope for line in lines], [line.stderr**2 for line in lines], rho)
    return [pool(y.mean(), y.sem() ** 2, 0.0), slope]


def replicate(case: str, in_pymc: bool, seed: list[int]) -> list[float]:
    """Return the shares of links covered, absent links covered and found, and `pooled`."""
    rng, (rho, kinds, _) = np.random.default_rng(seed), CASES[case]
    statistics, data, truth = simulate(rho, kinds, rng)
    if in_pymc:
        with pm.Model():
            gd.MinInfo("table", statistics.prior("theta"), statistics, observed=data)
            idata = pm.sample(300, tune=80, chains=1, random_seed=rng, quiet=True)
        model = gd.MinInfoModel.from_posterior(statistics, idata)
        narrow, wide = model.summary(0.9), model.summary(0.95)
    else:
        fit = gd.fit_mininfo(statistics, random_seed=rng, progressbar=False)
        model, narrow, wide = fit.model, fit.to_dataframe(0.9), fit.to_dataframe(0.95)
    covered = ((narrow["ci_lower"] < truth) & (truth < narrow["ci_upper"])).to_numpy()
    found, absent = ((wide["ci_lower"] > 0) | (wide["ci_upper"] < 0)).to_numpy(), abs(truth) < 1e-9
    extra = pooled(model, data, rho, rng) if kinds == "skew gaps" else [np.nan] * 2
    return [covered[~absent].mean(), covered[absent].mean(), found[absent].mean(), *extra]


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Run every case and publish the table."""
    rows = []
    runs = [(case, False, own[2]) for case, own in CASES.items()]
    runs += [(case, True, repeats) for case, repeats in IN_PYMC.items()]
    for number, (case, in_pymc, repeats) in enumerate(runs):
        tasks = [(case, in_pymc, [28, number, k]) for k in range(2 if quick else repeats)]
        found = pd.DataFrame(
            run_tasks(replicate, tasks, n_jobs=n_jobs, progressbar=False), dtype=float
        )
        cells = [
            f"{m:.3f} ± {e:.3f}" if e >= 0 else ""
            for m, e in zip(found.mean(), found.sem(), strict=True)
        ]
        rows.append(["`pm.sample`" if in_pymc else "`fit_mininfo`", case, len(tasks), *cells])
        print(rows[-1], flush=True)
    columns = ["Route", "Table", "Repeats", "Links covered", "Absent links covered", "False links"]
    columns += ["Pooled mean", "Pooled slope"]
    publish("mininfo-coverage", pd.DataFrame(rows, columns=columns), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
