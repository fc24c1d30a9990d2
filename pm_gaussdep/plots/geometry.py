"""Where the nodes, edges and labels of a graph go. Edges and labels are placed in points."""

from collections.abc import Hashable, Sequence

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from pm_gaussdep._shared.types import Floats, Ints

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


def layers(graph: nx.DiGraph, most: int) -> dict[Hashable, tuple[float, float]]:
    """Put causes above their effects, each node near its neighbours, and ``most`` on a line."""
    acyclic = _without_feedback(graph)
    alone = list(nx.isolates(graph))
    acyclic.remove_nodes_from(alone)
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


def _without_feedback(graph: nx.DiGraph) -> nx.DiGraph:
    """Drop the edges that lead back, in a depth-first search from the most upstream nodes."""
    starts = sorted(graph, key=lambda n: (graph.in_degree[n] > 0, -graph.out_degree[n]))
    ordered = nx.DiGraph()
    ordered.add_nodes_from(starts)
    ordered.add_edges_from(graph.edges)
    done = {node: k for k, node in enumerate(nx.dfs_postorder_nodes(ordered))}
    acyclic = graph.copy()
    acyclic.remove_edges_from([(a, b) for a, b in graph.edges if done[a] < done[b]])
    return acyclic


def along(curves: Floats, stops: Floats) -> Floats:
    """Return points on quadratic curves, each given by its three control points."""
    return np.column_stack([(1 - stops) ** 2, 2 * stops * (1 - stops), stops**2]) @ curves


def route(
    ends: Sequence[tuple[int, int]], centres: Floats, halves: Floats, frame: Floats
) -> Floats:
    """Return the straightest curve for each edge that keeps clear of nodes, edges and heads.

    The nodes are boxes with these ``centres`` and half sizes, and ``frame`` holds two corners.
    """
    curves, drawn = np.zeros((len(ends), 3, 2)), np.empty((0, 2))
    heads, tails = np.empty((2, 0, 2))
    for edge in np.argsort([np.hypot(*(centres[a] - centres[b])) for a, b in ends], kind="stable"):
        parent, child = ends[edge]
        start, stop = centres[parent], centres[child]
        normal = (stop - start) @ np.array([[0.0, 1.0], [-1.0, 0.0]])
        bends = np.array([0.3, 0.45, 0.65, 0.9]) if (child, parent) in ends else _BENDS
        options = np.array([[start, (start + stop) / 2 + bend * normal, stop] for bend in bends])
        points = along(options, _TRACE)
        inside = abs(points[..., :1] - centres[:, 0]) < halves[:, 0] + _CLOSE
        inside &= abs(points[..., 1:] - centres[:, 1]) < halves[:, 1] + _CLOSE
        shown = ~inside[..., [parent, child]].any(axis=-1)
        lost = ((points < frame[0]) | (points > frame[1])).any(axis=-1)
        crowded = KDTree(drawn).query(points, distance_upper_bound=_CLOSE)[0] < _CLOSE
        cost = (shown * (5 * inside.any(axis=-1) + 10 * lost + 0.6 * crowded)).sum(axis=1)
        tips = _tips(options, stop, halves[child] + _CLOSE)
        roots = _tips(options, start, halves[parent] + _CLOSE)
        for own, others, room in ((tips, heads, 1.0), (tips, tails, 0.6), (roots, heads, 0.6)):
            cost += 14 * np.clip(1 - KDTree(others).query(own)[0] / (room * _HEAD), 0, 1)
        best = np.argmin(cost + 12 * abs(bends))
        curves[edge] = options[best]
        if len(ends) <= _MOST_UNTANGLED:
            drawn = np.vstack([drawn, points[best, shown[best]]])
            heads, tails = np.vstack([heads, tips[best]]), np.vstack([tails, roots[best]])
    return curves


def _tips(curves: Floats, centre: Floats, half: Floats) -> Floats:
    """Return about where each curve, with an end at the centre of a box, meets its outline."""
    back = curves[:, 1] - centre
    return centre + back / np.maximum((abs(back) / half).max(axis=1, keepdims=True), 1e-12)


def place_labels(
    curves: Floats, sizes: Floats, centres: Floats, halves: Floats, frame: Floats
) -> list[tuple[Floats, Floats, bool]]:
    """Return a point on each curve, the offset at which a label touches least, and if it is far.

    ``sizes`` are the labels' half sizes. A label stands beside its own line, and never on it.
    """
    lines = along(curves, np.linspace(0, 1, 120))
    choices = np.indices((len(_GAPS), len(_TURNS), len(_STOPS))).reshape(3, -1)
    gap, turn, stop = choices[:, (choices[0] > 0) | (choices[1] < 2)]
    anchors = along(curves, _STOPS)[:, stop]
    steps = along(curves, _STOPS + 0.01)[:, stop] - anchors
    angles = np.arctan2(steps[..., 1], steps[..., 0]) + _TURNS[turn]
    ways = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    offsets = ways * ((abs(ways) * sizes[:, None]).sum(axis=-1) + _GAPS[gap])[..., None]
    spots, costs = anchors + offsets, {}
    for edge in np.flatnonzero(sizes.any(axis=1)).tolist():
        own, size = spots[edge], sizes[edge]
        across, up = (abs(own[:, k, None, None] - lines[..., k]) - size[k] for k in (0, 1))
        gaps = np.maximum(across, up).min(axis=-1)
        cost = (
            18.0 * np.clip(4 - gaps, 0, 2.5).sum(axis=1)
            + stop / 5
            + 4 * (gap > 0)
            + gap
            + (turn > 1)
        )
        # A label as near to another line as to its own could belong to either.
        cost += np.clip(1 - np.delete(gaps, edge, axis=1) / 12, 0, 1).sum(axis=1) * 4
        cost += 60 * ((own - size < frame[0]) | (own + size > frame[1])).any(axis=1)
        cost += 60 * _touching(own, size + 1, centres, halves)
        costs[edge] = cost + 10 * _touching(anchors[edge], np.full(2, 8.0), centres, halves)
    leaders = anchors[..., None, :] + offsets[..., None, :] * np.linspace(0, 1, 12)[:, None]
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
    best = [chosen.get(edge, 0) for edge in range(len(curves))]
    return [(anchors[e, k], offsets[e, k], bool(gap[k])) for e, k in enumerate(best)]


def _touching(spots: Floats, size: Floats, centres: Floats, halves: Floats) -> Ints:
    """Return how many of the boxes a box of this half ``size`` would touch at each spot."""
    return (abs(spots[:, None] - centres) < halves + size).all(axis=-1).sum(axis=1)
