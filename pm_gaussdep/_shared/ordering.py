"""The one reader for values that come with labels, in whatever order."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, plain, repeated, suggest
from pm_gaussdep._shared.types import Array, Ints, ValuesLike

#: Gives the same key for every way to write one label.
type Spelling = Callable[[Hashable], Hashable]


def label_text(label: Hashable) -> str:
    """Return a label as coordinates spell it: a pair becomes ``"parent -> child"``."""
    if isinstance(label, tuple) and len(label) == 2:
        return f"{label[0]} -> {label[1]}"
    return str(label)


def loose_spelling(label: Hashable) -> Hashable:
    """Return a label's words, so that ``"Raf->Mek"`` and ``"raf_mek"`` are alike."""
    text = str(label).casefold()
    return text if re.fullmatch(r"[-+.\d]*", text) else tuple(re.findall(r"[^\W_]+", text))


def find_labels(
    given: Sequence[Hashable], wanted: Sequence[Hashable], spelling: Spelling | None = None
) -> Ints:
    """Return the position in ``given`` of each wanted label, or -1.

    Labels match by value, or else by their text, as coordinates store labels of mixed types, or
    else by ``spelling`` where that leaves no doubt. ``None`` matches nothing.
    """
    places = np.full(len(wanted), -1)
    left = {at: plain(label) for at, label in enumerate(given) if label is not None}
    for key in (plain, str, label_text, *([spelling] if spelling else [])):
        open_ = {at: key(plain(wanted[at])) for at in np.flatnonzero(places < 0).tolist()}
        if not open_:
            break
        keys = [key(label) for label in left.values()]
        vague = {*repeated(keys), *repeated(open_.values())} if key is spelling else set()
        where = dict(zip(keys, left, strict=True))
        for at, text in open_.items():
            if text in where and text not in vague:
                places[at] = where[text]
                left.pop(where[text], None)
    return places


def match_labels(
    what: str,
    given: Sequence[Hashable],
    wanted: Sequence[Hashable],
    spelling: Spelling | None = None,
) -> Ints:
    """Return the position in ``given`` of each wanted label; the two must hold the same ones."""
    if twice := repeated(map(label_text, given)):
        raise ModelError(f"{what} has duplicate labels: {join_labels(twice)}.")
    places = find_labels(given, wanted, spelling)
    if absent := [label for label, place in zip(wanted, places, strict=True) if place < 0]:
        texts = [label_text(label) for label in given]
        raise ModelError(
            f"{what} has no entry for {join_labels(map(label_text, absent))}."
            f"{suggest(absent[0], texts)} Its labels are {join_labels(texts)}."
        )
    if extra := [given[at] for at in np.setdiff1d(range(len(given)), places)]:
        raise ModelError(
            f"{what} has entries that match nothing: {join_labels(extra)}."
            f"{suggest(extra[0], wanted)} It needs one for each of {join_labels(wanted)}."
        )
    return places


def is_counter(dim: Hashable) -> bool:
    """Tell whether a dimension is one that ArviZ or xarray named, and numbered, by default."""
    return re.fullmatch(r"(.*_)?dim_\d+", str(dim)) is not None


def axis_labels(values: ValuesLike, axis: int, wanted: Sequence[Hashable]) -> list[Hashable] | None:
    """Return the labels along an axis of pandas or xarray values, unless they merely count."""
    if isinstance(values, pd.Series | pd.DataFrame):
        labels = list(values.axes[axis])
        counts = isinstance(values.axes[axis], pd.RangeIndex)
    elif isinstance(values, xr.DataArray) and values.ndim and values.dims[axis] in values.coords:
        labels = values[values.dims[axis]].to_numpy().tolist()
        counts = labels == list(range(len(labels)))
        if counts and is_counter(values.dims[axis]):
            return None
    else:
        return None
    return None if counts and set(labels) != set(wanted) else labels


def in_order(
    what: str, values: ValuesLike, wanted: Sequence[Hashable], spelling: Spelling | None = None
) -> Array:
    """Put a dict, or the last axis of pandas or xarray values, in the order of ``wanted``.

    Values that have no labels are returned as they are.
    """
    if isinstance(values, Mapping):
        items = list(values.values())
        return [items[at] for at in match_labels(what, list(values), wanted, spelling)]
    if (labels := axis_labels(values, -1, wanted)) is None:
        return values
    return np.asarray(values)[..., match_labels(what, labels, wanted, spelling)]
