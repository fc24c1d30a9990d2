"""The figure of a dependency lattice."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import LineStyleType

from pm_gaussdep._shared.limits import check_kind
from pm_gaussdep.decomposition.lattice import DependencyLattice
from pm_gaussdep.decomposition.roles import ROLES
from pm_gaussdep.plots.style import (
    COLORS,
    EdgeLabels,
    as_text,
    caption_below,
    get_axes,
    inches_for,
    straight,
    wrapped,
)

_BLOCKS = ("X0", "X1", "Y")
#: Longer names would not fit in the boxes, and go in a key.
_LONGEST_NAME = 24
_PLACES = {
    "M1": (0, 0),
    "M2": (0, 1),
    "M3": (-1, 1),
    "M4": (1, 1),
    "M5": (-1, 2),
    "M6": (1, 2),
    "M7": (0, 2),
    "M8": (0, 3),
    "M9": (0, 4),
}
_EDGE_WIDTHS = {False: 1.2, True: 3.5}
_EDGE_STYLES: dict[str, tuple[str, LineStyleType]] = {
    "X0Y": (COLORS[0], "-"),
    "X1Y": (COLORS[1], "--"),
    "X0X1": ("0.6", ":"),
    "X0X1Y": (COLORS[2], "-."),
}


def plot_lattice(lattice: DependencyLattice, *, ax: Axes | None = None) -> Axes:
    """Draw the dependency lattice with its informations and edge values; least edges are bold.

    A box lists the pairs whose dependence its model keeps. Names of over 24 letters are written
    X0, X1 and Y, with a key.

    Parameters
    ----------
    lattice : DependencyLattice
        From `dependency_lattice`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> cov = [[1, -0.2, 0.7], [-0.2, 1, -0.7], [0.7, -0.7, 1]]
    >>> gd.plot_lattice(gd.dependency_lattice(cov, sources=(0, 1), target=2)).get_ylabel()
    'Pairwise constraints kept'
    """
    check_kind(lattice, DependencyLattice, "gd.dependency_lattice")
    given = {x: str(lattice.models.attrs.get(r, x)) for x, r in zip(_BLOCKS, ROLES, strict=True)}
    short = all(len(name) <= _LONGEST_NAME and not name.isdigit() for name in given.values())
    names = {block: as_text(name) if short else block for block, name in given.items()}
    texts = {
        str(name): f"{name}: {model['information']:.3f}\n{_spell(model['constraints'], names)}"
        for name, model in lattice.models.iterrows()
    }
    top = 4 if "M9" in texts else 3
    ax = get_axes(ax, (max(6.4, 1.6 + 3.1 * inches_for(texts.values(), 8)), 2.4 + 1.4 * top))
    style: dict[str, Any] = {"ha": "center", "va": "center", "size": 8}
    box = {"boxstyle": "round,pad=0.4", "facecolor": "white"}
    boxes = [ax.text(*_PLACES[name], text, bbox=box, **style) for name, text in texts.items()]
    edges, keys = lattice.edges, {}
    lines = np.array([[_PLACES[end] for end in ends] for ends in edges[["lower", "upper"]].values])
    for line, adds, least in zip(lines, edges["adds"], edges["minimum"], strict=True):
        color, dash = _EDGE_STYLES[adds]
        look: dict[str, Any] = {"color": color, "linestyle": dash, "linewidth": _EDGE_WIDTHS[least]}
        ax.plot(*line.T, **look)
        label = f"least: unique to {names[adds[:2]]}" if least else f"adds {_spell(adds, names)}"
        keys[list(_EDGE_STYLES).index(adds), least] = Line2D([], [], label=label, **look)
    values = [f"{name} = {e['value']:.3f}" * (e["adds"] != "X0X1") for name, e in edges.iterrows()]
    for k, text in EdgeLabels(ax, straight(lines), values, boxes, 8).labels.items():
        weight = "bold" if edges["minimum"].iloc[k] else "normal"
        text.set(color=_EDGE_STYLES[edges["adds"].iloc[k]][0], weight=weight)
    ax.set(xlim=(-1.5, 1.5), ylim=(-0.3, top + 0.3), xticks=[], yticks=range(top + 1))
    ax.set_ylabel("Pairwise constraints kept" if top == 3 else "Constraints kept")
    ax.set_xlabel(f"Boxes: information about {names['Y']} ({lattice.units}). Edges: the rise in it")
    caption_below(ax, [keys[key] for key in sorted(keys)], [], 2 if short else 3, drop=22)
    if not short:
        key = [wrapped(f"{block}: {name}", 76) for block, name in given.items() if name != block]
        ax.set_title("\n".join(key), loc="left", fontsize=9)
    return ax


def _spell(constraints: str, names: dict[str, str]) -> str:
    """Return the paper's list of cliques as a line for each pair, in the user's names."""
    cliques = [re.findall("|".join(_BLOCKS), clique) for clique in constraints.split(", ")]
    if len(cliques[0]) == 3:
        return "all three together"
    pairs = [" & ".join(names[block] for block in own) for own in cliques if len(own) == 2]
    return "\n".join(pairs) or "all independent"
