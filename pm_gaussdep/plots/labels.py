"""Labels that stand beside the edges of a graph, whatever size the axes end up with."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.plots import geometry

_LEADER = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 3, "shrinkB": 0, "color": "0.3"}


class EdgeLabels(Artist):
    """Adds a text for each edge to the axes, and moves them clear whenever the axes change.

    ``curves`` holds three control points for each edge, in data coordinates, and ``nodes`` the
    texts with boxes that the labels must avoid. An edge whose text is empty is only avoided.
    """

    zorder = 0  # before the labels are drawn

    def __init__(
        self, ax: Axes, curves: Floats, texts: Sequence[str], nodes: Sequence[Text], size: float
    ) -> None:
        super().__init__()
        self._ax, self._curves, self._nodes = ax, curves, nodes
        self._placed_for: list[float] = []
        style: dict[str, Any] = {"ha": "center", "va": "center", "size": size, "in_layout": False}
        middles = [tuple(point) for point in geometry.along(curves, np.array([0.5]))[:, 0]]
        self.labels = {
            edge: ax.annotate(text, middle, middle, arrowprops=_LEADER, **style)
            for edge, (text, middle) in enumerate(zip(texts, middles, strict=True))
            if text
        }
        self.set_in_layout(False)
        ax.add_artist(self)

    def draw(self, renderer: RendererBase) -> None:
        """Place the labels, which then draw themselves."""
        ax, dots = self._ax, np.asarray(renderer.points_to_pixels(1.0))
        view = [*ax.bbox.bounds, *ax.viewLim.bounds]
        if view == self._placed_for:
            return
        self._placed_for = view
        sizes = np.zeros((len(self._curves), 2))
        for edge, label in self.labels.items():
            sizes[edge] = Text.get_window_extent(label, renderer).size / (2 * dots)
        for node in self._nodes:
            node.update_bbox_position_size(renderer)
        boxes = [(n.get_bbox_patch() or n).get_window_extent(renderer) for n in self._nodes]
        low, high = np.array([box.get_points() for box in boxes]).swapaxes(0, 1) / dots
        curves = ax.transData.transform(self._curves.reshape(-1, 2)).reshape(-1, 3, 2) / dots
        frame = ax.bbox.get_points() / dots
        spots = geometry.place_labels(curves, sizes, (low + high) / 2, (high - low) / 2, frame)
        in_data = ax.transData.inverted().transform
        for edge, label in self.labels.items():
            anchor, offset, far = spots[edge]
            label.xy = tuple(in_data(anchor * dots))
            label.set_position(tuple(in_data((anchor + offset) * dots)))
            assert label.arrow_patch is not None
            label.arrow_patch.set_visible(far)


def straight(lines: Floats) -> Floats:
    """Return lines, each given by its two ends, as curves."""
    return np.stack([lines[:, 0], lines.mean(axis=1), lines[:, 1]], axis=1)
