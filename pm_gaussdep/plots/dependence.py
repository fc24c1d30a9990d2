"""The graph of which columns depend on each other directly."""

import re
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
from pm_gaussdep._shared.results import resolve_ci_prob
from pm_gaussdep._shared.types import Draws, Floats
from pm_gaussdep.mininfo.inference import MinInfoFit
from pm_gaussdep.mininfo.prediction import MinInfoModel
from pm_gaussdep.mininfo.statistics import Statistics, table_for
from pm_gaussdep.plots.mininfo import SCALE_LABELS, as_result, selection_note, term_summary
from pm_gaussdep.plots.style import (
    COLORS,
    EdgeLabels,
    as_text,
    caption_below,
    get_axes,
    plus_minus,
    straight,
    wrapped,
)

_MOST_LABELLED_EDGES, _MOST_LINES, _NAME_WIDTH = 20, 3, 18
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
    scale: str = "common",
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
    points = _positions(names, list(edges), pos)
    labelled = len(edges) <= _MOST_LABELLED_EDGES
    words = {ends: _describe(shown.iloc[terms]) * labelled for ends, terms in edges.items()}
    crowd = sum(map(len, words.values())) / 40 + 0.35 * len(edges) * labelled
    side = float(np.clip(2.5 * np.sqrt(max(len(names), crowd)), 5, 14))
    ax = get_axes(ax, (1.15 * side, side))

    signs, taken, pairs = [], list(points), [ends for ends in edges if len(ends) == 2]
    taken += [point for a, b in pairs for point in np.linspace(points[a], points[b], 30)]
    lines, texts = list[Floats](), list[str]()
    for ends, terms in sorted(edges.items(), key=lambda edge: len(edge[0])):
        signs.append(_sign(shown.iloc[terms]))
        own = [vertices := points[list(ends)]]
        if len(ends) > 2:
            middle = _free_point(vertices, np.array(taken))
            own = [np.array([vertex, middle]) for vertex in vertices]
            own.sort(key=lambda line: -np.linalg.norm(line[1] - line[0]))  # the longest is labelled
            taken += [point for vertex in vertices for point in np.linspace(vertex, middle, 20)]
        for line in own:
            ax.plot(*line.T, linewidth=1 + 3 * strength[terms].max(), **_STYLES[signs[-1]])
        if len(ends) > 2:
            ax.plot(*middle, "s", color=_STYLES[signs[-1]]["color"], markersize=8)
        lines += own
        texts += [words[ends]] + [""] * (len(own) - 1)
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.25"}
    nodes = [
        ax.text(x, y, wrapped(name, _NAME_WIDTH), ha="center", va="center", bbox=box)
        for name, (x, y) in zip(names, points, strict=True)
    ]
    EdgeLabels(ax, straight(np.reshape(lines, (-1, 2, 2))), texts, nodes, 8)
    ax.update_datalim(points)
    ax.margins(0.16, 0.04 + 0.035 * max(node.get_text().count("\n") + 1 for node in nodes))
    ax.set_axis_off()
    ax.set_title(SCALE_LABELS[scale], size=10)
    notes = selection_note(source)
    if shown["spread"].any():
        spread = "Estimates ± standard error" if isinstance(source, MinInfoFit) else "Medians ± sd"
        notes.insert(0, f"{spread}. " * labelled + f"Signs from {100 * prob:g}% intervals.")
    keys = [Line2D([], [], label=sign, **style) for sign, style in _STYLES.items() if sign in signs]
    caption_below(ax, keys, notes, 4)
    return ax


def _positions(
    names: tuple[Hashable, ...], edges: list[tuple[int, ...]], pos: Mapping[Any, ArrayLike] | None
) -> Floats:
    if pos is not None:
        if absent := [name for name in names if name not in pos]:
            raise ModelError(f"pos has no position for {join_labels(absent)}.")
        return np.array([pos[name] for name in names], dtype=float)
    graph = nx.empty_graph(len(names))
    graph.add_edges_from(ends[:2] for ends in edges)
    angles = 2 * np.pi * np.argsort(list(nx.dfs_preorder_nodes(graph))) / len(names)
    return np.column_stack([-np.cos(angles), np.sin(angles)]).round(9)


def _free_point(vertices: Floats, taken: Floats) -> Floats:
    """Return the point near the middle of some vertices that has room, or else the most."""
    middle = vertices.mean(axis=0)
    options = np.vstack([middle, *(middle + share * (vertices - middle) for share in (0.2, 0.4))])
    room = np.linalg.norm(options[:, None] - taken, axis=-1).min(axis=1)
    return options[np.minimum(room, 0.1 * np.ptp(taken, axis=0).max()).argmax()]


def _sign(terms: pd.DataFrame) -> str:
    found = (terms["ci_lower"] > 0).any() + 2 * (terms["ci_upper"] < 0).any()
    return list(_STYLES)[found - 1]


def _describe(terms: pd.DataFrame) -> str:
    if len(terms) > _MOST_LINES:
        return f"{len(terms)} terms"
    numbers = [plus_minus(*row) for row in terms[["middle", "spread"]].to_numpy()]
    # The line shows the variables. A sign means nothing without the level that it belongs to.
    names = [", ".join(re.findall(r"\[(.*?)\]", label)) for label in terms.index]
    if names == [""]:
        return numbers[0]
    if not all(names) or len(set(names)) < len(names):
        names = list(terms.index)
    return "\n".join(f"{as_text(name)}: {own}" for name, own in zip(names, numbers, strict=True))
