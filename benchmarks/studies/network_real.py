"""Networks on real data: a pathway in six backgrounds, raw counts, and a detection limit."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

import pm_gaussdep as gd
from benchmarks._common import ROOT, arguments, publish, shared_data
from case_studies import _sachs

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
PATHWAY = gd.Network(
    [*SIGNALS, *REAGENTS, *(("well", node) for node in NODES)],
    feedback=True,
    inputs=list(dict(REAGENTS)),
    hidden="well",
)


def read(name: str) -> pd.DataFrame:
    """Return a table of ``GAUSSDEP_DATASETS``."""
    if (path := shared_data(name)) is None:
        raise SystemExit(f"{name} is not in GAUSSDEP_DATASETS.")
    return pd.read_csv(path)


def interval(draws: ArrayLike) -> str:
    """Return the mean of some draws, with their 90% interval."""
    low, high = np.nanquantile(draws, [0.05, 0.95])
    return f"{np.nanmean(draws):+.2f} [{low:+.2f}, {high:+.2f}]"


def sample(draws: int) -> tuple[object, str]:
    """Sample the open model; also return the largest R-hat of its weights."""
    idata = pm.sample(draws, chains=4, cores=1, random_seed=1, progressbar=False)
    return idata, f"{az.rhat(idata, var_names='w')['w'].max():.3f}"


def colorectal(quick: bool) -> None:
    """Fit one model to two cell lines with three genotypes each."""
    wells = read("cnr_colorectal/luminex.csv")
    wells["background"] = wells["line"] + " " + wells["genotype"]
    wells[NODES] = np.log2(wells[NODES])
    wells[NODES] -= wells.groupby(["background", "plate"])[NODES].transform("mean")
    for name in PATHWAY.inputs:
        wells[name] = 1.0 * ((wells["inhibitor"] == name) | (wells["ligand"] == name))
    with pm.Model():
        vary = ["intercepts", "weights", "sigma"]
        sem = gd.SEM.prior(PATHWAY, wells, groups="background", vary=vary)
        gd.GaussianNetwork("x", sem, groups="background", observed=wells)
        idata, r_hat = sample(50 if quick else 1000)
    draws, rows = gd.SEM.from_posterior(PATHWAY, idata), []
    effects = draws.total_effects()
    pairs = [("EGF", "EGFR"), ("HGF", "AKT"), ("BRAFi", "MEK"), ("MEKi", "ERK")]
    for name, own in wells.groupby("background"):
        seen = own.groupby("inhibitor")["ERK"].mean()
        found = (effects.sel(group=name, node=cause, node_aux=node) for cause, node in pairs)
        rows.append([name, *map(interval, found), f"{seen['MEKi'] - seen['none']:+.2f}"])
    columns = ["Background", *(f"{cause} on {node}" for cause, node in pairs), "The last, as seen"]
    publish("colorectal backgrounds", pd.DataFrame(rows, columns=columns), quick=quick)
    findings = gd.check_network(draws, wells, groups="background")
    counts = ", ".join(f"{kind} ({n})" for kind, n in findings["kind"].value_counts().items())
    quality = {"Largest R-hat": [r_hat], "Divergences": int(idata.sample_stats["diverging"].sum())}
    publish("colorectal check", pd.DataFrame(quality | {"Findings": counts}), quick=quick)
    if not quick:
        figure = gd.plot_groups(draws, ci_prob=0.9, top=8).figure
        figure.savefig(ROOT / "docs/figures/network_colorectal.png", dpi=90)


def interferon(quick: bool) -> None:
    """Estimate STAT1's effect on PSMB9, from control cells and from its knock-out."""
    cells, genes = read("papalexi_eccite/counts.csv"), ["STAT1", "PSMB9"]
    cells = cells[cells["gene"].isin(["non-targeting", "STAT1"])]
    cells = cells.assign(
        depth=cells["total"] - cells[genes].sum(axis=1), ko=cells["gene"] == "STAT1"
    )
    controls, readings = cells[~cells["ko"]], gd.Readings(counts=True, depth="depth")
    logs = np.log1p(controls[genes].div(controls["depth"], axis=0) * controls["depth"].median())
    plain = gd.Network([genes])
    linked = gd.Network([genes, ("ko", "STAT1")], inputs="ko", links=[genes])
    rows = []
    for name, net, data, own in [
        ("Controls, log1p of normalised counts", plain, logs, gd.Readings()),
        ("Controls, counts", plain, controls, readings),
        ("With the knock-out as an input, and a link", linked, cells, readings),
    ]:
        weight, _, low, high = gd.fit_network(net, data, readings=own).to_dataframe(0.9).iloc[2]
        with pm.Model():
            sem = gd.SEM.prior(net, data, readings=own)
            gd.GaussianNetwork("x", sem, readings=own, observed=data)
            idata, r_hat = sample(50 if quick else 1000)
        fit = f"{weight:+.2f} [{low:+.2f}, {high:+.2f}]"
        rows.append([name, len(data), fit, interval(idata.posterior["w"][..., 0]), r_hat])
    columns = ["Data and model", "Cells", "`fit_network`", "`SEM.prior`", "R-hat"]
    publish("papalexi effect", pd.DataFrame(rows, columns=columns), quick=quick)


def sachs(quick: bool) -> None:
    """Fit the paper's graph, with the floor of the intensities as a reading and as a limit."""
    data, net = _sachs.load().iloc[:: 10 if quick else 1], gd.Network(_sachs.EDGES)
    do = gd.interventions(data, "condition", _sachs.TARGETS)
    plain, limited = (
        gd.fit_network(net, data, do, groups="condition", readings=readings)
        for readings in (gd.Readings(), gd.Readings(lower=0.0))
    )
    floor = (data[_sachs.PROTEINS] == 0).mean()
    table = pd.DataFrame(
        {
            "Edge": plain.weights.index,
            "Parent on the floor": [floor[parent] for parent, _ in net.edges],
            "Child on the floor": [floor[child] for _, child in net.edges],
            "As a reading": plain.weights.to_numpy(),
            "As a limit": limited.weights.to_numpy(),
            "Standard error": limited.weights_se.to_numpy(),
        }
    )
    publish("sachs_limit", table, quick=quick)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gd.DataWarning)
    for study in (sachs, interferon, colorectal):
        study(arguments().quick)
