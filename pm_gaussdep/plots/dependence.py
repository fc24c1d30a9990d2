"""The graph of which columns depend on each other directly."""

from collections.abc import Hashable, Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import resolve_ci_prob
from pm_gaussdep._shared.types import Draws, Floats
from pm_gaussdep.mininfo.fit import MinInfoFit
from pm_gaussdep.mininfo.fitted import MinInfoModel
from pm_gaussdep.mininfo.statistics import Statistics, table_for
from pm_gaussdep.plots.mininfo import SCALE_LABELS, as_result, term_summary
from pm_gaussdep.plots.style import COLORS, as_text, get_axes

_MOST_LABELLED_EDGES, _MOST_LINES = 20, 3
_STYLES: dict[str, dict[str, Any]] = {
    "positive": {"color": COLORS[0], "linestyle": "-"},
    "negative": {"color": COLORS[1], "linestyle": "--"},
    "both signs": {"color": COLORS[2], "linestyle": "-."},
    "sign not known": {"color": "0.55", "linestyle": ":"},
}


def plot_mininfo_graph(
    result: MinInfoFit | MinInfoModel | Draws,
    *,
    statistics: Statistics | None = None,
    var_name: str = "theta",
    scale: str = "raw",
    ci_prob: float | None = None,
    pos: Mapping[Any, ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Join the variables that share a term, as in Figure S.2 of Sei and Yano.

    Variables with no line between them are independent given the others. A line's width shows the
    strength of its strongest term, in any units, and a square joins a term of three or more
    variables. Up to 20 lines carry their estimates, each with its standard error or deviation.

    Parameters
    ----------
    result, statistics, var_name, scale
        As for `plot_mininfo`. Draws always need ``statistics``.
    ci_prob : float, optional
        The probability of the interval that settles a sign.
    pos : dict, optional
        ``{variable: (x, y)}``. The default is a circle.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
    >>> statistics = gd.Statistics({"x": x, "y": x + noise}, "pairs")
    >>> fit = gd.fit_mininfo(statistics, method="ple", progressbar=False)
    >>> [text.get_text() for text in gd.plot_mininfo_graph(fit).get_legend().get_texts()]
    ['positive']
    """
    source, prob = as_result(result, statistics, var_name), resolve_ci_prob(ci_prob)
    shown, names = term_summary(source, scale, prob), source.statistics.variables
    strength = term_summary(source, "partial_correlation", prob)["middle"].abs().to_numpy()
    edges: dict[tuple[int, ...], list[int]] = {}
    for k, term in enumerate(table_for(source.statistics).terms):
        edges.setdefault(tuple(sorted(set(term.variables))), []).append(k)
    points = _places(names, list(edges), pos)
    side = float(np.clip(2.6 * np.sqrt(len(names)), 5, 14))
    ax = get_axes(ax, (1.15 * side, side))

    signs, taken, pairs = [], list(points), [ends for ends in edges if len(ends) == 2]
    for ends, terms in sorted(edges.items(), key=lambda edge: len(edge[0])):
        own, corners = shown.iloc[terms], points[list(ends)]
        signs.append(_sign(own))
        lines = [np.linspace(points[e[0]], points[e[1]], 30) for e in pairs if e != ends]
        taken.append(middle := _free_place(corners, np.vstack([*taken, *lines])))
        for line in [corners] if len(ends) == 2 else [np.array([c, middle]) for c in corners]:
            ax.plot(*line.T, linewidth=1 + 4 * strength[terms].max(), **_STYLES[signs[-1]])
        if len(ends) > 2:
            ax.plot(*middle, "s", color=_STYLES[signs[-1]]["color"], markersize=8)
        if len(edges) <= _MOST_LABELLED_EDGES:
            backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.9, "pad": 1}
            place: dict[str, Any] = {
                "xytext": (0, 11 * (len(ends) > 2)),
                "textcoords": "offset points",
            }
            ax.annotate(
                _describe(own),
                tuple(middle),
                ha="center",
                va="center",
                size=8,
                bbox=backing,
                **place,
            )
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.25"}
    for name, point in zip(names, points, strict=True):
        ax.annotate(as_text(name), point, ha="center", va="center", bbox=box)
    ax.update_datalim(points)
    ax.margins(0.13)
    ax.set_axis_off()
    ax.set_title(SCALE_LABELS[scale], size=10)
    handles = [Line2D([], [], label=s, **style) for s, style in _STYLES.items() if s in signs]
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    return ax


def _places(
    names: tuple[Hashable, ...], edges: list[tuple[int, ...]], pos: Mapping[Any, ArrayLike] | None
) -> Floats:
    if pos is not None:
        if absent := [name for name in names if name not in pos]:
            raise ModelError(f"pos has no position for {join_labels(absent)}.")
        return np.array([pos[name] for name in names], dtype=float)
    graph = nx.empty_graph(len(names))
    graph.add_edges_from(ends[:2] for ends in edges)
    angles = 2 * np.pi * np.argsort(list(nx.dfs_preorder_nodes(graph))) / len(names)
    return np.column_stack([-np.cos(angles), np.sin(angles)])


def _free_place(corners: Floats, taken: Floats) -> Floats:
    """Return the point near the middle of some corners that has room, or else the most."""
    middle = corners.mean(axis=0)
    options = np.vstack([middle, *(middle + share * (corners - middle) for share in (0.2, 0.4))])
    room = np.linalg.norm(options[:, None] - taken, axis=-1).min(axis=1)
    return options[np.minimum(room, 0.1 * np.ptp(taken, axis=0).max()).argmax()]


def _sign(terms: pd.DataFrame) -> str:
    found = (terms["ci_lower"] > 0).any() + 2 * (terms["ci_upper"] < 0).any()
    return list(_STYLES)[found - 1]


def _describe(terms: pd.DataFrame) -> str:
    if len(terms) > _MOST_LINES:
        return f"{len(terms)} terms"
    return "\n".join(
        (f"{as_text(label)}: " if len(terms) > 1 else "")
        + f"{row['middle']:.3g}"
        + (f" ± {row['spread']:.2g}" if row["spread"] else "")
        for label, row in terms.iterrows()
    )
