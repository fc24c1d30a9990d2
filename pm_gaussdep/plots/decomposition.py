"""Figures of partial information decompositions, and of transfer entropy."""

import warnings
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, storable_name
from pm_gaussdep._shared.limits import check_choice, check_kind
from pm_gaussdep._shared.results import find_draws, posterior_dataset, resolve_ci_prob
from pm_gaussdep._shared.types import Draws, Flags
from pm_gaussdep.decomposition.roles import ROLES
from pm_gaussdep.decomposition.surrogates import PIDTest
from pm_gaussdep.plots.style import (
    COLORS,
    MARKERS,
    Look,
    as_text,
    get_axes,
    heat_map,
    inches_for,
    interval_rows,
    series_style,
    wrapped,
)

type Atoms = Draws | xr.DataArray | Mapping[Any, Atoms]
#: A label, and the atoms of one decomposition.
type Series = tuple[str, xr.DataArray]

_SAMPLE_DIMS = ("chain", "draw", "sample")
_MOST_SERIES = 28
_MOST_PAIRS = 20
_LONGEST_NAME = 72
_MEASURES = {"idep": "Idep", "mmi": "MMI", "broja": "BROJA"}
#: The height of a row of significant points, as a share of the axes.
_ROW = 0.025


def _results(result: Atoms, var_name: str) -> Iterator[tuple[list[object], xr.DataArray]]:
    """Yield the atoms of each result, with the keys that lead to it."""
    if isinstance(result, xr.DataTree | xr.Dataset):
        dataset = posterior_dataset(result)
        constants: Any = result.get("constant_data") or {}
        if (widths := constants.get(f"{var_name}_widths")) is not None:  # of a gd.PID node
            names = widths[widths.dims[0]].to_numpy().tolist()
            dataset = dataset.assign_attrs(dict(zip(ROLES, names, strict=True)))
        result = find_draws(dataset, var_name, "var_name must name atoms, as from gd.PID.")
        result = result.assign_attrs(dataset.attrs | result.attrs)
    if isinstance(result, Mapping) and result:
        for name, one in result.items():
            yield from (([name, *keys], atoms) for keys, atoms in _results(one, var_name))
    elif isinstance(result, xr.DataArray) and "atom" in result.dims:
        yield [], result
    else:
        raise DataError("Expected the result of gd.pid, gd.pid_posterior or a gd.PID node.")


def _series(keys: list[object], atoms: xr.DataArray, along: Hashable) -> Iterator[Series]:
    """Yield a label and the atoms of each measure or condition of a result."""
    others = [dim for dim in atoms.dims if dim not in ("atom", along, *_SAMPLE_DIMS)]
    for index in np.ndindex(*(atoms.sizes[dim] for dim in others)):
        one = atoms.isel(dict(zip(others, index, strict=True)))
        yield ", ".join(map(str, [*keys, *(one[dim].to_numpy() for dim in others)])), one


def _time_dim(atoms: xr.DataArray) -> Hashable:
    """Return the dimension that is drawn along unless another is named."""
    continuous = [dim for dim, index in atoms.indexes.items() if index.dtype.kind in "fmM"]
    long = [dim for dim in continuous if atoms.sizes.get(dim, 0) > _MOST_SERIES]
    return long[0] if len(long) == 1 and "time" not in atoms.dims else "time"


def _summary(draws: xr.DataArray, ci_prob: float) -> xr.DataArray:
    """Return the lower end, the median and the upper end of any draws, along a first axis."""
    over = [dim for dim in _SAMPLE_DIMS if dim in draws.dims]
    levels = [(1 - ci_prob) / 2, 0.5, (1 + ci_prob) / 2]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all draws are NaN
        return draws.expand_dims("one").quantile(levels, ["one", *over], keep_attrs=True)


def _shared_name(series: list[Series], key: str, width: int) -> str:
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
    results = list(_results(result, var_name))
    along = _time_dim(results[0][1]) if wanted is None else storable_name(wanted)
    series = [one for keys, atoms in results for one in _series(keys, atoms, along)]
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
    share = resolve_ci_prob(ci_prob) if drawn else 0.0
    notes = [f"Medians and {100 * share:g}% intervals"] * drawn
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
    ends = [(as_text(label), _summary(atoms, share)) for label, atoms in series]
    handles = _draw_curves(ax, ends, names, along) if curves else _draw_points(ax, ends, names)
    if keys:
        texts = [str(handle.get_label()) for handle in handles]
        ax.legend(handles, texts, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    if test:
        if len(series) > 1:
            raise DataError("A test marks one decomposition. Select one measure or condition.")
        _mark_significant(ax, test, series[0][1], along, alpha)
        kind = "corrected" if test.cluster is None else "clusters with"
        notes.append(f"bars: {kind} p ≤ {alpha:g}")
    shared = partial(_shared_name, series, width=_LONGEST_NAME)
    about, difference = shared("target"), var_name.startswith("difference")
    if all("covariates" in atoms.attrs for _, atoms in series) and shared("covariates"):
        about = about and f"{about}, given {shared('covariates')}"
    heading = filter(None, [about and f"About {about}", _MEASURES.get(shared("measure"))])
    contrast = f"Contrast: {shared('contrast')}" if difference and shared("contrast") else ""
    lines = filter(None, ["; ".join(heading), contrast, "; ".join(notes)])
    ax.set_title("\n".join(lines), size="medium")
    quantity = "Difference in information" if difference else "Information"
    ax.set_ylabel(f"{quantity} ({as_text(found.pop())})")
    return ax


def _draw_points(ax: Axes, series: list[Series], names: list[str]) -> list[Line2D]:
    """Draw each series' `_summary` of each atom, and return the keys of the legend."""
    for number, (label, (low, median, high)) in enumerate(series):
        places = np.arange(len(names)) + 0.6 * ((number + 0.5) / len(series) - 0.5)
        style: Look = series_style(number) | {"linestyle": "none"}
        ax.vlines(places, low, high, color=style["color"])
        filled = style["color"] if number // len(MARKERS) % 2 == 0 else "white"
        ax.plot(places, median, label=label, markerfacecolor=filled, **style)
    ax.set(xticks=range(len(names)), xticklabels=names, xlabel="Atom")
    ax.set_xlim(-0.5, len(names) - 0.5)
    return ax.get_lines()[-len(series) :]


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
    ax = _dotted_map(ax, pd.DataFrame(values, names, names), adjusted <= alpha, label)
    dots = f"; dots: adjusted p ≤ {alpha:g}" * (f"{column}_q" in scan)
    ax.set_title(wrapped(f"Target {scan['target'].iloc[0]}{dots}", 48), size="medium")
    ax.set(xlabel="Other source", ylabel="Unique to" if atom == "unique" else "Source")
    return ax


def _dotted_map(ax: Axes | None, table: pd.DataFrame, marked: Flags, label: str) -> Axes:
    """Draw a heat map with a dot on some cells."""
    ax, (rows, columns) = heat_map(ax, table, label, {}), np.nonzero(marked)
    size = min(25, (110 / max(table.shape)) ** 2)
    ax.scatter(columns, rows, s=size, c="white", edgecolors="black", linewidths=size**0.5 / 6)
    return ax


def _along(values: xr.DataArray, along: Hashable) -> tuple[xr.DataArray, np.ndarray]:
    """Return values in the order of an axis, and their places. Text keeps the order that it has."""
    if values[along].dtype.kind not in "iufmM":
        return values, np.array([as_text(label) for label in values[along].to_numpy()])
    values = values.sortby(values[along])
    positions = values[along].to_numpy()
    return values, positions / np.timedelta64(1, "s") if positions.dtype.kind == "m" else positions


def _draw_curves(ax: Axes, series: list[Series], names: list[str], along: Hashable) -> list[Line2D]:
    """Draw each atom's `_summary` as a band, and return the legend's keys. Series get markers."""
    if len(series) > len(MARKERS):
        raise DataError(
            f"There are {len(series)} decompositions along {along!r}; select 1 to {len(MARKERS)}, "
            "as with result.posterior['pid'].sel(...)."
        )
    styles: list[Look] = [series_style(k) | {"marker": "none"} for k in range(len(names))]
    keys = [Line2D([], [], label=name, **style) for name, style in zip(names, styles, strict=True)]
    for (label, unsorted), shape in zip(series, MARKERS, strict=False):
        atoms, places = _along(unsorted.transpose("atom", ..., along), along)
        marks: Look = {"marker": shape} if len(series) > 1 else {}
        for (low, median, high), style in zip(atoms.to_numpy(), styles, strict=True):
            ax.fill_between(places, low, high, color=style["color"], alpha=0.18, linewidth=0)
            ax.plot(places, median, markevery=len(places) // 20 + 1, ms=4, **style | marks)
        keys += [Line2D([], [], color="0.3", linestyle="none", label=label, **marks)] * len(marks)
    coordinate = series[0][1][along]
    unit = "s" if coordinate.dtype.kind == "m" else coordinate.attrs.get("units")
    ax.set_xlabel(as_text(f"{along} ({unit})" if unit else along))
    ax.margins(x=0)
    return keys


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
    draws = draws.transpose("chain", "draw", *sides)
    low, middle, high = _summary(draws, ci_prob).to_numpy()
    shown = ~np.isnan(middle)  # a series is not paired with itself
    sources, targets = (draws.get_index(side).rename(side.title()) for side in sides)
    label = f"Transfer entropy ({draws.attrs.get('units', 'bits')})"
    if shown.sum() <= _MOST_PAIRS:
        names = [f"{sources[i]} → {targets[j]}" for i, j in np.argwhere(shown)]
        ax = get_axes(ax, (5 + inches_for(names), 1.2 + 0.3 * len(names)))
        interval_rows(ax, names, (low[shown], middle[shown], high[shown]))
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set_xlabel(f"{label}, {100 * ci_prob:g}% intervals")
        return ax
    ax = _dotted_map(ax, pd.DataFrame(middle, sources, targets), low > 0, label)
    ax.set_title(f"Dots: {100 * ci_prob:g}% intervals above 0", fontsize="medium")
    return ax
