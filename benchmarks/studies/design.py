"""Whether chosen experiments pay, predicted errors hold, and budgets are split well."""

import warnings
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import ROOT, arguments, publish
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.design import allocation
from tests.network.simulators import random_pathway, random_sem

START, REPLICATES = 20, 10
#: Name: the most targets in one experiment, and the levels to which they may be set.
POOLS = {
    "single knock-outs": (1, [0.0]),
    "single and double knock-outs": (2, [0.0]),
    "single and double knock-outs and knock-downs": (2, [0.0, 1.5]),
}


def closed_loop(seed: int, pool: str, strategy: str, steps: int) -> list[float]:
    """Fit, choose, simulate and refit; return the weights' squared error after each experiment."""
    truth, rng = random_sem(10, 15, seed), np.random.default_rng([seed, 1])
    net, (targets, levels) = truth.net, POOLS[pool]
    candidates = gd.candidate_designs(
        net, REPLICATES, levels=levels, max_targets=targets, observation=False
    )
    done, errors = [({}, START)], []
    data, do = net.align(*truth.simulate(done, rng))
    for _ in range(steps + 1):
        idata = gd.network_posterior(net, data, do, draws=200, chains=1, random_seed=rng)
        sem = gd.SEM.from_posterior(net, idata)
        errors.append(np.mean((sem.weights.mean(axis=(0, 1)) - truth.weights) ** 2))
        if strategy == "chosen":
            options: dict[str, Any] = {"parameters": "weights", "draws": 50, "progressbar": False}
            name = gd.rank_designs(sem, candidates, done, "A", **options).index[0]
        else:
            name = rng.choice(list(candidates))
        done += candidates[name]
        new, set_cells = net.align(*truth.simulate(candidates[name], rng))
        data, do = np.vstack([data, new]), np.vstack([do, set_cells])
    return errors


def study_closed_loop(networks: int, steps: int, n_jobs: int | None, quick: bool) -> None:
    """Find how many chosen experiments match the error of a number of random ones."""
    rows, curves = [], {}
    for pool in POOLS:
        errors = {}
        for strategy in ("chosen", "random"):
            tasks = [(seed, pool, strategy, steps) for seed in range(networks)]
            errors[strategy] = np.array(
                run_tasks(closed_loop, tasks, n_jobs=n_jobs, progressbar=True)
            )
            long = pd.DataFrame(np.sqrt(errors[strategy])).melt(
                var_name="experiments", value_name="error"
            )
            curves[strategy] = long.assign(strategy=strategy)  # the figure shows the last pool
        resamples = np.random.default_rng(1).integers(networks, size=(1000, networks))
        for count in (steps // 4, steps // 2, steps):
            ratios = [_needed(errors, some, count) / count for some in (slice(None), *resamples)]
            low, high = np.quantile(ratios[1:], [0.05, 0.95])
            error = np.sqrt(errors["random"][:, count].mean())
            rows.append(
                [pool, count, error, ratios[0] * count, ratios[0], f"{low:.2f} to {high:.2f}"]
            )
    columns = [
        "Candidates",
        "Random experiments",
        "RMS error",
        "Chosen needed",
        "Ratio",
        "90% interval",
    ]
    publish("design closed loop", pd.DataFrame(rows, columns=columns), quick=quick)
    if not quick:
        ax = gd.plot_learning_curves(pd.concat(curves.values()), ylabel="RMS error of the weights")
        ax.set_title(pool.capitalize())
        ax.figure.savefig(ROOT / "docs/figures/design_learning.png", dpi=100)


def _needed(errors: dict[str, Any], networks: Any, count: int) -> float:
    """Interpolate the number of chosen experiments at which the mean error reaches random's."""
    chosen = np.minimum.accumulate(errors["chosen"][networks].mean(axis=0))
    goal = errors["random"][networks, count].mean()
    return float(np.interp(-np.log(goal), -np.log(chosen), np.arange(len(chosen))))


def error_ratios(seed: int, replicates: int, repeats: int) -> Any:
    """Return the sd of simulated estimates over the predicted standard error, by parameter."""
    truth = random_sem(10, 15, seed)
    design = [({}, 2 * replicates), *(({node: 0.0}, replicates) for node in truth.nodes[:4])]
    tables = (truth.simulate(design, [seed, r]) for r in range(repeats))
    # About one clean table in 300 has a row that looks wild, and it belongs in the spread.
    with warnings.catch_warnings(action="ignore", category=gd.DataWarning):
        fits = [gd.fit_network(truth.net, *table) for table in tables]
    return np.std([[*fit.weights, *fit.sigma] for fit in fits], axis=0) / truth.standard_errors(
        design
    )


def study_errors(networks: int, repeats: int, n_jobs: int | None, quick: bool) -> None:
    """Compare predicted standard errors with the spread of simulated estimates."""
    rows = []
    for replicates in (5, 20, 100):
        tasks = [(seed, replicates, repeats) for seed in range(networks)]
        ratios = np.array(run_tasks(error_ratios, tasks, n_jobs=n_jobs, progressbar=True))
        rows.append(
            [
                6 * replicates,
                ratios[:, :15].mean(),
                ratios[:, 15:].mean(),
                ratios.min(),
                ratios.max(),
            ]
        )
    columns = ["Rows", "Weights, mean", "Sigmas, mean", "Least", "Greatest"]
    publish("design errors", pd.DataFrame(rows, columns=columns), quick=quick)


def pathway_ratios(seed: int, replicates: int, repeats: int) -> Any:
    """Return `error_ratios` for a network with loops, doses, a hidden cause and noisy readings."""
    truth = random_pathway(6, seed)
    design = [entry for [entry] in gd.candidate_designs(truth.net, replicates).values()]
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):
        fits = [
            gd.fit_network(truth.net, *truth.simulate(design, [seed, r]), measurement_sigma=0.3)
            for r in range(repeats)
        ]
    estimates = np.array([[*fit.weights, *fit.sigma] for fit in fits])
    hidden = np.flatnonzero([parent in truth.net.hidden for parent, _ in truth.net.edges])
    estimates[:, hidden] *= np.sign(estimates[:, hidden].sum(axis=1, keepdims=True))
    return estimates.std(axis=0) / truth.standard_errors(design)


def study_pathway_errors(networks: int, repeats: int, n_jobs: int | None, quick: bool) -> None:
    """Do as `study_errors` does, with all four features."""
    rows = []
    for replicates in (10, 100):
        tasks = [(seed, replicates, repeats) for seed in range(networks)]
        ratios = pd.concat(run_tasks(pathway_ratios, tasks, n_jobs=n_jobs, progressbar=True))
        hidden, sigma = (ratios.index.str.startswith(start) for start in ("h ", "sigma"))
        means = (ratios[part].mean() for part in (~hidden & ~sigma, hidden, sigma))
        rows.append([9 * replicates, *means, ratios.min(), ratios.max()])
    columns = ["Rows", "Weights, mean", "Hidden weights, mean", "Sigmas, mean", "Least", "Greatest"]
    publish("design pathway errors", pd.DataFrame(rows, columns=columns), quick=quick)


def allocate(seed: int) -> list[float]:
    """Return the search's score over the exhaustive optimum, and its efficiency."""
    sem, rng = random_sem(6, 8, seed), np.random.default_rng(seed)
    problem = (
        sem,
        gd.candidate_designs(sem.net),
        24,
        rng.choice([1, 1.5, 2, 3, 4], 7),
        [({}, 5)],
        "DAE"[seed % 3],
    )
    with patch.object(allocation, "EXHAUSTIVE", 0):
        found = gd.optimize_design(*problem, progressbar=False)
    with patch.object(allocation, "EXHAUSTIVE", 10**7):
        best = gd.optimize_design(*problem, progressbar=False)
    return [found.score / best.score, found.efficiency]


def study_allocation(problems: int, n_jobs: int | None, quick: bool) -> None:
    """Check the search against scoring every allocation."""
    tasks = [(seed,) for seed in range(problems)]
    results = np.array(run_tasks(allocate, tasks, n_jobs=n_jobs, progressbar=True))
    rows = []
    for offset, name in enumerate("DAE"):
        share, efficiency = results[offset::3].T
        rows.append(
            [name, f"{(share > 1 - 1e-9).sum()} of {len(share)}", share.min(), efficiency.mean()]
        )
    columns = ["Criterion", "Optimum found", "Worst share of optimum", "Mean efficiency"]
    publish("design allocation", pd.DataFrame(rows, columns=columns), quick=quick)


if __name__ == "__main__":
    options = arguments()
    shared = (options.n_jobs, options.quick)
    study_closed_loop(*((2, 4) if options.quick else (50, 20)), *shared)
    study_errors(*((1, 10) if options.quick else (5, 400)), *shared)
    study_pathway_errors(*((1, 5) if options.quick else (3, 150)), *shared)
    study_allocation(3 if options.quick else 90, *shared)
