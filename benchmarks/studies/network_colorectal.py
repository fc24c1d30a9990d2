"""A signalling pathway with its loop, on the colorectal cancer data of Bosdriesz et al. (2018)."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from scipy.stats import multivariate_normal

import pm_gaussdep as gd
from benchmarks._common import ROOT, arguments, publish, shared_data
from pm_gaussdep._shared.types import Floats

SIGNALS = [
    *[("EGFR", "MEK"), ("MEK", "ERK"), ("ERK", "EGFR"), ("ERK", "P90RSK")],
    *[("EGFR", "AKT"), ("AKT", "MTOR")],
]
#: HGF and NRG1 act through receptors that were not measured, and BRAF and active PI3K were not
#: measured either. The MEK inhibitor blocks what MEK does, and changes its reading too.
REAGENTS = [
    *[("EGF", "EGFR"), ("HGF", "MEK"), ("HGF", "AKT"), ("NRG1", "MEK"), ("NRG1", "AKT")],
    *[("BRAFi", "MEK"), ("MEKi", "MEK"), ("MEKi", "ERK"), ("ERKi", "ERK")],
    *[("PI3Ki", "AKT"), ("AKTi", "AKT")],
]
NODES = ["EGFR", "MEK", "ERK", "P90RSK", "AKT", "MTOR"]
NET = gd.Network(
    [*SIGNALS, *REAGENTS, *(("well", node) for node in NODES)],
    feedback=True,
    inputs=list(dict(REAGENTS)),
    hidden="well",
)


def load() -> pd.DataFrame:
    """Return log2 intensities less each plate's mean, with a column of 0 and 1 for each reagent."""
    if (path := shared_data("cnr_colorectal/luminex.csv")) is None:
        raise SystemExit("cnr_colorectal/luminex.csv is not in GAUSSDEP_DATASETS.")
    wells = pd.read_csv(path)
    wells[NODES] = np.log2(wells[NODES])
    wells[NODES] -= wells.groupby(["line", "genotype", "plate"])[NODES].transform("mean")
    for name in NET.inputs:
        wells[name] = 1.0 * ((wells["inhibitor"] == name) | (wells["ligand"] == name))
    return wells


def sample(wells: pd.DataFrame, draws: int) -> tuple[gd.SEM, float]:
    """Return posterior draws, and the largest R-hat of the weights."""
    with pm.Model(coords=NET.coords):
        known = pm.Normal("known", 0, 2, shape=len(SIGNALS) + len(REAGENTS))
        shared = pm.HalfNormal("shared", 1, dims="node")  # a fuller well reads higher
        weights = pm.Deterministic("w", pm.math.concatenate([known, shared]), dims="edge")
        intercepts = pm.Normal("m", 0, 2, dims="node")
        sem = gd.SEM(NET, intercepts, weights, pm.HalfNormal("sigma", 1, dims="node"))
        gd.GaussianNetwork("x", sem, observed=wells)
        idata = pm.sample(draws, chains=4, random_seed=1, progressbar=False)
    return gd.SEM.from_posterior(NET, idata), float(az.rhat(idata, var_names="w")["w"].max())


def interval(draws: ArrayLike) -> str:
    """Return the mean of some draws, with their 90% interval."""
    low, high = np.quantile(draws, [0.05, 0.95])
    return f"{np.mean(draws):+.2f} [{low:+.2f}, {high:+.2f}]"


def change(wells: pd.DataFrame, node: str) -> float:
    """Return a node's mean under the MEK inhibitor, less its mean under none."""
    means = wells.groupby("inhibitor")[node].mean()
    return float(means["MEKi"] - means["none"])


def as_a_knock_down(wells: pd.DataFrame) -> Floats:
    """Return draws of the change in ERK if the inhibitor were to set MEK to the level read."""
    edges = [edge for edge in SIGNALS + REAGENTS if edge[0] != "MEKi" and edge != ("ERK", "EGFR")]
    net = gd.Network(edges, inputs=[name for name in NET.inputs if name != "MEKi"])
    do = gd.interventions(wells[[*NODES, "inhibitor"]], "inhibitor", {"MEKi": "MEK"})
    draws = gd.SEM.from_posterior(net, gd.network_posterior(net, wells, do, random_seed=1))
    return draws.total_effects().sel(node="MEK", node_aux="ERK").to_numpy() * change(wells, "MEK")


def study_one_background(wells: pd.DataFrame, quick: bool) -> None:
    """Fit the unmodified WiDr cells, with and without the wells that pair MEKi with a ligand."""
    paired, count = (wells["MEKi"] > 0) & (wells["ligand"] != "none"), 50 if quick else 1000
    rows = [
        [
            "No loop, and the inhibitor as `do`",
            change(wells, "ERK"),
            interval(as_a_knock_down(wells)),
            "",
        ]
    ]
    for name, fitted, tested in [
        (
            "The pathway, not shown MEKi with any ligand",
            wells[~paired],
            wells.query("ligand != 'none'"),
        ),
        ("The pathway", wells, wells),
    ]:
        draws, r_hat = sample(fitted, count)
        effect = draws.total_effects().sel(node="MEKi", node_aux="ERK")
        rows.append([name, change(tested, "ERK"), interval(effect), f"{r_hat:.3f}"])
    columns = ["Model", "Change in ERK seen", "Predicted, with 90% interval", "Largest R-hat"]
    publish("colorectal effect", pd.DataFrame(rows, columns=columns), quick=quick)

    findings = gd.check_network(draws, wells)
    print(*findings["remedy"], sep="\n")
    shown = findings[["kind", "node", "other", "size"]].assign(
        p=findings["p_value"].map("{:.1g}".format)
    )
    publish("colorectal check", shown.fillna("").rename(columns=str.capitalize), quick=quick)
    if not quick:
        ax = gd.plot_network(draws, ci_prob=0.9)
        ax.figure.savefig(ROOT / "docs/figures/network_colorectal.png", dpi=90)


def deviance(fit: gd.NetworkFit, wells: pd.DataFrame) -> str:
    """Compare a fit with the regression of every node on every reagent, with any covariance."""
    causes, size = np.column_stack([np.ones(len(wells)), wells[list(NET.inputs)]]), len(NODES)
    residuals = wells[NODES].to_numpy() - causes @ np.linalg.lstsq(causes, wells[NODES])[0]
    best = multivariate_normal(cov=np.cov(residuals.T, ddof=0)).logpdf(residuals).sum()
    freedom = size * len(NET.inputs) + size * (size - 1) // 2 - len(NET.edges)
    return f"{2 * (best - fit.loglik):.0f} on {freedom}"


def study_every_background(wells: pd.DataFrame, quick: bool) -> None:
    """Fit the same graph to each cell line and genotype, by maximum likelihood."""
    rows = []
    for (line, genotype), own in wells.groupby(["line", "genotype"]):
        with warnings.catch_warnings(record=True, action="always") as seen:
            fit = gd.fit_network(NET, own)
        doubted = any(warning.category is gd.ReliabilityWarning for warning in seen)
        effect = fit.sem.total_effects().loc["MEKi", "ERK"]
        numbers = f"{change(own, 'ERK'):+.2f}", f"{effect:+.2f}"
        rows.append([line, genotype, *numbers, deviance(fit, own), "yes" if doubted else "no"])
    columns = [
        "Line",
        "Genotype",
        "Change in ERK seen",
        "Fitted",
        "Deviance",
        "Warns of its maximum",
    ]
    publish("colorectal backgrounds", pd.DataFrame(rows, columns=columns), quick=quick)


if __name__ == "__main__":
    options, table = arguments(), load()
    study_one_background(table.query("line == 'WiDr' and genotype == 'wt'"), options.quick)
    study_every_background(table, options.quick)
