"""Simulation-based calibration of each route to a minimum information posterior.

θ is drawn from its prior, and a table from the model at that θ by a very long run of swaps. If a
route is right, the rank of the true value among the posterior's draws is uniform.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.step_methods import CompoundStep
from scipy import stats
from scipy.special import softmax

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep.mininfo.newton import inverse, maximise
from pm_gaussdep.mininfo.normaliser import tabulate
from pm_gaussdep.mininfo.statistics import table_for
from pm_gaussdep.mininfo.swaps import SwapChain

ROWS, DRAWS, BINS = 60, 49, 10
TUNE, THIN = 100, 3
REPEATS_PER_TASK = 25
ROUTES = {
    "exchange": ("`ExchangeStep`", 100),
    "hierarchical": ("`ExchangeStep` with NUTS on the prior's scale", 50),
    "table": ("Tabulated normaliser", 75),
    "pseudo": ("`PseudoMinInfo` (an approximation)", 400),
}


def build_statistics() -> gd.Statistics:
    """Return four terms on a measurement, a count, a category and a direction."""
    rng = np.random.default_rng(0)
    margins = {
        "x": rng.normal(size=ROWS),
        "count": rng.poisson(2, ROWS) - 2.0,
        "kind": rng.choice(["a", "b"], ROWS),
        "angle": rng.uniform(0, 2 * np.pi, ROWS),
    }
    terms = [("x", "count"), ("x", "kind"), ("x", "count", "kind")]
    return gd.Statistics(margins, [*terms, {"wave": lambda x, angle: np.cos(angle - x)}])


def run_chain(step: Any, point: dict[str, Any], rng: np.random.Generator) -> Iterator[Any]:
    """Yield thinned draws. Unlike pm.sample, this compiles nothing for each repeat."""
    step.setup_chain(rng, TUNE, DRAWS * THIN)
    for number in range(TUNE + DRAWS * THIN):
        if number == TUNE:
            step.stop_tuning()
        point = step.step(point)[0]
        if number >= TUNE and (number - TUNE) % THIN == THIN - 1:
            yield point


def draw_from_table(table: Any, rng: np.random.Generator) -> Any:
    """Return draws from the posterior that the tabulated normaliser implies, by resampling."""
    tabulation = tabulate(table, rng)

    def expand(theta: Any) -> Any:
        value, gradient, information = tabulation.psi.expand(theta)
        return value - theta @ theta / 2, gradient - theta, information + np.eye(len(theta))

    mode, (_, _, curvature), _ = maximise(expand, tabulation.centre)
    proposal = stats.multivariate_t(mode, inverse(curvature), df=8)
    thetas = proposal.rvs(1500, random_state=rng)
    logp = [-tabulation.psi.reweight(theta).value - theta @ theta / 2 for theta in thetas]
    return rng.choice(thetas, DRAWS, p=softmax(logp - proposal.logpdf(thetas)))


def draw_from_pseudo(statistics: gd.Statistics, values: Any, rng: np.random.Generator) -> Any:
    """Return draws from the posterior of PseudoMinInfo, which is normal under a normal prior."""
    fit = gd.fit_mininfo(statistics, values, "ple", progressbar=False)
    precision = np.linalg.inv(fit.cov)
    cov = np.linalg.inv(precision + np.eye(len(precision)))
    return rng.multivariate_normal(cov @ precision @ fit.theta, cov, DRAWS)


def replicate(route: str, count: int, seed: np.random.SeedSequence) -> list[tuple[Any, bool]]:
    """Return the ranks of the truth, and whether the route complained, for some repeats."""
    rng, statistics = np.random.default_rng(seed), build_statistics()
    table = table_for(statistics)
    hierarchical = route == "hierarchical"
    with pm.Model(coords=statistics.coords) as model:
        scale = pm.LogNormal("scale", -0.5, 0.4) if hierarchical else 1.0
        theta = pm.Normal("theta", 0, scale, dims="term")
        gd.MinInfo("table", theta, statistics, observed=pm.Data("data", statistics.encode()))
        steps = [gd.ExchangeStep()] if route in ("exchange", "hierarchical") else []
        step = CompoundStep(steps + ([pm.NUTS([scale])] if hierarchical else []))
    start, untouched = model.initial_point(), step.sampling_state

    results = []
    for _ in range(count):
        log_scale = rng.normal(-0.5, 0.4) if hierarchical else 0.0
        truth = np.exp(log_scale) * rng.standard_normal(table.n_terms)
        chain = SwapChain(table, rng, table.shuffled(rng))
        chain.run(truth, 5000)
        values = table.arrange(chain.rows)
        extra = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            # PyMC's NUTS says this when a trial step size sends a trajectory to infinity.
            warnings.filterwarnings("ignore", "overflow", RuntimeWarning, "pymc.step_methods.hmc")
            if route == "table":
                draws = draw_from_table(table.with_values(values), rng)
            elif route == "pseudo":
                try:
                    draws = draw_from_pseudo(statistics, values, rng)
                except gd.NotIdentifiedError:
                    continue
            else:
                model.set_data("data", values)
                step.sampling_state = untouched
                points = list(run_chain(step, start, rng))
                draws = np.array([point["theta"] for point in points])
                if hierarchical:
                    extra = [sum(point["scale_log__"] < log_scale for point in points)]
        # Distance from the centre shows a wrong spread or correlation, which single ranks may miss.
        together = np.vstack([truth, draws])
        centred = together - together.mean(axis=0)
        distance = np.einsum("ij,ji->i", centred, np.linalg.pinv(centred))
        ranks = [*(draws < truth).sum(axis=0), (distance[1:] < distance[0]).sum(), *extra]
        results.append((ranks, bool(caught)))
    return results


def main(quick: bool = False, n_jobs: int | None = None) -> None:
    """Calibrate each route and publish the table."""
    rows = []
    for number, (route, (title, repeats)) in enumerate(ROUTES.items()):
        each, count = (2, 1) if quick else (REPEATS_PER_TASK, repeats // REPEATS_PER_TASK)
        tasks = [(route, each, seed) for seed in spawn_seeds(number, count)]
        parts = run_tasks(replicate, tasks, n_jobs=n_jobs, progressbar=True, description=route)
        ranks = np.array([own for part in parts for own, _ in part])
        bins = ranks // ((DRAWS + 1) // BINS)
        p_values = [stats.chisquare(np.bincount(own, minlength=BINS)).pvalue for own in bins.T]
        adjusted = min(min(p_values) * len(p_values), 1.0)
        covered = np.mean((bins[:, :4] > 0) & (bins[:, :4] < BINS - 1))
        rows.append(
            {
                "Route": title,
                "Repeats": len(ranks),
                "Warnings": sum(warned for part in parts for _, warned in part),
                "80% intervals cover": f"{covered:.3f}",
                "p of uniform ranks": f"{adjusted:.2g}",
            }
        )
        print(rows[-1], flush=True)
    publish("mininfo-calibration", pd.DataFrame(rows), quick=quick)


if __name__ == "__main__":
    main(**vars(arguments()))
