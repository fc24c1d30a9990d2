"""Simulated networks with hidden causes and loops: the default, the row model, GIES and FCI.

Run as ``python -m benchmarks.studies.structure_simulated``.
"""

from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from causallearn.search.ConstraintBased.FCI import fci

from benchmarks._common import ROOT, arguments, publish
from benchmarks.studies._structure import FIRST_SEED, SURE, in_words, tally, timed_fit, with_gies
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep.plots.style import series_style
from tests.structure.metrics import average_precision
from tests.structure.simulators import FAILURES, simulate_screen

TARGETED = {"all": 1.0, "a third": 1 / 3, "none": 0.0}
DEPARTURES = {"none": "no failure", "pairs": "hidden pairs", "all": "all three"}
#: The nodes, the multiple of the rows, the networks behind each cell, and the shares targeted.
SETTINGS = {
    "12 nodes": (12, 1, 2, list(TARGETED)),
    "12 nodes, 10 × rows": (12, 10, 1, ["a third"]),
    "40 nodes": (40, 1, 1, ["a third"]),
}
RIVALS = "Rows", "GIES", "FCI"
BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.001]


def run(setting: str, targeted: str, departure: str, seed: int) -> dict[str, Any]:
    """Fit one network, whose targets are shifted if its seed is odd, and else knocked out."""
    (nodes, multiple, *_), shift = SETTINGS[setting], bool(seed % 2)
    design = {"targeted": TARGETED[targeted], "cells": 50 * multiple, "controls": 500 * multiple}
    screen = simulate_screen(nodes, seed, shift=shift, **design, **FAILURES[DEPARTURES[departure]])
    marks, truth = {"shifts" if shift else "do": screen.do}, screen.weights != 0
    result, seconds = timed_fit(screen.data, **marks)
    chances, pairs = result.edge_probability.to_numpy(), ~np.eye(nodes, dtype=bool)
    record = {"Setting": setting, "Targeted": targeted, "Departure": departure, "seconds": seconds}
    record |= {"AP": average_precision(chances, truth), "Default": tally(chances > SURE, truth)}
    record |= {"chances": chances[pairs], "truth": truth[pairs], "warned": bool(result._verdict)}
    if (nodes, multiple) == (12, 1):
        plain = timed_fit(screen.data, **marks, using="rows")[0].edge_probability.to_numpy()
        controls = screen.data[~screen.do.any(axis=1)].to_numpy()
        ends = fci(controls, show_progress=False)[0].graph  # a tail is -1, and a head 1
        claims = plain > SURE, with_gies(screen), (ends == -1) & (ends.T == 1)
        record |= {name: tally(own, truth) for name, own in zip(RIVALS, claims, strict=True)}
    return record


def summarise(runs: pd.DataFrame, keys: list[str], rivals: tuple[str, ...] = ()) -> pd.DataFrame:
    """Return the mean average precision and the sure edges, for each value of ``keys``."""
    return pd.DataFrame(
        dict(zip(keys, key, strict=True))
        | {"Networks": len(own), "AP": f"{own['AP'].mean():.2f}"}
        | {name: in_words(own[name]) for name in ("Default", *rivals)}
        | {"Warned": own["warned"].sum(), "CPU s": f"{own['seconds'].mean():.0f}"}
        for key, own in runs.groupby(keys, sort=False)
    )


def plot_reliability(runs: pd.DataFrame) -> None:
    """Draw the share of true edges against their probability, with one standard error."""
    figure, ax = plt.subplots(figsize=(4.8, 4.2), layout="constrained")
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=1)
    for number, (name, own) in enumerate(runs.groupby("Departure", sort=False)):
        pairs = pd.DataFrame({k: np.concatenate(list(own[k])) * 1.0 for k in ("chances", "truth")})
        bins = pairs.groupby(np.digitize(pairs["chances"], BINS))
        means, errors = bins.mean(), bins["truth"].sem()
        ax.errorbar(means["chances"], means["truth"], errors, label=name, **series_style(number))
    ax.set(xlabel="Probability of an edge", ylabel="Share that are true")
    ax.legend(title="Departure")
    figure.savefig(ROOT / "docs/figures/structure_reliability.png", dpi=110)


def main() -> None:
    """Publish the tables and the reliability curve."""
    options = arguments()
    cells = [
        (name, targeted, departure)
        for name, (_, _, networks, shares) in SETTINGS.items()
        for targeted, departure, _ in product(shares, DEPARTURES, range(networks))
    ]
    tasks = [(*cell, seed) for seed, cell in enumerate(cells, FIRST_SEED)]
    for using in ("mixed", "responses", "rows"):  # compile first
        timed_fit(*simulate_screen(6, 0)[:2], using=using, draws=8, tune=8)
    tasks = tasks[:1] if options.quick else tasks
    runs = pd.DataFrame(run_tasks(run, tasks, n_jobs=options.n_jobs, progressbar=True))
    keys, small = ["Targeted", "Departure"], runs.dropna(subset="GIES")
    publish("structure-peers", summarise(small, keys, RIVALS), quick=options.quick)
    publish("structure-cells", summarise(runs, ["Setting", *keys]), quick=options.quick)
    totals = [
        summarise(runs.assign(Fits=labels), ["Fits"])
        for labels in (runs["Setting"], "Departure: " + runs["Departure"], "All")
    ]
    publish("structure-totals", pd.concat(totals), quick=options.quick)
    if not options.quick:
        plot_reliability(runs)


if __name__ == "__main__":
    main()
