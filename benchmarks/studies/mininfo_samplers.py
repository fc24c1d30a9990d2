"""The posterior under the tabulated normaliser, beside that of the exchange step."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from benchmarks._common import arguments, publish

ROWS = 100
#: Columns, and the correlation of neighbours in their chain.
CASES = [(5, 0.95), (6, 0.5), (6, 0.95)]


def sample(statistics: gd.Statistics, route: str, draws: int) -> Any:
    """Return the mean and sd of θ under the default prior."""
    with pm.Model():
        theta = statistics.prior("theta")
        gd.MinInfo("table", theta, statistics, observed=statistics.encode())
        idata = pm.sample(draws, tune=200, chains=1, nuts_sampler=route, random_seed=1, quiet=True)
    found = idata.posterior["theta"].to_numpy()[0]
    return found.mean(axis=0), found.std(axis=0)


def main() -> None:
    """Publish the table."""
    quick, rows = arguments().quick, []
    for size, rho in CASES[: 1 if quick else None]:
        rng = np.random.default_rng([26, size])
        cov = rho ** np.abs(np.subtract.outer(range(size), range(size)))
        data = rng.multivariate_normal(np.zeros(size), cov, ROWS)
        statistics = gd.Statistics(data, "pairs", copula=False)
        mean, sd = sample(statistics, "pymc", 50 if quick else 1000)
        rows.append([len(statistics), rho])
        try:
            other = sample(statistics, "nutpie", 50 if quick else 500)
        except gd.ModelError:
            rows[-1] += ["refused", ""]
        else:
            ratio = other[1] / sd
            rows[-1] += [
                np.max(np.abs(other[0] - mean) / sd),
                f"{ratio.min():.2f} to {ratio.max():.2f}",
            ]
        print(rows[-1], flush=True)
    columns = ["Terms", "Correlation", "Largest gap in a mean (sd)", "Ratio of sds"]
    publish("mininfo-samplers", pd.DataFrame(rows, columns=columns), quick=quick)


if __name__ == "__main__":
    main()
