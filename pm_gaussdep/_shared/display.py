"""How a result shows itself: as text in a terminal, and as tables in a notebook."""

import html
from typing import Any, ClassVar

import pandas as pd

from pm_gaussdep._shared.types import Floats

#: Lines of text and tables, from the top.
type Parts = list[str | pd.DataFrame]

#: A longer table shows its first and last rows.
MOST_ROWS = 40


class Displayed:
    """A result whose text and HTML are both made from `_parts`."""

    #: The format of numbers in tables; None leaves it to pandas.
    _number_format: ClassVar[str | None] = "{:.4g}"

    def _parts(self) -> Parts:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(
            part if isinstance(part, str) else part.to_string(**self._table_options())
            for part in self._parts()
        )

    def _repr_html_(self) -> str:
        blocks = [
            f'<p style="white-space: pre-wrap">{html.escape(part.strip())}</p>'
            if isinstance(part, str)
            else part.to_html(border=0, **self._table_options())
            for part in self._parts()
            if len(part)
        ]
        # These classes stop MathJax from reading the dollar signs of labels as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'

    def _table_options(self) -> dict[str, Any]:
        numbers = self._number_format.format if self._number_format else None
        return {"max_rows": MOST_ROWS, "show_dimensions": "truncate", "float_format": numbers}


def describe_draws(draws: Floats, index: pd.Index, name: str) -> pd.DataFrame:
    """Return the mean and sd of draws of shape ``(draw, len(index))``, or one draw as ``name``."""
    if len(draws) == 1:
        return pd.DataFrame({name: draws[0]}, index)
    return pd.DataFrame({"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}, index)
