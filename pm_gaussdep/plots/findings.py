"""The figure of what a check found."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from pm_gaussdep._shared.limits import check_kind
from pm_gaussdep.plots.style import COLORMAP, as_text, get_axes, inches_for

_MOST_NODES, _MOST_NAMES, _LONGEST_NAME = 25, 2, 36
#: The colours span p-values from a tenth to ten to the minus this.
_DEEPEST = 100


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
    rows, nodes = pd.factorize(findings["node"].map(lambda k: "all" if k is None else str(k)))
    columns, kinds = pd.factorize(findings["kind"])
    shape = min(len(nodes), _MOST_NODES), len(kinds)
    shown = findings.assign(row=rows, column=columns)[rows < _MOST_NODES]
    cells = [cell for _, cell in shown.groupby(["row", "column"])]
    wide = max(1.3, 0.2 + inches_for(map(_caption, cells), 8))
    ax = get_axes(ax, (2.4 + inches_for(nodes[: shape[0]]) + wide * shape[1], 2 + 0.42 * shape[0]))
    if findings.empty:
        ax.text(0.5, 0.5, "No findings", ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    depth = np.full(shape, np.nan)
    for cell in cells:
        row, column = cell["row"].iloc[0], cell["column"].iloc[0]
        least = cell["p_value"].fillna(0.1).clip(10.0**-_DEEPEST, 0.1).min()
        depth[row, column] = -np.log10(least)
        color = "white" if depth[row, column] > _DEEPEST**0.6 else "black"
        ax.text(column, row, _caption(cell), ha="center", va="center", size=8, color=color)
    image = ax.imshow(depth, cmap=COLORMAP, norm=LogNorm(0.5, _DEEPEST), aspect="auto")
    bar = ax.figure.colorbar(image, ax=ax, label="Adjusted p-value")
    bar.set_ticks([2, 10, _DEEPEST], labels=["0.01", "1e-10", f"≤ 1e-{_DEEPEST}"])
    bar.minorticks_off()
    ax.set_xticks(range(shape[1]), [as_text(kind) for kind in kinds], size=9)
    ax.set_yticks(range(shape[0]), [as_text(node) for node in nodes[: shape[0]]])
    ax.set(xlabel="Kind of finding\n(cells: with what, where, or how large)", ylabel="Node")
    cut = f"; the worst {shape[0]} of {len(nodes)} nodes" * (shape[0] < len(nodes))
    ax.set_title(f"{len(findings):,} finding{'s' * (len(findings) > 1)}{cut}")
    return ax


def _caption(cell: pd.DataFrame) -> str:
    names = [str(other) for other in dict.fromkeys(cell["other"]) if pd.isna(other) is not True]
    if not names:
        return "" if np.isnan(size := cell["size"].iloc[0]) else f"{size:.2g}"
    names = [n if len(n) <= _LONGEST_NAME else f"{n[: _LONGEST_NAME - 1]}…" for n in names]
    more = f" +{len(names) - _MOST_NAMES}" * (len(names) > _MOST_NAMES)
    return as_text("\n".join(names[:_MOST_NAMES]) + more)
