"""Figures for the minimum information dependence model."""

from collections import Counter
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.results import find_draws, posterior_dataset, resolve_ci_prob
from pm_gaussdep._shared.types import Draws, Flags, TableLike
from pm_gaussdep.mininfo.inference import MinInfoFit
from pm_gaussdep.mininfo.prediction import MinInfoModel
from pm_gaussdep.mininfo.statistics import Statistics, rescale, table_for
from pm_gaussdep.plots.style import COLORS, as_text, get_axes, inches_for, legend_above, rounded

SCALE_LABELS = {
    "raw": "θ (nats per unit of the term)",
    "common": "θ / scale (1 is a moderate dependence)",
    "partial_correlation": "Partial correlation, for Gaussian columns",
}
_INTERVAL = ["ci_lower", "middle", "ci_upper"]


def plot_mininfo(
    result: MinInfoFit | MinInfoModel | Draws,
    *,
    scale: str | None = None,
    statistics: Statistics | None = None,
    var_name: str = "theta",
    ci_prob: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each term's θ with its interval, and write them beside it.

    A raw θ is in the units of its columns, so terms are shown on a common scale by default.

    Parameters
    ----------
    result : MinInfoFit, MinInfoModel or DataTree
        An estimate, or draws from the posterior.
    scale : {"raw", "common", "partial_correlation"}, optional
        As for `MinInfoModel.summary`. The default is ``"common"``, or ``"raw"`` for draws that come
        without ``statistics``.
    statistics : Statistics, optional
        The terms, which a DataTree needs for any scale but ``"raw"``.
    var_name : str
        The variable of the posterior that holds θ.
    ci_prob : float, optional
        The probability of the intervals. The default is ArviZ's.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> statistics = gd.Statistics(np.random.default_rng(0).normal(size=(30, 3)), "pairs")
    >>> fit = gd.fit_mininfo(statistics, method="ple", progressbar=False)
    >>> [label.get_text() for label in gd.plot_mininfo(fit).get_yticklabels()]
    ['0:1', '0:2', '1:2']
    """
    prob = resolve_ci_prob(ci_prob)
    what = "Posterior median, {:g}% interval"
    if isinstance(result, MinInfoFit):
        what = "\n".join(["Estimate, {:g}% confidence interval", *selection_note(result)])
    if isinstance(result, xr.DataTree | xr.Dataset) and not statistics and scale in (None, "raw"):
        remedy = "var_name must name the θ of a gd.MinInfo, with one entry for each term."
        if (theta := find_draws(posterior_dataset(result), var_name, remedy)).ndim != 3:
            raise DataError(f"The draws of {var_name!r} are no vector. {remedy}")
        table, scale = _summarise(theta.stack(sample=("chain", "draw")).T.to_pandas(), prob), "raw"
    else:
        scale = scale or "common"
        table = term_summary(as_result(result, statistics, var_name), scale, prob)
    numbers = [
        ("{} ({} to {})" if low < high else "{}").format(
            *rounded((high - low) / 12, middle, low, high)
        )
        for low, middle, high in table[_INTERVAL].to_numpy()
    ]
    ax = _draw_intervals(table, what.format(100 * prob), ax, inches_for(numbers, 8))
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(table)), numbers, size=8)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xlabel(SCALE_LABELS[scale])
    if not (isinstance(result, MinInfoModel) and result.theta.ndim == 1):
        legend_above(ax)
    return ax


def selection_note(result: MinInfoFit | MinInfoModel) -> list[str]:
    """Return the caveat that goes with the intervals of selected terms, if these were."""
    selected = isinstance(result, MinInfoFit) and result._searched is not None
    return ["The intervals take no account of selection."] * selected


def as_result(
    result: MinInfoFit | MinInfoModel | Draws, statistics: Statistics | None, var_name: str
) -> MinInfoFit | MinInfoModel:
    """Join draws to their statistics."""
    if isinstance(result, MinInfoFit | MinInfoModel):
        return result
    if statistics is None:
        raise ModelError("Give a gd.MinInfoFit, a gd.MinInfoModel, or draws with statistics=.")
    return MinInfoModel.from_posterior(statistics, result, var_name)


def term_summary(result: MinInfoFit | MinInfoModel, scale: str, prob: float) -> pd.DataFrame:
    """Return each term's ``middle``, ``spread``, ``ci_lower`` and ``ci_upper``."""
    if isinstance(result, MinInfoFit):
        table = result.to_dataframe(prob, scale=scale)
        return table.rename(columns={"theta": "middle", "se": "spread"})
    values = rescale(result.statistics, result._thetas, scale)
    return _summarise(pd.DataFrame(values, columns=list(result.statistics.terms)), prob)


def plot_mininfo_check(
    statistics: Statistics,
    tables: pd.DataFrame,
    *,
    fitted: Statistics | None = None,
    data: TableLike | None = None,
    ci_prob: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Compare the observed sum of each term with its sums in predicted tables.

    Fitted terms agree by construction, so only terms that the model left out can show a misfit.
    Give ``fitted`` to tell the two apart. The check is lenient, because the fitted terms vary
    between predicted tables too. For a sharper test of a doubtful term, fit it.

    Parameters
    ----------
    statistics : Statistics
        The terms to check.
    tables : DataFrame
        Many tables, as ``Statistics.decode`` returns them.
    fitted : Statistics, optional
        The terms of the model that predicted the tables. They come last, on a grey band.
    data : table, optional
        The observed table. The default is the one that ``statistics`` were built from.
    ci_prob : float, optional
        The probability of the intervals. The default is ArviZ's.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> rng = np.random.default_rng(0)
    >>> statistics = gd.Statistics(rng.normal(size=(30, 3)), "pairs")
    >>> shuffled = rng.permuted(np.tile(statistics.encode(), (50, 1, 1)), axis=1)
    >>> gd.plot_mininfo_check(statistics, statistics.decode(shuffled)).get_xlabel()
    'Sum of the term (predictive standard deviations)'
    """
    if not isinstance(tables, pd.DataFrame) or tables.index.nlevels < 2:
        raise DataError("tables must hold many tables, as statistics.decode(draws) returns them.")
    if (own := statistics.evaluate(data)).isna().any(axis=None):
        raise DataError("The observed table has gaps. Give data= one copy from model.impute.")
    prob, known = resolve_ci_prob(ci_prob), _fitted_terms(statistics, fitted)
    sums = statistics.evaluate(tables).groupby(level=list(range(tables.index.nlevels - 1))).sum()
    centre, spread = sums.mean(), sums.std().replace(0, 1)
    order = np.argsort(known, kind="stable")
    table = _summarise((sums - centre) / spread, prob).iloc[order]
    table.index += np.where(known[order], " (fitted)", "")
    ax = _draw_intervals(table, f"Predicted, {100 * prob:g}% interval", ax)
    observed = ((own.sum() - centre) / spread).iloc[order]
    ax.plot(observed, range(len(observed)), "x", color=COLORS[1], ms=8, mew=2, label="Observed")
    if known.any():
        band = len(known) - known.sum() - 0.5, len(known) - 0.5
        ax.axhspan(*band, color="0.9", zorder=0, label="Fitted, so bound to agree")
    ax.set_xlabel("Sum of the term (predictive standard deviations)")
    legend_above(ax)
    return ax


def _fitted_terms(statistics: Statistics, fitted: Statistics | None) -> Flags:
    """Tell which terms were fitted, whatever the order of their columns or the reference level."""

    def keys(own: Statistics) -> list[str | Counter[Hashable]]:
        return [t.label if t.function else Counter(t.names) for t in table_for(own).terms]

    known = [] if fitted is None else keys(fitted)
    return np.array([key in known for key in keys(statistics)])


def _summarise(draws: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Return what `term_summary` does, for each column of draws."""
    table = draws.quantile([(1 - prob) / 2, 0.5, (1 + prob) / 2]).T.set_axis(_INTERVAL, axis=1)
    return table.assign(spread=draws.std(ddof=0))


def _draw_intervals(table: pd.DataFrame, label: str, ax: Axes | None, beside: float = 0.0) -> Axes:
    """Draw one row for each term."""
    ax = get_axes(ax, (4.6 + inches_for(table.index) + beside, 1.4 + 0.28 * len(table)))
    low, middle, high = table[_INTERVAL].to_numpy().T
    rows = np.arange(len(table))
    errors = np.maximum([middle - low, high - middle], 0)
    ax.errorbar(middle, rows, xerr=errors, fmt="o", ms=4, color=COLORS[0], label=label, zorder=1)
    ax.set_yticks(rows, [as_text(term) for term in table.index])
    ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    return ax
