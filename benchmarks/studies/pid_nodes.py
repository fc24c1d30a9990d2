"""Coverage of PID nodes in a user's own model, before and after `calibrate_pid`."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from benchmarks.studies._pid_systems import (
    HELD_OUT,
    SYSTEMS,
    Matrix,
    Sizes,
    figures,
    roles,
    true_atoms,
)
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.decomposition.atoms import MEASURES

REPEATS, DRAWS = 100, 300
#: The model, the system, block sizes and rows.
CASES: list[tuple[str, str, Sizes, int]] = [
    ("LKJ", "near tie", (1, 1, 1), 100),
    ("LKJ", "relay", (1, 1, 1), 100),
    ("full network", "tied synergy", (1, 1, 1), 100),
    ("full network", "dense, strong", (5, 5, 5), 100),
    ("full network", "one channel", (5, 5, 5), 100),
    ("full network", "dense, weak", (5, 5, 5), 100),
    ("full network", "one channel", (5, 5, 5), 1000),
    ("sparse network", "near tie", (5, 5, 5), 100),
    ("full network", "dense, overlapping", (4, 3, 4), 100),
    ("full network", "dense, independent", (3, 5, 4), 150),
    ("full network", "independent causes", (3, 3, 3), 100),
]


@cache
def lkj_model(size: int) -> Any:
    """Compile an LKJ(1) model of centred, standardised rows, written on their scatter."""
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        root, dof = pm.Data("root", np.eye(size)), pm.Data("dof", 1.0)
        spread = pm.Exponential.dist(1)
        packed = pm.LKJCholeskyCov("chol", n=size, eta=1, sd_dist=spread, compute_corr=False)
        chol = pm.math.expand_packed_triangular(size, packed)
        white = pt.linalg.solve_triangular(chol, root, lower=True)
        pm.Potential("rows", -dof * pt.log(pt.diag(chol)).sum() - (white**2).sum() / 2)
    return nutpie.compile_pymc_model(model, freeze_model=False)


def fit_lkj(data: Matrix, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
    """Return covariances drawn by NUTS, and the maximum likelihood estimate."""
    import nutpie

    size, estimate = data.shape[1], data.T @ data / len(data)
    root = np.linalg.cholesky(data.T @ data)
    model = lkj_model(size).with_data(root=root, dof=np.array(len(data) - 1.0))
    seed = int(rng.integers(2**31))
    trace = nutpie.sample(model, draws=DRAWS, tune=150, chains=1, seed=seed, progress_bar=False)
    factors = np.zeros((DRAWS, size, size))
    factors[:, *np.tril_indices(size)] = trace["posterior"]["chol"].to_numpy()[0]
    return factors @ factors.mT, estimate


def fit_network(edges: Matrix, data: Matrix, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
    """Return exact draws for a network with flat priors, and the maximum likelihood estimate."""
    size = data.shape[1]
    mixing, sigma = np.tile(np.eye(size), (DRAWS + 1, 1, 1)), np.empty((DRAWS + 1, size))
    for child in range(size):
        parents = np.flatnonzero(edges[child])
        design = data[:, parents]
        spread = np.linalg.inv(design.T @ design)
        slopes = spread @ design.T @ data[:, child]
        left = np.sum((data[:, child] - design @ slopes) ** 2)
        chi2 = np.append(rng.chisquare(len(data) - len(parents) - 2, DRAWS), len(data))
        sigma[:, child] = np.sqrt(left / chi2)
        noise = rng.normal(size=(DRAWS + 1, len(parents))) @ np.linalg.cholesky(spread).T
        noise[-1] = 0  # the last entry is the estimate
        mixing[:, child, parents] = -slopes - sigma[:, [child]] * noise
    factors = np.linalg.inv(mixing) * sigma[:, None]
    covs = factors @ factors.mT
    return covs[:-1], covs[-1]


def run_case(case: int, repeats: int) -> dict[str, Any]:
    """Return the lowest and mean coverage of the node and of its correction."""
    model, system, sizes, rows = CASES[case]
    rng = np.random.default_rng(case)
    cov = (SYSTEMS | HELD_OUT)[system](sizes, rng)
    system += " (new)" * (system in HELD_OUT)
    edges = np.tril(cov if model == "sparse network" else np.ones_like(cov), -1)
    fit: Callable[..., Any] = fit_lkj if model == "LKJ" else partial(fit_network, edges)
    options = {"measure": MEASURES, **roles(sizes)}
    ends: dict[str, list[Matrix]] = {"node": [], "calibrated": []}
    for _ in range(repeats):
        data = rng.multivariate_normal(np.zeros(len(cov)), cov, rows)
        covs, estimate = fit((data - data.mean(axis=0)) / data.std(axis=0), rng)
        found = [
            gd.pid(covs, **options),
            gd.calibrate_pid(covs, estimate=estimate, random_seed=rng, **options),
        ]
        for name, draws in zip(ends, found, strict=True):
            ends[name].append(np.quantile(draws, [0.05, 0.95], axis=0))
    row: dict[str, Any] = {"model": model, "system": system, "blocks": sizes, "rows": rows}
    for name, intervals in ends.items():
        row |= figures(intervals, true_atoms(cov, sizes), name)
    return row


def main() -> None:
    """Run the study and publish its table."""
    options = arguments()
    cases = [k for k, case in enumerate(CASES) if case[0] != "LKJ" or not options.quick]
    tasks = [(case, 2 if options.quick else REPEATS) for case in cases]
    rows = run_tasks(run_case, tasks, n_jobs=options.n_jobs, progressbar=True)
    publish("pid_nodes", pd.DataFrame(rows), quick=options.quick)


if __name__ == "__main__":
    main()
