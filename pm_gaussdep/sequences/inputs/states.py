"""Turning values into states: categories as they are, and numbers by bins."""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, repeated
from pm_gaussdep._shared.options import check_count, check_limit
from pm_gaussdep._shared.tables.columns import factorize, real_array
from pm_gaussdep._shared.tables.kinds import MOST_CODES, looks_fractional
from pm_gaussdep._shared.types import Floats, Ints
from pm_gaussdep.sequences.inputs.layout import as_numbers, warn_of_journeys

MAX_STATES = 65_536

#: More whole numbers than this are measurements if they fill under half of their range.
_MOST_WHOLE_NUMBERS = 100
_MISSING_AS_TEXT = {"", "na", "n/a", "#n/a", "nan", "null", "?"}


def encode(column: pd.Series, bins: ArrayLike | None) -> tuple[Ints, list[Any], Floats | None]:
    """Return each value's code (-1 if missing), the states, and any edges between bins."""
    if column.isna().all():
        raise DataError("The sequence is empty: every value is missing.")
    if bins is not None:
        return _bin(as_numbers(column, "values", allow_missing=True), bins)
    try:
        codes, states = factorize(column, "values", allow_missing=True)
    except TypeError as error:
        raise DataError(f"Each event must be one hashable category ({error}).") from None
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, states = column.cat.codes.to_numpy(), [plain(s) for s in column.cat.categories]
    else:
        if any(isinstance(state, complex) for state in states):
            as_numbers(column, "values", allow_missing=True)  # refuses them
        _refuse_continuous(column, states)
        warn_of_journeys(states)
        whole = [int(state) for state in states if isinstance(state, float) and state.is_integer()]
        if len(whole) == len(states):
            states = list(whole)  # a missing value turns integers to floats
    check_limit("states", len(states), MAX_STATES, "Pass bins=, or merge rare categories.")
    if blank := [s for s in states if isinstance(s, str) and s.strip().lower() in _MISSING_AS_TEXT]:
        warn(
            f"The text {join_labels(blank)} counts as a state. If it marks a missing event, "
            "replace it with None or NaN.",
            DataWarning,
        )
    return codes, states, None


def _refuse_continuous(column: pd.Series, states: list[Any]) -> None:
    if len(states) <= 2 or len(states) <= min(MOST_CODES, column.count() / 2):
        return
    written = sum(isinstance(s, str) and looks_fractional(s) for s in states)
    if written > len(states) / 2:
        as_numbers(column, "values", allow_missing=True)  # says why the numbers are text
    fractions = any(isinstance(s, float) and s % 1 != 0 for s in states)
    many = len(states) > _MOST_WHOLE_NUMBERS and all(isinstance(s, Real) for s in states)
    scattered = many and max(states) - min(states) > 2 * len(states)
    if column.dtype.kind in "mM" or fractions or scattered:
        raise DataError(
            f"The values look continuous: {len(states):,} distinct among {column.count():,}. "
            "Pass bins=5 for quantile bins, or a list of edges. If they are categories, pass "
            "them as pd.Categorical(values)."
        )


def _bin(values: Floats, bins: ArrayLike) -> tuple[Ints, list[str], Floats]:
    missing = np.isnan(values)
    seen = values[~missing]
    if isinstance(bins, Real | str):
        wanted = check_count("bins", bins, 2)
        check_limit("bins", wanted, MAX_STATES, "Use fewer.")
        edges = _quantile_edges(seen, wanted)
        if 0 < len(edges) < wanted - 1:
            warn(
                f"Tied values leave {len(edges) + 1} of the {wanted} bins asked for, because "
                f"equal values always share a bin. The edges are {join_labels(edges)}. Ask for "
                "fewer bins, or give the edges.",
                DataWarning,
            )
    else:
        edges = _given_edges(seen, bins)
    codes = np.searchsorted(edges, values)
    codes[missing] = -1
    states = _bin_names(edges)
    filled = np.bincount(codes[~missing], minlength=len(states)) > 0
    if not filled.all():
        empty = [state for state, used in zip(states, filled, strict=True) if not used]
        warn(f"No value falls in the bins {join_labels(empty)}. Check the edges.", DataWarning)
    return codes, states, edges


def _quantile_edges(seen: Floats, bins: int) -> Floats:
    """Return upper edges that are themselves values, so that only ranks matter."""
    ordered = np.sort(seen)
    below_top = int(np.searchsorted(ordered, ordered[-1])) - 1
    if below_top < 0:
        return np.empty(0)
    ranks = np.arange(1, bins) * (len(ordered) - 1) // bins
    return np.unique(ordered[np.minimum(ranks, below_top)])


def _given_edges(seen: Floats, bins: ArrayLike) -> Floats:
    try:
        edges = real_array("bins", bins)
    except DataError:
        edges = np.empty(0)
    if edges.ndim != 1 or not np.isfinite(edges).any() or not (np.diff(edges) > 0).all():
        raise ModelError(f"bins must be a number of bins, or increasing edges, not {bins!r}.")
    check_limit("bins", len(edges) + 1, MAX_STATES, "Use fewer.")
    if len(edges) > 2 and edges[0] <= seen.min() and seen.max() <= edges[-1]:
        return edges[1:-1]  # outer edges that enclose the data, as pandas.cut takes them
    return edges[np.isfinite(edges)]


def name_bins(states: Sequence[str], labels: Iterable[Hashable] | bool) -> list[Hashable]:
    """Return the names that ``labels`` gives the bins, lowest first."""
    names = readable(states) if labels is True else as_labels(labels)
    if len(names) != len(states) or repeated(names):
        raise ModelError(
            f"labels must give each of the {len(states)} bins ({join_labels(states)}) a name of "
            f"its own, not {join_labels(names)}."
        )
    return list(names)


def readable(states: Iterable[Hashable]) -> list[str]:
    """Return states as text; a full set of bins reads as "≤ 1", "1 to 2" and "> 2"."""
    texts = [str(state) for state in states]
    ends = [found.groups() for text in texts if (found := re.fullmatch(r"\((\S+), (\S+)]", text))]
    if not 1 < len(ends) == len(texts) or (ends[0][0], ends[-1][1]) != ("-inf", "inf"):
        return texts
    inner = [f"{low} to {high}" for low, high in ends[1:-1]]
    return [f"≤ {ends[0][1]}", *inner, f"> {ends[-1][0]}"]


def _bin_names(edges: Floats) -> list[str]:
    for digits in (4, 8, 17):
        ends = [f"{edge:.{digits}g}" for edge in (-np.inf, *edges, np.inf)]
        if len(set(ends)) == len(ends):
            break
    return [f"({low}, {high}]" for low, high in pairwise(ends)]
