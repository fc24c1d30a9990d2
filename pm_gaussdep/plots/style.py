"""What all figures share: colours, users' labels as text, legends, and labels beside edges.

Series differ by shape or dash, never by colour alone.
"""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.legend import Legend
from matplotlib.text import Text

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.plots import geometry

#: Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
LINESTYLES = ("-", "--", ":", "-.")
HATCHES = ("", "//", "..", "xx")
#: Runs from light to dark, so that it prints in grey.
COLORMAP = "Blues"
#: The line from a label to its edge, when the two are far apart.
_LEADER = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 3, "shrinkB": 0, "color": "0.3"}


def get_axes(ax: Axes | None, figsize: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """Return ``ax``, or the axes of a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=figsize, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_text(label: object) -> str:
    """Return a user's label so that Matplotlib draws it as written, and not as mathematics."""
    return str(label).replace("$", r"\$") if plt.rcParams["text.parse_math"] else str(label)


def wrapped(label: object, width: int) -> str:
    """Return `as_text` in lines of about ``width`` letters, broken at spaces and underscores."""
    lines = [""]
    for word in re.split(r"(?<=[ _])", str(label)):
        if lines[-1] and len((lines[-1] + word).rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return as_text("\n".join(line.rstrip() for line in lines))


def longest_line(labels: Iterable[object]) -> int:
    """Return the number of letters in the longest line of any label."""
    return max((len(line) for label in labels for line in str(label).split("\n")), default=0)


def inches_for(labels: Iterable[object], size: float = 10) -> float:
    """Return about how wide the widest label is, in type of this size."""
    return 0.58 * size * longest_line(labels) / 72


def rounded(spread: float, *values: float) -> list[str]:
    """Return numbers with only the digits that mean much beside this ``spread``."""
    digits = -math.floor(math.log10(spread / 2)) if 0 < spread < math.inf else math.inf
    if not -3 <= digits <= 6:
        return [f"{value:.3g}" for value in values]
    places = max(int(digits), 0)
    return [f"{value:.{places}f}" for value in values]


def plus_minus(value: float, spread: float) -> str:
    """Return an estimate with its spread, if it has one."""
    return " ± ".join(rounded(spread, value, spread)) if spread else f"{value:.3g}"


def legend_above(ax: Axes, columns: int = 2, **options: Any) -> Legend:
    """Put the legend over the axes, where it hides nothing."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    return ax.legend(ncols=columns, frameon=False, fontsize="small", **place, **options)


def caption_below(
    ax: Axes, keys: list[Any], notes: Iterable[str], columns: int, drop: float = 4
) -> None:
    """Put a graph's legend ``drop`` points under it, headed by notes on its numbers."""
    legend = ax.legend(
        handles=keys,
        title="\n".join(notes),
        ncols=columns,
        frameon=False,
        fontsize=8,
        title_fontsize=8,
        handlelength=2.6,
        borderaxespad=drop / 8,
        loc="upper center",
        bbox_to_anchor=(0.5, 0.0),
    )
    legend.get_title().set_multialignment("center")


def series_style(number: int) -> dict[str, Any]:
    """Return the colour, marker and dash of the series with this number."""
    return {
        "color": COLORS[number % len(COLORS)],
        "marker": MARKERS[number % len(MARKERS)],
        "linestyle": LINESTYLES[number % len(LINESTYLES)],
    }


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
