"""Labels of columns, nodes and levels: listing them in messages, and matching them exactly."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.types import Array, Ints, ValuesLike

_PLAIN = (str, int, float, np.int64, np.float64)


def plain(label: object) -> Any:
    """Return a NumPy scalar as the Python value that it holds."""
    if isinstance(label, np.datetime64 | np.timedelta64):  # item() turns nanoseconds into an int
        return pd.Index([label])[0]
    return label.item() if isinstance(label, np.generic) else label


def as_labels(labels: object, known: Iterable[Hashable] = ()) -> list[Hashable]:
    """Read one label, or a collection of them, as a list.

    A tuple counts as one label only if it is among ``known``.
    """
    if isinstance(labels, str | bytes) or not isinstance(labels, Iterable):
        return [plain(labels)]
    if isinstance(labels, tuple) and any(isinstance(k, tuple) and k == labels for k in known):
        return [labels]
    return [plain(label) for label in labels]


def label_index(labels: Iterable[object], name: str | None = None) -> pd.Index:
    """Return labels as an index in which a tuple stays one label."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def join_labels(labels: Iterable[object], most: int = 8) -> str:
    """List labels for a message, cutting a long list short."""
    shown = [repr(plain(label)) for label in labels]
    if len(shown) > most:
        return f"{', '.join(shown[:most])} and {len(shown) - most} more"
    return ", ".join(shown)


def repeated(labels: Iterable[Hashable]) -> list[Hashable]:
    """Return the labels that occur more than once."""
    labels = list(labels)
    if len(set(labels)) == len(labels):  # several times faster than counting
        return []
    return [label for label, count in Counter(labels).items() if count > 1]


def tidy(label: object) -> str:
    """Return a label's text without stray spaces, quotes or a byte-order mark."""
    text = unicodedata.normalize("NFKC", str(label)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.removeprefix("ï»¿").split()).strip("\"'")


def suggest(label: object, known: Iterable[object]) -> str:
    """Say which known label was probably meant and how it differs, or return ``""``."""
    known = [plain(other) for other in known]
    for other in known:
        if str(other) == str(label):
            cause = f"it is of type {type(other).__name__}, not {type(plain(label)).__name__}"
        elif tidy(other) == tidy(label):
            cause = "they differ by a stray space, quote or invisible character"
        elif tidy(other).casefold() == tidy(label).casefold():
            cause = "they differ in letter case"
        else:
            continue
        return f" Did you mean {other!r}? Labels must match exactly, and {cause}."
    by_text = {str(other): other for other in known}
    close = difflib.get_close_matches(str(label), by_text, n=1, cutoff=0.75)
    close = close or [text for text in by_text if len(str(label)) > 2 and str(label) in text]
    return f" Did you mean {by_text[close[0]]!r}?" if close else ""


def storable_labels(labels: Iterable[object]) -> list[Any]:
    """Return coordinates that netCDF and Zarr keep: all integers, all floats, or all text."""
    values = [plain(label) for label in labels]
    if all(type(value) is int for value in values) or all(type(v) is float for v in values):
        return values
    return [str(value) for value in values]


def storable_name(name: Hashable) -> str:
    """Return the name of a dimension or coordinate without slashes, which files take for paths."""
    return str(name).replace("/", "_")


def storable_values(labels: Array) -> np.ndarray:
    """Return `storable_labels` of any shape as an array, keeping booleans, dates and durations.

    Dates in a time zone become the same instants in UTC.
    """
    extended = isinstance(labels, xr.Variable) and not isinstance(labels.dtype, np.dtype)
    values = np.asarray(labels.to_index() if extended else labels)
    if values.dtype != object:
        return values
    index = label_index(values.flat)
    index = index.tz_convert(None) if getattr(index, "tz", None) else index
    flat = index.to_numpy()
    return np.reshape(storable_labels(values.flat) if flat.dtype == object else flat, values.shape)


def storable[T: (xr.Dataset, xr.DataArray)](result: T) -> T:
    """Return a result with the user's coordinates in forms that netCDF and Zarr keep.

    Those are `storable_values`, under a `storable_name`, with any attributes that are text or
    numbers. A stacked dimension keeps its levels as plain coordinates, unless it stacks draws.
    """
    given = result.coords.variables
    odd = {c.dims for c in given.values() if c.attrs or getattr(c.dtype, "hasobject", True)}
    odd -= {given[name].dims for name in ("chain", "draw") if name in given}
    coords: dict[Hashable, object] = {
        name: (c.dims, storable_values(c), {k: v for k, v in c.attrs.items() if type(v) in _PLAIN})
        for name, c in given.items()
        if c.dims in odd
    }
    # A file lists the coordinates that are not dimensions with spaces between them.
    names = {name: storable_name(name).replace(" ", "_") for name in given}
    names |= {dim: storable_name(dim) for dim in result.dims}
    result = result.drop_vars(list(coords)).assign_coords(coords)
    return result.rename({old: new for old, new in names.items() if old != new})


def label_text(label: Hashable) -> str:
    """Return a label as coordinates spell it: a pair becomes ``"parent -> child"``."""
    if isinstance(label, tuple) and len(label) == 2:
        return f"{label[0]} -> {label[1]}"
    return str(label)


def find_labels(given: Sequence[Hashable], wanted: Sequence[Hashable]) -> Ints:
    """Return the position in ``given`` of each wanted label, or -1.

    This is the package's one matcher. Labels match by value, or else by their exact text, since
    coordinates and files store labels of mixed types as text.
    """
    positions = np.full(len(wanted), -1)
    left = {at: plain(label) for at, label in enumerate(given)}
    for key in (plain, str, label_text):
        if not len(unmatched := np.flatnonzero(positions < 0)):
            break
        where = {key(label): at for at, label in left.items()}
        for at in unmatched.tolist():
            positions[at] = where.get(key(plain(wanted[at])), -1)
            left.pop(int(positions[at]), None)
    return positions


def match_labels(what: str, given: Sequence[Hashable], wanted: Sequence[Hashable]) -> Ints:
    """Return the position in ``given`` of each wanted label; the two must hold the same ones."""
    if twice := repeated(map(label_text, given)):
        raise ModelError(f"{what} has duplicate labels: {join_labels(twice)}.")
    positions = find_labels(given, wanted)
    if absent := [label for label, at in zip(wanted, positions, strict=True) if at < 0]:
        texts = [label_text(label) for label in given]
        raise ModelError(
            f"{what} has no entry for {join_labels(map(label_text, absent))}."
            f"{suggest(absent[0], texts)} Its labels are {join_labels(texts)}."
        )
    if extra := [given[at] for at in np.setdiff1d(range(len(given)), positions)]:
        raise ModelError(
            f"{what} has entries that match nothing: {join_labels(extra)}."
            f"{suggest(extra[0], wanted)} It needs one for each of {join_labels(wanted)}."
        )
    return positions


def is_counter(values: xr.DataArray, dim: Hashable) -> bool:
    """Tell whether ArviZ named a dimension and numbered it, from 0 or 1; it may have been cut."""
    index = values.get_index(dim)
    rising = index.dtype.kind == "i" and index.is_monotonic_increasing
    return rising and re.fullmatch(r".+_dim_\d+", str(dim)) is not None


def merely_counts(labels: Sequence[Hashable], wanted: Sequence[Hashable] = ()) -> bool:
    """Tell whether labels are 0, 1, 2 and so on, where those are not the ``wanted`` labels."""
    return list(labels) == list(range(len(labels))) and set(labels) != set(wanted)


def axis_labels(
    values: ValuesLike, axis: int, wanted: Sequence[Hashable] = ()
) -> list[Hashable] | None:
    """Return the labels along an axis of pandas or xarray values, unless they merely count."""
    if isinstance(values, pd.Series | pd.DataFrame):
        labels = list(values.axes[axis])
    elif isinstance(values, xr.DataArray) and values.ndim and values.dims[axis] in values.coords:
        if is_counter(values, values.dims[axis]):
            return None
        labels = list(values.get_index(values.dims[axis]))
    else:
        return None
    return None if merely_counts(labels, wanted) else labels


def as_dict(values: ValuesLike) -> Any:
    """Return a Series, or a vector of xarray's that has labels, as a dict; else what was given."""
    if isinstance(values, xr.DataArray) and values.ndim == 1:
        values = values.to_series() if axis_labels(values, 0, range(len(values))) else values
    if isinstance(values, pd.Series) and (twice := repeated(values.index)):
        raise ModelError(f"Duplicate labels: {join_labels(twice)}. Give each label one value.")
    return dict(values.items()) if isinstance(values, pd.Series) else values


def in_order(what: str, values: ValuesLike, wanted: Sequence[Hashable]) -> Array:
    """Put a dict, or the last axis of pandas or xarray values, in the order of ``wanted``.

    Values that have no labels are returned as they are.
    """
    if isinstance(values, Mapping):
        items = list(values.values())
        return [items[at] for at in match_labels(what, list(values), wanted)]
    if (labels := axis_labels(values, -1, wanted)) is None:
        return values
    return np.asarray(values)[..., match_labels(what, labels, wanted)]
