"""Drawings of graphs: which nodes are shown, and where they, their lines and the labels go."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest
from pm_gaussdep._shared.limits import check_count
from pm_gaussdep._shared.types import Floats, Ints, LabelsLike
from pm_gaussdep.plots.style import Look, as_text

#: The outline of an ordinary node.
BOX: Look = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.25"}
#: The line from a label to its edge, when the two are far apart.
_LEADER = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 3, "shrinkB": 0, "color": "0.3"}
_CENTRED: Look = {"ha": "center", "va": "center"}
#: How far a curve's control point may stand from its chord, as a share of the chord's length.
_BENDS = np.array([0.0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45, 0.65, -0.65, 0.9, -0.9])
#: The places along an edge that its label may take, the best first.
_STOPS = np.array([0.5, 0.56, 0.44, 0.62, 0.38, 0.68, 0.32, 0.75, 0.25, 0.83, 0.17])
#: The gaps in points between a label and its edge. Any but the first needs a line to point the way.
_GAPS = np.array([5.0, 14.0, 24.0, 36.0, 50.0, 68.0, 90.0])
#: The directions in which a label may stand from its edge; a near one takes the first two.
_TURNS = np.radians([90, -90, 50, -50, 130, -130])
_TRACE = np.linspace(0, 1, 60)
#: Lines closer than this many points are hard to tell apart.
_CLOSE = 5.0
#: The room in points that an arrow's head needs.
_HEAD = 16.0
#: Beyond this many edges, each avoids only the nodes.
_MOST_UNTANGLED = 120


class Diagram(Artist):
    """Nodes with lines between them. The lines and their labels move clear as the axes change."""

    zorder = 0  # before what it arranges is drawn

    def __init__(self, ax: Axes, size: float = 10) -> None:
        super().__init__()
        self._ax, self._size, self._view = ax, size, list[float]()
        self._nodes: dict[Hashable, Any] = {}
        self._lines: list[tuple[tuple[Hashable, Hashable], Any]] = []
        self._labels: dict[int, Any] = {}
        ax.add_artist(self).set_in_layout(False)

    def add(self, node: Hashable, place: Any, text: str, box: Look = BOX) -> None:
        """Write a node's text in a box."""
        x, y = place
        self._nodes[node] = self._ax.text(x, y, text, bbox=box, size=self._size, **_CENTRED)
        self._ax.update_datalim([place])

    def frame(self, across: float, up: float) -> None:
        """Hide the axes, and fit them to the nodes with these margins."""
        self._ax.margins(across, up)
        self._ax.autoscale_view()
        self._ax.set_axis_off()

    def join(self, ends: tuple[Hashable, Hashable], text: str, **look: Any) -> Text | None:
        """Draw a line with the ``look`` of a ``FancyArrowPatch``, and return any label."""
        start, stop = (self._nodes[end] for end in ends)
        look = {"arrowstyle": "-", "zorder": 4, "mutation_scale": 1.5 * self._size, **look}
        line = FancyArrowPatch(start.get_position(), stop.get_position(), **look)
        line.set(patchA=start.get_bbox_patch(), patchB=stop.get_bbox_patch(), in_layout=False)
        self._lines.append((ends, self._ax.add_artist(line)))
        if not text:
            return None
        middle = np.add(start.get_position(), stop.get_position()) / 2
        label = self._ax.annotate(text, middle, middle, arrowprops=_LEADER, **_CENTRED)
        label.set(size=min(self._size, 7.5), in_layout=False)
        return self._labels.setdefault(len(self._lines) - 1, label)

    def draw(self, renderer: RendererBase) -> None:
        """Bend the lines and place the labels, which then draw themselves. Lengths are points."""
        ax, dots = self._ax, np.asarray(renderer.points_to_pixels(1.0))
        if not self._lines or (view := [*ax.bbox.bounds, *ax.viewLim.bounds]) == self._view:
            return
        self._view, position = view, {node: at for at, node in enumerate(self._nodes)}
        for node in self._nodes.values():
            node.update_bbox_position_size(renderer)
        boxes = [node.get_bbox_patch().get_window_extent() for node in self._nodes.values()]
        low, high = np.array([box.get_points() for box in boxes]).swapaxes(0, 1) / dots
        scene = (low + high) / 2, (high - low) / 2, ax.bbox.get_points() / dots
        (pairs, lines), labels = zip(*self._lines, strict=True), self._labels
        heads = any(line.get_arrowstyle().arrow != "-" for line in lines)
        bends, curves = _route([(position[a], position[b]) for a, b in pairs], heads, *scene)
        for line, bend in zip(lines, bends, strict=True):
            line.set_connectionstyle("arc3", rad=-bend)
        sizes = np.zeros((len(lines), 2))
        for edge, label in labels.items():
            sizes[edge] = Text.get_window_extent(label, renderer).size / (2 * dots)
        in_data = ax.transData.inverted().transform
        for edge, anchor, spot, far in _place_labels(curves, sizes, *scene) if labels else ():
            labels[edge].xy, labels[edge].xyann = in_data(anchor * dots), in_data(spot * dots)
            labels[edge].arrow_patch.set_visible(far)


def places_of(nodes: Collection[Hashable], pos: Mapping[Any, ArrayLike]) -> Floats:
    """Return the point that ``pos`` gives each node."""
    if absent := [node for node in nodes if node not in pos]:
        raise ModelError(f"pos has no position for {join_labels(absent)}.")
    return np.array([pos[node] for node in nodes], dtype=float)


def choose_nodes(
    nodes: list[Hashable], pairs: Iterable[Sequence[Hashable]], around: LabelsLike, most: int
) -> tuple[list[Hashable], str]:
    """Return the nodes to show, and a title if that is not all.

    They are those in ``around`` with their neighbours, or else the ends of the first ``pairs``.
    """
    most = check_count("max_nodes", most, 2, limit=None)
    if around is None and len(nodes) <= most:
        return nodes, ""
    centre = [] if around is None else as_labels(around, nodes)
    if unknown := [node for node in centre if node not in nodes]:
        raise ModelError(f"Unknown node {unknown[0]!r} in around.{suggest(unknown[0], nodes)}")
    shown = dict.fromkeys(centre)
    for ends in pairs:
        if (not centre or set(ends) & set(centre)) and len(shown.keys() | ends) <= most:
            shown |= dict.fromkeys(ends)
    kept = list(shown) if centre else [node for node in nodes if node in shown] or nodes[:most]
    what = f"Around {', '.join(map(as_text, centre[:3]))}" + ", …" * (len(centre) > 3)
    return kept, f"{what if centre else 'The surest edges'}: {len(kept):,} of {len(nodes):,} nodes"


def layers(graph: nx.DiGraph, most: int) -> dict[Hashable, tuple[float, float]]:
    """Put causes above their effects, each node near its neighbours, and ``most`` on a line."""
    # Drop the edges that lead back, in a depth-first search from the most upstream nodes.
    starts = sorted(graph, key=lambda n: (graph.in_degree[n] > 0, -graph.out_degree[n]))
    search = nx.dfs_postorder_nodes(nx.DiGraph({node: list(graph[node]) for node in starts}))
    done, acyclic = {node: k for k, node in enumerate(search)}, graph.copy()
    acyclic.remove_edges_from([(a, b) for a, b in graph.edges if done[a] < done[b]])
    acyclic.remove_nodes_from(alone := list(nx.isolates(graph)))
    depth = {n: k for k, layer in enumerate(nx.topological_generations(acyclic)) for n in layer}
    for node in [node for node in acyclic if not acyclic.in_degree[node]]:
        depth[node] = min(depth[child] for child in acyclic[node]) - 1  # just above its children
    depth |= dict.fromkeys(alone, len(graph))
    rows = [[node for node in depth if depth[node] == k] for k in sorted(set(depth.values()))]
    across: dict[Hashable, float] = {}

    def pull(node: Hashable) -> float:
        known = [across[other] for other in nx.all_neighbors(graph, node) if other in across]
        return float(np.mean(known)) if known else 0.5

    for row in rows * 4:
        row.sort(key=pull)
        across.update({node: (place + 0.5) / len(row) for place, node in enumerate(row)})
    places, level = dict[Hashable, tuple[float, float]](), 0.0
    for row in rows:  # the nodes of a long row take turns on several lines
        lines = -(-len(row) // most)
        places |= {node: (across[node], level - 0.5 * (k % lines)) for k, node in enumerate(row)}
        level -= 0.5 + 0.5 * lines
    return places


def _along(curves: Floats, stops: Floats) -> Floats:
    """Return points on quadratic curves, each given by its three control points."""
    return np.column_stack([(1 - stops) ** 2, 2 * stops * (1 - stops), stops**2]) @ curves


def _route(
    ends: Sequence[tuple[int, int]], arrows: bool, centres: Floats, halves: Floats, frame: Floats
) -> tuple[Floats, Floats]:
    """Return the least bend that keeps each edge clear of nodes, edges and heads, and its curve.

    The nodes are boxes with these ``centres`` and half sizes, and ``frame`` holds two corners.
    """
    chosen, curves = np.zeros(len(ends)), np.zeros((len(ends), 3, 2))
    drawn, heads, tails = np.empty((3, 0, 2))
    for edge in np.argsort([np.hypot(*(centres[a] - centres[b])) for a, b in ends], kind="stable"):
        parent, child = ends[edge]
        start, stop = centres[parent], centres[child]
        normal = (stop - start) @ np.array([[0.0, 1.0], [-1.0, 0.0]])
        bends = np.array([0.3, 0.45, 0.65, 0.9]) if (child, parent) in ends else _BENDS
        options = np.array([[start, (start + stop) / 2 + bend * normal, stop] for bend in bends])
        points = _along(options, _TRACE)
        inside = abs(points[..., :1] - centres[:, 0]) < halves[:, 0] + _CLOSE
        inside &= abs(points[..., 1:] - centres[:, 1]) < halves[:, 1] + _CLOSE
        shown = ~inside[..., [parent, child]].any(axis=-1)
        lost = ((points < frame[0]) | (points > frame[1])).any(axis=-1)
        crowded = KDTree(drawn).query(points, distance_upper_bound=_CLOSE)[0] < _CLOSE
        cost = (shown * (5 * inside.any(axis=-1) + 10 * lost + 0.6 * crowded)).sum(axis=1)
        tips = points[range(len(bends)), -1 - shown[:, ::-1].argmax(axis=1)]
        roots = points[range(len(bends)), shown.argmax(axis=1)]
        for own, others, room in ((tips, heads, 1.0), (tips, tails, 0.6), (roots, heads, 0.6)):
            cost += 14 * arrows * np.clip(1 - KDTree(others).query(own)[0] / (room * _HEAD), 0, 1)
        best = np.argmin(cost + 12 * abs(bends))
        chosen[edge], curves[edge] = bends[best], options[best]
        if len(ends) <= _MOST_UNTANGLED:
            drawn = np.vstack([drawn, points[best, shown[best]]])
            heads, tails = np.vstack([heads, tips[best]]), np.vstack([tails, roots[best]])
    return chosen, curves


def _place_labels(
    curves: Floats, sizes: Floats, centres: Floats, halves: Floats, frame: Floats
) -> list[tuple[int, Floats, Floats, bool]]:
    """Return each labelled edge, a point on it, where its label touches least, and if that's far.

    ``sizes`` are the labels' half sizes. A label stands beside its own line, and never on it.
    """
    lines = _along(curves, np.linspace(0, 1, 120))
    choices = np.indices((len(_GAPS), len(_TURNS), len(_STOPS))).reshape(3, -1)
    gap, turn, stop = choices[:, (choices[0] > 0) | (choices[1] < 2)]
    anchors = _along(curves, _STOPS)[:, stop]
    steps = _along(curves, _STOPS + 0.01)[:, stop] - anchors
    angles = np.arctan2(steps[..., 1], steps[..., 0]) + _TURNS[turn]
    ways = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    offsets = ways * ((abs(ways) * sizes[:, None]).sum(axis=-1) + _GAPS[gap])[..., None]
    spots, costs, awkward = anchors + offsets, {}, stop / 5 + 4 * (gap > 0) + gap + (turn > 1)
    for edge in np.flatnonzero(sizes.any(axis=1)).tolist():
        own, size = spots[edge], sizes[edge]
        across, up = (abs(own[:, k, None, None] - lines[..., k]) - size[k] for k in (0, 1))
        gaps = np.maximum(across, up).min(axis=-1)
        cost = 18.0 * np.clip(4 - gaps, 0, 2.5).sum(axis=1) + awkward
        # A label as near to another line as to its own could belong to either.
        cost += np.clip(1 - np.delete(gaps, edge, axis=1) / 12, 0, 1).sum(axis=1) * 4
        cost += 60 * ((own - size < frame[0]) | (own + size > frame[1])).any(axis=1)
        cost += 60 * _touching(own, size + 1, centres, halves)
        costs[edge] = cost + 10 * _touching(anchors[edge], np.full(2, 8.0), centres, halves)
    leaders = np.linspace(anchors, spots, 12, axis=-2)
    chosen: dict[int, int] = {}
    for edge in [*costs] * 3:  # later rounds see the labels that came after
        others = [other for other in chosen if other != edge]
        theirs = others, [chosen[other] for other in others]
        crowd = _touching(spots[edge], sizes[edge] + 2, spots[theirs], sizes[others])
        # A line that points to a label should not strike out another.
        strikes = _touching(leaders[edge].reshape(-1, 2), np.ones(2), spots[theirs], sizes[others])
        struck = _touching(spots[edge], sizes[edge], leaders[theirs].reshape(-1, 2), np.ones(2))
        crossed = strikes.reshape(len(gap), -1).any(axis=1) | (struck > 0)
        chosen[edge] = int(np.argmin(costs[edge] + 60 * crowd + 15 * crossed))
    return [(edge, anchors[edge, k], spots[edge, k], bool(gap[k])) for edge, k in chosen.items()]


def _touching(spots: Floats, size: Floats, centres: Floats, halves: Floats) -> Ints:
    """Return how many of the boxes a box of this half ``size`` would touch at each spot."""
    return (abs(spots[:, None] - centres) < halves + size).all(axis=-1).sum(axis=1)
