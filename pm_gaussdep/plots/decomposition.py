"""Figures of partial information decompositions, of their lattice, and of transfer entropy."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import LineStyleType

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, storable_name
from pm_gaussdep._shared.limits import check_choice, check_kind
from pm_gaussdep._shared.results import find_draws, posterior_dataset, resolve_ci_prob
from pm_gaussdep._shared.types import Draws, Flags, Floats
from pm_gaussdep.decomposition.lattice import BLOCKS, DependencyLattice
from pm_gaussdep.decomposition.roles import ROLES
from pm_gaussdep.decomposition.surrogates import PIDTest
from pm_gaussdep.plots.style import (
    COLORMAP,
    COLORS,
    LINESTYLES,
    MARKERS,
    EdgeLabels,
    as_text,
    caption_below,
    get_axes,
    inches_for,
    series_style,
    straight,
    wrapped,
)

type Atoms = Draws | xr.DataArray | Mapping[Any, Atoms]

_SAMPLE_DIMS = ("chain", "draw", "sample")
_MOST_SERIES = 28
_MOST_TICKS = 40
_MOST_PAIRS = 20
_LONGEST_NAME = 72
_MEASURES = {"idep": "Idep", "mmi": "MMI", "broja": "BROJA"}
#: The height of a row of significant points, as a share of the axes.
_ROW = 0.025

#: Longer names would not fit in the boxes, and go in a key.
_LONGEST_IN_BOX = 24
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
        constants: Any = result.get("constant_data") or {}
        if (widths := constants.get(f"{var_name}_widths")) is not None:  # of a gd.PID node
            names = widths[widths.dims[0]].to_numpy().tolist()
            dataset = dataset.assign_attrs(dict(zip(ROLES, names, strict=True)))
        result = find_draws(dataset, var_name, "var_name must name atoms, as from gd.PID.")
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
        cell = dict(zip(others, index, strict=True))
        yield ", ".join(str(result[d].to_numpy()[k]) for d, k in cell.items()), result.isel(cell)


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
    name = names.pop() if len(names) == 1 else ""
    return wrapped(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…", width)


def plot_pid(
    result: Atoms,
    *,
    var_name: str = "pid",
    along: Hashable = None,
    test: PIDTest | None = None,
    alpha: float = 0.05,
    ci_prob: float | None = None,
    units: str | None = None,
    sources: tuple[Hashable, Hashable] | None = None,
    target: Hashable = None,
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
    sources, target : optional
        The names to print, for draws that do not record them.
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
    along = _time_dim(result) if wanted is None else storable_name(wanted)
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
    order = series[0][1]["atom"].to_numpy()
    names = [as_text(name).replace("_", " ") for name in order]
    if sources is not None and len(as_labels(sources)) != 2:
        raise ModelError(f"sources must be two names, not {sources!r}.")
    given = dict(zip(ROLES, [*(sources or (None, None)), target], strict=True))
    named = {role: ", ".join(map(str, as_labels(k))) for role, k in given.items() if k is not None}
    series = [(label, atoms.sel(atom=order).assign_attrs(named)) for label, atoms in series]
    for side in "01":
        if source := _shared_name(series, f"source_{side}", 20):
            names = [f"unique to\n{source}" if name == f"unique {side}" else name for name in names]
    keys = [label for label, _ in series if label] + names * curves
    tall = max(4.2, 1.4 + 0.22 * sum(key.count("\n") + 1 for key in keys))
    ax = get_axes(ax, (7.2 + (0.7 + inches_for(keys) if keys else 0), tall))
    if curves:
        _draw_curves(ax, series, names, along, share)
    else:
        _draw_points(ax, series, names, share)
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    if test:
        if len(series) > 1:
            raise DataError("A test marks one decomposition. Select one measure or condition.")
        _mark_significant(ax, test, series[0][1], along, alpha)
        kind = "corrected" if test.cluster is None else "clusters with"
        note = "; ".join(filter(None, [note, f"bars: {kind} p ≤ {alpha:g}"]))
    shared = partial(_shared_name, series, width=_LONGEST_NAME)
    about, difference = shared("target"), var_name.startswith("difference")
    if all("covariates" in atoms.attrs for _, atoms in series) and shared("covariates"):
        about = about and f"{about}, given {shared('covariates')}"
    heading = filter(None, [about and f"About {about}", _MEASURES.get(shared("measure"))])
    contrast = f"Contrast: {shared('contrast')}" if difference and shared("contrast") else ""
    ax.set_title("\n".join(filter(None, ["; ".join(heading), contrast, note])), size="medium")
    quantity = "Difference in information" if difference else "Information"
    ax.set_ylabel(f"{quantity} ({as_text(found.pop())})")
    return ax


def _draw_points(
    ax: Axes, series: list[tuple[str, xr.DataArray]], names: list[str], share: float | None
) -> None:
    handles = []
    for number, (label, atoms) in enumerate(series):
        draws = atoms.transpose(..., "atom").to_numpy().reshape(-1, atoms.sizes["atom"])
        positions = np.arange(draws.shape[1]) + 0.6 * ((number + 0.5) / len(series) - 0.5)
        style: dict[str, Any] = series_style(number) | {"linestyle": "none"}
        if number // 7 % 2:  # the shapes have run out
            style["markerfacecolor"] = "white"
        if share and len(draws) > 1:
            ends = np.quantile(draws, [(1 - share) / 2, (1 + share) / 2], axis=0)
            ax.vlines(positions, ends[0], ends[1], color=style["color"])
        handles += ax.plot(positions, np.median(draws, axis=0), label=as_text(label), **style)
    ax.set_xticks(range(len(names)), names)
    ax.set(xlabel="Atom", xlim=(-0.5, len(names) - 0.5))
    if series[0][0]:
        labels = [as_text(label) for label, _ in series]
        ax.legend(handles, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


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
    check_kind(scan, ["target", "source_0", "source_1"], "gd.pid_scan")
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
    for side, cell in enumerate([(first, second), (second, first)]):
        column = f"unique_{side}" if atom == "unique" else atom
        values[cell], adjusted[cell] = scan[column], scan.get(f"{column}_q", np.nan)

    used = scan["measure"].iloc[0] if "measure" in scan else scan.attrs.get("measure")
    under = f" under {_MEASURES[used]}" if used in _MEASURES and atom != "joint" else ""
    label = f"{atom.capitalize()}{under} ({scan.attrs.get('units', 'bits')})"
    ax = _heat_map(ax, values, adjusted <= alpha, [[*map(as_text, names)]] * 2, label)
    dots = f"; dots: adjusted p ≤ {alpha:g}" * (f"{column}_q" in scan)
    ax.set_title(wrapped(f"Target {scan['target'].iloc[0]}{dots}", 48), size="medium")
    ax.set(xlabel="Other source", ylabel="Unique to" if atom == "unique" else "Source")
    return ax


def _heat_map(
    ax: Axes | None, values: Floats, marked: Flags, names: list[list[str]], label: str
) -> Axes:
    """Draw a matrix whose rows and columns have these ``names``, with a dot on some cells."""
    side = max(4.4, 1 + 0.13 * min(max(values.shape), _MOST_TICKS))
    ax = get_axes(ax, (side + 1.2 + inches_for(names[0], 8), side + inches_for(names[1], 8)))
    image = ax.imshow(values, cmap=COLORMAP, vmin=0, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set_facecolor("0.8")
    size, (rows, columns) = min(25, (110 / max(values.shape)) ** 2), np.nonzero(marked)
    ax.scatter(columns, rows, s=size, c="white", edgecolors="black", linewidths=size**0.5 / 6)
    for axis, own, turn in zip((ax.yaxis, ax.xaxis), names, (0, 90), strict=True):
        step = (len(own) - 1) // _MOST_TICKS + 1
        axis.set_ticks(range(0, len(own), step), own[::step], rotation=turn, fontsize=8)
    return ax


def _along(values: xr.DataArray, along: Hashable) -> tuple[xr.DataArray, np.ndarray]:
    """Return values in the order of an axis, and their places. Text keeps the order that it has."""
    if values[along].dtype.kind not in "iufmM":
        return values, np.array([as_text(label) for label in values[along].to_numpy()])
    values = values.sortby(values[along])
    positions = values[along].to_numpy()
    return values, positions / np.timedelta64(1, "s") if positions.dtype.kind == "m" else positions


def _draw_curves(
    ax: Axes,
    series: Sequence[tuple[str, xr.DataArray]],
    names: Sequence[str],
    along: Hashable,
    ci_prob: float | None,
) -> None:
    """Draw a median for each atom, in a band unless ``ci_prob`` is None. Series get markers."""
    if len(series) > len(MARKERS):
        raise DataError(
            f"There are {len(series)} decompositions along {along!r}; select 1 to {len(MARKERS)}, "
            "as with result.posterior['pid'].sel(...)."
        )
    styles: list[dict[str, Any]] = [
        {"color": COLORS[k], "linestyle": LINESTYLES[k % 4]} for k in range(len(names))
    ]
    handles, texts = [Line2D([], [], **style) for style in styles], list(names)
    for (label, unsorted), shape in zip(series, MARKERS, strict=False):
        atoms, places = _along(unsorted, along)
        marker = shape if len(series) > 1 else "none"
        draws = atoms.transpose(..., "atom", along).to_numpy().reshape(-1, len(names), len(places))
        tail = (1 - (ci_prob or 0)) / 2
        ends = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0).swapaxes(0, 1)
        for (low, median, high), style in zip(ends, styles, strict=True):
            if len(draws) > 1:
                ax.fill_between(places, low, high, color=style["color"], alpha=0.18, linewidth=0)
            ax.plot(places, median, marker=marker, markevery=len(places) // 20 + 1, ms=4, **style)
        if len(series) > 1:
            handles.append(Line2D([], [], color="0.3", marker=marker, linestyle="none"))
            texts.append(as_text(label))
    ax.legend(handles, texts, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    coordinate = series[0][1][along]
    unit = "s" if coordinate.dtype.kind == "m" else coordinate.attrs.get("units")
    ax.set_xlabel(as_text(f"{along} ({unit})" if unit else along))
    ax.margins(x=0)


def _mark_significant(
    ax: Axes, test: PIDTest, atoms: xr.DataArray, along: Hashable, alpha: float
) -> None:
    """Draw a row of bars under the curves for each atom, where the test passes ``alpha``."""
    chosen = (dim for dim in test.observed.dims if dim in atoms.coords and not atoms[dim].ndim)
    p_values = test.p_value.sel({dim: atoms[dim].item() for dim in chosen})
    if set(p_values.dims) != {"atom", along}:
        raise DataError(
            f"The test has the dimensions {join_labels(p_values.dims)}, and the figure needs "
            f"{along!r} and 'atom' alone. Select the same entry of the others in the result."
        )
    p_values, places = _along(p_values, along)
    positions = np.asarray(ax.convert_xunits(places), dtype=float)
    edges = np.r_[positions[0], (positions[1:] + positions[:-1]) / 2, positions[-1]]
    names, (bottom, top) = atoms["atom"].to_numpy().tolist(), ax.get_ylim()
    for row, name in enumerate(names):
        passes = p_values.sel(atom=name).to_numpy() <= alpha
        starts, stops = np.flatnonzero(np.diff(np.r_[0, passes, 0])).reshape(-1, 2).T
        heights = np.full(len(starts), bottom - row * _ROW * (top - bottom))
        ax.hlines(heights, edges[starts], edges[stops], color=COLORS[row], linewidth=3)
    ax.set_ylim(bottom - len(names) * _ROW * (top - bottom), top)


def plot_transfer_entropy(
    idata: Draws, *, ci_prob: float | None = None, ax: Axes | None = None
) -> Axes:
    """Show the transfer entropy of each pair: as intervals, or as a matrix for over 20 pairs.

    Parameters
    ----------
    idata : DataTree
        From :func:`transfer_entropy`.
    ci_prob : float, optional
        The probability of the intervals; ArviZ's default if not given.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> flow = gd.transfer_entropy(np.random.default_rng(0).normal(size=(300, 2)), random_seed=0)
    >>> gd.plot_transfer_entropy(flow).get_xlabel()
    'Transfer entropy (bits), 89% intervals'
    """
    remedy = "This plot takes the result of gd.transfer_entropy."
    if not isinstance(idata, xr.DataTree | xr.Dataset):
        raise DataError(remedy)
    found, ci_prob = posterior_dataset(idata), resolve_ci_prob(ci_prob)
    draws, sides = find_draws(found, "transfer_entropy", remedy), ("source", "target")
    if others := set(draws.dims) - {*sides, "chain", "draw"}:
        raise ModelError(f"Select one {join_labels(others)}, with idata.posterior.sel.")
    for side in (side for side in sides if side not in draws.dims):
        draws = draws.expand_dims(side if side in draws.coords else {side: [found.attrs[side]]})
    levels = [(1 - ci_prob) / 2, 0.5, (1 + ci_prob) / 2]
    ends = draws.transpose("chain", "draw", *sides).to_numpy()
    shown = ~np.isnan(ends).all(axis=(0, 1))  # a series is not paired with itself
    low, middle, high = np.nanquantile(np.where(shown, ends, 0), levels, axis=(0, 1))
    sources, targets = ([as_text(k) for k in draws[side].to_numpy()] for side in sides)
    label = f"Transfer entropy ({draws.attrs.get('units', 'bits')})"
    if shown.sum() <= _MOST_PAIRS:
        names = [f"{sources[i]} → {targets[j]}" for i, j in np.argwhere(shown)]
        ax = get_axes(ax, (5 + inches_for(names), 1.2 + 0.3 * len(names)))
        ax.hlines(names, low[shown], high[shown], color=COLORS[0])
        ax.plot(middle[shown], names, "o", color=COLORS[0])
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set(xlabel=f"{label}, {100 * ci_prob:g}% intervals", ylim=(len(names) - 0.5, -0.5))
        return ax
    ax = _heat_map(ax, np.where(shown, middle, np.nan), low > 0, [sources, targets], label)
    ax.set(xlabel="Target", ylabel="Source")
    ax.set_title(f"Dots: {100 * ci_prob:g}% intervals above 0", fontsize="medium")
    return ax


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
    cliques = [re.findall("|".join(BLOCKS), clique) for clique in constraints.split(", ")]
    if len(cliques[0]) == 3:
        return "all three together"
    pairs = [" & ".join(names[block] for block in own) for own in cliques if len(own) == 2]
    return "\n".join(pairs) or "all independent"
