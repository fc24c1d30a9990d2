"""The drawing of a network, known or learned."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from textwrap import fill
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import ArrowStyle, Patch
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.lags import split_lag
from pm_gaussdep._shared.limits import check_count
from pm_gaussdep._shared.results import resolve_ci_prob
from pm_gaussdep._shared.types import Flags, Floats, LabelsLike
from pm_gaussdep.network.fit import NetworkFit
from pm_gaussdep.network.graph import as_digraph
from pm_gaussdep.network.network import Network, graph_of
from pm_gaussdep.network.sem import SEM, batch_of, group_dims
from pm_gaussdep.plots.diagram import BOX, Diagram, choose_nodes, layers, places_of
from pm_gaussdep.plots.style import (
    COLORS,
    Look,
    as_text,
    caption_below,
    get_axes,
    inches_for,
    interval_rows,
    plus_minus,
    rounded,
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
_BOXES: dict[str, Look] = {
    "node": BOX,
    "input": {"boxstyle": "square,pad=0.35", "facecolor": "0.85", "edgecolor": "0.0"},
    "earlier value": {"boxstyle": "round,pad=0.35", "facecolor": "0.95", "linestyle": "--"},
    "hidden cause": {"boxstyle": "ellipse,pad=0.3", "facecolor": "white", "linestyle": ":"},
}
#: The bands that may lie behind an edge, the widest first.
_LOOP, _DIFFERS = "in a loop", "differs by group"
_BANDS = {
    _LOOP: withStroke(linewidth=8, foreground="#F7E9A0"),
    _DIFFERS: withStroke(linewidth=5.5, foreground="#D9B8E8"),
}


class _Edge(NamedTuple):
    """One line of the drawing: an edge with its weight, or a link with its correlation."""

    ends: tuple[Hashable, Hashable]
    link: bool = False
    #: NaN if there is no estimate. For a learned graph they assume that the edge is there.
    mean: float = np.nan
    spread: float = 0.0
    interval: Sequence[float] = (0, 0)
    probability: float | None = None
    undecided: bool = False
    #: The lowest and the highest of the groups' means, if they clearly differ.
    span: Sequence[float] = ()

    def with_draws(self, draws: Floats, ci_prob: float) -> "_Edge":
        """Summarise draws of shape ``(draw, group)``. The interval holds that of every group."""
        if not len(draws):
            return self
        average, each = draws.mean(axis=1), draws.mean(axis=0)
        lower, upper = _interval(draws, ci_prob)
        differs = _excludes_zero(draws - average[:, None], ci_prob).any() and np.ptp(each)
        summary = self._replace(mean=average.mean(), spread=(average - average[0]).std())
        span = (each.min(), each.max()) if differs else ()
        return summary._replace(interval=(lower.min(), upper.max()), span=span)

    @property
    def sign(self) -> int:
        """The key in `_SIGNS`."""
        return 2 if self.link else int(self.interval[0] > 0) - int(self.interval[1] < 0)

    @property
    def sureness(self) -> tuple[float, float]:
        """The probability, and then the weight in units of its spread."""
        return round(self.probability or 1, 2), np.nan_to_num(abs(self.mean) / (self.spread or 1))

    @property
    def label(self) -> str:
        """The estimate, and any probability that rounds to less than 1."""
        lines = [] if np.isnan(self.mean) else [plus_minus(self.mean, self.spread)]
        if self.span:
            lines = [" to ".join(rounded(self.spread, *self.span))]
        if self.probability is not None and self.probability < 0.995:
            lines.append(f"{self.probability:.0%} likely")
        return "correlation\n" * (self.link and not np.isnan(self.mean)) + "\n".join(lines)


def _interval(draws: Floats, ci_prob: float) -> Floats:
    return np.quantile(draws, [0.5 - ci_prob / 2, 0.5 + ci_prob / 2], axis=0)


def _excludes_zero(draws: Floats, ci_prob: float) -> Flags:
    return np.sign(_interval(draws, ci_prob)).prod(axis=0) > 0


def _by_group(sem: SEM, values: Floats, dims: Sequence[str]) -> Floats:
    """Return one of a SEM's parameters with the shape ``(draw, group, entry)``."""
    batch = batch_of(sem, "")
    values = np.moveaxis(values, [batch.dims.index(dim) for dim in dims], range(-len(dims) - 1, -1))
    groups = int(np.prod([batch.sizes[dim] for dim in dims]))
    return values.reshape(batch.size // groups, groups, values.shape[-1])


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
    rectangles, earlier values have dashed boxes, and hidden causes are dotted ellipses with dotted
    edges. The edges of a loop lie on a yellow band.

    If weights vary by group, an edge has a sign only if all groups share it. One on which some
    group clearly differs lies on a purple band, and its label gives the range of the groups.
    `plot_groups` shows each group's weight.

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
    kinds, edges, verdict = _read_network(source, idata, threshold, ci_prob)
    if max_nodes is None:
        bare = isinstance(source, Network) and idata is None
        max_nodes = max(len(kinds), 2) if bare or pos is not None else _MOST_NODES
    graph = as_digraph(kinds, (edge.ends for edge in edges if not edge.link))
    loop = {n: k for k, nodes in enumerate(nx.strongly_connected_components(graph)) for n in nodes}
    surest = [edge.ends for edge in sorted(edges, key=lambda edge: edge.sureness, reverse=True)]
    shown, title = choose_nodes(list(graph), surest, around, max_nodes)
    graph.remove_nodes_from(set(graph) - set(shown))
    edges = [edge for edge in edges if all(end in graph for end in edge.ends)]
    title = title and f"{title}, {len(edges)} of {len(surest):,} edges"
    diagram, ax = _draw_nodes(ax, graph, kinds, pos)
    ax.set_title("\n".join(filter(None, [title, fill(verdict)])), size=10)
    labelled = len(edges) <= _MOST_LABELLED_EDGES if edge_labels is None else edge_labels
    used = {kinds[node] for node in graph}
    for edge in edges:
        (parent, child), (color, head, _, _) = edge.ends, _SIGNS[edge.sign]
        bands = [_LOOP] * (not edge.link and loop[parent] == loop[child])
        bands += [_DIFFERS] * bool(edge.span)
        dash = "--" if edge.undecided else ":" if kinds[parent] == "hidden cause" else "-"
        look: Look = {"arrowstyle": head, "shrinkB": 4, "linewidth": _width(edge.probability)}
        # No band covers an edge.
        look |= {"zorder": 4 - 0.1 * len(bands), "path_effects": [_BANDS[k] for k in bands]}
        diagram.join(edge.ends, edge.label * labelled, color=color, linestyle=dash, **look)
        used.update(bands)
    _add_legend(ax, edges, used, _notes(edges, ci_prob, labelled, isinstance(source, NetworkFit)))
    return ax


def _draw_nodes(
    ax: Axes | None, graph: nx.DiGraph, kinds: Mapping[Hashable, str], pos: Mapping | None
) -> tuple[Diagram, Axes]:
    """Draw the nodes, in a figure that has room for their number and their names."""
    names = {node: wrapped(node, _NAME_WIDTH) for node in graph}
    lines = max(name.count("\n") + 1 for name in names.values())
    side = np.clip(2.3 * np.sqrt(len(graph)), 5, 16) * (0.8 + 0.2 * min(lines, 4))
    size = 10 if len(graph) <= 30 else 7
    abreast = max(int(0.73 * side / (inches_for(names.values(), size) + size / 40)), 2)
    points = places_of(graph, layers(graph, abreast) if pos is None else pos)
    tall = (0.7 + 0.25 * lines) * np.ptp(points[:, 1]) + 1 if pos is None else 0
    diagram = Diagram(ax := get_axes(ax, (side, np.clip(tall, 0.8 * side, 16))), size)
    for node, point in zip(graph, points, strict=True):
        diagram.add(node, point, names[node], _BOXES[kinds[node]])
    diagram.frame(0.18, 0.08)
    return diagram, ax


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
    labels, draws = batch[dims[0]].values, _by_group(sem, sem.weights, dims)
    gaps = draws - draws.mean(axis=1, keepdims=True)
    clarity = (np.abs(gaps.mean(axis=0)) / gaps.std(axis=0).clip(1e-12)).max(axis=0)
    shown = np.argsort(-clarity, kind="stable")[: check_count("top", top, limit=None)]
    names = [" → ".join(map(str, sem.net.edges[edge])) for edge in shown]
    tall = np.clip(1.6 + len(shown) * (0.2 + 0.09 * len(labels)), 2.8, 20)
    ax = get_axes(ax, (5.4 + inches_for(names) + inches_for(labels), tall))
    differs = _excludes_zero(gaps[..., shown], ci_prob)
    for at, (label, clear) in enumerate(zip(labels, differs, strict=True)):
        own, shift = draws[:, at, shown], 0.8 * ((at + 0.5) / len(labels) - 0.5)
        (low, high), means = _interval(own, ci_prob), own.mean(axis=0)
        style: Look = series_style(at) | {"linestyle": "", "markersize": 5}
        interval_rows(ax, names, (low, means, high), shift, markerfacecolor="white", **style)
        ax.plot(means[clear], np.flatnonzero(clear) + shift, label=as_text(label), **style)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    for line in range(1, len(shown), 2):
        ax.axhspan(line - 0.5, line + 0.5, color="0.95", zorder=-1)
    cut = f" ({len(shown)} of {len(clarity)})" * (len(shown) < len(clarity))
    ax.set(xlabel=f"Weight, with {100 * ci_prob:g}% interval", ylabel=f"Edge{cut}")
    ax.set_title("Filled: differs from the mean of the groups", size="medium")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _read_network(
    source: Drawable, idata: xr.DataTree | None, threshold: float, ci_prob: float
) -> tuple[dict[Hashable, str], list[_Edge], str]:
    """Return each variable's key in `_BOXES`, the lines, and any words for the title."""
    if isinstance(source, xr.DataTree):
        source = StructurePosterior(source)
    if idata is not None:
        if not isinstance(source, Network):
            raise ModelError("idata goes with a gd.Network, as in plot_network(net, idata).")
        source = SEM.from_posterior(source, idata, intercepts=0, sigma=1, measurement_sigma=0)
    if isinstance(source, StructurePosterior):
        return *_learned_graph(source, threshold, ci_prob), source._verdict
    sem = source.sem if isinstance(source, NetworkFit) else source
    net = sem.net if isinstance(sem, SEM) and not is_tensor(sem.weights) else sem
    if not isinstance(net, Network):
        raise ModelError(
            "plot_network draws a gd.sample_structure result, a gd.Network, or a gd.SEM that holds "
            f"numbers (see gd.SEM.from_posterior), not {type(source).__name__}."
        )
    graph, edges = graph_of(net), [*map(_Edge, net.edges), *(_Edge(k, True) for k in net.links)]
    title = ""
    if isinstance(source, NetworkFit):
        table = source.to_dataframe(ci_prob).loc[graph.edge_labels + graph.link_labels]
        for at, (mean, error, *ends) in enumerate(table.to_numpy()):
            if np.isfinite(error):
                edges[at] = edges[at]._replace(mean=mean, spread=error, interval=ends)
    elif isinstance(source, SEM):
        values = np.concatenate([source.weights, source.correlations], axis=-1)
        draws = _by_group(source, values, dims := group_dims(source, values))
        title = f"The groups are those of {join_labels(dims)}" * bool(dims)
        edges = [edge.with_draws(draws[..., at], ci_prob) for at, edge in enumerate(edges)]
    counts = len(net.nodes), len(net.inputs) - len(graph.past), len(graph.past), len(net.hidden)
    return dict(zip(graph.variables, np.repeat(list(_BOXES), counts), strict=True)), edges, title


def _learned_graph(
    source: StructurePosterior, threshold: float, ci_prob: float
) -> tuple[dict[Hashable, str], list[_Edge]]:
    graph, summary, edges = source.to_networkx(threshold), source._model.summary, []
    for parent, child, own in graph.edges(data=True):
        chance = own["probability" if graph.has_edge(child, parent) else "adjacent"]
        edge = _Edge((parent, child), probability=chance, undecided=own["undecided"])
        edges.append(edge.with_draws(source._edge_draws(parent, child)[:, None], ci_prob))
    for link in graph.graph["links"]:
        at = tuple(source._stored.graph.positions(link))
        edges.append(
            _Edge(link, True, probability=summary.adjacent[at], undecided=summary.undecided[at])
        )
    kinds = {node: "earlier value" if split_lag(node)[1] else "input" for node in graph}
    return kinds | dict.fromkeys(source.nodes, "node"), edges


def _width(probability: float | None) -> float:
    return 1.6 if probability is None else 0.3 + 2.0 * probability**2


def _notes(edges: Sequence[_Edge], ci_prob: float, labelled: bool, fitted: bool) -> list[str]:
    """Return the lines that say what the signs, the numbers and the probabilities are."""
    notes, pairs = [], {edge.ends for edge in edges if not edge.link}
    if any(edge.spread for edge in edges):
        numbers = f"Weights ± {'standard error' if fitted else 'sd'}. " * labelled
        notes.append(f"{numbers}Signs from {100 * ci_prob:g}% intervals.")
    if labelled and any(edge.span for edge in edges):
        notes.append("A range runs from the lowest group to the highest.")
    if any(edge.probability is not None for edge in edges):
        both = ", or of each of two arrows" * any(pair[::-1] in pairs for pair in pairs)
        notes.append(f"Probabilities are of an edge either way or a link{both}.")
    return notes


def _add_legend(ax: Axes, edges: Sequence[_Edge], used: Collection[Any], notes: list[str]) -> None:
    """Explain the edges' looks, and the bands and boxes that are ``used``."""
    keys: list[Artist] = [
        Line2D([], [], color=color, marker=marker, markersize=8, markeredgewidth=1.5, label=words)
        for sign, (color, _, marker, words) in _SIGNS.items()
        if any(edge.sign == sign for edge in edges)
    ]
    line = partial(Line2D, [], [], color="black")
    keys += [line(path_effects=[band], label=k) for k, band in _BANDS.items() if k in used]
    for kind in (kind for kind in _BOXES if kind in used and kind != "node"):
        look = {"edgecolor": "black", **_BOXES[kind], "label": kind}
        keys.append(Patch(**{key: value for key, value in look.items() if key != "boxstyle"}))
    if any(edge.undecided for edge in edges):
        keys.append(line(linestyle="--", label="undecided"))
    if any(edge.probability is not None for edge in edges):
        keys += [line(linewidth=_width(p), label=f"{p:.0%} likely") for p in (0.5, 1)]
    if keys:
        caption_below(ax, keys, notes, 3)
