"""Drawing a table from given margins (Remark 5 of Sei and Yano)."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_count, check_limit
from pm_gaussdep._shared.tables.frames import as_frame, as_series
from pm_gaussdep._shared.tables.rows import refuse_covariance
from pm_gaussdep._shared.types import RandomSeed, TableLike, ValuesLike
from pm_gaussdep.mininfo.core.arrangements import MAX_CELLS
from pm_gaussdep.mininfo.core.chain import UNSETTLED, draw_arrangement
from pm_gaussdep.mininfo.inputs.options import term_vector
from pm_gaussdep.mininfo.inputs.terms import TermsLike
from pm_gaussdep.mininfo.statistics import Statistics, table_for


def simulate_mininfo(
    margins: TableLike,
    terms: TermsLike,
    theta: ValuesLike,
    n: int,
    *,
    population: int | None = None,
    random_seed: RandomSeed = None,
    **options: Any,
) -> pd.DataFrame:
    """Draw a table with given margins and dependence.

    A population is drawn from each margin on its own, rearranged at θ until its chain has
    settled, and then sampled. The rows follow the model exactly only in the limit of a large
    population; the error is of the order of 1/population.

    Parameters
    ----------
    margins : dict or table
        For each column: a frozen SciPy distribution, a function ``f(rng, size)``, or values to
        resample. A table gives values for each of its columns. A margin with several numbers to a
        draw, or that is itself a table, is a vector-valued variable.
    terms : list, dict or "pairs"
        As for ``gd.Statistics``.
    theta : array_like, dict or Series
        One parameter for each term.
    n : int
        Rows to return.
    population : int, optional
        Rows to rearrange. The default is the larger of ``n`` and 1,000.
    random_seed : int or Generator, optional
        Seed.
    **options
        Passed to ``gd.Statistics``, such as ``reference``.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from scipy import stats
    >>> import pm_gaussdep as gd
    >>> margins = {"x": stats.beta(10, 10), "y": stats.poisson(3)}
    >>> ratio = {"ratio": lambda x, y: x / (1 + y)}
    >>> data = gd.simulate_mininfo(margins, ratio, [100], 200, random_seed=1)
    >>> bool(data["x"].corr(data["y"]) < -0.4)
    True
    """
    n, rng = check_count("n", n), np.random.default_rng(random_seed)
    size = max(n, 1000) if population is None else check_count("population", population, max(n, 2))
    if not isinstance(margins, Mapping):
        refuse_covariance(frame := as_frame(margins, "margins"))
        margins = dict(frame.items())
    check_limit("rows times margins", size * len(margins), MAX_CELLS, "Draw fewer rows.")
    columns: dict[Hashable, pd.Series] = {}
    vectors: dict[Hashable, list[Hashable]] = {}
    for name, margin in margins.items():
        drawn = _draw_margin(name, margin, size, rng)
        if isinstance(drawn, pd.DataFrame):
            vectors[name] = list(drawn.columns)
            columns.update(drawn.items())
        else:
            columns[name] = drawn
    statistics = Statistics(columns, terms, vectors=vectors, columns=list(columns), **options)
    table = table_for(statistics)
    rows, settled = draw_arrangement(table, term_vector(theta, table.labels, "theta"), rng)
    if not settled:
        warn(UNSETTLED, ReliabilityWarning)
    return statistics.decode(table.arrange(rows[:, rng.choice(table.n_rows, n, replace=False)]))


def _draw_margin(
    name: Hashable, margin: Any, size: int, rng: np.random.Generator
) -> pd.Series | pd.DataFrame:
    has_rvs = hasattr(margin, "rvs")
    if drawn := has_rvs or callable(margin):
        margin = margin.rvs(size=size, random_state=rng) if has_rvs else margin(rng, size)
    values: pd.Series | pd.DataFrame
    if isinstance(margin, pd.DataFrame):
        values = margin
    elif np.ndim(margin) == 2:
        values = pd.DataFrame(margin).rename(columns=lambda i: f"{name}[{i}]")
    else:
        values = as_series(margin, f"The margin of {name!r}")
    if not len(values) or (drawn and len(values) != size):
        raise ModelError(f"The margin of {name!r} gave {len(values)} values, not {size}.")
    if not drawn:
        values = values.take(rng.integers(len(values), size=size))
    return values.reset_index(drop=True)
