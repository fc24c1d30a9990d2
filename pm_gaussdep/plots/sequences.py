"""Figures for the information between successive events."""

import textwrap
from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.limits import Limit, check_choice, check_kind
from pm_gaussdep.plots.style import COLORS, MARKERS, get_axes, heat_map, legend_above, wrapped
from pm_gaussdep.sequences.events import readable
from pm_gaussdep.sequences.information import SequenceEstimate
from pm_gaussdep.sequences.variability import SequenceVariability

_MOST_LABELLED_CELLS = 150


def plot_sequence_null(result: SequenceEstimate, *, ax: Axes | None = None) -> Axes:
    """Show the observed information against its distribution under the null.

    Parameters
    ----------
    result : SequenceEstimate
        From :func:`sequence_information`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> result = gd.sequence_information(list("LLRLR") * 20, random_seed=0, progressbar=False)
    >>> gd.plot_sequence_null(result).get_xlabel()
    'Plug-in total correlation (bits)'
    """
    check_kind(result, SequenceEstimate, "gd.sequence_information")
    ax = get_axes(ax)
    ax.hist(result.null_draws, bins=30, color=COLORS[5], label="Null")
    ax.axvline(result.plugin, color=COLORS[1], label=f"Observed, p = {result.p_value:.2g}")
    ax.set(xlabel=f"Plug-in total correlation ({result.units})", ylabel="Resamples")
    ax.set_title(textwrap.fill(result.null.capitalize(), 60), fontsize="medium", pad=24)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(ax)
    return ax


def plot_sequence_bias(result: SequenceEstimate, *, ax: Axes | None = None) -> Axes:
    """Show the plug-in information against 1/N, and where each correction puts its limit.

    Parameters
    ----------
    result : SequenceEstimate
        From :func:`sequence_information`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> result = gd.sequence_information(list("LLRLR") * 20, random_seed=0, progressbar=False)
    >>> gd.plot_sequence_bias(result).get_ylabel()
    'Total correlation (bits)'
    """
    check_kind(result, SequenceEstimate, "gd.sequence_information")
    ax = get_axes(ax)
    inverse, values = 1000 / result.extrapolation.index.to_numpy(), result.extrapolation.to_numpy()
    ax.plot(inverse, values, "o-", color=COLORS[0], label="Plug-in, on parts of the data")
    limit = result.corrections["extrapolation"]
    ax.plot([0, inverse[0]], [limit, values[0]], "--", color=COLORS[0])
    for number, (name, value) in enumerate(result.corrections.drop("none").items(), 1):
        label = f"Corrected: {name}".replace("_", " ")
        ax.plot(0, value, MARKERS[number], c=COLORS[number], fillstyle="none", ms=9, label=label)
    band = result.total_correlation - result.se, result.total_correlation + result.se
    ax.axhspan(*band, color="0.92", zorder=0, label="± 1 standard error")
    ax.set(xlabel="1,000 / number of tuples", ylabel=f"Total correlation ({result.units})")
    legend_above(ax)
    return ax


def plot_sequence_markov_check(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Show the normalised total correlation by tuple length, against first-order chains.

    Each length carries its p-value. The table's intervals are left out: they move together from
    one length to the next, so they say little about the gap between the two lines.

    Parameters
    ----------
    table : DataFrame
        From :func:`sequence_markov_check`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> check = gd.sequence_markov_check(np.random.default_rng(0).integers(2, size=500))
    >>> gd.plot_sequence_markov_check(check).get_xlabel()
    'Events in a tuple, $r$'
    """
    check_kind(table, ["normalized", "p_value"], "gd.sequence_markov_check")
    ax = get_axes(ax, (max(6.4, 1 + 1.05 * len(table)), 4.0))
    ax.plot(table.index, table["normalized"], "o-", color=COLORS[0], label="Observed")
    expected = table.get("expected", np.full(len(table), table["normalized"].iloc[0]))
    ax.plot(table.index, expected, "s--", c="0.4", fillstyle="none", label="First-order chains")
    ax.margins(0.12, 0.1)
    ax.set(xlabel="Events in a tuple, $r$", ylabel="Normalised total correlation, $C_r$")
    tests = ["" if np.isnan(p) else f"\np = {p:.2g}" for p in table["p_value"]]
    ax.set_xticks(table.index, [f"{r}{test}" for r, test in zip(table.index, tests, strict=True)])
    legend_above(ax)
    return ax


def plot_sequence_partition(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Show the information due to animals, drift and memory, with intervals.

    Parameters
    ----------
    table : DataFrame
        From :func:`sequence_partition`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> animals = list(np.random.default_rng(0).integers(2, size=(12, 100)))
    >>> parts = gd.sequence_partition(animals, random_seed=0, progressbar=False)
    >>> gd.plot_sequence_partition(parts).get_xlabel()
    'Total correlation (bits)'
    """
    check_kind(table, ["estimate", "ci_lower", "ci_upper"], "gd.sequence_partition")
    ax = get_axes(ax, (6.4, 3.0))
    names = [str(part).capitalize() for part in table.index]
    colors = ["0.8" if part == "total" else COLORS[5] for part in table.index]
    hatches = ["//" * (part == "total") for part in table.index]
    ax.barh(names, table["estimate"], color=colors, hatch=hatches, edgecolor="white")
    ax.hlines(names, table["ci_lower"], table["ci_upper"], color="black")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.yaxis.set_inverted(True)
    ax.set_xlabel(f"Total correlation ({table.attrs.get('units', 'units of the table')})")
    notes = [f"{100 * p:g}% intervals" for p in [table.attrs.get("ci_prob")] if p]
    notes += [f"memory is lost in a {null}" for null in [table.attrs.get("null")] if null]
    ax.set_title(textwrap.fill("; ".join(notes), 66), fontsize="medium")
    return ax


def plot_sequence_transitions(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Show a table of the next event given the past.

    Parameters
    ----------
    table : DataFrame
        From :func:`sequence_transitions`, or ``SequenceVariability.conditional``.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> gd.plot_sequence_transitions(gd.sequence_transitions(list("LLRLR"))).get_xlabel()
    'Next event'
    """
    values = np.asarray(table if isinstance(table, pd.DataFrame) else None)
    counted = values.dtype.kind in "iu"
    if not counted and (values.dtype.kind != "f" or (abs(values - 0.5) > 0.51).any()):
        raise DataError("This plot takes the counts or probabilities from gd.sequence_transitions.")
    Limit.PLOT_ROWS.check(len(table), "Select some with .loc.")
    nested = isinstance(table.index, pd.MultiIndex)
    names = dict(zip(table.columns, readable(table.columns), strict=True))
    pasts = [
        " → ".join(names.get(part, str(part)) for part in (past if nested else [past]))
        for past in table.index
    ]
    cells = np.ndenumerate(values) if table.size <= _MOST_LABELLED_CELLS else ()
    texts = {cell: f"{value:,}" if counted else f"{value:.2f}" for cell, value in cells}
    shown, lag = pd.DataFrame(values, pasts, list(names.values())), table.attrs.get("lag", 1)
    ax = heat_map(
        ax, shown, "Tuples" if counted else "Probability", texts, most=Limit.PLOT_ROWS.size
    )
    ax.set_xlabel("Next event" if lag == 1 else f"{lag} events later")
    ax.set_ylabel("Past, oldest first" if nested else "Last event")
    return ax


def plot_sequence_variability(
    result: SequenceVariability, state: Hashable = None, *, ax: Axes | None = None
) -> Axes:
    """Show each animal's frequency of a state, and the spread of the true probabilities.

    Parameters
    ----------
    result : SequenceVariability
        From :func:`sequence_variability`.
    state : label, optional
        By default, the state that varies most between animals.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> result = gd.sequence_variability([list("LLLLR"), list("RRRRL")], random_seed=0)
    >>> gd.plot_sequence_variability(result, "L").get_ylabel()
    'Probability of L'
    """
    check_kind(result, SequenceVariability, "gd.sequence_variability")
    states = list(result.sigma.index)
    state = result.sigma.idxmax() if state is None else check_choice("state", state, states)
    position = states.index(state)
    ax = get_axes(ax)
    observed = np.sort(result.probabilities.iloc[:, position].dropna())
    ranks = np.arange(1, len(observed) + 1)
    ax.plot(ranks, observed, ".", color=COLORS[0], label="Observed frequency")
    mean, sigma, noisy = result.to_dataframe().iloc[position]
    ax.axhline(mean, color="black", linewidth=1, label="Weighted mean")
    ax.axhspan(mean - sigma, mean + sigma, color="0.88", zorder=0, label="± σ between animals")
    edges = [mean - noisy, mean + noisy]
    ax.hlines(edges, 1, ranks[-1], color=COLORS[1], linestyle="--", label="± σ with sampling noise")
    ylabel = wrapped(f"Probability of {readable(states)[position]}", 36)
    ax.set(xlabel="Animals, ranked", ylabel=ylabel)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(ax)
    return ax
