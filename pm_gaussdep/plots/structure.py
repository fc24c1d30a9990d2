"""Heat maps over the nodes of a network: a learned graph's edges, and what a check found."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from pm_gaussdep._shared.limits import check_choice, check_kind
from pm_gaussdep._shared.types import LabelsLike
from pm_gaussdep.plots.diagram import choose_nodes
from pm_gaussdep.plots.style import get_axes, heat_map
from pm_gaussdep.structure.posterior import StructurePosterior

_MOST_ANNOTATED_NODES = 16
#: A node is no neighbour unless it is joined with this probability.
_NEIGHBOUR = 0.1
_KINDS = {
    "edge": "an edge",
    "adjacency": "an edge either way, or a link",
    "link": "a link",
    "ancestor": "a directed path",
}
_MOST_NODES, _MOST_NAMES, _LONGEST_NAME = 25, 2, 36
#: The colours of findings span p-values from a tenth to ten to the minus this.
_DEEPEST = 100


def plot_edge_probabilities(
    result: StructurePosterior | xr.DataTree,
    *,
    kind: str = "edge",
    around: LabelsLike = None,
    max_nodes: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probabilities of edges as a matrix, with the parent in the row.

    Parameters
    ----------
    result : StructurePosterior or its DataTree
    kind : {"edge", "adjacency", "link", "ancestor"}
        Show direct edges, pairs that are joined in any way, links, or directed paths of any length.
    around : node or list of nodes, optional
        Show only these, and the nodes joined to them with a probability of at least 0.1.
    max_nodes : int, default 20
        Of more nodes than this, show those of the surest edges. The title then says so.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data, _ = gd.SEM(gd.Network([("a", "b")]), 0, 1, 1).simulate([({}, 50)], random_seed=1)
    >>> result = gd.sample_structure(data, progressbar=False)
    >>> gd.plot_edge_probabilities(result).get_ylabel()
    'Parent'
    """
    if not isinstance(result, StructurePosterior):
        result = StructurePosterior(result)
    table = getattr(result, f"{check_choice('kind', kind, _KINDS)}_probability")
    labels, chances = list(table.index), table.to_numpy()  # the inputs have rows, after the nodes
    order = np.argsort(-chances[likely := chances >= _NEIGHBOUR].round(2), kind="stable")
    surest = ((labels[a], labels[b]) for a, b in np.argwhere(likely)[order])
    shown, title = choose_nodes(labels, surest, around, max_nodes)
    rows = np.array([labels.index(node) for node in shown])
    columns = [row for row in rows if row < table.shape[1]] or list(range(table.shape[1]))
    table = table.iloc[rows, columns].mask(rows[:, None] == columns)
    cells = np.ndenumerate(table.to_numpy()) if len(table) <= _MOST_ANNOTATED_NODES else ()
    texts = {cell: f"{chance:.2f}" for cell, chance in cells if chance >= _NEIGHBOUR}
    ax = heat_map(ax, table, f"Probability of {_KINDS[kind]}", texts, Normalize(0, 1))
    lines = [textwrap.fill(line, 48) for line in (title, result._verdict) if line]
    ax.set_title("\n".join(lines), size="medium")
    ax.set(ylabel=str(table.index.name).title(), xlabel=str(table.columns.name).title())
    return ax


def plot_findings(findings: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw a check's findings, with a row for each node and a column for each kind.

    A darker cell has a smaller p-value. Its text names the other node, the condition or the row,
    or else gives the finding's size. The worst come first, and at most 25 nodes are shown.

    Parameters
    ----------
    findings : pandas.DataFrame
        From `check_network` or `StructurePosterior.check`.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data, _ = gd.SEM(gd.Network([("a", "b")]), 0, 1, 1).simulate([({}, 99)], random_seed=1)
    >>> fit = gd.fit_network(gd.Network([], nodes=["a", "b"]), data)
    >>> gd.plot_findings(gd.check_network(fit, data)).get_title()
    '1 finding'
    """
    needed = ["kind", "node", "other", "size", "p_value"]
    check_kind(findings, needed, "gd.check_network or result.check()")
    if findings.empty:
        ax = get_axes(ax, (3, 2))
        ax.text(0.5, 0.5, "No findings", ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    rows, nodes = pd.factorize(findings["node"].map(lambda k: "all" if k is None else str(k)))
    columns, kinds = pd.factorize(findings["kind"])
    table, texts = pd.DataFrame(np.nan, nodes[:_MOST_NODES], kinds), {}
    cell: Any
    for cell, own in findings.groupby([rows, columns]):
        if cell[0] < _MOST_NODES:
            table.iloc[cell] = -np.log10(
                own["p_value"].fillna(0.1).clip(10.0**-_DEEPEST, 0.1).min()
            )
            texts[cell] = _caption(own)
    ax = heat_map(ax, table, "Adjusted p-value", texts, LogNorm(0.5, _DEEPEST))
    bar: Any = ax.images[-1].colorbar
    bar.set_ticks([2, 10, _DEEPEST], labels=["0.01", "1e-10", f"≤ 1e-{_DEEPEST}"])
    bar.minorticks_off()
    ax.set(ylabel="Node", facecolor="white")
    ax.set_xlabel("Kind of finding\n(cells: with what, where, or how large)")
    cut = f"; the worst {len(table)} of {len(nodes)} nodes" * (len(table) < len(nodes))
    ax.set_title(f"{len(findings):,} finding{'s' * (len(findings) > 1)}{cut}")
    return ax


def _caption(cell: pd.DataFrame) -> str:
    names = [str(other) for other in dict.fromkeys(cell["other"]) if pd.isna(other) is not True]
    if not names:
        return "" if np.isnan(size := cell["size"].iloc[0]) else f"{size:.2g}"
    names = [n if len(n) <= _LONGEST_NAME else f"{n[: _LONGEST_NAME - 1]}…" for n in names]
    more = f" +{len(names) - _MOST_NAMES}" * (len(names) > _MOST_NAMES)
    return "\n".join(names[:_MOST_NAMES]) + more
