"""The look that all figures share. Series differ by shape or dash, never by colour alone."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

#: Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
LINESTYLES = ("-", "--", ":", "-.")
HATCHES = ("", "//", "..", "xx")
#: Runs from light to dark, so that it prints in grey.
COLORMAP = "Blues"


def get_axes(ax: Axes | None, figsize: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """Return ``ax``, or the axes of a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=figsize, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_text(label: object) -> str:
    """Return a user's label so that Matplotlib draws it as written, and not as mathematics."""
    return str(label).replace("$", r"\$") if plt.rcParams["text.parse_math"] else str(label)


def series_style(number: int) -> dict[str, Any]:
    """Return the colour, marker and dash of the series with this number."""
    return {
        "color": COLORS[number % len(COLORS)],
        "marker": MARKERS[number % len(MARKERS)],
        "linestyle": LINESTYLES[number % len(LINESTYLES)],
    }
