"""Graphs of dependence: which columns depend on each other directly, and the dependency lattice."""

import re
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from pm_gaussdep._shared.limits import check_kind
from pm_gaussdep._shared.results import resolve_ci_prob
from pm_gaussdep._shared.types import Draws
from pm_gaussdep.decomposition.lattice import BLOCKS, DependencyLattice
from pm_gaussdep.decomposition.roles import ROLES
from pm_gaussdep.mininfo.inference import MinInfoFit
from pm_gaussdep.mininfo.prediction import MinInfoModel
from pm_gaussdep.mininfo.statistics import Statistics, table_for
from pm_gaussdep.plots.diagram import Diagram, places_of
from pm_gaussdep.plots.mininfo import SCALE_LABELS, as_result, selection_note, term_summary
from pm_gaussdep.plots.style import (
    COLORS,
    Look,
    as_text,
    caption_below,
    get_axes,
    inches_for,
    plus_minus,
    wrapped,
)

_MOST_LABELLED_EDGES, _MOST_LINES, _NAME_WIDTH = 20, 3, 18
_STYLES: dict[str, Look] = {
    "positive": {"color": COLORS[0], "linestyle": "-"},
    "negative": {"color": COLORS[1], "linestyle": "--"},
    "both signs": {"color": COLORS[2], "linestyle": "-."},
    "sign not known": {"color": "0.55", "linestyle": ":"},
}
#: Longer names would not fit in the lattice's boxes, and go in a key.
_LONGEST_IN_BOX = 24
#: The lattice's models by the number of constraints that they keep, from left to right.
_LEVELS = (["M1"], ["M3", "M2", "M4"], ["M5", "M7", "M6"], ["M8"], ["M9"])
_ADDS: dict[str, Look] = {
    "X0Y": {"color": COLORS[0], "linestyle": "-"},
    "X1Y": {"color": COLORS[1], "linestyle": "--"},
    "X0X1": {"color": "0.6", "linestyle": ":"},
    "X0X1Y": {"color": COLORS[2], "linestyle": "-."},
}


def plot_mininfo_graph(
    result: MinInfoFit | MinInfoModel | Draws,
    *,
    statistics: Statistics | None = None,
    var_name: str = "theta",
    scale: str = "common",
    ci_prob: float | None = None,
    pos: Mapping[Any, ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Join the variables that share a term, as in Figure S.2 of Sei and Yano.

    Variables with no line between them are independent given the others. A line's width shows the
    strength of its strongest term, in any units, and a square joins a term of three or more
    variables. Up to 20 lines carry their estimates, each with its standard error or deviation.

    Parameters
    ----------
    result, statistics, var_name, scale
        As for `plot_mininfo`. Draws always need ``statistics``.
    ci_prob : float, optional
        The probability of the interval that settles a sign.
    pos : dict, optional
        ``{variable: (x, y)}``. The default is a circle.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
    >>> statistics = gd.Statistics({"x": x, "y": x + noise}, "pairs")
    >>> fit = gd.fit_mininfo(statistics, method="ple", progressbar=False)
    >>> [text.get_text() for text in gd.plot_mininfo_graph(fit).get_legend().get_texts()]
    ['positive']
    """
    source, prob = as_result(result, statistics, var_name), resolve_ci_prob(ci_prob)
    shown, names = term_summary(source, scale, prob), source.statistics.variables
    strength = term_summary(source, "partial_correlation", prob)["middle"].abs().to_numpy()
    edges: dict[tuple[int, ...], list[int]] = {}
    for k, term in enumerate(table_for(source.statistics).terms):
        edges.setdefault(tuple(sorted(set(term.variables))), []).append(k)
    if pos is None:  # neighbours in the graph stand side by side
        graph = nx.empty_graph(len(names))
        graph.add_edges_from(ends[:2] for ends in edges)
        circle = nx.circular_layout(list(nx.dfs_preorder_nodes(graph)))
        pos = {names[at]: point.round(6) for at, point in circle.items()}
    points = places_of(names, pos)
    labelled = len(edges) <= _MOST_LABELLED_EDGES
    words = {ends: _describe(shown.iloc[terms]) * labelled for ends, terms in edges.items()}
    crowd = sum(map(len, words.values())) / 40 + 0.35 * len(edges) * labelled
    side = float(np.clip(2.5 * np.sqrt(max(len(names), crowd)), 5, 14))
    diagram = Diagram(ax := get_axes(ax, (1.15 * side, side)))
    texts = [wrapped(name, _NAME_WIDTH) for name in names]
    for at, text in enumerate(texts):
        diagram.add(at, points[at], text)
    signs = [_sign(shown.iloc[terms]) for terms in edges.values()]
    for (ends, terms), sign in zip(edges.items(), signs, strict=True):
        lines: list[Any] = [ends]
        if len(ends) > 2:  # unequal weights part the squares of terms that share their centre
            middle = np.average(points[list(ends)], axis=0, weights=np.linspace(1, 2, len(ends)))
            diagram.add(ends, middle, "   ", {"pad": 0, "color": _STYLES[sign]["color"]})
            lines = [(end, ends) for end in ends]
        look: Look = _STYLES[sign] | {"linewidth": 1 + 3 * strength[terms].max()}
        for line in lines:
            diagram.join(line, words[ends] * (line is lines[0]), **look)
    diagram.frame(0.16, 0.075 + 0.035 * max(text.count("\n") for text in texts))
    ax.set_title(SCALE_LABELS[scale], size=10)
    notes = selection_note(source)
    if shown["spread"].any():
        spread = "Estimates ± standard error" if isinstance(source, MinInfoFit) else "Medians ± sd"
        notes.insert(0, f"{spread}. " * labelled + f"Signs from {100 * prob:g}% intervals.")
    keys = [Line2D([], [], label=sign, **style) for sign, style in _STYLES.items() if sign in signs]
    caption_below(ax, keys, notes, 4)
    return ax


def _sign(terms: pd.DataFrame) -> str:
    found = (terms["ci_lower"] > 0).any() + 2 * (terms["ci_upper"] < 0).any()
    return list(_STYLES)[found - 1]


def _describe(terms: pd.DataFrame) -> str:
    if len(terms) > _MOST_LINES:
        return f"{len(terms)} terms"
    numbers = [plus_minus(*row) for row in terms[["middle", "spread"]].to_numpy()]
    # The line shows the variables. A sign means nothing without the level that it belongs to.
    names = [", ".join(re.findall(r"\[(.*?)\]", label)) for label in terms.index]
    if names == [""]:
        return numbers[0]
    if not all(names) or len(set(names)) < len(names):
        names = list(terms.index)
    return "\n".join(f"{as_text(name)}: {own}" for name, own in zip(names, numbers, strict=True))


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
    given = {x: str(lattice.models.attrs.get(r, x)) for x, r in zip(BLOCKS, ROLES, strict=True)}
    short = all(len(name) <= _LONGEST_IN_BOX and not name.isdigit() for name in given.values())
    names = {block: as_text(name) if short else block for block, name in given.items()}
    texts = {
        str(name): f"{name}: {model['information']:.3f}\n{_spell(model['constraints'], names)}"
        for name, model in lattice.models.iterrows()
    }
    top = 4 if "M9" in texts else 3
    ax = get_axes(ax, (max(6.4, 1.6 + 3.1 * inches_for(texts.values(), 8)), 2.4 + 1.4 * top))
    diagram, keys = Diagram(ax, 8), {}
    for height, level in enumerate(_LEVELS[: top + 1]):
        for at, name in enumerate(level):
            diagram.add(name, (at - len(level) // 2, height), texts[name])
    for name, edge in lattice.edges.iterrows():
        adds, least = edge["adds"], edge["minimum"]
        look: Look = _ADDS[adds] | {"linewidth": 3.5 if least else 1.2}
        value = f"{name} = {edge['value']:.3f}" * (adds != "X0X1")
        if text := diagram.join((edge["lower"], edge["upper"]), value, **look):
            text.set(color=look["color"], weight="bold" if least else "normal")
        label = f"least: unique to {names[adds[:2]]}" if least else f"adds {_spell(adds, names)}"
        keys[list(_ADDS).index(adds), least] = Line2D([], [], label=label, **look)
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
    cliques = [re.findall("|".join(BLOCKS), clique) for clique in constraints.split(", ")]
    if len(cliques[0]) == 3:
        return "all three together"
    pairs = [" & ".join(names[block] for block in own) for own in cliques if len(own) == 2]
    return "\n".join(pairs) or "all independent"
