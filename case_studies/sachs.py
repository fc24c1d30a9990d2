"""Protein signalling in T cells: fit a network, check it, learn the graph, choose an experiment.

Data: Sachs, Perez, Pe'er, Lauffenburger and Nolan (2005), Science 308, 523-529.
"""

import warnings
from itertools import combinations
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

import pm_gaussdep as gd
from case_studies._common import Report
from case_studies._sachs import CELLS, EDGES, PROTEINS, TARGETS, load

NET = gd.Network(EDGES, nodes=PROTEINS)
#: Each candidate holds one protein at a tenth of its typical intensity, in 800 new cells.
CANDIDATES = {f"{node} down": [({node: -np.log(10)}, 800)] for node in PROTEINS}
CANDIDATES["no intervention"] = [({}, 800)]


def main(quick: bool = False) -> None:
    """Run the study; ``quick`` uses every twentieth cell."""
    report = Report("sachs")
    data = load().iloc[:: 20 if quick else 1].copy()
    data[PROTEINS] -= data[PROTEINS].mean()  # centred columns sample faster
    do = gd.interventions(data, "condition", TARGETS)
    report.say(
        f"""Sachs et al. (2005): {len(data):,} cells, 11 proteins, 9 conditions, as centred natural
        logs. The graph is the one that the paper inferred from these same cells, so it is not
        independent ground truth."""
    )
    check_targets(report, data)
    model, idata = fit(data, do)
    summarise(report, idata)
    check_fit(report, model, idata, data)
    learn(report, data, do, quick)


def check_targets(report: Report, data: pd.DataFrame) -> None:
    """Show what each reagent did to the protein that it is meant to act on, and to the others."""
    means = data.groupby("condition", sort=False).mean()
    shifts = (means - means.loc["cd3cd28"]).drop("cd3cd28")
    treated = data[data["condition"] == "u0126"]
    report.table("shifts", shifts, "Change in mean log intensity from the control, cd3cd28", 1)
    report.say(
        f"""The intervention targets are nominal. Several reagents change a protein's activity and
        not its measured level: the Mek inhibitor U0126 changes log Mek by
        {shifts.loc["u0126", "Mek"]:+.1f} and leaves it correlated with its parent Raf at
        {treated["Mek"].corr(treated["Raf"]):.2f}, where a true intervention would leave 0.
        G06976, meant for PKC, moves
        {(shifts.loc["g0076"].abs() > 1).sum()} of the 11 proteins more than e-fold. So each
        condition gets its own intercepts, and the weights come from variation within conditions."""
    )


def fit(data: pd.DataFrame, do: pd.DataFrame) -> tuple[pm.Model, xr.DataTree]:
    """Sample the weights, a PID and the design scores in one model."""
    with pm.Model(coords=NET.coords | {"condition": list(CELLS)}) as model:
        levels = pm.Normal("levels", 0, 2, dims=("condition", "node"))
        sem = gd.SEM(
            NET,
            intercepts=0.0,
            weights=pm.Normal("w", 0, 1, dims="edge"),
            sigma=pm.HalfNormal("sigma", 1, dims="node"),
        )
        gd.GaussianNetwork("x", sem, do=do, groups="condition", offset=levels, observed=data)
        gd.PID("pid", sem, sources=("Erk", "PKA"), target="Akt")
        done = gd.design_of(data, do, groups="condition")
        gd.DesignScore("score", sem, CANDIDATES, done, intercepts="per_condition")
        return model, pm.sample(2000, chains=4, random_seed=1)


def summarise(report: Report, idata: xr.DataTree) -> None:
    """Report convergence, the weights, the PID and the scores."""
    summary = az.summary(idata, var_names=["levels", "w", "sigma"], round_to="none")
    report.say(
        f"""Sampling: the largest R-hat is {summary["r_hat"].max():.3f}, the least bulk ESS is
        {summary["ess_bulk"].min():.0f}, and there are {int(idata.sample_stats["diverging"].sum())}
        divergences."""
    )
    report.table("weights", summary.filter(like="w[", axis=0), "Edge weights")
    report.figure("network", gd.plot_network(gd.SEM.from_posterior(NET, idata, intercepts=0.0)))
    atoms = az.summary(idata, var_names=["pid"], kind="stats", round_to="none")
    report.table("pid", atoms, "What Erk (source 0) and PKA (source 1) say about Akt, in bits")
    report.figure("pid", gd.plot_pid(idata))
    ranking = gd.rank_designs(idata)
    report.table("designs", ranking, "D score of 800 more cells, if the graph is right", 2)
    report.say(
        f"""To sharpen this graph's parameters, the best next experiment is '{ranking.index[0]}'.
        With an intercept for each condition, holding a protein fixed only removes variation."""
    )


def check_fit(report: Report, model: pm.Model, idata: xr.DataTree, data: pd.DataFrame) -> None:
    """Compare spreads and correlations within conditions with those of predicted data."""
    some = idata.isel(draw=slice(None, None, max(idata.posterior.sizes["draw"] // 50, 1)))
    drawn = pm.sample_posterior_predictive(some, model, random_seed=1, progressbar=False)
    tables = drawn.posterior_predictive["x"].to_numpy().reshape(-1, len(data), len(PROTEINS))
    pairs = np.triu_indices(len(PROTEINS), 1)

    def statistics(values: Any) -> pd.Series:
        by_condition = pd.DataFrame(values, data.index, PROTEINS).groupby(data["condition"])
        correlations = np.corrcoef((values - by_condition.transform("mean")).T)[pairs]
        names = ["-".join(pair) for pair in combinations(PROTEINS, 2)]
        spreads = by_condition.std().stack().drop([(c, n) for c, [n] in TARGETS.items()])
        spreads.index = [f"{node} in {condition}" for condition, node in spreads.index]
        return pd.concat({"correlation": pd.Series(correlations, names), "sd": spreads})

    predicted = pd.concat([statistics(table) for table in tables], axis=1).T
    checks = pd.DataFrame({"observed": statistics(data[PROTEINS].to_numpy())})
    checks["predicted"] = predicted.mean()
    checks["z"] = (checks["observed"] - predicted.mean()) / predicted.std()
    worst = checks.reindex(checks["z"].abs().sort_values(ascending=False).index)
    report.table(
        "misfit",
        worst.groupby(level=0).head(4).sort_index(level=0, sort_remaining=False),
        "The worst predictions",
        2,
    )
    far = (checks["z"].abs() > 4).groupby(level=0).agg(["sum", "size"])
    verdict = (
        """So the model does not fit: the cells show dependence that the graph or the nominal
        interventions rule out, and the noise differs between conditions.
        Read the weights as averages over conditions; their intervals
        are too narrow."""
        if far["sum"].any()
        else "These checks find no misfit."
    )
    report.say(
        f"""Check of fit: {far.loc["correlation", "sum"]} of {far.loc["correlation", "size"]}
        correlations and {far.loc["sd", "sum"]} of {far.loc["sd", "size"]} standard deviations lie
        more than 4 predictive standard deviations from the model's prediction. {verdict}"""
    )
    _, axes = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    _compare(axes[0], checks.loc["correlation"], "correlation within conditions")
    _compare(axes[1], checks.loc["sd"], "sd (log intensity)")
    report.figure("fit", axes[0])


def _compare(ax: Axes, checks: pd.DataFrame, what: str) -> None:
    ax.axline((0.5, 0.5), slope=1, color="0.6", linewidth=1)
    ax.plot(checks["predicted"], checks["observed"], "o", markersize=4)
    for name in checks["z"].abs().nlargest(2).index:
        place = checks.loc[name, ["predicted", "observed"]]
        ax.annotate(name, tuple(place), (4, 2), textcoords="offset points", fontsize=8)
    ax.set(xlabel=f"Predicted {what}", ylabel=f"Observed {what}")
    ax.margins(x=0.2)


def learn(report: Report, data: pd.DataFrame, do: pd.DataFrame, quick: bool) -> None:
    """Learn the graph from the cells, and find the experiment that would settle most of it."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        draws = 25 if quick else 500
        result = gd.sample_structure(data, do, "condition", draws=draws, random_seed=1)
    for warning in seen:
        report.say(f"Warning: {warning.message}")
    learned, published = set(result.to_networkx().edges), set(EDGES)
    distance = len({frozenset(edge) for edge in learned ^ published})
    report.say(
        f"""Learning the graph gives {len(learned)} edges, of which {len(learned & published)} are
        among the paper's 17 and {len(learned & {(b, a) for a, b in published})} are the paper's
        reversed: a structural Hamming distance of {distance}."""
    )
    report.table("edges", result.effects().query("probability > 0.1"), "Learned edges")
    report.figure("learned_network", gd.plot_network(result))
    report.figure("edge_probability", gd.plot_edge_probabilities(result))
    report.table("undecided", result.undecided_edges(), "Edges of undecided direction", 2)
    ranking = result.rank_designs(CANDIDATES, simulations=10 if quick else 200, random_seed=1)
    report.table("next_experiment", ranking, "Expected information about the graph, in bits", 2)
    label = "Expected information about the graph (bits)"
    report.figure("next_experiment", gd.plot_design_ranking(ranking, xlabel=label))
    report.say(
        f"""Recommendation: to learn the graph, run '{ranking.index[0]}' next
        ({ranking["mean"].iloc[0]:.2f} bits expected; next is '{ranking.index[1]}' with
        {ranking["mean"].iloc[1]:.2f}). This assumes a reagent that really holds its target."""
    )


if __name__ == "__main__":
    main()
