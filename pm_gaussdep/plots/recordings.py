"""Atoms against time, or along any other ordered dimension."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep.decomposition.recordings.results import PIDTest
from pm_gaussdep.plots.style import COLORS, LINESTYLES, MARKERS, as_text

#: The height of a row of significant places, as a share of the axes.
_ROW = 0.025


def _axis(atoms: xr.DataArray, along: Hashable) -> np.ndarray:
    places = atoms[along].to_numpy()
    if places.dtype.kind == "m":
        return places / np.timedelta64(1, "s")
    if places.dtype.kind not in "iufM":
        raise DataError(f"The coordinate {along!r} must hold numbers or times to draw along it.")
    return places


def draw_curves(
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
        atoms = unsorted.sortby(along) if along in unsorted.coords else unsorted
        places, marker = _axis(atoms, along), shape if len(series) > 1 else "none"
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


def mark_places(
    ax: Axes, test: PIDTest, atoms: xr.DataArray, along: Hashable, alpha: float
) -> None:
    """Draw a row of bars under the curves for each atom, where the test passes ``alpha``."""
    p_values = test.p_value
    own = {
        dim: atoms[dim].item()
        for dim in p_values.dims
        if dim in atoms.coords and not atoms[dim].ndim
    }
    p_values = p_values.sel(own)
    if set(p_values.dims) != {"atom", along}:
        raise DataError(
            f"The test has the dimensions {join_labels(p_values.dims)}, and the figure needs "
            f"{along!r} and 'atom' alone. Select the same entry of the others in the result."
        )
    p_values = p_values.sortby(along) if along in p_values.coords else p_values
    places = np.asarray(ax.convert_xunits(_axis(p_values, along)), dtype=float)
    edges = np.r_[places[0], (places[1:] + places[:-1]) / 2, places[-1]]
    names, (bottom, top) = atoms["atom"].to_numpy().tolist(), ax.get_ylim()
    for row, name in enumerate(names):
        passes = p_values.sel(atom=name).to_numpy() <= alpha
        starts, stops = np.flatnonzero(np.diff(np.r_[0, passes, 0])).reshape(-1, 2).T
        heights = np.full(len(starts), bottom - row * _ROW * (top - bottom))
        ax.hlines(heights, edges[starts], edges[stops], color=COLORS[row], linewidth=3)
    ax.set_ylim(bottom - len(names) * _ROW * (top - bottom), top)
