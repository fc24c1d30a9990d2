"""Protein signalling in T cells: fit a network, check it, learn the graph, choose an experiment.

Data: Sachs, Perez, Pe'er, Lauffenburger and Nolan (2005), Science 308, 523-529.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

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
    with reporting_warnings(report):
        idata = fit(data, do)
    summarise(report, idata)
    check_fit(report, idata, data, do)
    learn(report, data, do, quick)


@contextmanager
def reporting_warnings(report: Report) -> Iterator[None]:
    """Put the library's warnings into the report, since they are among the study's findings."""
    with warnings.catch_warnings(record=True, action="always", category=gd.GaussdepWarning) as seen:
        yield
    for warning in seen:
        report.say(f"Warning: {warning.message}")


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


def fit(data: pd.DataFrame, do: pd.DataFrame) -> xr.DataTree:
    """Sample the weights, a PID and the design scores in one model."""
    with pm.Model(coords=NET.coords | {"condition": list(CELLS)}):
        levels = pm.Normal("levels", 0, 2, dims=("condition", "node"))
        sem = gd.SEM(
            NET,
            intercepts=0.0,
            weights=pm.Normal("w", 0, 1, dims="edge"),
            sigma=pm.HalfNormal("sigma", 1, dims="node"),
        )
        # The floor of the intensities counts as a reading here. benchmarks/studies/network_real.py
        # takes it as a detection limit, which costs time for each cell that is on it.
        gd.GaussianNetwork("x", sem, do, "condition", levels, readings=gd.Readings(), observed=data)
        gd.PID("pid", sem, sources=("Erk", "PKA"), target="Akt")
        done = gd.design_of(data, do, groups="condition")
        gd.DesignScore("score", sem, CANDIDATES, done, intercepts="per_condition")
        return pm.sample(2000, chains=4, random_seed=1, progressbar=False)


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
    report.figure("pid", gd.plot_pid(idata, sources=("Erk", "PKA"), target="Akt"))
    ranking = gd.rank_designs(idata)
    report.table("designs", ranking, "D score of 800 more cells, if the graph is right", 2)
    report.say(
        f"""To sharpen this graph's parameters, the best next experiment is '{ranking.index[0]}'.
        With an intercept for each condition, holding a protein fixed only removes variation."""
    )


def check_fit(report: Report, idata: xr.DataTree, data: pd.DataFrame, do: pd.DataFrame) -> None:
    """Report what the cells show that the paper's graph leaves out."""
    draws = gd.SEM.from_posterior(NET, idata, intercepts=0.0)
    findings = gd.check_network(draws, data, do, groups="condition", readings=gd.Readings())
    report_findings(report, "misfit", "The paper's graph", findings)
    if len(findings):
        report.say("Read the weights as averages over conditions; their intervals are too narrow.")


def report_findings(report: Report, name: str, subject: str, findings: pd.DataFrame) -> None:
    """Count a check's findings, spell out the worst of each kind, and draw them all."""
    counts = ", ".join(f"{kind} ({n})" for kind, n in findings["kind"].value_counts().items())
    report.say(f"{subject} has {len(findings)} findings{': ' * bool(counts)}{counts}.")
    for remedy in findings.drop_duplicates("kind")["remedy"]:
        report.say(remedy)
    findings.to_csv(report.folder / f"{name}.csv", index=False)
    report.figure(name, gd.plot_findings(findings))


def learn(report: Report, data: pd.DataFrame, do: pd.DataFrame, quick: bool) -> None:
    """Learn the graph from the cells, and find the experiment that would settle most of it."""
    with reporting_warnings(report):
        draws, tune = (25, 20) if quick else (500, None)
        design = {"groups": "condition", "shifts": do, "readings": gd.Readings()}
        result = gd.sample_structure(data, **design, random_seed=1, draws=draws, tune=tune)
    joined = result.adjacency_probability.stack().loc[lambda chances: chances > 0.5].index
    pairs, published = set(map(frozenset, joined)), set(map(frozenset, EDGES))
    lacking = [f"{a}-{b}" for a, b in EDGES if frozenset((a, b)) not in pairs]
    report.say(
        f"""What the data decide: {len(pairs)} pairs are probably joined, of which
        {len(pairs & published)} are among the paper's 17. The paper's other edges are not needed to
        explain how the cells of one condition vary: {", ".join(lacking) or "there are none"}."""
    )
    report.say(
        f"""What they do not decide: {(result.edge_probability > 0.9).sum().sum()} edges have a
        probability above 0.9, and {len(result.undecided_edges())} of the pairs may be an edge
        either way or a hidden cause. The drugs enter as shifts, since they do not cut their targets
        from their parents. Each moves many proteins, so its mean says little about any edge."""
    )
    report.figure("learned_network", gd.plot_network(result))
    report.figure("adjacency", gd.plot_edge_probabilities(result, kind="adjacency"))
    report_findings(report, "learned_misfit", "The learned graph", result.check())
    errors = result.cross_validate(random_seed=1)
    report.table("cross_validation", errors, "Predicting each left-out condition's mean", 2)
    report.say(
        f"""Left-out means are predicted with an error of {errors.loc["all", "rmse"]:.2f}, where
        assuming no change gives {errors.loc["all", "no_change"]:.2f}. With the findings above, read
        the edges as pairs that vary together, and not as proof of a direction."""
    )
    report.table("undecided", result.undecided_edges(), "What the data leave open", 2)
    ranking = result.rank_designs(CANDIDATES, simulations=10 if quick else 200, random_seed=1)
    report.table("next_experiment", ranking, "Expected information about the graph, in bits", 2)
    report.figure("next_experiment", gd.plot_design_ranking(ranking))
    report.say(
        f"""Recommendation: to learn the graph, run '{ranking.index[0]}' next
        ({ranking["mean"].iloc[0]:.2f} bits expected; next is '{ranking.index[1]}' with
        {ranking["mean"].iloc[1]:.2f}). This assumes a reagent that really holds its target."""
    )


if __name__ == "__main__":
    main()
