"""What all figures share: colours, users' labels as text, legends, and heat maps.

Series differ by shape or dash, never by colour alone.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

#: Keyword arguments for Matplotlib.
type Look = dict[str, Any]

#: Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
LINESTYLES = ("-", "--", ":", "-.")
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


def wrapped(label: object, width: int) -> str:
    """Return `as_text` in lines of about ``width`` letters, broken at spaces and underscores."""
    lines = [""]
    for word in re.split(r"(?<=[ _])", str(label)):
        if lines[-1] and len((lines[-1] + word).rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return as_text("\n".join(line.rstrip() for line in lines))


def inches_for(labels: Iterable[object], size: float = 10) -> float:
    """Return about how wide the longest line of any label is, in type of this size."""
    letters = max((len(line) for label in labels for line in str(label).split("\n")), default=0)
    return 0.58 * size * letters / 72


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


def legend_above(ax: Axes) -> None:
    """Put the legend over the axes, where it hides nothing."""
    place: Look = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    ax.legend(ncols=2, frameon=False, fontsize="small", **place)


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


def series_style(number: int) -> Look:
    """Return the colour, marker and dash of the series with this number."""
    return {
        "color": COLORS[number % len(COLORS)],
        "marker": MARKERS[number % len(MARKERS)],
        "linestyle": LINESTYLES[number % len(LINESTYLES)],
    }


def interval_rows(
    ax: Axes, names: Sequence[object], ends: Any, shift: float = 0, **look: Any
) -> None:
    """Draw a point in an interval for each name, from the top; ``ends`` is (low, mid, high)."""
    (low, middle, high), rows = ends, np.arange(len(names))
    look = {"color": COLORS[0], "marker": "o"} | look | {"linestyle": ""}
    ax.hlines(rows + shift, low, high, color=look["color"])
    ax.plot(middle, rows + shift, **look)
    ax.set(yticks=rows, yticklabels=[*map(as_text, names)], ylim=(max(len(rows), 1) - 0.5, -0.5))


def heat_map(
    ax: Axes | None,
    table: pd.DataFrame,
    label: str,
    texts: Mapping[tuple[int, int], str],
    norm: Normalize | None = None,
    most: int = 50,
) -> Axes:
    """Draw a table as colours, with ``texts`` in some cells. A missing cell is grey.

    The axes take the names and labels of the table's, though ``most`` labels at the most.
    """
    rows, columns = np.minimum(table.shape, most)
    wide = max(3.8, columns * (0.18 + inches_for(texts.values(), 8)))
    room = max(wide, 7) if ax is None else 0.8 * ax.bbox.width / ax.figure.dpi
    upright = (level := columns * (0.1 + inches_for(table.columns))) > room
    tall = max(2.8, rows * (0.35 if texts else 0.2)) + upright * inches_for(table.columns)
    ax = get_axes(ax, (1.7 + max(wide, level * (not upright)) + inches_for(table.index), 1 + tall))
    image = ax.imshow(table, COLORMAP, norm or Normalize(0), aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(facecolor="0.8", ylabel=table.index.name, xlabel=table.columns.name)
    shades = np.asarray(image.norm(table.to_numpy()))
    for (row, column), text in texts.items():
        color = "white" if shades[row, column] > 0.6 else "black"
        ax.text(column, row, as_text(text), ha="center", va="center", size=8, color=color)
    for axis, names, turn in ((ax.yaxis, table.index, 0), (ax.xaxis, table.columns, 90 * upright)):
        ticks = range(0, len(names), -(-len(names) // most))
        axis.set_ticks(ticks, [as_text(names[tick]) for tick in ticks], rotation=turn)
    return ax
