"""Labels of columns, nodes and levels: listing them, and guessing what was meant."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd


def plain(label: object) -> Any:
    """Return a NumPy scalar as the Python value that it holds, for messages."""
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
