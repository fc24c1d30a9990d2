"""The drawing of a network, known or learned."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import ArrowStyle, ConnectionStyle, FancyArrowPatch
from matplotlib.path import Path
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import resolve_ci_prob
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.network.fit import NetworkFit
from pm_gaussdep.network.graph import Network
from pm_gaussdep.network.sem import SEM, refuse_general
from pm_gaussdep.plots.style import COLORS, as_text, get_axes
from pm_gaussdep.structure.result import StructurePosterior
from pm_gaussdep.structure.storage import read_draws

type Drawable = StructurePosterior | xr.DataTree | SEM | NetworkFit | Network

_MOST_LABELLED_EDGES = 20
#: For each sign: the colour, the arrow's head, and the marker and words of the legend.
_SIGNS = {
    1: (COLORS[0], ArrowStyle("-|>"), ">", "raises"),
    -1: (COLORS[1], ArrowStyle("-[", widthB=0.4, lengthB=0.0), "|", "lowers"),
    0: ("0.45", ArrowStyle("->"), "4", "sign not known"),
}


class _Edge(NamedTuple):
    parent: Hashable
    child: Hashable
    #: Draws of the weight, given that the edge is there; none if there are no parameters.
    weights: Floats
    probability: float | None = None
    undecided: bool = False


class _Through(ConnectionStyle.Arc3):
    """A quadratic curve whose control point is in data coordinates, whatever the axes' shape."""

    def __init__(self, control: Floats, ax: Axes) -> None:
        super().__init__()
        self._control, self._ax = control, ax

    def connect(self, posA: tuple[float, float], posB: tuple[float, float]) -> Path:
        control = self._ax.transData.transform(self._control)
        return Path(np.array([posA, control, posB]), [Path.MOVETO, Path.CURVE3, Path.CURVE3])


def plot_network(
    source: Drawable,
    idata: xr.DataTree | None = None,
    *,
    threshold: float = 0.5,
    ci_prob: float | None = None,
    pos: Mapping[Any, ArrayLike] | None = None,
    edge_labels: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network with the sign of each edge, and how sure it is.

    An arrow raises its child and a bar lowers it. A grey open arrow has a weight whose interval
    includes 0. For a learned graph, the width shows the probability that the pair is joined, and
    a dashed line a direction that the data do not decide.

    Parameters
    ----------
    source : StructurePosterior or its DataTree, SEM, NetworkFit or Network
        A SEM may hold posterior draws.
    idata : DataTree, optional
        For a `Network`, draws in which its weights are named ``w``.
    threshold : float, default 0.5
        For a learned graph, show the pairs joined with a probability above this.
    ci_prob : float, optional
        The probability of the interval that settles a sign.
    pos : dict, optional
        ``{node: (x, y)}``. By default causes stand above their effects.
    edge_labels : bool, optional
        Write each weight, as mean ± sd, and any probability that rounds to less than 1. By default
        they are written for up to 20 edges.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b"), ("b", "c")]), 0, [1.0, -0.5], 1)
    >>> [text.get_text() for text in gd.plot_network(sem).get_legend().get_texts()]
    ['raises', 'lowers']
    """
    nodes, edges = _read_network(source, idata, threshold)
    tail = (1 - resolve_ci_prob(ci_prob)) / 2
    places = _layers(nodes, edges) if pos is None else pos
    if absent := [node for node in nodes if node not in places]:
        raise ModelError(f"pos has no position for {join_labels(absent)}.")
    points = np.array([places[node] for node in nodes], dtype=float)
    side = float(np.clip(2.3 * np.sqrt(len(nodes)), 5, 16))
    ax = get_axes(ax, (side, 0.8 * side))
    size = 10 if len(nodes) <= 30 else 7
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.25"}
    boxes = {
        node: ax.text(x, y, as_text(node), ha="center", va="center", size=size, bbox=box, zorder=2)
        for node, (x, y) in zip(nodes, points, strict=True)
    }
    spans = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    pairs = [np.array([places[edge.parent], places[edge.child]], dtype=float) for edge in edges]
    curves = [_curve(ends / spans, points / spans) * spans for ends in pairs]
    drawn = np.vstack([points, *(np.array([0.25, 0.5, 0.25]) @ curve for curve in curves)])
    low, high = drawn.min(axis=0) - 0.1 * spans, drawn.max(axis=0) + 0.1 * spans
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()

    labelled = len(edges) <= _MOST_LABELLED_EDGES if edge_labels is None else edge_labels
    signs = [_sign(edge.weights, tail) for edge in edges]
    for edge, sign, ends, curve in zip(edges, signs, pairs, curves, strict=True):
        arrow = FancyArrowPatch(
            *map(tuple, ends),
            connectionstyle=_Through(curve[1], ax),
            patchA=boxes[edge.parent].get_bbox_patch(),
            patchB=boxes[edge.child].get_bbox_patch(),
            shrinkB=4,
        )
        arrow.set(color=_SIGNS[sign][0], arrowstyle=_SIGNS[sign][1], mutation_scale=1.5 * size)
        arrow.set_zorder(2.5)  # after the boxes, whose outlines are known only once drawn
        arrow.set(linestyle="--" if edge.undecided else "-", linewidth=_width(edge.probability))
        ax.add_patch(arrow)
        if labelled and (text := _describe(edge)):
            x, y = np.array([0.16, 0.48, 0.36]) @ curve  # three fifths of the way along
            backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 0.5}
            ax.text(x, y, text, ha="center", va="center", size=size - 3, bbox=backing, zorder=3)
    _add_legend(ax, edges, signs)
    return ax


def _read_network(
    source: Drawable, idata: xr.DataTree | None, threshold: float
) -> tuple[tuple[Hashable, ...], list[_Edge]]:
    if isinstance(source, xr.DataTree):
        source = StructurePosterior(source)
    if idata is not None:
        if not isinstance(source, Network):
            raise ModelError("idata goes with a gd.Network, as in plot_network(net, idata).")
        source = SEM.from_posterior(source, idata, intercepts=0.0, sigma=1.0)
    if isinstance(source, NetworkFit):
        source = source.sem
    if isinstance(source, StructurePosterior):
        weights, at = read_draws(source.idata, "weight"), source.nodes.index
        edges = []
        for parent, child, edge in source.to_networkx(threshold).edges(data=True):
            draws = weights[:, at(parent), at(child)]
            edges.append(
                _Edge(parent, child, draws[draws != 0], edge["adjacent"], edge["undecided"])
            )
        return source.nodes, edges
    if isinstance(source, SEM | Network):
        refuse_general(getattr(source, "net", source), "plot_network")
    if isinstance(source, SEM) and not is_tensor(source.weights):
        columns = np.moveaxis(source.weights, -1, 0)
        pairs = zip(source.net.edges, columns, strict=True)
        return source.nodes, [_Edge(*edge, np.ravel(draws)) for edge, draws in pairs]
    if isinstance(source, Network):
        return source.nodes, [_Edge(*edge, np.empty(0)) for edge in source.edges]
    raise ModelError(
        "plot_network draws a gd.sample_structure result, a gd.Network, or a gd.SEM that holds "
        f"numbers (see gd.SEM.from_posterior), not {type(source).__name__}."
    )


def _layers(nodes: tuple[Hashable, ...], edges: list[_Edge]) -> dict[Hashable, tuple[float, float]]:
    """Put causes above their effects, and each node near its neighbours."""
    graph = nx.DiGraph([(edge.parent, edge.child) for edge in edges])
    layers = [list(layer) for layer in nx.topological_generations(graph)]
    alone, row = [node for node in nodes if node not in graph], max([6, *map(len, layers)])
    layers += [alone[start : start + row] for start in range(0, len(alone), row)]
    graph.add_nodes_from(alone)
    across: dict[Hashable, float] = {}

    def pull(node: Hashable) -> float:
        known = [across[other] for other in nx.all_neighbors(graph, node) if other in across]
        return float(np.mean(known)) if known else 0.5

    for layer in layers * 4:
        layer.sort(key=pull)
        across |= {node: (place + 0.5) / len(layer) for place, node in enumerate(layer)}
    return {node: (across[node], -depth) for depth, layer in enumerate(layers) for node in layer}


def _curve(ends: Floats, obstacles: Floats) -> Floats:
    """Return the control points of the straightest curve that keeps clear of the other nodes."""
    others = obstacles[~(obstacles[:, None] == ends).all(axis=2).any(axis=1)]
    normal = (ends[1] - ends[0]) @ np.array([[0.0, 1.0], [-1.0, 0.0]])
    steps = np.linspace(0, 1, 25)[:, None]
    blend = np.hstack([(1 - steps) ** 2, 2 * steps * (1 - steps), steps**2])
    bends = (0.0, 0.12, -0.12, 0.25, -0.25, 0.4, -0.4)
    curves = [np.array([ends[0], ends.mean(axis=0) + bend * normal, ends[1]]) for bend in bends]
    enough = 0.25 / np.sqrt(len(obstacles))

    def clearance(curve: Floats) -> float:
        return np.linalg.norm((blend @ curve)[:, None] - others, axis=2).min(initial=enough)

    return max(curves, key=clearance)


def _sign(weights: Floats, tail: float) -> int:
    if not len(weights):
        return 0
    lower, upper = np.quantile(weights, [tail, 1 - tail])
    return int(lower > 0) - int(upper < 0)


def _width(probability: float | None) -> float:
    return 1.6 if probability is None else 0.3 + 2.0 * probability**2


def _describe(edge: _Edge) -> str:
    lines = []
    if len(edge.weights):
        spread = f" ± {edge.weights.std():.1g}" if len(edge.weights) > 1 else ""
        lines.append(f"{edge.weights.mean():.2g}{spread}")
    if edge.probability is not None and edge.probability < 0.995:
        lines.append(f"p = {edge.probability:.2f}")
    return "\n".join(lines)


def _add_legend(ax: Axes, edges: list[_Edge], signs: list[int]) -> None:
    keys = [
        Line2D([], [], color=color, marker=marker, markersize=8, markeredgewidth=1.5, label=words)
        for sign, (color, _, marker, words) in _SIGNS.items()
        if sign in signs
    ]
    if any(edge.undecided for edge in edges):
        keys.append(Line2D([], [], color="black", linestyle="--", label="direction undecided"))
    if any(edge.probability is not None for edge in edges):
        keys += [
            Line2D([], [], color="black", linewidth=_width(chance), label=f"probability {chance}")
            for chance in (0.5, 1)
        ]
    if keys:
        ax.legend(
            handles=keys,
            ncols=3,
            frameon=False,
            fontsize=8,
            loc="upper center",
            bbox_to_anchor=(0.5, 0.0),
        )
