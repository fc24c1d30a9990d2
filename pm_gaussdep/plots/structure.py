"""The figure of a learned graph's edge probabilities."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pm_gaussdep._shared.labels import as_labels
from pm_gaussdep._shared.limits import check_choice, check_count
from pm_gaussdep._shared.types import Floats, Ints, LabelsLike
from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.plots.style import COLORMAP, as_text, get_axes, inches_for
from pm_gaussdep.structure.posterior import StructurePosterior

_MOST_ANNOTATED_NODES, _MOST_TICKS = 16, 50
#: A node is no neighbour unless it is joined with this probability.
_NEIGHBOUR = 0.1
_KINDS = {
    "edge": "an edge",
    "adjacency": "an edge either way, or a link",
    "link": "a link",
    "ancestor": "a directed path",
}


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
    table = table.reindex(columns=table.index.rename(table.columns.name), fill_value=0.0)
    labels = list(table.index)  # the inputs too
    most = check_count("max_nodes", max_nodes, 2, limit=None)
    if around is None:
        shown, title = _surest(table.to_numpy(), most), "The surest edges"
    else:
        centres = list(dict.fromkeys(as_labels(around, labels)))
        positions = read_graph(nodes=labels).positions(centres, "node in around:")
        shown = _neighbourhood(table.to_numpy(), positions, most)
        title = "Around " + ", ".join(map(as_text, centres[:3])) + ", …" * (len(centres) > 3)
    size, children = len(shown), shown < len(result.nodes)
    side = float(np.clip(1.5 + 0.3 * size, 3.6, 10)) + inches_for(labels[k] for k in shown)
    ax = get_axes(ax, (side + 1, side))
    lines = [f"{title}: {size:,} of {len(table):,} nodes"] * (size < len(table))
    lines += filter(None, [result._verdict])
    ax.set_title("\n".join(textwrap.fill(line, 48) for line in lines), size="medium")
    values = np.ma.masked_array(table.to_numpy()[np.ix_(shown, shown)], np.eye(size, dtype=bool))
    values = values[:, children]
    image = ax.imshow(values, cmap=COLORMAP, vmin=0, vmax=1, interpolation="nearest")
    ax.set_facecolor("0.8")
    ax.figure.colorbar(image, ax=ax, label=f"Probability of {_KINDS[kind]}", shrink=0.8)
    for axis, positions, turn in ((ax.xaxis, shown[children], 90), (ax.yaxis, shown, 0)):
        ticks = range(0, len(positions), -(-size // _MOST_TICKS))
        axis.set_ticks(ticks, [as_text(labels[positions[tick]]) for tick in ticks], rotation=turn)
    ax.set(ylabel=str(table.index.name).title(), xlabel=str(table.columns.name).title())
    if size <= _MOST_ANNOTATED_NODES:
        for row, column in np.argwhere(values.filled(0) >= 0.095):
            color = "white" if values[row, column] > 0.6 else "black"
            text = f"{values[row, column]:.2f}"
            ax.text(column, row, text, ha="center", va="center", size=7, color=color)
    return ax


def _surest(chances: Floats, most: int) -> Ints:
    """Return the ends of the surest edges. Among equals, those that touch chosen nodes go first."""
    if len(chances) <= most:
        return np.arange(len(chances))
    sure = np.maximum(chances, chances.T).round(2)
    merit = sure.max(axis=1) + 1e-3 * sure.sum(axis=1) / len(sure)
    chosen, link = np.zeros(len(sure), dtype=bool), np.zeros(len(sure))
    for _ in range(most):
        best = np.argmax(np.where(chosen, -1, np.maximum(merit, link + 2e-3)))
        chosen[best], link = True, np.maximum(link, sure[best])
    return np.flatnonzero(chosen)


def _neighbourhood(chances: Floats, centres: Ints, most: int) -> Ints:
    """Return the centres, and then their likeliest neighbours."""
    link = np.maximum(chances[centres], chances.T[centres]).max(axis=0, initial=0)
    link[centres] = 2
    count = max(min(most, int((link >= _NEIGHBOUR).sum())), len(centres), 2)
    return np.argsort(-link, kind="stable")[:count]
