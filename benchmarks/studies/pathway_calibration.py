"""Simulation-based calibration with a loop, inputs, a hidden cause and measurement noise."""

import warnings

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from pm_gaussdep._shared.types import Floats

FORWARD = [("EGFR", "MEK"), ("MEK", "ERK"), ("ERK", "S6"), ("EGF", "EGFR"), ("MEKi", "ERK")]
REST = [("ERK", "EGFR"), ("load", "EGFR"), ("load", "MEK"), ("load", "S6")]
NET = gd.Network(FORWARD + REST, feedback=True, inputs=["EGF", "MEKi"], hidden="load")
PLAIN = gd.Network(FORWARD, inputs=["EGF", "MEKi"])
DESIGN = [({}, 25), ({"EGF": 2.0}, 25), ({"MEKi": 2.0}, 25), ({"MEK": 2.0, "EGF": 2.0}, 25)]
#: The prior of the logs of the sigmas, and of the measurement sigma that all nodes share.
SIGMA, NOISE = (-0.5, 0.3), (-1.0, 0.3)
#: Ranks are among this many draws, thinned from five times as many.
DRAWS = 99


def draw_truth(rng: np.random.Generator) -> gd.SEM:
    """Draw from the prior, truncated to the weights that give the loop an equilibrium."""
    weights = rng.normal(size=len(NET.edges))
    while weights[[0, 1, 5]].prod() >= 1:
        weights = rng.normal(size=len(NET.edges))
    sigma, noise = rng.lognormal(*SIGMA, 4), rng.lognormal(*NOISE)
    return gd.SEM(NET, rng.normal(size=4), weights, sigma, noise)


def quantities(sem: gd.SEM) -> dict[str, Floats]:
    """Return what is ranked. A hidden cause's weights appear as products, which have a sign."""
    w = sem.weights
    found = {"Weights between nodes": w[..., :3], "Weights of inputs": w[..., 3:5]}
    found |= {"Intercepts": sem.intercepts, "Sigmas": sem.sigma}
    if sem.net is NET:
        found["Feedback weight"] = w[..., 5:6]
        found["Products of hidden weights"] = w[..., [6, 6, 7]] * w[..., [7, 8, 8]]
        found["Measurement sigma"] = sem.measurement_sigma[..., :1]
    return found


def ranks(truth: gd.SEM, net: gd.Network, idata: xr.DataTree) -> dict[str, Floats]:
    """Return how many of the draws lie below each true value."""
    true, drawn = quantities(truth), quantities(gd.SEM.from_posterior(net, idata))
    return {name: (own[0, ::5] < true[name]).sum(axis=0) for name, own in drawn.items()}


def summarise(found: Floats) -> list[float]:
    """Return the coverage of central 90% intervals, and a p-value for uniform ranks in ten bins."""
    bins = [np.bincount(column // 10, minlength=10) for column in found.T]
    least = min(stats.chisquare(counts).pvalue for counts in bins)
    return [((found >= 5) & (found < 95)).mean(), min(1.0, len(bins) * least)]


def main(quick: bool) -> None:
    """Fit both models to each data set."""
    rng = np.random.default_rng(2026)
    values, mask = NET.align(*draw_truth(rng).simulate(DESIGN, rng))
    with pm.Model(coords=NET.coords) as model:
        m, w = pm.Normal("m", dims="node"), pm.Normal("w", dims="edge")
        sem = gd.SEM(
            NET, m, w, pm.LogNormal("sigma", *SIGMA, dims="node"), pm.LogNormal("tau", *NOISE)
        )
        gd.GaussianNetwork("x", sem, mask, observed=pm.Data("values", values))
    compiled, full, plain = nutpie.compile_pymc_model(model, freeze_model=False), [], []
    for seed in range(10 if quick else 200):
        truth = draw_truth(rng)
        data, do = truth.simulate(DESIGN, rng)
        fitted = compiled.with_data(values=NET.align(data, do)[0])
        idata = nutpie.sample(
            fitted, draws=5 * DRAWS, tune=300, chains=1, seed=seed, progress_bar=False
        )
        full.append(ranks(truth, NET, idata))
        with warnings.catch_warnings(action="ignore", category=gd.DataWarning):
            exact = gd.network_posterior(
                PLAIN, data, do, draws=5 * DRAWS, chains=1, random_seed=seed
            )
        plain.append(ranks(truth, PLAIN, exact))
    table = []
    for name in full[0]:
        both = [np.array([one[name] for one in fits]) for fits in (full, plain) if name in fits[0]]
        table.append([name, *(x for found in both for x in summarise(found)), "", ""][:5])
    columns = ["Parameters", "Coverage", "p-value", "Plain model: coverage", "Plain model: p-value"]
    publish("pathway calibration", pd.DataFrame(table, columns=columns), quick=quick)


if __name__ == "__main__":
    main(arguments().quick)
