"""Whether an earthquake's mechanism depends on its depth (Sei and Yano, D.2).

The mechanism is a pair of perpendicular axes, P (pressure) and T (tension): one vector-valued
variable. The paper's text and its authors' script build these axes differently, and the answers
differ, so both are shown.

Data: 158 events of 2021 in the Japan Meteorological Agency's catalogue, as processed by Sei and
Yano.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from case_studies._common import Report, fetch
from pm_gaussdep.plots.style import COLORS

CONSTRUCTIONS = ("both slips", "normal and slip")
DIRECTIONS = ["east", "north", "up"]
#: The free entries of a symmetric matrix. The last diagonal one is 0, as an axis has length 1.
ENTRIES = [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2)]


def plane(events: pd.DataFrame, number: int) -> tuple[Any, Any]:
    """Return the normal and the slip vector of a nodal plane, as east, north and up."""
    strike, dip, rake = (np.radians(events[f"{a}{number}"]) for a in ("strike", "dip", "slip"))
    along = np.column_stack([np.sin(strike), np.cos(strike), 0 * strike])
    up_dip = np.column_stack(
        [-np.cos(strike) * np.cos(dip), np.sin(strike) * np.cos(dip), np.sin(dip)]
    )
    slip = np.cos(rake).to_numpy()[:, None] * along + np.sin(rake).to_numpy()[:, None] * up_dip
    return np.cross(along, up_dip), slip


def build_table(events: pd.DataFrame, construction: str) -> pd.DataFrame:
    """Return the depth in kilometres and standardised, and the two axes."""
    normal, slip = plane(events, 1)
    if construction == "both slips":
        normal = plane(events, 2)[1]
    kilometres = events["depth"].str.removesuffix("km").astype(float)
    table = pd.DataFrame({"km": kilometres})
    table["depth"] = (kilometres - kilometres.mean()) / kilometres.std()
    for name, axis in {"P": normal - slip, "T": normal + slip}.items():
        unit = axis / np.linalg.norm(axis, axis=1, keepdims=True)
        table[[f"{name}_{direction}" for direction in DIRECTIONS]] = unit
    return table


def build_statistics(events: pd.DataFrame, construction: str) -> gd.Statistics:
    """Return the ten terms depth·PᵢPⱼ and depth·TᵢTⱼ, which an axis's sign does not change."""
    table = build_table(events, construction)
    terms = [
        ("depth", f"{axis}_{DIRECTIONS[i]}", f"{axis}_{DIRECTIONS[j]}")
        for axis in "PT"
        for i, j in ENTRIES
    ]
    return gd.Statistics(table, terms, vectors={"mechanism": list(table.columns[2:])})


def principal_axes(theta: Any) -> tuple[Any, Any]:
    """Return the eigenvalues, falling, and eigenvectors of A, where θ·h = depth·PᵀAP + ...

    A is defined up to a multiple of the identity, so the middle eigenvalue is set to 0.
    """
    matrix = np.zeros((3, 3))
    matrix[tuple(np.transpose(ENTRIES))] = np.asarray(theta)[:5]
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return values[::-1] - values[1], (vectors * np.sign(vectors[2]))[:, ::-1]


def main(quick: bool = False) -> None:
    """Estimate and sample the dependence under each construction of the axes."""
    report, events = Report("earthquakes"), pd.read_csv(fetch("Mechsol_format.csv"))
    flipped = (np.sum(plane(events, 1)[0] * plane(events, 2)[1], axis=1) < 0).sum()
    report.say(
        f"""{len(events)} earthquakes. The paper builds P and T from the first plane's normal and
        slip. Its authors' script uses the second plane's slip for that normal; but in {flipped}
        events that is minus the normal, which exchanges P and T. The paper prints the eigenvalues
        4.13, 0 and -1.09, and a Wald p of 0.02. Its vertical points down, and ours up."""
    )
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    rows = {}
    for construction, ax in zip(CONSTRUCTIONS, axes, strict=True):
        statistics = build_statistics(events, construction)
        draws = 300 if quick else 20_000
        fit = gd.fit_mininfo(statistics, draws=draws, random_seed=1, progressbar=False)
        values, vectors = principal_axes(fit.theta)
        run = {"tune": 30, "draws": 30} if quick else {}
        with pm.Model(coords=statistics.coords):
            theta = statistics.prior("theta")
            gd.MinInfo("table", theta, statistics, observed=statistics.encode())
            idata = pm.sample(chains=2, cores=1, random_seed=1, quiet=True, **run)
        thetas = idata.posterior["theta"].to_numpy().reshape(-1, len(statistics))
        low, high = np.quantile([principal_axes(own)[0][0] for own in thetas], [0.05, 0.95])
        rows[construction] = {
            "largest": values[0],
            "smallest": values[2],
            "wald_p": fit.wald_test()["p_value"],
            "score_p": fit.score_test()["p_value"],
            "largest_5%": low,
            "largest_95%": high,
        }
        table = pd.DataFrame(vectors, DIRECTIONS, ["first", "second", "third"])
        name = construction.replace(" ", "_")
        report.table(f"axes_{name}", table, f"Eigenvectors of A, axes from {construction}", 2)

        data = build_table(events, construction)
        alignment = np.abs(data.iloc[:, 2:5].to_numpy() @ vectors[:, 0])
        ax.scatter(data["km"], alignment, s=14, color=COLORS[0])
        ax.set(xscale="log", xlabel="Depth (km)", title=f"Axes from {construction}")
    axes[0].set_ylabel("|cosine| between P and\nthe first eigenvector")
    title = "Eigenvalues of A, tests of independence, and the posterior under the default prior"
    report.table("dependence", pd.DataFrame(rows).T, title, digits=5)
    report.figure("alignment", figure)


if __name__ == "__main__":
    main()
