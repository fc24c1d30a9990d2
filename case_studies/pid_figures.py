"""Figures 3 to 5 of Kay and Ince (2018), recomputed.

p is the correlation of the two sources; q and r are their correlations with the target.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

import pm_gaussdep as gd
from case_studies._common import Report
from pm_gaussdep.plots.style import COLORS, get_axes, series_style


def atoms_on_grid(p: ArrayLike, q: ArrayLike, r: ArrayLike, measure: str) -> pd.DataFrame:
    """Return the atoms at each point, or NaN where the correlations are impossible."""
    p, q, r = (np.ravel(side) for side in np.broadcast_arrays(p, q, r))
    one = np.ones_like(p)
    corr = np.array([[one, p, q], [p, one, r], [q, r, one]]).T
    possible = np.flatnonzero(np.linalg.det(corr) > 1e-3)
    atoms = gd.pid(corr[possible], sources=(0, 1), target=2, measure=measure)
    return atoms.to_pandas().set_axis(possible).reindex(range(len(p)))


def plot_profile(atoms: pd.DataFrame, title: str, ax: Axes | None = None) -> Axes:
    """Draw each atom and their sum against the index of ``atoms``."""
    ax = get_axes(ax)
    for number, name in enumerate(atoms):
        marks = (number * len(atoms) // 32, len(atoms) // 8)
        ax.plot(atoms[name], label=name, markevery=marks, markersize=4, **series_style(number))
    ax.plot(atoms.sum(axis=1), color="black", linewidth=0.8, label="joint")
    ax.set(xlabel=atoms.index.name, ylabel="Information (bits)", title=title, ylim=(-0.05, 2))
    return ax


def plot_zero_synergy(p: float, points: int, ax: Axes | None = None) -> Axes:
    """Hatch the (q, r) at which Idep has no synergy, inside the ellipse of possible systems."""
    ax, side = get_axes(ax), np.linspace(-1, 1, points)
    q, r = np.meshgrid(side, side)
    synergy = atoms_on_grid(p, q, r, "idep")["synergy"].to_numpy().reshape(q.shape)
    ax.contourf(q, r, synergy == 0, [0.5, 1.5], colors=[COLORS[5]], hatches=["//"])
    ax.contour(q, r, np.isfinite(synergy), [0.5], colors="black", linewidths=0.8)
    ax.set(xlabel="q = corr(X0, Y)", ylabel="r = corr(X1, Y)", title=f"p = {p}", aspect="equal")
    return ax


def profile(setting: tuple[float, ...], measure: str, points: int) -> tuple[pd.DataFrame, str]:
    """Return atoms along p for a setting (q, r), or along q = r for a setting (p,); and a title."""
    if len(setting) == 2:
        along = pd.Index(np.linspace(-1, 1, points), name="p = corr(X0, X1)")
        atoms = atoms_on_grid(along, setting[0], setting[1], measure)
        title = f"q = {setting[0]}, r = {setting[1]}"
    else:
        along = pd.Index(np.linspace(0, 1, points), name="q = r, the correlations with Y")
        atoms, title = atoms_on_grid(setting[0], along, along, measure), f"p = {setting[0]}"
    return atoms.set_axis(along).dropna(), f"{measure}: {title}"


def main(quick: bool = False) -> None:
    """Draw the three figures."""
    report, points = Report("pid_figures"), 101 if quick else 601
    settings: dict[str, list[tuple[float, ...]]] = {
        "figure_3": [(0.5, 0.5), (0.25, 0.75)],
        "figure_4": [(0.7, 0.7), (0.25,)],
    }
    for name, rows in settings.items():
        figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
        for setting, row in zip(rows, axes, strict=True):
            for measure, ax in zip(("mmi", "idep"), row, strict=True):
                plot_profile(*profile(setting, measure, points), ax=ax)
        axes[0, 0].legend(frameon=False)
        report.figure(name, figure)

    figure, axes = plt.subplots(2, 2, figsize=(7.5, 7.5), layout="constrained")
    for p, ax in zip((0.05, 0.25, 0.5, 0.75), axes.flat, strict=True):
        plot_zero_synergy(p, points, ax)
    zero = Patch(facecolor=COLORS[5], hatch="//", label="Idep synergy is exactly zero")
    figure.legend(handles=[zero], loc="outside upper center", frameon=False)
    report.figure("figure_5", figure)

    switches = {}
    for q, r in [(0.5, 0.5), (0.25, 0.75), (0.7, 0.7)]:
        synergy = profile((q, r), "idep", points)[0]["synergy"]
        off = synergy.index[synergy < 1e-12]
        switches[f"q = {q}, r = {r}"] = {"from": off.min(), "to": off.max(), "q r": q * r}
    title = "The range of p over which Idep has no synergy; it starts at q r"
    report.table("zero_synergy", pd.DataFrame(switches).T, title, digits=2)


if __name__ == "__main__":
    main()
