"""Explanations for tables that were nearly read right from a file."""

import re
from collections.abc import Hashable, Sequence

import pandas as pd

from pm_gaussdep._shared.labels import plain, tidy

_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|\d{1,3}(\.\d{3})+)?,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?\d{1,3}([,' ]\d{3})+(\.\d+)?")


def explain_header(frame: pd.DataFrame, absent: Sequence[Hashable]) -> str:
    """Say why the header lacks labels, if the file was split or started at the wrong place."""
    wanted = {tidy(label) for label in absent}
    for column in frame.columns:
        for separator in ";\t|, ":
            parts = {tidy(part) for part in str(column).split(separator)}
            if len(parts) > 1 and wanted <= parts and (separator != " " or frame.shape[1] == 1):
                return (
                    f" The header was not split at {separator!r}: read the file with "
                    f"sep={separator!r}."
                )
    top = frame.head(10)
    for index, row in zip(top.index, top.to_numpy(dtype=object), strict=True):
        cells = [*row, *(index if isinstance(index, tuple) else [index])]
        texts = [cell for cell in cells if isinstance(cell, str)]
        if wanted <= {tidy(part) for text in texts for part in re.split("[;\t]", text)}:
            return (
                " The labels stand in a row of the table, so a title row was read as the header: "
                "read the file with skiprows= or header=."
            )
    if wanted <= {tidy(name) for name in frame.index.names if name is not None}:
        return " That is the name of the index: use data.reset_index()."
    numbered = [isinstance(column, str) and _is_number(column) for column in frame.columns]
    if numbered and all(numbered) and not any(_is_number(label) for label in wanted):
        return " The header holds numbers: if the file has none, read it with names=."
    return ""


def explain_twins(frame: pd.DataFrame, labels: Sequence[Hashable]) -> str:
    """Say if pandas renamed a second column that had the label of one in use."""
    present = set(frame.columns)
    for label in labels:
        twin = f"{label}.1"
        if twin in present and twin not in labels and f"{label}.2" not in present:
            return (
                f"The data have both {plain(label)!r} and {twin!r}, which is how pandas reads a "
                f"duplicate header. Only the first is used; if that is right, rename {twin!r}."
            )
    return ""


def explain_text(cells: pd.Series, label: Hashable, *, labels: bool = False) -> str:
    """Return the message for text ``cells`` in a column that must be numeric.

    ``labels`` says that the column may well hold categories.
    """
    stubborn = cells[[not _is_number(cell) for cell in cells]]
    shown = stubborn if len(stubborn) else cells
    cell = shown.iloc[0]
    text = tidy(cell)
    if not len(stubborn):
        remedy = "The numbers are stored as text: convert the column with pd.to_numeric."
        if labels:
            remedy += " If they are the names of categories, use .astype('category')."
    elif _DECIMAL_COMMA.fullmatch(text):
        remedy = "That looks like a decimal comma: read the file with decimal=','."
        if _THOUSANDS.fullmatch(text):
            remedy += " If the comma separates thousands, use thousands=',' instead."
    elif _THOUSANDS.fullmatch(text):
        remedy = "That looks like a thousands separator: read the file with thousands=."
    elif text == tidy(label):
        remedy = "The header is repeated in that row: remove it."
    elif _is_number(text.replace("\u2212", "-")):
        remedy = "It has a typographic minus or an unusual space: replace it, then pd.to_numeric."
    elif labels:
        remedy = (
            "If it holds categories, convert it with .astype('category') and give it a role that "
            "takes them, or leave it out. If it holds amounts, write every cell as a number."
        )
    else:
        remedy = (
            "Correct the cell, drop the row if it is a note, unit or total, or, if it marks a "
            f"missing value, read the file with na_values=[{cell!r}]."
        )
    return (
        f"Column {plain(label)!r} must be numeric but holds the text {cell!r} in row "
        f"{plain(shown.index[0])!r}. {remedy}"
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
