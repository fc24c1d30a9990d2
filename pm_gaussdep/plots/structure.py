"""The figure of a learned graph's edge probabilities."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pm_gaussdep._shared.options import check_choice
from pm_gaussdep.plots.style import COLORMAP, get_axes
from pm_gaussdep.structure.result import StructurePosterior

_MOST_ANNOTATED_NODES, _MOST_TICKS = 16, 50


def plot_edge_probabilities(
    result: StructurePosterior | xr.DataTree, *, kind: str = "edge", ax: Axes | None = None
) -> Axes:
    """Draw the probability of every edge as a matrix, with the parent in the row.

    Parameters
    ----------
    result : StructurePosterior or its DataTree
    kind : {"edge", "ancestor"}
        Show direct edges, or directed paths of any length.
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
    direct = check_choice("kind", kind, ("edge", "ancestor")) == "edge"
    table = result.edge_probability if direct else result.ancestor_probability
    size = len(table)
    side = float(np.clip(2 + 0.35 * size, 4, 10))
    ax = get_axes(ax, (side + 1, side))
    values = np.ma.masked_array(table.to_numpy(), np.eye(size, dtype=bool))
    image = ax.imshow(values, cmap=COLORMAP, vmin=0, vmax=1, interpolation="nearest")
    ax.set_facecolor("0.8")
    label = "Probability of an edge" if direct else "Probability of a directed path"
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    ticks = range(0, size, -(-size // _MOST_TICKS))
    names = [str(result.nodes[tick]) for tick in ticks]
    ax.set_xticks(ticks, names, rotation=90)
    ax.set_yticks(ticks, names)
    ax.set(ylabel=str(table.index.name).title(), xlabel=str(table.columns.name).title())
    if size <= _MOST_ANNOTATED_NODES:
        for row, column in np.argwhere(values.filled(0) >= 0.095):
            color = "white" if values[row, column] > 0.6 else "black"
            text = f"{values[row, column]:.2f}"
            ax.text(column, row, text, ha="center", va="center", size=7, color=color)
    return ax
