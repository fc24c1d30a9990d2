"""The drawing of a network, known or learned."""

import warnings
from collections.abc import Hashable, Mapping
from textwrap import fill
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import ArrowStyle, ConnectionStyle, FancyArrowPatch, Patch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest
from pm_gaussdep._shared.limits import check_count
from pm_gaussdep._shared.results import resolve_ci_prob
from pm_gaussdep._shared.types import Floats, LabelsLike
from pm_gaussdep.network.fit import NetworkFit
from pm_gaussdep.network.network import Network
from pm_gaussdep.network.sem import SEM, batch_of, group_dims
from pm_gaussdep.plots import geometry
from pm_gaussdep.plots.style import (
    COLORS,
    EdgeLabels,
    as_text,
    caption_below,
    get_axes,
    inches_for,
    longest_line,
    plus_minus,
    series_style,
    wrapped,
)
from pm_gaussdep.structure.posterior import StructurePosterior

type Drawable = StructurePosterior | xr.DataTree | SEM | NetworkFit | Network

_MOST_LABELLED_EDGES = _MOST_NODES = 20
_NAME_WIDTH = 16
#: For each sign, and for a link: the colour, the arrow's head, and the legend's marker and words.
_SIGNS = {
    1: (COLORS[0], ArrowStyle("-|>"), ">", "raises"),
    -1: (COLORS[1], ArrowStyle("-[", widthB=0.4, lengthB=0.0), "|", "lowers"),
    0: ("0.45", ArrowStyle("->"), "4", "sign not known"),
    2: ("0.2", ArrowStyle("<|-|>"), "d", "link (hidden cause)"),
}
_BOXES: dict[str, dict[str, Any]] = {
    "node": {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.25"},
    "input": {"boxstyle": "square,pad=0.35", "facecolor": "0.85", "edgecolor": "0.0"},
    "hidden cause": {"boxstyle": "ellipse,pad=0.3", "facecolor": "white", "linestyle": ":"},
}
#: The band behind each edge that lies on a cycle.
_LOOP: dict[str, Any] = {"linewidth": 6.5, "foreground": "#F7E9A0"}


class _Edge(NamedTuple):
    #: Draws of the weight, given that the edge is there; none if there are no parameters.
    weights: Floats
    probability: float | None = None
    undecided: bool = False
    #: The standard error and the confidence interval of a single estimate.
    error: float = 0.0
    interval: tuple[float, float] | None = None
    link: bool = False

    @property
    def spread(self) -> float:
        """The standard error, or the standard deviation of the draws."""
        return self.error or (float(self.weights.std()) if len(self.weights) > 1 else 0.0)

    @property
    def sureness(self) -> tuple[float, float]:
        """The probability, and then the weight in units of its spread."""
        if not len(self.weights):
            return round(self.probability or 0.0, 2), 0.0
        return round(self.probability or 1.0, 2), abs(self.weights.mean()) / (self.spread or 1.0)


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
    around: LabelsLike = None,
    max_nodes: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network with the sign of each edge, and how sure it is.

    An arrow raises its child and a bar lowers it. A grey open arrow has a weight whose interval
    includes 0. For a learned graph, the width shows the probability that the pair is joined, and
    a dashed line what the data do not decide. A line with two heads is a link. Inputs are grey
    rectangles, hidden causes are dotted ellipses with dotted edges, and the edges of a loop lie on
    a yellow band.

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
        Write each weight, with its standard deviation or error, and any probability that rounds to
        less than 1. By default they are written for up to 20 edges.
    around : node or list of nodes, optional
        Show only these, with their parents and children.
    max_nodes : int, optional
        Show at most this many: the ends of the surest edges, with every edge among them. The title
        says what was left out. The default is 20, or all for a bare `Network` or with ``pos``.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b"), ("b", "c")]), 0, [1.0, -0.5], 1)
    >>> [text.get_text() for text in gd.plot_network(sem).get_legend().get_texts()]
    ['raises', 'lowers']
    """
    ci_prob = resolve_ci_prob(ci_prob)
    whole = _read_network(source, idata, threshold, ci_prob)
    if max_nodes is None:
        bare = isinstance(source, Network) and idata is None
        max_nodes = len(whole) if bare or pos is not None else _MOST_NODES
    graph, title = _choose(whole, around, check_count("max_nodes", max_nodes, 2, limit=None))
    side, size = float(np.clip(2.3 * np.sqrt(len(graph)), 5, 16)), 10 if len(graph) <= 30 else 7
    names = {node: wrapped(node, _NAME_WIDTH) for node in graph}
    longest, lines = longest_line(names.values()), max(n.count("\n") + 1 for n in names.values())
    side *= 1 + 0.2 * (min(lines, 4) - 1)
    abreast = max(int(56 * side / (size * (0.62 * longest + 2))), 2)
    layout = geometry.layers(graph, abreast) if pos is None else pos
    if absent := [node for node in graph if node not in layout]:
        raise ModelError(f"pos has no position for {join_labels(absent)}.")
    points = np.array([layout[node] for node in graph], dtype=float)
    tall = (
        np.clip((0.7 + 0.25 * lines) * np.ptp(points[:, 1]) + 1, 0.8 * side, 16)
        if pos is None
        else 0.8 * side
    )
    ax = get_axes(ax, (side, tall))
    boxes = {
        node: ax.text(x, y, names[node], ha="center", va="center", size=size, bbox=_BOXES[kind])
        for (node, kind), (x, y) in zip(graph.nodes(data="kind"), points, strict=True)
    }
    spans = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    margins = spans * [0.18, 0.08]
    low, high = points.min(axis=0) - margins, points.max(axis=0) + margins
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    ax.set_title("\n".join(filter(None, [title, fill(whole.graph.get("verdict", ""))])), size=10)
    for _, _, own in graph.edges(data=True):
        own["sign"] = _sign(own["edge"], ci_prob)
    labelled = graph.size() <= _MOST_LABELLED_EDGES if edge_labels is None else edge_labels
    _add_legend(ax, graph, _notes(graph, ci_prob, labelled))
    with warnings.catch_warnings():  # this only measures text; drawing it warns of the font
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        _draw_edges(ax, graph, boxes, size, labelled)
    return ax


def plot_groups(
    sem: SEM, *, ci_prob: float | None = None, top: int = 12, ax: Axes | None = None
) -> Axes:
    """Draw each group's weights with their intervals, for the edges that differ most clearly.

    The edges are ranked by the furthest that any group lies from the groups' mean, in posterior
    standard deviations. A filled marker has an interval for that difference which excludes 0.

    Parameters
    ----------
    sem : SEM
        From `SEM.from_posterior`, for a model whose weights vary by group.
    ci_prob : float, optional
        The probability of the intervals.
    top : int, default 12
        How many edges to show.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import xarray as xr
    >>> import pm_gaussdep as gd
    >>> weights = xr.DataArray([[1.0, 2], [1, 3]], {"group": ["wt", "ko"]}, ("group", "edge"))
    >>> sem = gd.SEM(gd.Network([("a", "b"), ("b", "c")]), 0, weights, 1)
    >>> gd.plot_groups(sem).get_yticklabels()[0].get_text()
    'b → c'
    """
    batch, ci_prob = batch_of(sem, ""), resolve_ci_prob(ci_prob)
    if len(dims := group_dims(sem, sem.weights)) != 1:
        raise ModelError(
            "plot_groups needs weights that vary along one labelled dimension, as from "
            "gd.SEM.prior(net, data, groups=..., vary=['intercepts', 'weights'])."
        )
    labels, ends = batch[dims[0]].values, [0.5 - ci_prob / 2, 0.5 + ci_prob / 2]
    draws = np.moveaxis(sem.weights, batch.dims.index(dims[0]), -2)
    draws = draws.reshape(-1, *draws.shape[-2:])
    gaps = draws - draws.mean(axis=1, keepdims=True)
    clarity = (np.abs(gaps.mean(axis=0)) / gaps.std(axis=0).clip(1e-12)).max(axis=0)
    shown = np.argsort(-clarity, kind="stable")[: check_count("top", top, limit=None)]
    names = [" → ".join(map(as_text, sem.net.edges[edge])) for edge in shown]
    tall = np.clip(1.6 + len(shown) * (0.2 + 0.09 * len(labels)), 2.8, 20)
    ax = get_axes(ax, (5.4 + inches_for(names) + inches_for(labels), tall))
    differs = np.sign(np.quantile(gaps[..., shown], ends, axis=0)).prod(axis=0) > 0
    for at, (label, clear) in enumerate(zip(labels, differs, strict=True)):
        own, heights = (
            draws[:, at, shown],
            np.arange(len(shown)) + 0.8 * ((at + 0.5) / len(labels) - 0.5),
        )
        style: dict[str, Any] = series_style(at) | {"linestyle": "", "markersize": 5}
        ax.hlines(heights, *np.quantile(own, ends, axis=0), color=style["color"], linewidth=1)
        ax.plot(own.mean(axis=0), heights, markerfacecolor="white", **style)
        ax.plot(own.mean(axis=0)[clear], heights[clear], label=as_text(label), **style)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(shown)), names)
    for line in range(1, len(shown), 2):
        ax.axhspan(line - 0.5, line + 0.5, color="0.95", zorder=-1)
    cut = f" ({len(shown)} of {len(clarity)})" * (len(shown) < len(clarity))
    ax.set(xlabel=f"Weight, with {100 * ci_prob:g}% interval", ylabel=f"Edge{cut}")
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.set_title("Filled: differs from the mean of the groups", size="medium")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _draw_edges(
    ax: Axes, graph: nx.DiGraph, boxes: Mapping[Hashable, Text], size: float, labelled: bool
) -> None:
    for box in boxes.values():
        box.set_zorder(2)
    ax.get_figure(root=True).draw_without_rendering()  # type: ignore[union-attr]
    dots, position = ax.figure.dpi / 72, {node: k for k, node in enumerate(boxes)}
    outlines = {node: box.get_bbox_patch() or Patch() for node, box in boxes.items()}
    halves = np.array([patch.get_window_extent().size for patch in outlines.values()]) / (2 * dots)
    centres = ax.transData.transform([box.get_position() for box in boxes.values()]) / dots
    ends = [(position[parent], position[child]) for parent, child in graph.edges]
    frame = ax.bbox.get_points() / dots
    curves = geometry.route(ends, centres, halves, frame)
    in_data = ax.transData.inverted().transform
    for (parent, child, own), curve in zip(graph.edges(data=True), curves, strict=True):
        edge, (color, head, _, _) = own["edge"], _SIGNS[own["sign"]]
        arrow = FancyArrowPatch(
            boxes[parent].get_position(),
            boxes[child].get_position(),
            connectionstyle=_Through(in_data(curve[1] * dots), ax),
            patchA=outlines[parent],
            patchB=outlines[child],
            shrinkB=4,
        )
        arrow.set(color=color, arrowstyle=head, mutation_scale=1.5 * size)
        solid = ":" if graph.nodes[parent]["kind"] == "hidden cause" else "-"
        arrow.set(linestyle="--" if edge.undecided else solid, linewidth=_width(edge.probability))
        # After the boxes, whose outlines are known only once drawn; and no band covers an edge.
        arrow.set_zorder(2.4 if own["loop"] else 2.5)
        if own["loop"]:
            arrow.set_path_effects([withStroke(**_LOOP)])
        ax.add_patch(arrow)
    if labelled and graph.size():
        texts = [_describe(edge) for _, _, edge in graph.edges(data="edge")]
        controls = in_data(curves.reshape(-1, 2) * dots).reshape(curves.shape)
        EdgeLabels(ax, controls, texts, list(boxes.values()), size - 2.5)


def _read_network(
    source: Drawable, idata: xr.DataTree | None, threshold: float, ci_prob: float
) -> nx.DiGraph:
    """Return a graph whose nodes have a ``kind``, and whose edges an ``edge`` and a ``loop``."""
    if isinstance(source, xr.DataTree):
        source = StructurePosterior(source)
    if idata is not None:
        if not isinstance(source, Network):
            raise ModelError("idata goes with a gd.Network, as in plot_network(net, idata).")
        source = SEM.from_posterior(source, idata, intercepts=0, sigma=1, measurement_sigma=0)
    if isinstance(source, StructurePosterior):
        graph = source.to_networkx(threshold)
        for parent, child, own in graph.edges(data=True):
            chance = own["probability" if graph.has_edge(child, parent) else "adjacent"]
            own["edge"] = _Edge(source._edge_draws(parent, child), chance, own["undecided"])
        kinds = dict.fromkeys(graph, "input") | dict.fromkeys(source.nodes, "node")
    else:
        net, edges = _known_edges(source, ci_prob)
        graph = net.to_networkx()
        nx.set_edge_attributes(graph, dict(zip(net.edges, edges, strict=True)), "edge")
        roles = zip(_BOXES, (net.nodes, net.inputs, net.hidden), strict=True)
        kinds = {label: kind for kind, labels in roles for label in labels}
    nx.set_node_attributes(graph, kinds, "kind")
    part = {n: k for k, nodes in enumerate(nx.strongly_connected_components(graph)) for n in nodes}
    nx.set_edge_attributes(graph, {(a, b): part[a] == part[b] for a, b in graph.edges}, "loop")
    if isinstance(source, StructurePosterior):
        summary = source._model.summary
        for link in graph.graph["links"]:
            ends, at = (
                link[:: -1 if graph.has_edge(*link) else 1],
                source._stored.graph.positions(link),
            )
            edge = _Edge(np.empty(0), summary.adjacent[*at], summary.undecided[*at], link=True)
            if not graph.has_edge(*ends):  # a pair has room for two lines
                graph.add_edge(*ends, edge=edge, loop=False)
        graph.graph["verdict"] = source._verdict
    return graph


def _known_edges(source: object, ci_prob: float) -> tuple[Network, list[_Edge]]:
    if isinstance(source, NetworkFit):
        table = source.to_dataframe(ci_prob).iloc[len(source.intercepts) : -len(source.sigma)]
        return source.sem.net, [
            _Edge(
                np.array([weight] if np.isfinite(error) else []), error=error, interval=(low, high)
            )
            for weight, error, low, high in table.to_numpy()
        ]
    if isinstance(source, SEM) and not is_tensor(source.weights):
        for dim in group_dims(source, source.weights):
            raise ModelError(
                f"The weights vary by {dim!r}. Draw one network with sem.sel({dim}=...), where sem "
                "is gd.SEM.from_posterior(net, idata), or compare them with gd.plot_groups(sem)."
            )
        return source.net, [_Edge(np.ravel(draws)) for draws in np.moveaxis(source.weights, -1, 0)]
    if isinstance(source, Network):
        return source, [_Edge(np.empty(0))] * len(source.edges)
    raise ModelError(
        "plot_network draws a gd.sample_structure result, a gd.Network, or a gd.SEM that holds "
        f"numbers (see gd.SEM.from_posterior), not {type(source).__name__}."
    )


def _choose(graph: nx.DiGraph, around: LabelsLike, most: int) -> tuple[nx.DiGraph, str]:
    """Return the part of a graph to show, and a title that says what it is."""
    if around is None and len(graph) <= most:
        return graph, ""
    centre = [] if around is None else as_labels(around, graph)
    if unknown := [node for node in centre if node not in graph]:
        raise ModelError(f"Unknown node {unknown[0]!r} in around.{suggest(unknown[0], graph)}")
    edges = [pair for pair in graph.edges if around is None or set(pair) & set(centre)]
    shown = set(centre)
    for pair in sorted(edges, key=lambda pair: graph.edges[pair]["edge"].sureness, reverse=True):
        if len(shown | set(pair)) <= most:
            shown |= set(pair)
    shown = shown or set(list(graph)[:most])
    part = graph.copy()
    part.remove_nodes_from(set(graph) - shown)
    what = f"Around {', '.join(map(as_text, centre))}" if centre else "The surest edges"
    counts = f"{len(part)} of {len(graph):,} nodes, {part.size()} of {graph.size():,} edges"
    return part, f"{what}: {counts}"


def _sign(edge: _Edge, ci_prob: float) -> int:
    if not len(edge.weights):
        return 2 * edge.link
    lower, upper = edge.interval or np.quantile(
        edge.weights, [0.5 - ci_prob / 2, 0.5 + ci_prob / 2]
    )
    return int(lower > 0) - int(upper < 0)


def _width(probability: float | None) -> float:
    return 1.6 if probability is None else 0.3 + 2.0 * probability**2


def _describe(edge: _Edge) -> str:
    lines = []
    if len(edge.weights):
        lines.append(plus_minus(edge.weights.mean(), edge.spread))
    if edge.probability is not None and edge.probability < 0.995:
        lines.append(f"{edge.probability:.0%} likely")
    return "\n".join(lines)


def _notes(graph: nx.DiGraph, ci_prob: float, labelled: bool) -> list[str]:
    """Return the lines that say what the signs, the numbers and the probabilities are."""
    edges, notes = nx.get_edge_attributes(graph, "edge").values(), []
    if any(len(edge.weights) > 1 or edge.interval for edge in edges):
        spread = "standard error" if any(edge.interval for edge in edges) else "sd"
        notes.append(
            f"Weights ± {spread}. " * labelled + f"Signs from {100 * ci_prob:g}% intervals."
        )
    if any(edge.probability is not None for edge in edges):
        both = ", or of each of two arrows" * any(graph.has_edge(b, a) for a, b in graph.edges)
        notes.append(f"Probabilities are of an edge either way or a link{both}.")
    return notes


def _add_legend(ax: Axes, graph: nx.DiGraph, notes: list[str]) -> None:
    edges, signs, loops = (
        nx.get_edge_attributes(graph, k).values() for k in ("edge", "sign", "loop")
    )
    keys: list[Artist] = [
        Line2D([], [], color=color, marker=marker, markersize=8, markeredgewidth=1.5, label=words)
        for sign, (color, _, marker, words) in _SIGNS.items()
        if sign in signs
    ]
    if any(loops):
        band = [withStroke(**_LOOP)]
        keys.append(Line2D([], [], color="black", path_effects=band, label="in a loop"))
    kinds = nx.get_node_attributes(graph, "kind").values()
    if "input" in kinds:
        keys.append(Patch(facecolor=_BOXES["input"]["facecolor"], edgecolor="0.0", label="input"))
    if "hidden cause" in kinds:
        ring: dict[str, Any] = {"marker": "o", "markersize": 9, "markerfacecolor": "white"}
        keys.append(Line2D([], [], color="0.25", linestyle=":", label="hidden cause", **ring))
    if any(edge.undecided for edge in edges):
        keys.append(Line2D([], [], color="black", linestyle="--", label="undecided"))
    if any(edge.probability is not None for edge in edges):
        keys += [
            Line2D([], [], color="black", linewidth=_width(chance), label=f"{chance:.0%} likely")
            for chance in (0.5, 1)
        ]
    if keys:
        caption_below(ax, keys, notes, 3)
