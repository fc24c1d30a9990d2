"""Figures of partial information decompositions."""

import textwrap
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import LineStyleType

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_choice, resolve_ci_prob
from pm_gaussdep._shared.results import posterior_dataset
from pm_gaussdep._shared.types import Draws
from pm_gaussdep.decomposition.inputs.blocks import ROLES
from pm_gaussdep.decomposition.lattice import DependencyLattice
from pm_gaussdep.decomposition.recordings.results import PIDTest
from pm_gaussdep.plots.recordings import draw_curves, mark_places
from pm_gaussdep.plots.style import COLORMAP, COLORS, as_text, get_axes, series_style

type Atoms = Draws | xr.DataArray | Mapping[Any, Atoms]

_SAMPLE_DIMS = ("chain", "draw", "sample")
_MOST_SERIES = 28
_MOST_TICKS = 40
_LONGEST_NAME = 48
_MEASURES = {"idep": "Idep", "mmi": "MMI", "broja": "BROJA"}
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


def _series(result: Atoms, var_name: str, along: Hashable) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield a label and the atoms of each measure, condition or named result."""
    if isinstance(result, xr.DataTree | xr.Dataset):
        dataset = posterior_dataset(result)
        result = dataset[check_choice("var_name", var_name, dataset.data_vars)]
        result = result.assign_attrs(dataset.attrs | result.attrs)
    if isinstance(result, Mapping):
        for name, one in result.items():
            for label, atoms in _series(one, var_name, along):
                yield (f"{name}, {label}" if label else str(name)), atoms
        return
    if not isinstance(result, xr.DataArray) or "atom" not in result.dims:
        raise DataError("Expected the result of gd.pid, gd.pid_posterior or a gd.PID node.")
    others = [dim for dim in result.dims if dim not in ("atom", along, *_SAMPLE_DIMS)]
    for index in np.ndindex(*(result.sizes[dim] for dim in others)):
        place = dict(zip(others, index, strict=True))
        yield ", ".join(str(result[d].to_numpy()[k]) for d, k in place.items()), result.isel(place)


def _time_dim(result: Atoms) -> Hashable:
    """Return the dimension that is drawn along unless another is named."""
    if isinstance(result, Mapping) and not isinstance(result, xr.DataTree | xr.Dataset):
        return _time_dim(next(iter(result.values()))) if result else "time"
    found = posterior_dataset(result) if isinstance(result, xr.DataTree) else result
    indexes = getattr(found, "indexes", {})
    continuous = [dim for dim, index in indexes.items() if index.dtype.kind in "fmM"]
    long = [dim for dim in continuous if len(indexes[dim]) > _MOST_SERIES]
    return long[0] if len(long) == 1 and "time" not in found.dims else "time"


def _shared_name(series: list[tuple[str, xr.DataArray]], key: str, width: int) -> str:
    """Return an attribute on which the series that have it agree, as lines of text."""
    names = {str(atoms.attrs[key]) for _, atoms in series if key in atoms.attrs}
    return _lines(names.pop(), width) if len(names) == 1 else ""


def _lines(name: str, width: int) -> str:
    short = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
    return as_text(textwrap.fill(short, width))


def plot_pid(
    result: Atoms,
    *,
    var_name: str = "pid",
    along: Hashable = None,
    test: PIDTest | None = None,
    alpha: float = 0.05,
    ci_prob: float | None = None,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot atoms with their intervals, side by side for each condition, or against time.

    Parameters
    ----------
    result : DataTree, DataArray, or dict of them
        From `pid`, `pid_posterior`, `pid_difference`, `calibrate_pid` or a model with a `PID` node.
        Draws are shown as a median and an equal-tailed interval.
    var_name : str
        The variable of a DataTree, such as ``"difference"``.
    along : str, optional
        The dimension along which to draw curves with bands. The default is that of the clusters
        in ``test``, or else ``time``, or else the one long dimension of real numbers or times.
    test : PIDTest, optional
        From `pid_test` on the same recording. Bars under the curves, in the order of the legend,
        mark where each atom's corrected p-value is at most ``alpha``.
    alpha : float
        The largest p-value that gets a bar.
    ci_prob : float, optional
        The probability of the intervals. The default is ArviZ's.
    units : str, optional
        The unit to print for draws that do not record one, as those of a `PID` node do not.
        The default is bits.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> data = np.random.default_rng(0).normal(size=(100, 3)).cumsum(axis=1)
    >>> idata = gd.pid_posterior(data, sources=(0, 2), target=1, measure=["idep", "mmi"])
    >>> gd.plot_pid(idata, ci_prob=0.9).get_ylabel()
    'Information (bits)'
    """
    if test is not None and not isinstance(test, PIDTest):
        raise DataError(f"test must be the result of gd.pid_test, not {type(test).__name__}.")
    wanted = test.cluster if along is None and test else along
    along = _time_dim(result) if wanted is None else wanted
    series = list(_series(result, var_name, along))
    if not 0 < len(series) <= _MOST_SERIES:
        raise DataError(
            f"There are {len(series)} decompositions; select 1 to {_MOST_SERIES}, or name a "
            "dimension to draw curves along, with along=."
        )
    curves = all(along in atoms.dims for _, atoms in series)
    if not curves and (wanted is not None or test or any(along in a.dims for _, a in series)):
        raise ModelError(f"Curves need the dimension {along!r} in every result. Check along=.")
    found = {atoms.attrs.get("units", units or "bits") for _, atoms in series}
    if len(found) > 1:
        raise DataError(f"The results are in different units: {join_labels(sorted(found))}.")
    drawn = any(atoms.sizes.get(dim, 1) > 1 for _, atoms in series for dim in _SAMPLE_DIMS)
    share = resolve_ci_prob(ci_prob) if drawn else None
    note = f"Medians and {100 * share:g}% intervals" if share else ""
    names = [as_text(name).replace("_", " ") for name in series[0][1]["atom"].to_numpy()]
    for side in "01":
        if source := _shared_name(series, f"source_{side}", 20):
            names = [f"unique to\n{source}" if name == f"unique {side}" else name for name in names]
    ax = get_axes(ax, (8.0 if curves else 6.4, 4.0))
    if curves:
        draw_curves(ax, series, names, along, share)
    else:
        _draw_points(ax, series, names, share)
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    if test:
        if len(series) > 1:
            raise DataError("A test marks one decomposition. Select one measure or condition.")
        mark_places(ax, test, series[0][1], along, alpha)
        kind = "corrected" if test.cluster is None else "clusters with"
        note = "; ".join(filter(None, [note, f"bars: {kind} p ≤ {alpha:g}"]))
    target, measure, contrast = (
        _shared_name(series, key, _LONGEST_NAME) for key in ("target", "measure", "contrast")
    )
    difference = var_name.startswith("difference")
    heading = [
        f"About {target}" if target else "",
        _MEASURES.get(measure, ""),
        contrast if difference else "",
    ]
    title = "\n".join(filter(None, ["; ".join(filter(None, heading)), note]))
    quantity = "Difference in information" if difference else "Information"
    ax.set(ylabel=f"{quantity} ({as_text(found.pop())})", title=title)
    return ax


def _draw_points(
    ax: Axes, series: list[tuple[str, xr.DataArray]], names: list[str], share: float | None
) -> None:
    handles = []
    for number, (label, atoms) in enumerate(series):
        draws = atoms.transpose(..., "atom").to_numpy().reshape(-1, atoms.sizes["atom"])
        places = np.arange(draws.shape[1]) + 0.7 * ((number + 0.5) / len(series) - 0.5)
        style: dict[str, Any] = series_style(number) | {"linestyle": "none"}
        if number // 7 % 2:  # the shapes have run out
            style["markerfacecolor"] = "white"
        if share and len(draws) > 1:
            ends = np.quantile(draws, [(1 - share) / 2, (1 + share) / 2], axis=0)
            ax.vlines(places, ends[0], ends[1], color=style["color"])
        handles += ax.plot(places, np.median(draws, axis=0), label=as_text(label), **style)
    ax.set_xticks(range(len(names)), names)
    ax.set_xlabel("Atom")
    if series[0][0]:
        ax.legend(handles, [as_text(label) for label, _ in series], frameon=False)


def plot_lattice(lattice: DependencyLattice, *, ax: Axes | None = None) -> Axes:
    """Draw the dependency lattice with its informations and edge values; least edges are bold.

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
    if not isinstance(lattice, DependencyLattice):
        raise DataError(f"Expected the result of gd.dependency_lattice, not {type(lattice)}.")
    top = 4 if "M9" in lattice.models.index else 3
    ax = get_axes(ax, (6.8, 2.2 + 1.35 * top))
    centred: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9}
    for name, edge in lattice.edges.iterrows():
        start, end = np.array(_PLACES[edge["lower"]]), np.array(_PLACES[edge["upper"]])
        color, dash = _EDGE_STYLES[edge["adds"]]
        width = _EDGE_WIDTHS[edge["minimum"]]
        ax.plot(*np.transpose([start, end]), color=color, linestyle=dash, linewidth=width)
        if edge["adds"] != "X0X1":
            crossing = start[1] == 1  # two edges meet halfway between the middle rows
            x, y = start + (0.3 if crossing else 0.5) * (end - start)
            weight = "bold" if edge["minimum"] else "normal"
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
            ax.text(x, y, f"{name} = {edge['value']:.3f}", weight=weight, bbox=box, **centred)
    for name, model in lattice.models.iterrows():
        text = f"{name}: {model['constraints']}\n{model['information']:.3f}"
        x, y = _PLACES[str(name)]
        ax.text(x, y, text, bbox={"boxstyle": "round", "facecolor": "white"}, **centred)
    handles = []
    for pair, (color, dash) in _EDGE_STYLES.items():
        own = lattice.edges[lattice.edges["adds"] == pair]
        for least in sorted(set(own["minimum"])):
            label = f"least that adds {pair}" if least else f"adds {pair}"
            width = _EDGE_WIDTHS[least]
            handles.append(Line2D([], [], color=color, linestyle=dash, lw=width, label=label))
    ax.legend(
        handles=handles, frameon=False, loc="upper center", ncols=3, fontsize=8, handlelength=3
    )
    ax.set(xlim=(-1.45, 1.45), ylim=(-0.3, top + 0.85), xticks=[], yticks=range(top + 1))
    ax.set_xlabel(f"Boxes: I(X0, X1; Y). Edges: the rise in it ({lattice.units})")
    ax.set_ylabel("Pairwise constraints kept" if top == 3 else "Constraints kept")
    names = lattice.models.attrs
    key = zip(("X0", "X1", "Y"), ROLES, strict=True)
    lines = [
        f"{block}: {_lines(names[role], _LONGEST_NAME)}" for block, role in key if role in names
    ]
    ax.set_title("\n".join(lines), loc="left", fontsize=10)
    return ax


def plot_pid_scan(
    scan: pd.DataFrame,
    *,
    atom: str = "synergy",
    target: Hashable = None,
    measure: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw one atom of a scan as a heat map, with a dot on each pair that passes ``alpha``.

    Parameters
    ----------
    scan : DataFrame
        From `pid_scan`.
    atom : {"synergy", "redundant", "unique", "joint"}
        ``"unique"`` shows what the source of the row has and that of the column lacks.
    target, measure : optional
        Which to show, if the scan has several.
    alpha : float
        The largest adjusted p-value that gets a dot.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> data = np.random.default_rng(0).normal(size=(100, 6)).cumsum(axis=1)
    >>> scan = gd.pid_scan(data, target=3, progressbar=False)
    >>> gd.plot_pid_scan(scan, atom="redundant").get_title()
    'Target 3; dots: adjusted p ≤ 0.05'
    """
    check_choice("atom", atom, ("synergy", "redundant", "unique", "joint"))
    for column, wanted in (("target", target), ("measure", measure)):
        levels = scan[column].unique().tolist() if column in scan else []
        if wanted is not None and levels:
            scan = scan[scan[column].isin([check_choice(column, wanted, levels)])]
        elif len(levels) > 1:
            raise ModelError(
                f"The scan has several of {column}: choose from {join_labels(levels)}."
            )
    if scan.empty:
        raise DataError("The scan has no rows to draw.")
    codes, names = pd.factorize(pd.concat([scan["source_0"], scan["source_1"]]))
    first, second = codes.reshape(2, -1)
    values, adjusted = np.full((2, len(names), len(names)), np.nan)
    for side, place in enumerate([(first, second), (second, first)]):
        column = f"unique_{side}" if atom == "unique" else atom
        values[place], adjusted[place] = scan[column], scan[f"{column}_q"]

    ax = get_axes(ax, (6.4, 5.2))
    image = ax.imshow(values, cmap=COLORMAP, vmin=0, interpolation="nearest")
    used = scan["measure"].iloc[0] if "measure" in scan else scan.attrs.get("measure")
    under = f" under {_MEASURES[used]}" if used in _MEASURES and atom != "joint" else ""
    label = f"{atom.capitalize()}{under} ({scan.attrs.get('units', 'bits')})"
    ax.figure.colorbar(image, ax=ax, label=label)
    rows, columns = np.nonzero(adjusted <= alpha)
    size = min(25, (110 / len(names)) ** 2)
    ax.scatter(columns, rows, s=size, c="white", edgecolors="black", linewidths=size**0.5 / 6)
    ticks = MaxNLocator(_MOST_TICKS, integer=True).tick_values(0, len(names) - 1)
    shown = [int(tick) for tick in ticks if 0 <= tick < len(names)]
    texts = [as_text(names[tick]) for tick in shown]
    ax.set_xticks(shown, texts, rotation=90, fontsize=8)
    ax.set_yticks(shown, texts, fontsize=8)
    title = f"Target {as_text(scan['target'].iloc[0])}; dots: adjusted p ≤ {alpha:g}"
    ax.set(xlabel="Other source", ylabel="Source", title=title)
    return ax
