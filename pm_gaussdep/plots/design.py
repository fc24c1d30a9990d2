"""Figures for choosing experiments."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.limits import check_count, check_kind
from pm_gaussdep._shared.types import TableLike
from pm_gaussdep.plots.style import (
    COLORS,
    as_text,
    get_axes,
    inches_for,
    interval_rows,
    series_style,
)

_SCORE = "Design score (precision; higher is better)"


def plot_design_ranking(
    ranking: pd.DataFrame,
    *,
    top: int = 15,
    xlabel: str = _SCORE,
    ax: Axes | None = None,
) -> Axes:
    """Draw each candidate's expected score and interval, with its probability of being best.

    Parameters
    ----------
    ranking : pandas.DataFrame
        From `rank_designs`, or any ranking with its columns.
    top : int, default 15
        How many of the best to show.
    xlabel : str
        What the score measures. A ranking by information about the graph has its own default.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), 3, [[0.5], [1.0]], 1)
    >>> ranking = gd.rank_designs(sem, gd.candidate_designs(sem.net, 10), given=[({}, 10)])
    >>> gd.plot_design_ranking(ranking).get_yticklabels()[0].get_text()
    'a=0'
    """
    check_kind(ranking, ["mean", "ci_lower", "ci_upper", "prob_best"], "gd.rank_designs")
    top = check_count("top", top, limit=None)
    shown = ranking.sort_values("mean", ascending=False, kind="stable").head(top)
    ax = get_axes(ax, (5.6 + inches_for(shown.index), max(1.5 + 0.3 * len(shown), 2.8)))
    if xlabel == _SCORE and "units" in ranking.attrs:
        xlabel = f"Expected information about the graph ({ranking.attrs['units']})"
    if "ci_prob" in ranking.attrs and (shown["ci_lower"] < shown["ci_upper"]).any():
        ax.set_title(f"Means and {100 * ranking.attrs['ci_prob']:g}% intervals", size="medium")
    interval_rows(ax, list(shown.index), shown[["ci_lower", "mean", "ci_upper"]].to_numpy().T)
    if "extrapolates" in shown and (beyond := shown["extrapolates"].to_numpy()).any():
        means, label = shown["mean"][beyond], "Beyond the observed levels"
        ax.plot(means, np.flatnonzero(beyond), "o", color=COLORS[0], mfc="white", label=label)
        ax.legend(frameon=False, fontsize="small", loc="lower right")
    cut = f" (best {len(shown)} of {len(ranking)})" * (len(shown) < len(ranking))
    ax.set(xlabel=xlabel, ylabel=f"Candidate{cut}")
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(shown)), [f"{chance:.0%}" for chance in shown["prob_best"]])
    right.set_ylabel("Probability of being best")
    right.tick_params(length=0)
    return ax


def plot_learning_curves(
    curves: TableLike, *, ylabel: str = "Error", ax: Axes | None = None
) -> Axes:
    """Draw how the error falls as experiments are added, for each way of choosing them.

    Parameters
    ----------
    curves : table
        Columns ``strategy``, ``experiments`` and ``error``, with a row for each repeat. The line
        is the mean over repeats, and the band is one standard error on either side.
    ylabel : str
        What the error measures.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> curves = {"strategy": ["chosen"] * 2, "experiments": [0, 1], "error": [1.0, 0.5]}
    >>> gd.plot_learning_curves(curves).get_xlabel()
    'Experiments run'
    """
    table = read_table(curves, "curves").to_frame(["strategy", "experiments", "error"])
    ax, lines = get_axes(ax), []
    for number, (strategy, rows) in enumerate(table.groupby("strategy", sort=False)):
        errors, style = rows.groupby("experiments")["error"], series_style(number)
        mean, spread = errors.mean(), errors.sem().fillna(0.0)
        lines += ax.plot(mean.index, mean, label=as_text(strategy), markersize=4, **style)
        ax.fill_between(mean.index, mean - spread, mean + spread, fc=style["color"], alpha=0.2)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Experiments run", ylabel=ylabel, ylim=(0, None))
    handles = list(dict.fromkeys([*ax.get_legend_handles_labels()[0], *lines]))
    repeated = table.duplicated(["strategy", "experiments"]).any()
    title = "Mean ± 1 standard error" if repeated else None
    labels = [str(handle.get_label()) for handle in handles]
    ax.legend(handles, labels, frameon=False, title=title, title_fontsize="small")
    return ax
