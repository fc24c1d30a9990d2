"""What is wrong with the text of a drawn figure."""

from itertools import combinations, islice
from unittest.mock import patch

import numpy as np
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text


def drawn_texts(figure):
    """Return each text that is really drawn, with its box; spare ticks are not."""
    figure.canvas.draw()
    with patch.object(Text, "draw", autospec=True, side_effect=Text.draw) as draw:
        figure.set_layout_engine("none")
        figure.canvas.draw()
    texts = dict.fromkeys(call.args[0] for call in draw.call_args_list)
    return {t: Text.get_window_extent(t) for t in texts if t.get_visible() and t.get_text().strip()}


def faults(ax):
    """List the texts that leave the figure or overlap."""
    boxes, page = drawn_texts(ax.figure), ax.figure.bbox.padded(1)
    found = [
        ("clipped", text.get_text())
        for text, box in boxes.items()
        if not (page.contains(*box.min) and page.contains(*box.max))
    ]
    upright = [text for text in boxes if text.get_rotation() % 90 == 0]
    found += [
        ("overlap", one.get_text(), other.get_text())
        for one, other in combinations(upright, 2)
        if boxes[one].padded(-0.5).overlaps(boxes[other].padded(-0.5))
    ]
    return found


def lines_of(ax):
    """Return points along each line of a drawn graph, in pixels."""
    ax.figure.canvas.draw()
    paths = [patch.get_path() for patch in ax.patches if isinstance(patch, FancyArrowPatch)]
    curves = [next(islice(path.iter_bezier(), 1, None))[0] for path in paths]
    return [ax.transData.transform(curve(np.linspace(0, 1, 300))) for curve in curves]


def on_lines(ax, texts):
    """List the texts that a line of a graph runs through."""
    points = np.vstack(lines_of(ax))
    return [t.get_text() for t in texts if Text.get_window_extent(t).count_contains(points)]
